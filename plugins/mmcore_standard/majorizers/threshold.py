"""Newton's steps, and jumps of one coordinate between the stationary points that they reach."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import Indices, Vector
from mmcore_standard.majorizers.newton import Newton

# A loss that is not quadratic may flatten along a move, so candidates are found with this share of
# its curvature. Each is then refined by this many secants.
_HOPEFUL = 0.25
_REFINEMENTS = 8


@dataclass(frozen=True)
class Threshold(Majorizer):
    """Ends only where no `threshold` move of one coordinate lowers F: for L0 and steep penalties.

    Under such a penalty 0 and least squares are both stationary at any lam. This starts from 0, and
    whenever Newton's method comes to rest, takes the best move of a single slope: in, out, or over
    a hump of the penalty.
    """

    local = jumps = gives_way = True
    max_iter = 10_000

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        if problem.violation(at) <= problem.tolerance and (new := _jump(problem, at)) is not None:
            return Surrogate(problem.objective, new)
        return Newton().majorize(problem, at, state)

    def is_at_rest(self, problem: Problem, b: Vector) -> bool:
        return _jump(problem, b) is None


def _jump(problem: Problem, at: Vector) -> Vector | None:
    """Return a lower point that differs in one coordinate, trying the most promising first."""
    penalised = np.arange(problem.penalty.n_free, len(at))
    bends = problem.loss.hessian(at).diagonal(penalised)
    bends = np.maximum(bends, 1e-6 * bends.max(initial=0.0) or problem.tolerance)
    gains = hopes = _moves(problem, at, penalised, bends)[1]
    if not problem.loss.quadratic:
        hopes = _moves(problem, at, penalised, _HOPEFUL * bends)[1]
    # Newton's steps see to anything that is gained by a mere nudge.
    noise = problem.rounding(at) + 1e-12 * abs(problem.objective(at))
    least = noise + 10 * problem.tolerance**2 / bends
    for k in np.lexsort((-hopes, -gains)):
        if hopes[k] > least[k]:
            new = _best_along(problem, at, penalised[k], bends[k])
            if problem.objective(new) < problem.objective(at) - least[k]:
                return new
    return None


def _moves(problem: Problem, at: Vector, which: Indices, bends: Vector) -> tuple[Vector, Vector]:
    """Return where each coordinate would go under a quadratic model, and what that would gain."""
    term, old, gradient = problem.penalty, at[which], problem.loss.gradient(at)[which]
    unit, strength = (each[which - term.n_free] for each in (term.unit, term.strength))
    total = bends + term.ridge[which]
    center = (bends * old - gradient) / total
    new = term.function.threshold(unit * center, strength, unit**2 / total) / unit

    def model(b: Vector) -> Vector:
        return total * (b - center) ** 2 / 2 + term.function.value(unit * np.abs(b), strength)

    return new, model(old) - model(new)


def _best_along(problem: Problem, at: Vector, j: int, bend: float) -> Vector:
    """Return about the lowest point along coordinate j, fitting the model's bend to the loss."""
    level, slope, best = problem.loss.value(at), problem.loss.gradient(at)[j], at
    bend *= 1.0 if problem.loss.quadratic else _HOPEFUL
    for _ in range(1 if problem.loss.quadratic else _REFINEMENTS):
        new = at.copy()
        new[j] = _moves(problem, at, np.array([j]), np.array([bend]))[0][0]
        if (step := new[j] - at[j]) == 0:
            break
        if problem.objective(new) < problem.objective(best):
            best = new
        # The bend that matches the loss there, approached by halves lest it overshoot.
        matched = 2 * (problem.loss.value(new) - level - slope * step) / step**2
        bend = np.sqrt(bend * np.clip(np.nan_to_num(matched, nan=np.inf), bend / 16, 16 * bend))
    return best
