"""The whole penalty of a problem, in the coordinates that solvers work in."""

from dataclasses import dataclass

import numpy as np

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.penalty import Penalty
from mmcore.kernels.active_set import Pieces
from mmcore.kernels.thresholds import Knots, pieces_of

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


@dataclass(frozen=True, eq=False, slots=True)
class PenaltyTerm:
    """Σ function(unit_j·|b_j|; strength_j) over j ≥ n_free, plus Σ ridge_j·b_j²/2 over all j.

    The first `n_free` coordinates, the intercept among them, have no entry in `strength` or
    `unit`. A leading axis on b, `strength` and `ridge` stands for many lams at once.
    """

    function: Penalty
    n_free: int
    strength: Vector
    unit: Vector
    ridge: Vector

    def value(self, b: Vector) -> float:
        """Return the penalty at b, its ridge part included."""
        t = np.abs(b[..., self.n_free :]) * self.unit
        return self.function.value(t, self.strength).sum(-1) + (self.ridge * b * b).sum(-1) / 2

    def slopes(self, b: Vector) -> Vector:
        """Return the slope in each |b_j|, without the ridge part: the weights of the L1 tangent."""
        t = np.abs(b[..., self.n_free :]) * self.unit
        out = np.zeros(b.shape)
        slopes = self.function.derivative(t, self.strength) * self.unit
        np.minimum(slopes, STEEPEST, out=out[..., self.n_free :])
        return out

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
        chosen = np.where(
            b, np.copysign(slopes, b), np.minimum(np.maximum(-gradient, -slopes), slopes)
        )
        return gradient + self.ridge * b + chosen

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
        out = Pieces(*np.zeros((3, *self.ridge.shape, len(ends))))
        strength, unit, rest = (
            self.strength[..., None],
            self.unit[:, None],
            slice(self.n_free, None),
        )
        out.ends[..., -1] = np.inf
        out.levels[..., rest, :] = strength * unit * levels
        out.bends[...] = self.ridge[..., None]
        if len(ends) > 1:
            out.ends[..., rest, :-1] = strength / unit * ends[:-1]
            out.bends[..., rest, :] += unit * unit * bends
        return out
