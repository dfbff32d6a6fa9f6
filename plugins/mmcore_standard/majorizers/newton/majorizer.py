"""Steps to the minimum of a local quadratic model, made safe by a line search."""

from dataclasses import dataclass, replace
from typing import Any

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import Matrix, Vector
from mmcore_standard.majorizers.line_search import gradient_surrogate, is_safe, search
from mmcore_standard.majorizers.lla import linear_surrogate
from mmcore_standard.majorizers.newton.many import solve_many
from mmcore_standard.majorizers.newton.model import LOST, Carried, LocalModel, build_model
from mmcore_standard.majorizers.newton.trend import Trend, strength_of


@dataclass(frozen=True)
class Newton(Majorizer):
    """Proximal Newton on working sets, with an active-set solver: the fastest, for any pair.

    The surrogate is the loss's quadratic model plus the penalty itself. A kinked loss has no such
    model, so there each step is an exact weighted-L1 fit, found by pivoting or by smoothing.
    Where the model fails, a proximal gradient step is taken, which must descend.
    """

    supports = Majorizer.supports | {
        "kinks",
        "groups",
        "bounds",
        "outputs",
        "coupled",
        "convex_penalty",
    }
    local = True
    rank = 100
    max_iter = 1000
    working_sets = extrapolates = True

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        if problem.loss.kinked:
            return linear_surrogate(problem, at)
        model = build_model(problem, at, state)
        if not model.curvature.linearizes or problem.penalty.is_coupled:
            return self._step(problem, at, model)
        trend = (state and state.trend) or Trend(strength_of(problem.penalty), at)
        trend, guess = trend.onward(problem.penalty, at)
        if (
            guess is not None
            and model.value(guess) < model.value(at) - problem.rounding(at)
            and is_safe(problem, model.value, at, guess)
        ):
            return Surrogate(model.value, guess, Carried(model, model.curvature.damping, trend))
        step = self._step(problem, at, model)
        return replace(step, state=step.state and step.state._replace(trend=trend))

    def _step(self, problem: Problem, at: Vector, model: LocalModel) -> Surrogate:
        # Boldest first: the penalty's own concavity, and a Hessian that may be stale.
        target = model.minimizer(convex=False)
        if target is not None and is_safe(problem, model.value, at, target):
            return Surrogate(model.value, target, model.carried(1.0, target))
        for _ in range(4):
            model, target = model.cautious(target)
            if target is None:
                break
            length, new = search(problem, model.value, at, target)
            carried = model.carried(length, target)
            if length >= LOST:
                return Surrogate(model.value, new, carried)
            model, target = build_model(problem, at, carried), None  # with the damping just learnt
        return gradient_surrogate(problem, at)

    def solve_many(self, problem: Problem, start: Vector) -> Matrix | None:
        return solve_many(problem, start)
