"""Watches what a follower has left out: a little of it at each lam, and all after a stride."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.solver.following.pulls import Pulls

# An entrant is watched if its pull is expected to reach this share of its limit within a stride.
_WATCHED = 0.82
# About so many coordinates are watched in any case.
_FEWEST = 400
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
    """The work of watching and checking, as a share of that of a survey."""


class Lookout:
    """An entrant leaves 0 at a lam when its pull passes lam·limit."""

    def __init__(self, pulls: Pulls, limits: Vector) -> None:
        self._pulls, self._limits, self._all = pulls, limits, np.arange(len(limits))
        self._fewest = _FEWEST * len(limits) // len(pulls.coordinates(self._all))
        self._surveys: list[Survey] = []
        self._watched, self._weights = self._all[:0], limits[:0]
        self._share = _WATCHED  # It falls after each miss, and recovers slowly.
        self._work = 0  # the pulls estimated in the last check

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
        if len(watched := self._watched) == 0:
            return watched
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
        sizes = np.array([len(pulls.entrants(members[:count])) for count in counts])
        is_out, is_near = np.ones(len(self._all), bool), ~(last.bounds <= self._limits)
        is_out[inside] = False
        others, self._work = np.flatnonzero(is_out & ~is_near), 0
        ends = first.r, first.bounds[others], last.r, last.bounds[others]
        for uncleared in self._uncleared(others, R[:-1], *ends):
            is_near[uncleared] = True
        near = np.concatenate([inside[sizes[0] :], np.flatnonzero(is_near & is_out)])
        excess = (pulls.exact(R, near) - self._limits[near]) * np.outer(lams, pulls.units[near])
        for row, size in zip(excess, sizes, strict=True):
            row[: size - sizes[0]] = 0.0
        worst = excess.max(axis=0) * is_out[near]
        missed = near[np.argsort(-worst)[: min(np.count_nonzero(worst > 0), 64 + len(inside))]]
        self._share = 0.85 * self._share if len(missed) else min(1.04 * self._share, _WATCHED)
        load = (len(lams) * len(self._watched) + self._work) / len(self._all)
        return Findings(excess.max(axis=1, initial=0.0), pulls.coordinates(missed), load)

    def _uncleared(
        self, which: Indices, R: Matrix, left: Vector, above: Vector, right: Vector, below: Vector
    ) -> Iterator[Indices]:
        """Yield those that may pass their limits at some row of R, which lies between two others.

        `above` and `below` bound their pulls at those. Along a path, a row is nearly a blend of the
        two. The bounds cover that blend, and Hölder's inequality covers what is left, so most are
        cleared unread. For the rest, the stretch is halved.
        """
        if len(R) == 0:
            return
        pulls, ends, limits = self._pulls, np.array([left, right]), self._limits[which]
        blends = _blends(ends @ ends.T, ends @ R.T)
        reach = np.max([pulls.size(r - blend @ ends) for r, blend in zip(R, blends, strict=True)])
        bounds = np.maximum(above, below) * blends.sum(axis=1).max() + pulls.lengths[which] * reach
        kept = np.flatnonzero(~(bounds * _MARGIN <= limits))
        which, limits, middle = which[kept], limits[kept], len(R) // 2
        is_small = len(R) * len(which) <= 100 * self._fewest
        found, errors = pulls.estimate(R if is_small else R[middle : middle + 1], which)
        self._work += found.size // (2 if is_small else 1)
        is_clear = ((found := found + errors) <= limits).all(axis=0)
        yield which[~is_clear]
        if not is_small:
            which, above, below = which[is_clear], above[kept[is_clear]], below[kept[is_clear]]
            halfway = R[middle], np.maximum(found[0, is_clear], 0.0)
            yield from self._uncleared(which, R[:middle], left, above, *halfway)
            yield from self._uncleared(which, R[middle + 1 :], *halfway, right, below)


def _blends(gram: Matrix, products: Matrix) -> Matrix:
    """Return, as rows, weights of two vectors that are not negative, and are about the best."""
    (a, b), (_, c) = gram + np.diag(1e-12 * gram.diagonal() + 1e-150)
    return np.maximum(products.T @ (np.array([[c, -b], [-b, a]]) / (a * c - b * b)), 0.0)
