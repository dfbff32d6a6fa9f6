"""What the models that keep the members' Hessian have in common."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from mmcore.contracts import Curvature, Indices, Matrix, Vector
from mmcore.design import Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import CarriedFactor, RowCurves
from mmcore.solver.following.contrasted import Contrasted, contrasts_at
from mmcore.solver.following.curves import Curves
from mmcore.solver.following.drift import Drift
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty

# The lams for which curves may hold.
_CURVED_REACH = 12
# The first block has so many columns; or fewer, down to so many, to stay within so many entries.
_USUAL_BLOCK, _LEAST_BLOCK, _BLOCK_ENTRIES = 20, 10, 400_000
# A fresh Hessian cuts the violation by about this much in a step.
_FRESH_RATE = 0.01
# It is due at once if a step leaves this share.
_STALLED = 0.7
# It costs so many steps, and about one more for so many members.
_FEWEST_STEPS, _MEMBERS_PER_STEP = 2.5, 30
# It costs so many times more if the Hessian in η is not diagonal.
_OPERATOR_COST = 3
# Past this correlation, a column is a near copy of another.
_ALIKE = 0.97


class Squared(Quadratic):
    """The Hessian gets BFGS updates, and is recomputed once slow steps have cost as much."""

    _system: CarriedFactor

    _is_fixed: bool
    """Whether the true Hessian never changes, so that there is nothing to learn."""

    _quadratic_reach: ClassVar[int]

    _drifting_reach: ClassVar[int] = 1
    """The lams for which its `Drift` may hold, where there are no curves."""

    _curves: Curves | None = None
    _was_curved = False
    """Whether the last steps were corrected on curves, and so have taught the Hessian already."""

    _has_copies = False
    _untaught: Matrix | None = None
    """The Hessian as it was computed, once some members have been seen to be near copies."""

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        self._loss, self._penalty, self._drift = loss, penalty, Drift()
        self._waste = 0.0  # the steps that a fresh Hessian would have saved

    @property
    def reach(self) -> int:
        if self._curves is not None and self._curves.are_kept:
            return _CURVED_REACH
        if self._loss.quadratic:
            return self._quadratic_reach
        return self._drifting_reach if self._penalty.is_continuous else 1

    def add(self, members: Indices, count: int, design: Design) -> None:
        # Each block costs a pass over the members, and each idle one a row of the Hessian.
        first = min(max(_BLOCK_ENTRIES // self._loss.column_cost, _LEAST_BLOCK), _USUAL_BLOCK)
        self.block = min(int(first) + len(members) // 12, 48 + len(members) // 32)
        self._design = design
        self.work += count * len(members)
        if self._curves is not None:
            self._curves.add(design)

    def touch(self, site: Site, rate: float | None) -> None:
        system = self._system
        if self._curves is not None:
            self._curves.touch(site)
        if not self._loss.quadratic:
            self._drift.touch(site)
        if rate is not None and not self._is_fixed:
            self._waste += self._steps_lost(rate)
            if rate > _STALLED or self._waste >= self._steps_per_hessian():
                system.clear()
            elif not self._was_curved:
                self._learn(site)
        while system.size < len(site.x):
            self._extend(site)
        self._site = site

    def steps(self, lams: Vector, tol: float) -> Matrix:
        if len(X := self._minimizers(lams, tol)) or not self._system.is_altered:
            return X
        self._system.clear()  # A fresh one is at least convex.
        self.touch(self._site, None)
        return self._minimizers(lams, tol)

    @abstractmethod
    def _minimizers(self, lams: Vector, tol: float) -> Matrix:
        """Return the `steps` under the Hessian as it is."""

    @abstractmethod
    def _learn(self, site: Site) -> None:
        """Correct the Hessian by the step from the last site to this."""

    def _extend(self, site: Site) -> None:
        """Give the Hessian the rows that it lacks; or else empty it, if they would not suit it.

        Near copies of a member lack what it was taught, and so would leave the whole indefinite.
        Once there have been any, the lessons are dropped whenever rows are added.
        """
        system = self._system
        if system.size == 0:
            self._curvature, self._waste = self._curvature_at(site.eta), 0.0
        rows = self._rows(site, system.size)
        if system.is_altered and (self._has_copies or _are_copies(rows, system.hessian.diagonal())):
            self._has_copies = True
            system.clear()
            if self._untaught is None:
                return
            system.extend(self._untaught)
        system.extend(rows)
        if self._has_copies:
            self._untaught = system.hessian.copy()

    def _times(self, step: Vector) -> Vector:
        H = self._system.hessian
        return (H @ step.astype(H.dtype)).astype(float)

    def _curves_over(self, lams: Vector, tol: float) -> RowCurves | None:
        curves = self._curves.over(lams.tolist(), tol) if self._curves else None
        self._was_curved = curves is not None
        return curves

    def _curvature_at(self, eta: Vector) -> Curvature | Contrasted:
        if contrasts := contrasts_at(self._loss, eta):
            return Contrasted(contrasts)
        H = self._loss.bound.hessian(eta)
        return H if callable(H) else np.fmax(H, 0.0)

    def _rows(self, site: Site, first: int) -> Any:
        """Return those of the Hessian from `first` on."""
        if isinstance(self._curvature, Contrasted):
            return self._curvature.rows(self._design, first)
        return self._design.rough_gram(self._curvature, first)

    def _steps_per_hessian(self) -> float:
        """Return how many steps cost as much as a fresh Hessian."""
        cost = 1 if isinstance(self._curvature, np.ndarray) else _OPERATOR_COST
        return cost * (_FEWEST_STEPS + self._system.size / _MEMBERS_PER_STEP)

    def _steps_lost(self, rate: float) -> float:
        """Return the share of the last step that a fresh Hessian would have saved."""
        if not rate:
            return 0.0
        return 1.05 - math.log(max(rate, _FRESH_RATE)) / math.log(_FRESH_RATE)


def _are_copies(rows: Matrix, diagonal: Vector) -> bool:
    """Say whether most new rows of a Hessian are much like an old one, given the old diagonal."""
    old = len(diagonal)
    shares = (np.square(rows[:, :old]) / np.fmax(diagonal, 1e-30)).max(axis=1)
    return bool(2 * np.count_nonzero(shares > _ALIKE**2 * rows.diagonal(old)) > len(rows))
