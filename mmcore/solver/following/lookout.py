"""Watches what a follower has left out: a little of it at each lam, and all after a stride."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import CHUNK
from mmcore.kernels import uncleared
from mmcore.solver.following.pulls import Pulls

# An entrant is watched if its pull is expected to reach this share of its limit within a stride.
_WATCHED = 0.82
# About so many coordinates are watched in any case.
_FEWEST = 400
# So few rows are all read in one pass, if their blend leaves this share of the entrants in doubt.
_FEW_ROWS, _CROOKED = 8, 0.9
_MARGIN = 1 + 1e-9


class Survey(NamedTuple):
    """The gradient in η at a lam's answer, and every pull with its bound, all over that lam."""

    lam: float
    r: Vector
    pulls: Vector
    bounds: Vector


class Findings(NamedTuple):
    """What a stride did to the coordinates that were not members."""

    violations: Vector
    """An upper bound for each lam."""

    missed: Indices
    """The coordinates that were pulled in at some lam, the hardest first."""

    load: float
    """The work of watching and checking, as a share of that of a survey and its overhead."""


class Lookout:
    """An entrant leaves 0 at a lam when its pull passes lam·limit.

    `overhead` is the fixed cost of a check, as a share of that of estimating every pull.
    """

    def __init__(self, pulls: Pulls, limits: Vector, overhead: float = 0.0) -> None:
        self._pulls, self._limits, self._all = pulls, limits, np.arange(len(limits))
        self._fewest = _FEWEST * len(limits) // len(pulls.coordinates(self._all))
        self._cost = len(limits) * (1 + overhead)
        self._surveys: list[Survey] = []
        self._watched, self._weights = self._all[:0], limits[:0]
        self._share = _WATCHED  # It falls after each miss, and recovers slowly.
        self._work = 0  # the pulls estimated in the last check

    @property
    def is_watching(self) -> bool:
        """Whether there are any `entrants` to be had."""
        return len(self._watched) > 0

    def survey(self, r: Vector, lam: float) -> None:
        """Estimate every pull at an answer, given its gradient in η over its lam."""
        pulls, errors = self._pulls.estimate(r[None], self._all)
        bounds = np.maximum(pulls + errors, 0.0)[0]
        earlier = [each for each in self._surveys if each.lam > lam][-2:]
        self._surveys = [*earlier, Survey(lam, r, pulls[0], bounds)]

    def watch(self, members: Indices, lam: float) -> None:
        """Choose the others that might enter on the way from the last survey down to `lam`."""
        *earlier, last = self._surveys
        if earlier:
            ahead = (1 / lam - 1 / last.lam) / (1 / last.lam - 1 / earlier[-1].lam)
            expected = last.pulls + np.maximum(last.pulls - earlier[-1].pulls, 0) * min(ahead, 2)
        else:
            expected = last.pulls * (last.lam / lam)
        expected /= self._limits
        expected[inside := self._pulls.entrants(members)] = -np.inf
        watched = np.flatnonzero(expected > self._share)
        if len(watched) < (count := min(max(self._fewest, 64), len(expected) - len(inside))):
            watched = np.sort(np.argpartition(expected, -count)[-count:])
        self._watched, self._weights = watched, 1 / self._limits[watched]

    def entrants(self, r: Vector, fewest: int) -> Indices:
        """Return the coordinates that r pulls in at lam 1, if any, and the next few."""
        watched = self._watched
        urgency = self._pulls.estimate(r[None], watched)[0][0] * self._weights
        if not (pulled := int(np.count_nonzero(urgency > 1))):
            return watched[:0]
        count = min(max(pulled, fewest), 16 * fewest, len(watched))
        stays = np.ones(len(watched), bool)
        stays[np.argpartition(urgency, -count)[-count:]] = False
        self._watched, self._weights = watched[stays], self._weights[stays]
        return self._pulls.coordinates(watched[~stays])

    def check(self, R: Matrix, lams: Vector, members: Indices, counts: Indices) -> Findings:
        """Bound every pull at some lams, given their gradients in η over lam, and survey the last.

        At each lam, the first `counts` of the `members` are left out.
        """
        pulls, first = self._pulls, self._surveys[-1]
        self.survey(R[-1].copy(), lams[-1])
        inside, last = pulls.entrants(members), self._surveys[-1]
        sizes = pulls.count(members, counts)
        is_out, is_near = np.ones(len(self._all), bool), ~(last.bounds <= self._limits)
        is_out[inside] = False
        others, self._work = np.flatnonzero(is_out & ~is_near), 0
        for some in self._doubtful(others, R[:-1], first, last):
            is_near[some] = True
        near = np.concatenate([inside[sizes[0] :], np.flatnonzero(is_near & is_out)])
        excess = (pulls.exact(R, near) - self._limits[near]) * np.outer(lams, pulls.units[near])
        for row, size in zip(excess, sizes, strict=True):
            row[: size - sizes[0]] = 0.0
        worst = excess.max(axis=0) * is_out[near]
        missed = near[np.argsort(-worst)[: min(np.count_nonzero(worst > 0), 64 + len(inside))]]
        self._share = 0.85 * self._share if len(missed) else min(1.04 * self._share, _WATCHED)
        load = (len(lams) * len(self._watched) + self._work) / self._cost
        return Findings(excess.max(axis=1, initial=0.0), pulls.coordinates(missed), load)

    def _doubtful(
        self, which: Indices, R: Matrix, left: Survey, right: Survey
    ) -> Iterator[Indices]:
        """Yield those that may pass their limits at some row of R, which lies between two surveys.

        Along a path, a row is nearly a blend of those two. Their bounds cover that blend, and
        Hölder's inequality covers what is left, so most are cleared unread. For the rest, the
        stretch is halved, unless it seems too crooked for that to help.
        """
        if len(R) == 0:
            return
        pulls, middle = self._pulls, len(R) // 2
        share, reach = self._blend(R, np.array([left.r, right.r]))
        ends = left.bounds, right.bounds
        which = uncleared(which, ends, share, pulls.lengths, reach, self._limits)
        is_last = len(R) * len(which) <= 100 * self._fewest or (
            len(R) <= _FEW_ROWS and len(which) > _CROOKED * len(self._all)
        )
        found, errors = pulls.estimate(R if is_last else R[middle : middle + 1], which)
        self._work += found.size // (2 if is_last else 1)
        highest = (found + errors).max(axis=0)
        is_clear = highest <= self._limits[which]
        yield which[~is_clear]
        if not is_last:
            halfway = left._replace(r=R[middle], bounds=np.empty(len(self._all)))
            halfway.bounds[which], which = np.maximum(highest, 0.0), which[is_clear]
            yield from self._doubtful(which, R[:middle], left, halfway)
            yield from self._doubtful(which, R[middle + 1 :], halfway, right)

    def _blend(self, R: Matrix, ends: Matrix) -> tuple[float, float]:
        """Fit each row of R with two others, by weights that are not negative.

        Return the largest sum of those, and the largest size of what is left.
        """
        (a, b), (_, c) = np.vecdot(ends[:, None], ends).tolist()
        a, c = (each * (1 + 1e-12) + 1e-150 for each in (a, c))
        inverse = np.array([[c, -b], [-b, a]]) / np.float64(a * c - b * b)
        weights = np.maximum(np.vecdot(R[:, None], ends) @ inverse, 0.0)
        height = max(CHUNK // 16 // R.shape[1], 1)
        parts = (slice(first, first + height) for first in range(0, len(R), height))
        sizes = np.concatenate([self._pulls.size(R[part] - weights[part] @ ends) for part in parts])
        return _MARGIN * weights.sum(axis=1).max(), _MARGIN * sizes.max()


class Idle(Lookout):
    """That of a follower which has left nothing out."""

    is_watching = False

    def __init__(self) -> None:
        pass

    def survey(self, r: Vector, lam: float) -> None:
        pass

    def watch(self, members: Indices, lam: float) -> None:
        pass

    def check(self, R: Matrix, lams: Vector, members: Indices, counts: Indices) -> Findings:
        return Findings(0 * lams, members[:0], 0.0)
