"""The lookout under a sorted norm, where what holds a coordinate at 0 depends on the others."""

import numpy as np

from mmcore.contracts import Indices, Vector
from mmcore.design import Design
from mmcore.model import Penalties
from mmcore.solver.following.lookout import Findings, Idle, Stride
from mmcore.solver.following.pulls import Pulls
from mmcore.solver.ranks import SortedNorm

# An entrant is taken in once its pull is expected to reach this share of its limit.
_NEARLY = 0.98


class RankedLookout(Idle):
    """So many are near their limits that it reads every column at each look, and at every lam.

    The members have the largest weights. The rest stay at 0, whatever those do, if no running sum
    of their sorted pulls passes that of the weights that are left.
    """

    is_watching, misses_little = True, False

    def __init__(self, design: Design, sweeps: int, penalties: Penalties) -> None:
        assert isinstance(penalties.function, SortedNorm)
        self._design, self._pulls, self._penalties = design, Pulls(design, sweeps, None), penalties
        limits = penalties.l1_ratio * penalties.function.weights
        free = np.ones(penalties.n_free)
        self._limits, self._unit = np.append(np.inf * free, limits), np.append(free, penalties.unit)

    def watch(self, members: Indices, lam: float, each: int) -> None:
        self._is_outside = np.ones(len(self._unit), bool)
        self._is_outside[members] = False

    def entrants(self, r: Vector, lam: float, fewest: int, used: int) -> Indices:
        others = self._is_outside.nonzero()[0]
        pulls = self._pulls.estimate(r[None], np.array([lam]), others)[0] / self._unit[others]
        if count := self._count_in_doubt(pulls / _NEARLY):
            # The pulls fall nearly as the weights do, so a slight margin can cover very many.
            count = min(max(count, fewest), self._count_in_doubt(pulls) + fewest, 16 * fewest)
        new = others[_largest(pulls, count)]
        self._is_outside[new] = False
        return new

    def check(self, stride: Stride) -> Findings:
        """The weights were only inferred, so here the penalty itself is given every gradient."""
        lams, points, R, members, counts = stride
        violations, (b, worst) = np.zeros(len(lams)), np.zeros((2, self._design.size))
        for k, gradient in enumerate(self._design.tdot_rows(R)):
            b[members] = points[k]
            least = np.abs(self._penalties.at(lams[k]).subgradient(b, gradient))
            # If the step moves no other, it is the one that was taken on the members alone.
            if np.count_nonzero(least != 0) > np.count_nonzero(least[members[: counts[k]]]):
                violations[k], worst = least.max(), np.maximum(worst, least)
        worst[members] = 0.0
        count = min(int(np.count_nonzero(worst != 0)), 64 + len(members))
        return Findings(violations, _largest(worst, count), 0.0)

    def _count_in_doubt(self, pulls: Vector) -> int:
        """Return the last rank at which a pull passes its limit, given all but the members'."""
        high = np.sort(pulls[~(pulls <= self._limits[-1])])[::-1]
        first = len(self._limits) - len(pulls)
        passing = np.flatnonzero(~(high <= self._limits[first : first + len(high)]))
        return int(passing.max(initial=-1)) + 1


def _largest(pulls: Vector, count: int) -> Indices:
    """Return the places of the largest few, from the top down. NaN counts as large."""
    if (count := min(count, len(pulls))) == 0:
        return np.empty(0, np.int64)
    places = np.argpartition(pulls, -count)[-count:]
    return places[np.argsort(pulls[places])[::-1]]
