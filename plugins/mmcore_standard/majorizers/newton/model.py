"""The quadratic model of one step, and what that step hands to the next."""

from typing import Final, NamedTuple

import numpy as np

from mmcore import Problem
from mmcore.contracts import Recent, Vector
from mmcore_standard.majorizers.newton.curvature import Curvature, fresh_curvature
from mmcore_standard.majorizers.newton.pieces import is_straight
from mmcore_standard.majorizers.newton.site import Move, Site
from mmcore_standard.majorizers.newton.trend import Trend

# A step that must be cut to less than this share of itself was made of rounding error.
LOST = 1e-9


class LocalModel:
    """L(at) + g·d + dᵀ(H + damping·I)d/2, plus the penalty."""

    __slots__ = ("_moves", "_values", "curvature", "is_fresh", "site")

    def __init__(self, site: Site, curvature: Curvature, is_fresh: bool) -> None:
        self.site: Final = site
        self.curvature: Final = curvature
        self.is_fresh: Final = is_fresh
        self._moves: Recent[Move] = Recent()
        self._values: Recent[float] = Recent(2)

    def value(self, b: Vector) -> float:
        """The surrogate. It holds until the curvature moves on to the next step."""
        return self._values.at(b, self._value)

    def minimizer(self, *, convex: bool) -> Vector | None:
        """Return the minimiser, if there is one off the site. `convex` linearises the penalty."""
        penalty = self.site.problem.penalty
        found = self.curvature.solve(
            self.site, penalty.linearized(self.site.at) if convex else penalty
        )
        if found is None or found[0].tobytes() == self.site.at.tobytes():
            return None
        if found[1] is not None:
            self._moves.keep(found[0], found[1])
        return found[0]

    def cautious(self, refused: Vector | None) -> tuple["LocalModel", Vector | None]:
        """Return a fresh, convex model and any minimiser, which lies downhill of the site."""
        site, curvature = self.site, self.curvature
        if not self.is_fresh:
            curvature.release()
            curvature = fresh_curvature(site, 0.0, curvature)
        elif refused is not None and (curvature.linearizes or is_straight(site.problem.penalty)):
            return self, refused
        for _ in range(8):
            model = LocalModel(site, curvature, True)
            if (target := model.minimizer(convex=True)) is not None:
                return model, target
            curvature = curvature.stiffened(site)
        return LocalModel(site, curvature, True), None

    def carried(self, length: float, target: Vector) -> "Carried":
        """Adapt the damping to the share of the step to `target` that could be taken."""
        if length >= 0.1 or not (step := target - self.site.at).any():
            return Carried(self, self.curvature.damping * (0.1 if length == 1 else 1.0))
        if length >= LOST:
            return Carried(self, 0.1 * self._bend(target) / float(step @ step) / length)
        # The damping that would keep a step within a thousand times what was, or might be, taken.
        reach = (
            length * float(np.abs(step).max()) or 1e-3 * float(np.abs(self.site.at).max()) or 1.0
        )
        return Carried(self, max(1e-3 * self.site.violation / reach, 10 * self.curvature.damping))

    def move_to(self, b: Vector) -> Move:
        return self._moves.at(b, lambda b: self.curvature.move(self.site, b))

    def _value(self, b: Vector) -> float:
        problem, at, gradient, *_ = self.site
        if not np.count_nonzero(step := b - at):
            return problem.objective(at)
        change = gradient @ step + self._bend(b) / 2 + problem.penalty.value(b)
        return problem.loss.value(at) + float(change)

    def _bend(self, b: Vector) -> float:
        step, image = self.move_to(b)
        return float(step @ image)


class Carried(NamedTuple):
    """All that goes from step to step and from lam to lam: the last model, and the next damping."""

    model: LocalModel
    damping: float
    trend: Trend | None = None


def build_model(problem: Problem, at: Vector, carried: Carried | None) -> LocalModel:
    """Return the model at a point, with the last one's curvature if that is still good."""
    site = Site.of(problem, at)
    if carried is None:
        return LocalModel(site, fresh_curvature(site, 0.0), True)
    last, damping, _ = carried
    if damping == last.curvature.damping == 0 and last.curvature.follow(
        last.site, site, lambda: last.move_to(at[: len(last.site.at)])
    ):
        return LocalModel(site, last.curvature, problem.loss.quadratic)
    last.curvature.release()
    return LocalModel(site, fresh_curvature(site, damping, last.curvature), True)
