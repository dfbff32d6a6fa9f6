"""The model for a penalty on single coefficients: a Hessian and its factor, in single precision."""

import math

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import Pieces, Ray, RoughSet
from mmcore.solver.following.curves import Curves
from mmcore.solver.following.quadratic import Quadratic, Site, UnitPenalty

# A fresh Hessian cuts the violation by about this much in a step.
_FRESH_RATE = 0.01
# It costs about one step for so many members.
_MEMBERS_PER_STEP = 30
# It costs so many times more if the Hessian in η is not diagonal.
_OPERATOR_COST = 3
# A correction in the kernel costs about this share of a step.
_CORRECTION = 0.3
# The lams for which curves may hold, and the Hessian of a quadratic loss.
_CURVED_REACH, _QUADRATIC_REACH = 12, 8


class Factored(Quadratic):
    """The Hessian gets BFGS updates, and is recomputed once slow steps have cost as much."""

    def __init__(self, loss: RowFidelity, penalty: UnitPenalty) -> None:
        self._loss, self._penalty, self._has_ridge = loss, penalty, bool(penalty.ridge.any())
        n = loss.design.n
        rank = loss.size if self._has_ridge else n
        self._system = RoughSet(min(loss.size, 5 * n // 4 + 256), rank)
        self._curves = None if loss.quadratic and not self._has_ridge else Curves(loss)

    @property
    def reach(self) -> int:
        is_curved = self._curves is not None and self._curves.are_kept
        return _CURVED_REACH if is_curved else _QUADRATIC_REACH if self._loss.quadratic else 1

    def add(self, members: Indices, count: int, design: Design) -> None:
        self._ray = self._penalty.ray(members)
        # Each block costs a pass over the members, and each idle one a row of the Hessian.
        self._design, self.block = design, min(20 + len(members) // 12, 48 + len(members) // 32)
        if self._curves is not None:
            self._curves.add(members, count)
        self.work += count * len(members)

    def touch(self, site: Site, rate: float | None) -> None:
        system = self._system
        if self._curves is not None:
            self._curves.touch(site)
            if rate is not None:
                self._learn(site, rate)
        if system.size == 0:
            H = self._loss.bound.hessian(site.eta)
            self._curvature, self._waste = H if callable(H) else np.fmax(H, 0.0), 0.0
        if (first := system.size) < len(site.x):
            rows = self._design.rough_gram(self._curvature, first)
            if self._has_ridge:
                np.einsum("ii->i", rows[:, first:])[:] += site.lam * self._ray.ridge[first:]
            system.extend(rows)  # type: ignore[arg-type]
        self._site = site

    def reshape(self, pieces: Pieces) -> None:
        """Replace the members' pieces, with a row for each lam of the next `steps`."""
        self._ray = Ray(*pieces, self._ray.ridge, self._ray.box)

    def steps(self, lams: Vector, tol: float) -> Matrix:
        site, system = self._site, self._system
        self._lams: list[float] = lams.tolist()
        curves = self._curves.over(self._lams, tol) if self._curves else None
        X = system.follow(site.x, site.gradient, self._ray, lams, tol, curves)
        self._was_curved = curves is not None
        if len(X) or not system.is_altered:
            return X
        system.clear()  # A fresh one is at least convex.
        self.touch(site, None)
        return self.steps(lams, tol)

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        return self._ray.violations(lams, X, gradients, first)

    def _learn(self, site: Site, rate: float) -> None:
        if self._was_curved:
            self._waste += _CORRECTION * max(self._system.corrections - len(self._lams), 0.1)
        elif rate > 0:
            lost = 1.05 - math.log(max(rate, _FRESH_RATE)) / math.log(_FRESH_RATE)
            self._waste += math.inf if rate > 0.7 else lost
        size, cost = self._system.size, _OPERATOR_COST if callable(self._curvature) else 1
        if self._waste * _MEMBERS_PER_STEP >= cost * size:
            self._system.clear()
            return
        if self._was_curved:
            return
        step, change = site.x[:size] - self._site.x, site.gradient[:size] - self._site.gradient
        if self._has_ridge:
            change += site.lam * self._ray.ridge[:size] * step
        self._system.match_secant(step, self._system.images[self._lams.index(site.lam)], change)
