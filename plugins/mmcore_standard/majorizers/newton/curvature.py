"""The quadratic model of the loss, and the policy that keeps it cheap.

A Hessian costs as much as many steps. So it covers only the coordinates that are in play, is
corrected by BFGS updates, and is recomputed only when slow steps have cost as much as that would.
"""

import math
from collections.abc import Callable

import numpy as np

from mmcore import Problem
from mmcore.contracts import Hessian, Indices, PenaltyTerm, Vector
from mmcore.kernels import ActiveSet, Pieces
from mmcore_standard.majorizers.newton.matrix_free import solve_by_products
from mmcore_standard.majorizers.newton.pieces import local_pieces

# A fresh Hessian cuts the violation by about this much in a step.
_FRESH_RATE = 0.01
# A step that must be cut to less than this share of itself was made of rounding error.
LOST = 1e-9


class LocalModel:
    """L(at) + g·d + dᵀ(H + damping·I)d/2, carried from step to step and from lam to lam."""

    problem: Problem
    at: Vector
    gradient: Vector

    def __init__(self) -> None:
        self.members: Indices = np.empty(0, np.int64)  # the coordinates that `system` covers
        self.system: ActiveSet | None = None
        self.products: Hessian | None = None  # in its place, where it would be too large
        self.anchor: Vector = np.empty(0)  # where the Hessian was computed
        self.is_fresh = False
        self.damping = self._next_damping = 0.0
        self.waste = 0.0  # steps lost to staleness
        self.violation = math.inf
        self._pieces: tuple[PenaltyTerm, Indices, Pieces] | None = None
        # The last solve's answer, and on the members its step and H·step.
        self._solved: tuple[bytes, Vector, Vector] | None = None

    def move_to(self, problem: Problem, at: Vector) -> None:
        """Rebuild the model at a new point, reusing what is still good."""
        gradient, violation = problem.loss.gradient(at), problem.violation(at)
        is_usable = self.system is not None and self.damping == self._next_damping == 0
        if is_usable and not problem.loss.quadratic:
            if problem.penalty is self.problem.penalty:
                rate = violation / self.violation if self.violation else 0.0
                self.waste += math.inf if rate > 0.7 else _steps_lost(rate)
            is_usable = self.waste < problem.loss.hessian_cost(len(self.members))
            if is_usable and self.system is not None:
                change = gradient[self.members] - self.gradient[self.members]
                self.system.match_secant(*self._step_to(at), change)
        self.problem, self.at, self.gradient, self.violation = problem, at, gradient, violation
        self.slopes, self._solved = problem.penalty.slopes(at), None
        self.is_fresh = problem.loss.quadratic
        if not (is_usable and self._extend()):
            self._refresh()

    def minimizer(self, *, convex: bool) -> Vector | None:
        """Return the model's minimiser, or None if it has none. `convex` linearises the penalty."""
        penalty, tol = self.problem.penalty, self.problem.tolerance / 10
        if self.system is None:
            assert self.products is not None
            tol = tol if self.problem.loss.quadratic else max(tol, self.violation / 100)
            return solve_by_products(
                self.products, self.at, self.gradient, self.slopes, penalty.ridge, self.damping, tol
            )
        start, gradient = self.at[self.members], self.gradient[self.members]
        x, slope = start.copy(), gradient.copy()
        pieces = self._member_pieces(penalty.linearized(self.at) if convex else penalty)
        if not (len(self.system.solve(x, slope, pieces, tol=tol)) and math.isfinite(x @ x)):
            return None
        target = self.at.copy()
        target[self.members] = x
        self._solved = target.tobytes(), x - start, slope - gradient
        return target

    def safe_minimizer(self, refused: Vector | None) -> Vector:
        """Return the minimiser of a fresh, convex model, which lies downhill of the point."""
        knots = self.problem.penalty.function.knots
        if not self.is_fresh:
            self._refresh()
        elif refused is not None and (self.system is None or (knots and len(knots) == 1)):
            return refused
        for _ in range(30):
            if (target := self.minimizer(convex=True)) is not None:
                return target
            assert self.system is not None
            extra = max(99 * self.damping, self._least_damping())
            self.system.damp(extra)
            self._solved = None
            self.damping += extra
        return self.at

    def surrogate(self) -> Callable[[Vector], float]:
        """Return the model plus the penalty. It holds until the model next moves."""
        at, gradient, penalty = self.at, self.gradient, self.problem.penalty
        level, origin = self.problem.loss.value(at), at.tobytes()

        def value(b: Vector) -> float:
            change = 0.0 if b.tobytes() == origin else gradient @ (b - at) + self._bend(b) / 2
            return level + float(change + penalty.value(b))

        return value

    def record(self, length: float, target: Vector) -> None:
        """Adapt the damping to the share of the full step that could be taken."""
        if length >= 0.1 or not (step := target - self.at).any():
            self._next_damping = self.damping * (0.1 if length == 1 else 1.0)
        elif length >= LOST:
            self._next_damping = 0.1 * self._bend(target) / float(step @ step) / length
        else:
            self._next_damping = 1e-3 * self.violation / (length * float(np.abs(step).max()))

    def _bend(self, b: Vector) -> float:
        """Return dᵀ(H + damping·I)d, for the step d to b."""
        if self.system is not None:
            step, image = self._step_to(b)
            return float(step @ image)
        assert self.products is not None
        step = b - self.at
        return float(step @ (self.products.product(step) + self.damping * step))

    def _step_to(self, b: Vector) -> tuple[Vector, Vector]:
        """Return the members' step to b, and its product with the model's Hessian."""
        if self._solved and self._solved[0] == b[: len(self.at)].tobytes():
            return self._solved[1:]
        assert self.system is not None
        step = b[self.members] - self.at[self.members]
        return step, self.system.hessian @ step

    def _member_pieces(self, penalty: PenaltyTerm) -> Pieces:
        last = self._pieces
        if not (penalty.function.knots and last and last[0] is penalty and last[1] is self.members):
            pieces = local_pieces(penalty, self.at).take(self.members[None])
            self._pieces = last = penalty, self.members, pieces
        return last[2]

    def _least_damping(self) -> float:
        assert self.system is not None
        size = float(np.abs(self.at).max())
        scale = float(self.system.hessian.diagonal().max(initial=0.0)) or self.violation / (
            size or 1.0
        )
        return 1e-10 * scale

    def _refresh(self) -> None:
        hessian = self.problem.loss.hessian(self.at)
        support = np.flatnonzero(self.at)
        self.members = np.concatenate([support, self._entrants(self.at == 0, len(support))])
        self.anchor, self.is_fresh, self.waste, self._solved = self.at, True, 0.0, None
        self.damping, self.system, self.products = self._next_damping, None, hessian
        if self._fits(len(self.members)):
            self.system = ActiveSet(hessian.block(self.members))
            if self.damping < self._least_damping():
                self.damping = 0.0
            self.system.damp(self.damping)

    def _extend(self) -> bool:
        """Cover every coordinate that needs to move, unless that takes a new model."""
        assert self.system is not None
        if np.count_nonzero(self.at[self.members]) < np.count_nonzero(self.at):
            return False
        pulled = np.abs(self.gradient) > self.slopes
        pulled[self.members] = False
        if not np.count_nonzero(pulled):
            return True
        outside = np.ones(len(self.at), bool)
        outside[self.members] = False
        new = self._entrants(outside, int(np.count_nonzero(self.at)))
        members = np.concatenate([self.members, new])
        if not self._fits(len(members)):
            return False
        anchor = np.zeros(len(self.at))
        anchor[: len(self.anchor)] = self.anchor
        self.system.extend(self.problem.loss.hessian(anchor).block(new, members))
        self.members = members
        return True

    def _entrants(self, outside: Indices, n_active: int) -> Indices:
        """Return the coordinates at 0 that are pulled hardest, with some to spare for later."""
        candidates = np.flatnonzero(outside & (np.abs(self.gradient) >= self.slopes / 2))
        urgency = np.nan_to_num(
            np.abs(self.gradient[candidates]) / self.slopes[candidates], nan=np.inf
        )
        certain, pulled = np.count_nonzero(urgency > 1e100), np.count_nonzero(urgency > 1)
        count = max(int(certain), min(int(pulled), max(32, n_active))) + 8 + n_active // 8
        return np.sort(candidates[np.argsort(-urgency)[:count]])

    def _fits(self, size: int) -> bool:
        """Say whether a square block would be small next to the columns that it is made from."""
        return size <= max(1000, min(1.5 * self.problem.loss.column_cost, 5000))


def _steps_lost(rate: float) -> float:
    """Return the share of a step that was wasted, next to one with a fresh Hessian."""
    return 1 - math.log(max(rate, _FRESH_RATE)) / math.log(_FRESH_RATE) + 0.05
