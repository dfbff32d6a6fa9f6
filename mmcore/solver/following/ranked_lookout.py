"""The lookout under a sorted norm, where what holds a coordinate at 0 depends on the others."""

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.model import Penalties
from mmcore.solver.following.lookout import Findings, Idle
from mmcore.solver.following.pulls import Pulls
from mmcore.solver.ranks import AGREEMENT, SortedNorm

# An entrant is taken in once its pull is expected to reach this share of its limit.
_NEARLY = 0.98


class RankedLookout(Idle):
    """So many are near their limits that it reads every column at every lam, after each round.

    The members have the largest weights. The rest stay at 0, whatever those do, if no running sum
    of their sorted pulls passes that of the weights that are left.
    """

    is_watching = is_spent = True

    def __init__(self, pulls: Pulls, penalties: Penalties) -> None:
        assert isinstance(penalties.function, SortedNorm)
        self._pulls, weights = pulls, penalties.function.weights
        limits = penalties.l1_ratio * (weights - AGREEMENT * weights[0])
        free = np.ones(penalties.n_free)
        self._limits, self._unit = np.append(np.inf * free, limits), np.append(free, penalties.unit)

    def watch(self, members: Indices, lam: float) -> None:
        self._is_outside = np.ones(len(self._unit), bool)
        self._is_outside[members] = False

    def entrants(self, r: Vector, lam: float, fewest: int) -> Indices:
        others = self._is_outside.nonzero()[0]
        pulls = self._pulls.estimate(r[None], np.array([lam]), others)[0] / self._unit[others]
        if count := self._count_in_doubt(pulls / _NEARLY):
            # The pulls fall nearly as the weights do, so a slight margin can cover very many.
            count = min(max(count, fewest), self._count_in_doubt(pulls) + fewest, 16 * fewest)
        new = others[_largest(pulls, count)]
        self._is_outside[new] = False
        return new

    def check(self, R: Matrix, lams: Vector, members: Indices, counts: Indices) -> Findings:
        others = np.delete(np.arange(len(self._unit)), members)
        bounds = self._pulls.estimate(R, lams, others)[-1] / self._unit[others]
        doubtful = others[_largest(bounds, self._count_in_doubt(bounds))]
        listed, first = np.concatenate([members, doubtful]), counts[0]
        exact = self._pulls.exact(R, lams, listed[first:]) / self._unit[listed[first:]]
        violations, is_missed = np.zeros(len(lams)), np.zeros(len(listed), bool)
        for k, count in enumerate(counts):
            pulls = exact[k, count - first :]
            excess = np.sort(pulls)[::-1] - self._limits[count : len(listed)]
            if not (excess.cumsum() <= 0).all():
                violations[k] = np.inf
                is_missed[count + _largest(pulls, _through_last(~(excess <= 0)))] = True
        return Findings(violations, doubtful[is_missed[len(members) :]][: 64 + len(members)], 0.0)

    def _count_in_doubt(self, pulls: Vector) -> int:
        """Return the last rank at which a pull passes its limit, given all but the members'."""
        high = np.sort(pulls[~(pulls <= self._limits[-1])])[::-1]
        first = len(self._limits) - len(pulls)
        return _through_last(~(high <= self._limits[first : first + len(high)]))


def _through_last(flags: NDArray[np.bool_]) -> int:
    """Return how many there are, up to the last that is set."""
    return int(flags.nonzero()[0].max(initial=-1)) + 1


def _largest(pulls: Vector, count: int) -> Indices:
    """Return the places of the largest few, from the top down. NaN counts as large."""
    if (count := min(count, len(pulls))) == 0:
        return np.empty(0, np.int64)
    places = np.argpartition(pulls, -count)[-count:]
    return places[np.argsort(pulls[places])[::-1]]
