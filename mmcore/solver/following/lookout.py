"""Watches what a follower has left out: a little of it at each lam, and all after a stride."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.kernels import End, most_pulled
from mmcore.solver.following.pulls import Pulls

# An entrant is watched if its pull is expected to reach this share of its limit within a stride.
_WATCHED = 0.82
# About so many coordinates are watched in any case, or a few for each member, which costs far more.
_FEWEST = 400
# Short columns cost so little that up to so many are, for this share of a check's fixed cost.
_FEWEST_SHORT, _CHEAP = 1000, 0.25
# Once this share of the watched have been taken in, some of the unwatched are likely to be due.
_MOST_TAKEN = 0.3
# The entrants of a round may be so many times the coordinates in use.
_GROWTH = 3
# So few rows are all read in one pass, if their blend leaves this share of the entrants in doubt.
_FEW_ROWS, _CROOKED = 8, 0.9
# Estimates get a new anchor once the pulls that they left in doubt add up to this share of a check.
_BLURRED = 0.5


class Survey(NamedTuple):
    """About every pull at a lam's answer, over that lam."""

    lam: float
    pulls: Vector


class Stride(NamedTuple):
    """Guesses at some lams, with a row for each in `points` and in R, their gradients in η."""

    lams: Vector
    points: Matrix
    R: Matrix
    members: Indices

    counts: Indices
    """How many of the members each guess was made on."""


class Findings(NamedTuple):
    """What a stride did to the coordinates that were not members."""

    violations: Vector
    """An upper bound for each lam."""

    missed: Indices
    """The coordinates that were pulled in at some lam, the hardest first."""

    load: float
    """The work of checking, and of watching more than is cheap, over that of a survey."""


