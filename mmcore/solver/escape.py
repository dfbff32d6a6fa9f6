"""Finds a ray along which the objective falls for ever, as it does under separation.

There the gradient fades as the coefficients run off, so stationarity alone would pass for
convergence. The test is of the problem, not the algorithm, so it serves every majorizer.
"""

from dataclasses import dataclass

import numpy as np

from mmcore.contracts import Problem, Vector
from mmcore.model import Model

# Curvature below this share of the null fit's has faded.
_FADED = 1e-3
_LARGEST_BLOCK = 1000


@dataclass(frozen=True)
class Escape:
    """Answers "do the coefficients run off from here, and which way?"."""

    model: Model

    def possible(self, problem: Problem) -> bool:
        """Say whether the objective might have no minimiser."""
        # A quadratic or piecewise-linear function that has a lower bound attains it.
        if problem.loss.quadratic or self.model.loss.kinked:
            return False
        far = problem.penalty.slopes(np.full(len(problem.penalty.ridge), 1e12))
        grows = (far > 1e-15 * self.model.divisor) | (problem.penalty.ridge > 0)
        return not grows[self.model.lead :].all()

    def persists(self, problem: Problem, b: Vector, way: Vector) -> bool:
        """Say whether a way out that was found at another lam is still open from b."""
        return len(way) == len(b) and self._is_open(problem, b, way, 2)

    def find(self, problem: Problem, b: Vector) -> Vector | None:
        """Return a direction in which the objective falls for ever from b, if one is found."""
        if not b[self.model.lead :].any():
            return None
        # Under complete separation, scaling every coefficient up improves every row.
        if self._is_open(problem, b, b, doublings=30):
            return b
        if problem.violation(b) > max(problem.tolerance, 1e-6 * self.model.divisor):
            return None
        # Otherwise the way out is known only roughly, so it cannot be followed as far.
        ways = self._faded(problem, b)
        return next((way for way in ways if self._is_open(problem, b, way, doublings=2)), None)

    def _faded(self, problem: Problem, b: Vector) -> list[Vector]:
        """Return Newton's step and b itself, within the subspace whose curvature has faded."""
        support = np.flatnonzero(b)
        if len(support) > _LARGEST_BLOCK:
            return []
        hessian = problem.loss.hessian(b).block(support) + np.diag(problem.penalty.ridge[support])
        floor = _FADED * self.model.curvature
        try:
            np.linalg.cholesky(hessian - floor * np.eye(len(support)))
        except np.linalg.LinAlgError:
            pass
        else:
            return []
        # Curvature is measured against the null fit's, for columns may merely be collinear.
        null = np.zeros(len(b))
        null[: self.model.lead] = self.model.null.b[: self.model.lead]
        sizes, axes = np.linalg.eigh(problem.loss.hessian(null).block(support))
        real = sizes > 1e-12 * sizes[-1]
        whiten = axes[:, real] / np.sqrt(sizes[real])
        ratios, axes = np.linalg.eigh(whiten.T @ hessian @ whiten)
        faded = ratios < _FADED
        if not faded.any():
            return []
        basis = whiten @ axes[:, faded]
        pull = -basis.T @ problem.subgradient(b)[support]
        ways = np.zeros((2, len(b)))
        ways[0, support] = basis @ (pull / np.maximum(ratios[faded], 1e-15))
        ways[1, support] = basis @ (axes[:, faded].T @ (sizes[real] * (whiten.T @ b[support])))
        return [way for way in ways if way.any()]

    def _is_open(self, problem: Problem, b: Vector, direction: Vector, doublings: int) -> bool:
        """Say whether F stays at or below F(b) from very near b to 2**doublings times its norm."""
        step = direction * (np.linalg.norm(b) / np.linalg.norm(direction))
        level = problem.objective(b)
        for power in (-10, -6, -3, -1, *range(0, doublings + 1, 2)):
            probe = b + 2.0**power * step
            if not problem.objective(probe) <= level + problem.rounding(probe):
                return False
        # A direction that changes nothing either way is only a redundancy among the columns.
        return problem.objective(b - step) > level + 1e3 * problem.rounding(b)
