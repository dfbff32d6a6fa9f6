"""The whole penalty of a problem, in the coordinates that solvers work in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.memo import Recent, cached_property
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


@dataclass(eq=False)
class PenaltyTerm:
    """Σ function(unit_j·|b_j|; strength_j) over j ≥ n_free, plus Σ ridge_j·b_j²/2 over all j.

    The first `n_free` coordinates, the intercept among them, have no entry in `strength` or
    `unit`. A leading axis on b, `strength` and `ridge` stands for many lams at once. Neither the
    term nor what it returns may be changed, and repeated calls are free.
    """

    function: Penalty
    n_free: int
    strength: Vector
    unit: Vector
    ridge: Vector

    @cached_property
    def _has_ridge(self) -> bool:
        return bool(np.count_nonzero(self.ridge))

    @cached_property
    def _recent(self) -> Recent[_Evaluation]:
        return Recent(2)

    def value(self, b: Vector) -> float:
        """Return the penalty at b, its ridge part included."""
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

    def entry_slopes(self) -> Vector:
        """Return the slopes at 0: how large a gradient must be to move each coordinate from it."""
        knots, out = self.function.knots, np.zeros(len(self.ridge))
        if knots is None:
            return self.slopes(out)
        np.multiply(self.strength, self.unit, out=out[self.n_free :])
        return out if knots[0][1] == 1 else out * knots[0][1]

    def subgradient(self, b: Vector, gradient: Vector) -> Vector:
        """Return the smallest subgradient of the objective at b, given the loss's gradient."""
        slopes = self.slopes(b)
        smooth = gradient + self.ridge * b if self._has_ridge else gradient
        # At 0 the penalty opposes the gradient as far as it can; elsewhere it has no choice.
        chosen = np.minimum(np.maximum(-smooth, -slopes), slopes)
        return smooth + np.copysign(slopes, b, out=chosen, where=b != 0)

    def linearized(self, at: Vector) -> "PenaltyTerm":
        """Return the weighted-L1 term that majorizes this one at `at`, up to a constant."""
        slopes = self.slopes(at)[self.n_free :]
        return PenaltyTerm(L1, self.n_free, slopes, np.ones(len(slopes)), self.ridge)

    def take(self, coordinates: Indices) -> "PenaltyTerm":
        """Return the term of some coordinates, which must begin with all the free ones."""
        rest = coordinates[self.n_free :] - self.n_free
        return PenaltyTerm(
            self.function,
            self.n_free,
            self.strength[rest],
            self.unit[rest],
            self.ridge[coordinates],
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

    def _evaluate(self, b: Vector) -> _Evaluation:
        return _Evaluation(np.abs(b[..., self.n_free :]) * self.unit)
