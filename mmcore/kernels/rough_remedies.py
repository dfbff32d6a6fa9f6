"""Two remedies for slow sweeps, where blocks of the Hessian are cheap to come by.

Any strong factors act with a lag, as in the method of multipliers. And once sweeps have cost as
much as Newton's method on the groups in use would, that *leaps* between them.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.rough_columns import Factors, RoughColumns, Terms
from mmcore.kernels.strong_factors import Factorable, StrongFactors
from mmcore.kernels.variances import Support

# After so many sweeps, remedies are tried.
_SLOW = 12
_MOST_LEAPS = 12
# Sweeps alone are tried again after at most so many solves, or once leaps are so many times dearer.
_LONGEST_RUN, _DEARER = 32, 1.3
# Fixed costs, in entries of a sweep's column: for each entry of a leap's Hessian, and for a leap.
_ENTRY_COST, _LEAP_COST = 300, 5e6
# A leap is never worth more than so many times the usual most sweeps, which bounds its memory too.
_DEAREST_LEAP = 2


class Remedied(RoughColumns, Factorable):
    """Sweeps that turn to the remedies by themselves."""

    _variant = 0

    def __init__(self, n: int, outputs: int) -> None:
        super().__init__(n, outputs)
        self._strong, self._is_slow, self._is_lagged = StrongFactors(n, outputs), False, False
        self._run = self._left = 0  # the solves that leap at once: in this run, and still to come
        self._worth = 0.0  # the sweeps that a leap cost when this run began

    @abstractmethod
    def _face_costs(self, used: int) -> tuple[float, float]:
        """Return the size of so many coordinates' `_face`, and the entries that each one takes."""

    @abstractmethod
    def _face(self, used: Ints, rows: Any) -> tuple[Floats, Floats]:
        """Return the Hessian of some coordinates, for one output if they share it, and Zᵀ·rows."""

    def _descend(self, y: Floats, rows: Any, terms: Terms, tol: float) -> bool:
        state, most = (y, rows, terms, tol), self.most_sweeps
        if not self._is_slow and self._sweep(*state, _SLOW, is_lagged=False):
            return True
        self._is_slow, worth = True, self._leap_cost(y, terms)
        if self._left == 0 or worth > _DEARER * self._worth:
            if self._sweep(*state, int(min(max(worth, _SLOW), most)), is_lagged=True):
                self._run = self._left = 0
                return True
            if worth == np.inf:
                return False
            self._run = self._left = min(2 * self._run + 2, _LONGEST_RUN)
            self._worth = worth
        self._left -= 1
        for _ in range(_MOST_LEAPS):
            if self._sweep(*state, 1, is_lagged=False):
                return True
            if not self._leap(*state):
                break
        self._left = 0
        return self._sweep(*state, most, is_lagged=True)

    def _sweep(
        self, y: Floats, rows: Any, terms: Terms, tol: float, most: int, *, is_lagged: bool
    ) -> bool:
        """`_relax`. Each group's own block is less any factors, and so must change with them."""
        is_new = is_lagged and self._strong.renew(self, y)
        factors = self._strong.on(self, self._unit) if is_lagged else Factors.none(len(y))
        was_lagged, self._is_lagged = self._is_lagged, len(factors.decay) > 0
        if was_lagged != self._is_lagged or (is_new and was_lagged):
            self._outdate()
        return self._relax(y, rows, terms, tol, factors, most, rows.reshape(-1))

    def _leap_cost(self, y: Floats, terms: Terms) -> float:
        """Return how many sweeps cost as much as a leap; inf if none is to be taken."""
        if self._singles is not None or not terms.are_straight:
            return np.inf
        size, depth = self._face_costs(used := int(np.count_nonzero(y)))
        cost = (_LEAP_COST + size**2 * (depth / 2 + _ENTRY_COST + size)) / self._sweep_cost(used)
        is_dear = cost > _DEAREST_LEAP * min(self.most_sweeps, RoughColumns.most_sweeps)
        return np.inf if is_dear else cost

    def _leap(self, y: Floats, rows: Any, terms: Terms, tol: float) -> bool:
        """Settle the groups in use, and say whether that could be done."""
        support = Support(self._starts, self._unit, terms.levels[:, 0], y)
        if not len(used := support.coordinates):
            return False
        (H, change), ridge = self._face(used, rows), terms.ridge[used]
        np.einsum("ii->i", H)[:] += ridge[:: len(used) // len(H)]
        gradient = terms.origin[used] + change + ridge * y[used]
        if (found := support.settled(H, gradient, tol / 3)) is None:
            return False
        step = np.zeros(len(y))
        step[used], y[used] = found - y[used], found
        self._push(step, rows)
        return True
