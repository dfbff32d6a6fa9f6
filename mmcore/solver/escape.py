"""Finds a ray along which the objective falls for ever, as it does under separation.

There the gradient fades as the coefficients run off, so stationarity alone would pass for
convergence. The test is of the problem, not the algorithm, so it serves every majorizer.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from mmcore.contracts import Indices, Matrix, PenaltyTerm, Problem, Vector
from mmcore.fidelity import RowFidelity, RowHessian
from mmcore.model import Model
from mmcore.solver.separation import separating_direction

# Curvature below this share of the null fit's has faded.
_FADED = 1e-3
# Below this share, it is lost in rounding.
_LOST = 1e-9
# On a fading tail, Newton's step moves η by about its own scale. These shares of that are short
# and long.
_SHORT, _LONG = 0.01, 0.5
# A sample has so many rows for each coordinate, and no fewer than so many, in runs of so many.
_SAMPLED, _FEWEST_SAMPLED, _RUN = 3, 1000, 16
# Past so many coordinates in use, a way out is sought only among so many.
_LARGEST_BLOCK, _SUSPECTS = 1000, 200
_LARGEST_PROGRAM = 2**25


@dataclass(frozen=True)
class Escape:
    """Answers "do the coefficients run off from here, and which way?"."""

    model: Model

    def possible(self, problem: Problem) -> bool:
        """Say whether the objective might have no minimiser."""
        # A quadratic or piecewise-linear function that has a lower bound attains it.
        if problem.loss.quadratic or self.model.loss.kinked:
            return False
        far = problem.penalty.resistance(np.full(len(problem.penalty.ridge), 1e12))
        grows = (far > 1e-15 * self.model.divisor) | (problem.penalty.ridge > 0)
        return not grows[self.model.lead :].all()

    def persists(self, problem: Problem, b: Vector, way: Vector) -> bool:
        """Say whether a way out that was found at another lam is still open from b."""
        return len(way) == len(b) and self._is_open(problem, b, way, 2)

    def find(self, problem: Problem, b: Vector, closed: set[int]) -> Vector | None:
        """Return a direction in which the objective falls for ever from b, if one is found.

        `closed` is kept as a set of coordinates that were last shown to hold no such direction.
        """
        if not b[self.model.lead :].any():
            return None
        # Under complete separation, scaling every coefficient up improves every row.
        if self._is_open(problem, b, way := _within_box(problem, b), doublings=30):
            return way
        if problem.violation(b) > max(problem.tolerance, 1e-6 * self.model.divisor):
            return None
        support = np.flatnonzero((b != 0) | (np.arange(len(b)) < self.model.lead))
        if len(support) > _LARGEST_BLOCK:
            support = self._suspects(problem, b)
            if len(support) == self.model.lead:
                return None
        for hessian in self._curvatures(problem, b, support):
            if (move := self._newtons_move(problem, b, support, hessian)) < _SHORT:
                closed.clear()
                closed.update(np.intersect1d(_flat(problem.penalty, b), support).tolist())
                return None
        singles = self._single_columns(b, support, hessian)
        if (found := self._first_open(problem, b, singles)) is not None:
            return found
        # A loose tol can be met before the curvature has faded.
        if not (faded := self._faded(problem, b, support, hessian)) and not _LONG < move < np.inf:
            return None
        found = self._first_open(problem, b, faded)
        return self._separating(problem, b, closed) if found is None else found

    def count_bounded(
        self, problem_at: Callable[[int], Problem], points: Matrix, closed: set[int]
    ) -> int:
        """Return how many local minima of a path come before one that has a way out.

        Their penalties must have knots. The last is tried first, for its flat coordinates tend to
        include those of the rest.
        """
        if len(points) == 0:
            return 0
        last = len(points) - 1
        count = last + (self._is_bounded(problem_at(last), points[last], closed))
        failed = (k for k in range(last) if not self._is_bounded(problem_at(k), points[k], closed))
        return next(failed, count)

    def _is_bounded(self, problem: Problem, b: Vector, closed: set[int]) -> bool:
        is_convex = self.model.settings.loss.convex
        if is_convex and closed.issuperset(_flat(problem.penalty, b).tolist()):
            return True
        return self.find(problem, b, closed) is None

    def _suspects(self, problem: Problem, b: Vector) -> Indices:
        """Return the intercepts, and the few flat slopes in use that have the least curvature."""
        lead, flat = self.model.lead, _flat(problem.penalty, b)
        flat = flat[(flat >= lead) & (b[flat] != 0)]
        if len(flat) > _SUSPECTS:
            flat = flat[np.argsort(problem.loss.hessian(b).diagonal(flat))[:_SUSPECTS]]
        return np.append(np.arange(lead), np.sort(flat))

    def _curvatures(self, problem: Problem, b: Vector, support: Indices) -> Iterator[Matrix]:
        """Yield the Hessian; on tall data, after that of a sample of the rows.

        The sample's step balances the pulls too, by changing only those of its own rows.
        """
        loss, few = problem.loss, max(_SAMPLED * len(support), _FEWEST_SAMPLED)
        if isinstance(loss, RowFidelity) and (n := loss.design.n) >= 3 * few:
            weights = cast(RowHessian, loss.hessian(b)).curvature
            if self.model.settings.loss.convex and not callable(weights):
                is_sampled = np.arange(n) // _RUN % (n // few) == 0
                yield loss.design.gram(weights * is_sampled, support)
        yield _curvature(problem, b, support)

    def _newtons_move(
        self, problem: Problem, b: Vector, support: Indices, hessian: Matrix
    ) -> float:
        """Return the most that Newton's step moves a row's η, over its scale; inf if unknown.

        A short one ends where every row still pulls, and the pulls on the flat coordinates
        balance. So no direction among those can improve some rows and harm none.
        """
        from scipy.linalg import cho_solve, lapack

        model, (step, idle) = self.model, np.zeros((2, len(b)))
        if not model.loss.is_local or not _LOST * model.curvature < hessian.max() < np.inf:
            return np.inf
        factor, order, rank, _ = lapack.dpstrf(hessian, tol=_LOST * model.curvature)
        kept, rest, root = order[:rank] - 1, order[rank:] - 1, (factor[:rank, :rank], False)
        if len(rest):
            # Directions with no curvature must be mere redundancies. One blend stands for them all.
            idle[support[rest]] = blend = np.cos(np.arange(len(rest)))
            idle[support[kept]] = -cho_solve(root, hessian[np.ix_(kept, rest)] @ blend)
            bend = idle @ problem.loss.hessian(self._null(len(b))).product(idle)
            if not bend <= 1e-14 * model.curvature * (idle @ idle):
                return np.inf
        step[support[kept]] = cho_solve(root, problem.subgradient(b)[support[kept]])
        move = np.abs(cast(RowFidelity, problem.loss).design.dot(step)).max()
        # The null fit overstates η's scale where an offset puts it far out on the tails.
        return float(move / min(model.null.slope / model.curvature, 1.0))

    def _faded(
        self, problem: Problem, b: Vector, support: Indices, hessian: Matrix
    ) -> list[Vector]:
        """Return Newton's step and b itself, within any subspace whose curvature has faded."""
        if _is_above(hessian, _FADED * self.model.curvature):
            return []
        # Curvature is measured against the null fit's, for columns may merely be collinear.
        sizes, axes = np.linalg.eigh(_curvature(problem, self._null(len(b)), support))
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
        return list(ways)

    def _null(self, size: int) -> Vector:
        lead = self.model.lead
        return np.append(self.model.null.b[:lead], np.zeros(size - lead))

    def _single_columns(self, b: Vector, support: Indices, hessian: Matrix) -> Iterator[Vector]:
        """Yield each column alone, with the intercept that suits it, if its curvature has faded."""
        lead, bends = self.model.lead, hessian.diagonal()
        if not np.isfinite(hessian[:lead]).all():
            return
        shifts = -np.linalg.pinv(hessian[:lead, :lead], hermitian=True) @ hessian[:lead]
        bends = bends + (shifts * hessian[:lead]).sum(axis=0)
        for k in np.flatnonzero(bends < _FADED * self.model.curvature):
            if k >= lead:
                way = np.zeros(len(b))
                way[:lead], way[support[k]] = shifts[:, k], 1.0
                yield way * np.sign(b[support[k]])

    def _separating(self, problem: Problem, b: Vector, closed: set[int]) -> Vector | None:
        """Return a way out among the coordinates whose penalty is flat, found exactly."""
        term, recession = problem.penalty, self.model.recession
        flat, signs = _flat(term, b), np.zeros(len(b))
        if term.box is not None:
            signs = np.isinf(term.box[1]) * 1.0 - np.isinf(term.box[0])
        if recession is None or len(flat) > _LARGEST_BLOCK or closed.issuperset(flat.tolist()):
            return None
        design = cast(RowFidelity, problem.loss).design
        if design.n * len(flat) > _LARGEST_PROGRAM:
            return None
        columns = design.dense(flat)
        if (found := separating_direction(columns, recession, signs[flat])) is None:
            closed.clear()
            closed.update(flat.tolist())
            return None
        way = np.zeros(len(b))
        way[flat] = found
        # The tails of a loss may have been inferred, so the loss itself must agree.
        probe = b + way * (np.linalg.norm(b) / np.linalg.norm(way))
        is_open = problem.loss.value(probe) <= problem.loss.value(b) + 1e6 * problem.rounding(probe)
        return way if is_open else None

    def _first_open(self, problem: Problem, b: Vector, ways: Iterable[Vector]) -> Vector | None:
        """These are known only roughly, so they cannot be followed far."""
        boxed = (_within_box(problem, way) for way in ways)
        return next((way for way in boxed if self._is_open(problem, b, way, doublings=2)), None)

    def _is_open(self, problem: Problem, b: Vector, direction: Vector, doublings: int) -> bool:
        """Say whether F stays at or below F(b) from very near b to 2**doublings times its norm."""
        if not (length := np.linalg.norm(direction)) > 0:
            return False
        step, level = direction * (np.linalg.norm(b) / length), problem.objective(b)
        for power in (-10, -6, -3, -1, *range(0, doublings + 1, 2)):
            probe = b + 2.0**power * step
            if not problem.objective(probe) <= level + problem.rounding(probe):
                return False
        # A direction that changes nothing either way is only a redundancy among the columns.
        return problem.loss.value(b - step) > problem.loss.value(b) + 1e3 * problem.rounding(b)


def _flat(term: PenaltyTerm, b: Vector) -> Indices:
    """Return the coordinates that neither the penalty nor the box keeps from running off."""
    is_flat = (term.resistance(b) == 0) & (term.ridge == 0)
    return np.flatnonzero(is_flat if term.box is None else is_flat & np.isinf(term.box).any(axis=0))


def _is_above(hessian: Matrix, floor: float) -> bool:
    try:
        np.linalg.cholesky(hessian - floor * np.eye(len(hessian)))
    except np.linalg.LinAlgError:
        return False
    return True


def _curvature(problem: Problem, b: Vector, support: Indices) -> Matrix:
    return problem.loss.hessian(b).block(support) + np.diag(problem.penalty.ridge[support])


def _within_box(problem: Problem, direction: Vector) -> Vector:
    """Return a direction without the parts of it that head for a bound."""
    if (box := problem.penalty.box) is None:
        return direction
    return direction * np.isinf(np.where(direction > 0, box[1], box[0]))
