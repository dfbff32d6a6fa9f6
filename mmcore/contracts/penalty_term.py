"""The whole penalty of a problem, in the coordinates that solvers work in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mmcore.contracts.arrays import Indices, Matrix, Vector
from mmcore.contracts.memo import Recent, cached_property
from mmcore.contracts.partition import Partition
from mmcore.contracts.penalty import Penalty
from mmcore.kernels import Knots, Pieces, pieces_of

# Stands for an infinite slope: it pins a coordinate to 0 as well, and 0 times it is 0.
STEEPEST = 1e150


class WeightedL1(Penalty):
    """lam·t: the tangent that majorizes every penalty."""

    knots: Knots = ((0.0, 1.0),)

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * t

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return lam + 0 * t


L1 = WeightedL1()


@dataclass(slots=True)
class _Evaluation:
    t: Vector
    value: Any = None
    slopes: Vector | None = None


class Groups(NamedTuple):
    """A penalty on the norms of groups: `term.value(partition.norms(b))`."""

    partition: Partition
    term: "PenaltyTerm"


@dataclass(eq=False)
class PenaltyTerm:
    """Σ function(unit_j·|b_j|; strength_j) over j ≥ n_free, plus Σ ridge_j·b_j²/2 over all j.

    The first `n_free` coordinates, the intercept among them, have no entry in `strength` or
    `unit`. A leading axis on b, `strength` and `ridge` stands for many lams at once. Neither the
    term nor what it returns may be changed, and repeated calls are free.

    A majorizer that supports "bounds" or "groups" may be given a term with a `box` or `groups`.
    Every method then covers them, but for `slopes`, `entry_slopes` and `pieces`, which are of the
    sum above alone.
    """

    function: Penalty
    n_free: int
    strength: Vector
    unit: Vector
    ridge: Vector

    box: Matrix | None = None
    """Two rows, the lower and the upper bound of each coordinate."""

    groups: Groups | None = None
    """A further penalty, on the norms of groups."""

    is_coupled: ClassVar[bool] = False
    """Whether `function` is a `CoupledPenalty`. A majorizer must support "coupled" for that."""

    @cached_property
    def _has_ridge(self) -> bool:
        return bool(np.count_nonzero(self.ridge))

    @cached_property
    def _is_ridge_alone(self) -> bool:
        """Whether the first sum is 0 everywhere, and so need not be worked out."""
        return self._has_ridge and self.function is L1 and not self.strength.any()

    @cached_property
    def _recent(self) -> Recent[_Evaluation]:
        return Recent(2)

    def value(self, b: Vector) -> float:
        """Return the penalty at b, its ridge part included."""
        if self._is_ridge_alone:
            return np.vecdot(self.ridge * b, b) / 2
        at = self._recent.at(b, self._evaluate)
        if at.value is None:
            at.value = np.add.reduce(self.function.value(at.t, self.strength), -1)
            if self._has_ridge:
                at.value += np.add.reduce(self.ridge * b * b, -1) / 2
        return at.value

    def slopes(self, b: Vector) -> Vector:
        """Return the slope in each |b_j|, without the ridge part: the weights of the L1 tangent."""
        at = self._recent.at(b, self._evaluate)
        if at.slopes is None:
            at.slopes = np.zeros(b.shape)
            slopes = self.function.derivative(at.t, self.strength) * self.unit
            np.minimum(slopes, STEEPEST, out=at.slopes[..., self.n_free :])
        return at.slopes

    def resistance(self, b: Vector) -> Vector:
        """Return `slopes` plus that of each one's group. Where it is 0, only a ridge resists."""
        return self.slopes(b)

    def quadratic_weights(self, b: Vector) -> Vector:
        """Return w such that w·b is the penalty's gradient: Fan and Li's p′(t)/t, and the ridge."""
        return self.directional(b, 0.0)[0] / np.where(b, b, np.inf)

    def entry_slopes(self) -> Vector:
        """Return the slopes at 0: how large a gradient must be to move each coordinate from it."""
        knots, out = self.function.knots, np.zeros(len(self.ridge))
        if knots is None:
            return self.slopes(out)
        np.multiply(self.strength, self.unit, out=out[self.n_free :])
        return out if knots[0][1] == 1 else out * knots[0][1]

    def subgradient(self, b: Vector, gradient: Vector) -> Vector:
        """Return the smallest subgradient of the objective at b, given the loss's gradient."""
        least = gradient + self.ridge * b if self._has_ridge else gradient
        if not self._is_ridge_alone:
            # At 0 the penalty opposes the gradient as far as it can; elsewhere it has no choice.
            chosen = np.minimum(np.maximum(-least, -(slopes := self.slopes(b))), slopes)
            least = least + np.copysign(slopes, b, out=chosen, where=b != 0)
        if self.box is not None:  # A bound bears any push against it.
            least[((least > 0) & (b <= self.box[0])) | ((least < 0) & (b >= self.box[1]))] = 0.0
        return least

    @property
    def is_linearized(self) -> bool:
        """Whether it is its own tangent, as `linearized` returns it."""
        return self.function is L1 and (self.groups is None or self.groups.term.function is L1)

    def admits(self, b: Vector) -> bool:
        """Say whether b is in the box."""
        return self.box is None or not np.count_nonzero((b < self.box[0]) | (b > self.box[1]))

    def project(self, b: Vector) -> Vector:
        """Return the point of the box that is nearest to b."""
        return b if self.box is None else np.minimum(np.maximum(b, self.box[0]), self.box[1])

    def tangent(self, at: Vector) -> Callable[[Vector], float]:
        """Return the penalty with each p replaced by its tangent at `at`, which lies above it."""
        level, slopes, size = self.value(at), self.slopes(at), np.abs(at)
        return lambda b: float(
            level + slopes @ (np.abs(b) - size) + self.ridge @ (b * b - at * at) / 2
        )

    def tangent_slope(self, at: Vector, direction: Vector) -> Callable[[float], float]:
        """Return t ↦ the derivative of the `tangent` at at + t·direction, from the right."""
        weighted, ridge = self.slopes(at) * direction, self.ridge * direction

        def slope(t: float) -> float:
            b = at + t * direction
            return float(ridge @ b + weighted @ np.sign(np.where(b, b, direction)))

        return slope

    @cached_property
    def metric(self) -> Vector:
        """What `proximal_step` multiplies each curvature by: 1, unless the penalty is coupled."""
        return np.ones(len(self.ridge))

    def proximal_step(self, at: Vector, gradient: Vector, curvature: Vector | float) -> Vector:
        """Return the b that minimises gradient·d + Σ curvature·d²/2 + `tangent`, for d = b − at."""
        return self.project(self._pull(at, gradient, curvature) / (curvature + self.ridge))

    def linearized(self, at: Vector) -> "PenaltyTerm":
        """Return the weighted-L1 term that majorizes this one at `at`, up to a constant."""
        slopes = self.slopes(at)[self.n_free :]
        return PenaltyTerm(L1, self.n_free, slopes, np.ones(len(slopes)), self.ridge, self.box)

    def directional(self, at: Vector, ridge: float) -> tuple[Vector, "PenaltyTerm"]:
        """Return the derivative at `at` along v, as a linear part and a term in v with a ridge."""
        slopes, cone = self.slopes(at), None
        if self.box is not None:
            cone = np.where(at == self.box, 0.0, [[-np.inf], [np.inf]])
        kinks, ridges = (slopes * (at == 0))[self.n_free :], np.full(len(at), ridge)
        term = PenaltyTerm(L1, self.n_free, kinks, np.ones(len(kinks)), ridges, cone)
        return self.ridge * at + np.sign(at) * slopes, term

    def take(self, coordinates: Indices) -> "PenaltyTerm":
        """Return the term of some coordinates, which must begin with all the free ones."""
        rest = coordinates[self.n_free :] - self.n_free
        return PenaltyTerm(
            self.function,
            self.n_free,
            self.strength[rest],
            self.unit[rest],
            self.ridge[coordinates],
            None if self.box is None else self.box.take(coordinates, 1),
        )

    def pieces(self) -> Pieces | None:
        """Return the term as the active-set kernel takes it, if the penalty has knots."""
        knots = self.function.knots
        if knots is None:
            return None
        ends, levels, bends = pieces_of(knots)
        terms = np.zeros((4, *self.ridge.shape))
        terms[0, ..., self.n_free :] = self.strength / self.unit
        terms[1, ..., self.n_free :] = self.strength * self.unit
        terms[2, ..., self.n_free :] = self.unit * self.unit
        terms[3] = self.ridge
        # As matrix products, since NumPy is slow to broadcast along so short an axis.
        columns, shape = terms.reshape(4, -1).T, (*self.ridge.shape, len(ends))
        scaled_ends = columns[:, :1].dot(np.minimum(ends, STEEPEST)[None])
        scaled_ends[:, -1] = np.inf
        return Pieces(
            scaled_ends.reshape(shape),
            columns[:, 1:2].dot(levels[None]).reshape(shape),
            columns[:, 2:].dot([bends, np.ones(len(bends))]).reshape(shape),
        )

    def _pull(self, at: Vector, gradient: Vector, curvature: Vector | float) -> Vector:
        pull = curvature * at - gradient
        return np.sign(pull) * np.maximum(np.abs(pull) - self.slopes(at), 0.0)

    def _evaluate(self, b: Vector) -> _Evaluation:
        return _Evaluation(np.abs(b[..., self.n_free :]) * self.unit)
