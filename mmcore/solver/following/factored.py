"""The model for a penalty on single coefficients: a Hessian and its factor, in single precision."""

from typing import Any

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import Pieces, Ray, RoughSet
from mmcore.solver.following.curves import Curves
from mmcore.solver.following.quadratic import Site, UnitPenalty
from mmcore.solver.following.squared import Squared

# A correction in the kernel costs about this share of a step.
_CORRECTION = 0.3
# Even with a fresh Hessian, a lam takes about so many.
_USUAL = 1.7


class Factored(Squared):
    """Its Hessian stands for the ridge's curvature too."""

    _system: RoughSet
    _quadratic_reach, _drifting_reach = 8, 3

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        super().__init__(loss, penalty)
        self._has_ridge, n = bool(penalty.ridge.any()), loss.design.n
        rank = loss.size if self._has_ridge else n
        self._system = RoughSet(min(loss.size, 5 * n // 4 + 256), rank)
        self._is_fixed = loss.quadratic and not self._has_ridge
        self._curves = None if self._is_fixed else Curves(loss, penalty.is_continuous)

    def add(self, members: Indices, count: int, design: Design) -> None:
        super().add(members, count, design)
        self._ray = self._penalty.ray(members)

    def reshape(self, pieces: Pieces) -> None:
        """Replace the members' pieces, with a row for each lam of the next `steps`."""
        self._ray = Ray(*pieces, self._ray.ridge, self._ray.box)

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        return self._ray.violations(lams, X, gradients, first)

    def _minimizers(self, lams: Vector, tol: float) -> Matrix:
        self._lams: list[float] = lams.tolist()
        site, curves = self._site, self._curves_over(lams, tol)
        task = site.x, site.gradient, self._ray, lams, tol
        if curves or self._loss.quadratic or not self._penalty.is_continuous:
            return self._system.follow(*task, curves)
        return self._system.follow(*task, drifts=np.array([*map(self._drift_at, self._lams)]))

    def _drift_at(self, lam: float) -> Vector:
        return self._drift.at(lam, lambda step: self._times(step) - lam * self._ray.ridge * step)

    def _learn(self, site: Site) -> None:
        size = self._system.size
        step, change = site.x[:size] - self._site.x, site.gradient[:size] - self._site.gradient
        if self._has_ridge:
            change += site.lam * self._ray.ridge[:size] * step
        self._system.match_secant(step, self._system.images[self._lams.index(site.lam)], change)

    def _rows(self, site: Site, first: int) -> Any:
        rows = super()._rows(site, first)
        if self._has_ridge:
            np.einsum("ii->i", rows[:, first:])[:] += site.lam * self._ray.ridge[first:]
        if first == 0 and self._loss.bound.ignores_shifts:
            # A free column's outputs can all shift at no cost, and rounding would make them.
            for start in range(0, self._penalty.penalties.n_free, K := self._loss.outputs):
                block = rows[start : start + K, start : start + K]
                block += block.trace() / K**2
        return rows

    def _steps_lost(self, rate: float) -> float:
        if self._was_curved:
            return _CORRECTION * max(self._system.corrections - _USUAL * len(self._lams), 0.1)
        return super()._steps_lost(rate)
