"""The model for a sorted norm: proximal steps, in which the members have the largest weights."""

import math
from typing import cast

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import RankedSet, RowCurves
from mmcore.solver.following.curves import Curves
from mmcore.solver.following.iterated import Iterated
from mmcore.solver.following.quadratic import UnitPenalty
from mmcore.solver.ranks import SortedNorm

# The share of `tol` that curves must find, and the most of a violation that a step may leave.
_ENOUGH, _SLOWEST = 0.9, 0.8
# One more step on the curves costs about this share of a true one.
_CORRECTION = 0.15


class Ranked(Iterated):
    """On any curves, it corrects its own steps."""

    _system: RankedSet

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        self._system = RankedSet()
        self._weights = cast(SortedNorm, penalty.penalties.function).weights
        # A correction takes a whole solve, which is too dear to spend on poor curves.
        self._curves = None if self._is_fixed else Curves(loss, penalty.is_continuous, slack=1.0)

    def add(self, members: Indices, count: int, design: Design) -> None:
        super().add(members, count, design)
        self._starts = np.arange(len(members) + 1)

    def _minimizers(self, lams: Vector, tol: float) -> Matrix:
        if (curves := self._curves_over(lams, tol)) is None:
            return super()._minimizers(lams, tol)
        site, found, self._corrections = self._site, [], 0
        for lam in lams.tolist():
            x = self._expected(lam) if lam < site.lam else site.x.copy()
            if (is_settled := self._settle(curves, x, lam, tol)) is None:
                break
            self._trail.add(lam, x)
            found.append(x)
            if not is_settled:
                break
        return np.array(found)

    def _settle(self, curves: RowCurves, x: Vector, lam: float, tol: float) -> bool | None:
        """Move x towards the curves' answer, and say whether it got there; None if it is lost."""
        site, left = self._site, math.inf
        change = curves.change_of_gradient(x - site.x)
        while change is not None:
            start, before = x.copy(), change
            if not self._solve(x, site.gradient + change, lam, tol):
                return None
            if (change := curves.change_of_gradient(x - site.x)) is None:
                break
            (now,) = self.violations(np.array([lam]), x[None], (site.gradient + change)[None], 0)
            if now <= _ENOUGH * tol:
                return True
            self._corrections += 1
            if left == math.inf:  # Only the first step to a lam is long enough to teach H much.
                self._system.match_secant(x - start, self._times(x - start), change - before)
            if not now < _SLOWEST * left:
                break
            left = now
        return False

    def _solve(self, x: Vector, gradient: Vector, lam: float, tol: float) -> bool:
        term = self._penalties.at(lam)
        weights = term.strength * self._weights[: len(term.unit)]
        return self._system.solve(x, gradient, term.unit, term.ridge, weights, tol=0.7 * tol)

    def _steps_lost(self, rate: float) -> float:
        if self._was_curved:
            return _CORRECTION * (self._corrections + 0.2)
        return super()._steps_lost(rate)