class Lookout:
    """An entrant leaves 0 at a lam when its pull passes lam·limit.

    `overhead` is the fixed cost of a check, as a share of that of estimating every pull.
    """

    _end: End
    """The bounds on the pulls at the last survey."""

    misses_little: bool
    """Whether it can cheaply watch every entrant, so that a check will seldom undo a guess."""

    def __init__(self, pulls: Pulls, limits: Vector, overhead: float = 0.0) -> None:
        self._pulls, self._limits, self._all = pulls, limits, np.arange(len(limits))
        self._width = len(pulls.coordinates(self._all)) / len(limits)  # of a typical entrant
        self._fewest = int(_FEWEST / self._width)
        cheap = min(_CHEAP * overhead * len(limits), _FEWEST_SHORT / self._width)
        # To watch them all saves checks, and so is worth twice as many.
        self.misses_little = len(limits) <= 2 * cheap
        self._fewest_watched = max(self._fewest, int(cheap), 64, len(limits) * self.misses_little)
        self._cost = len(limits) * (1 + overhead)
        self._surveys: list[Survey] = []
        self._watched, self._reserve = self._all[:0], 0.0
        self._each = 1  # how many the last watch could take for each member
        self._share = _WATCHED  # It falls after each miss, and recovers slowly.
        self._work = 0  # the pulls estimated in the last check
        self._anchors: list[Vector] = []
        # The pulls left in doubt since the last anchor, past a number each time that does no harm.
        self._blur, self._harmless = 0, len(limits)

    @property
    def is_watching(self) -> bool:
        """Whether there are any `entrants` to be had."""
        return len(self._watched) > 0

    @property
    def is_spent(self) -> bool:
        """Whether to go further without a check would be to risk missing an entrant."""
        return len(self._watched) < self._reserve

    def survey(self, r: Vector, lam: float, gradient: Vector | None = None) -> None:
        """Estimate every pull at an answer, given its gradient in η, and in b if that is known."""
        if gradient is None:
            pulls, bounds = self._estimate(r, lam, self._all, self._limits)
        else:
            pulls, bounds = self._pulls.given(gradient, lam, self._all)
        earlier = [each for each in self._surveys if each.lam > lam][-2:]
        self._surveys, self._end = [*earlier, Survey(lam, pulls)], End(lam, r.copy(), bounds)

    def watch(self, members: Indices, lam: float, each: int) -> None:
        """Choose the others that might enter on the way from the last survey down to `lam`.

        To watch so many for `each` member costs next to nothing.
        """
        *earlier, (last, pulls) = self._surveys
        if earlier:
            before, rise = earlier[-1].pulls, 1 / last - 1 / earlier[-1].lam
            ahead = min((1 / lam - 1 / last) / rise, 2.0)
        else:
            before, ahead = np.zeros(len(pulls)), last / lam - 1
        inside = self._pulls.entrants(members)
        limits, fewest = self._limits_but(inside), max(self._fewest_watched, each * len(inside))
        self._watched, rest, _ = most_pulled(
            self._all, pulls, before, ahead, limits, self._share, fewest, len(pulls)
        )
        self._reserve = (1 - _MOST_TAKEN) * len(self._watched) if len(rest) else 0.0
        self._harmless, self._each = len(inside), each

    def entrants(self, r: Vector, lam: float, fewest: int, used: int) -> Indices:
        """Return the coordinates that r pulls in at a lam, if any, and the next few.

        Of columns that are nearly alike, hundreds may be pulled where one will do. So past the
        `fewest` entrants, they are held to a few times the coordinates that are `used`.
        """
        most = min(max(int(_GROWTH * used / self._width), fewest), 16 * fewest)
        limits = self._limits[self._watched]
        pulls = self._estimate(r, lam, self._watched, limits)[0]
        new, rest, pulled = most_pulled(self._watched, pulls, pulls, 0.0, limits, 1.0, fewest, most)
        if not pulled:
            return new[:0]
        self._watched = rest
        return self._pulls.coordinates(new)

    def check(self, stride: Stride) -> Findings:
        """Bound every pull that the guesses did not take into account, and survey the last."""
        lams, _, R, members, counts = stride
        pulls, first, self._work = self._pulls, self._end, 0
        self.survey(R[-1], lams[-1])
        inside, last = pulls.entrants(members), self._end
        limits, sizes = self._limits_but(inside), pulls.count(members, counts)
        close = (~(last.bounds <= limits)).nonzero()[0]
        limits[close] = np.inf
        others = (limits < np.inf).nonzero()[0]
        doubtful = self._doubtful(others, R[:-1], lams[:-1], (first, last), limits)
        late, outside = inside[sizes[0] :], np.concatenate([close, *doubtful])
        near = np.concatenate([late, outside])
        excess = pulls.exact(R, lams, near) - self._limits[near]
        excess *= lams[:, None] * pulls.units[near]
        excess[:, : len(late)][np.arange(sizes[0], len(inside)) < sizes[:, None]] = 0.0
        worst = excess[:, len(late) :].max(axis=0)
        missed = outside[np.argsort(-worst)[: min(np.count_nonzero(worst > 0), 64 + len(inside))]]
        self._share = 0.85 * self._share if len(missed) else min(1.04 * self._share, _WATCHED)
        extra = max(len(self._watched) - self._each * len(inside), 0)
        load = (len(lams) * extra + self._work) / self._cost
        return Findings(excess.max(axis=1, initial=0.0), pulls.coordinates(missed), load)

    def _estimate(self, r: Vector, lam: float, which: Indices, limits: Vector) -> Matrix:
        """Return about some pulls, and bounds on them.

        Where columns are nearly alike, rounding hides which of them are due. Then the wrong ones
        would be taken in, and strides undone, which costs far more than an exact pass over X.
        """
        task = r[None], np.array([lam]), which
        found = self._pulls.estimate(*task)
        pulled, in_doubt = map(np.count_nonzero, found > limits)
        self._blur += max(int(in_doubt - pulled) - self._harmless, 0)
        if self._blur <= _BLURRED * self._cost:
            return found
        self._blur, self._anchors = 0, [*self._anchors[-1:], r.copy()]
        self._pulls.anchor(np.array(self._anchors))
        return self._pulls.estimate(*task)

    def _limits_but(self, inside: Indices) -> Vector:
        """Return the limits, with those of some entrants out of all reach."""
        limits = self._limits.copy()
        limits[inside] = np.inf
        return limits

    def _doubtful(
        self, which: Indices, R: Matrix, lams: Vector, ends: tuple[End, End], limits: Vector
    ) -> Iterator[Indices]:
        """Yield those that may pass their limits at some row of R, which lies between two ends.

        Most are cleared unread, from the bounds at those. For the rest, the stretch is halved,
        unless it seems too crooked for that to help. The limits of those yielded become infinite.
        """
        if len(R) == 0 or not len(which := self._pulls.uncleared(R, lams, which, ends, limits)):
            return
        middle = len(R) // 2
        is_last = len(R) * len(which) <= 100 * self._fewest or (
            len(R) <= _FEW_ROWS and len(which) > _CROOKED * len(self._all)
        )
        rows = slice(None) if is_last else slice(middle, middle + 1)
        highest = self._pulls.estimate(R[rows], lams[rows], which)[-1]
        self._work += len(which) * len(R) // 2 if is_last else len(which)
        found = which[~(highest <= limits[which])]
        limits[found] = np.inf
        yield found
        if not is_last:
            halfway, after = End(lams[middle], R[middle], np.empty(len(limits))), middle + 1
            halfway.bounds[which] = highest
            yield from self._doubtful(which, R[:middle], lams[:middle], (ends[0], halfway), limits)
            yield from self._doubtful(which, R[after:], lams[after:], (halfway, ends[1]), limits)


class Idle(Lookout):
    """It keeps no surveys, and will do as it is for a follower that has left nothing out."""

    is_watching = is_spent = False
    misses_little = True

    def __init__(self) -> None:
        pass

    def survey(self, r: Vector, lam: float, gradient: Vector | None = None) -> None:
        pass

    def watch(self, members: Indices, lam: float, each: int) -> None:
        pass

    def check(self, stride: Stride) -> Findings:
        return Findings(0 * stride.lams, stride.members[:0], 0.0)
