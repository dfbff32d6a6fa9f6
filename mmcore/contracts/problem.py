"""The problem as a majorizer sees it: F(b) = loss(b) + penalty(b).

b holds the coefficients of standardised columns, with any intercept first. Weights, offsets,
strata and the storage of X are all behind `Fidelity`, so a majorizer handles them without knowing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mmcore.contracts.arrays import Indices, Matrix, Vector
from mmcore.contracts.bound import BoundLoss
from mmcore.contracts.penalty_term import PenaltyTerm


class Hessian(ABC):
    """The loss's Hessian at one point, with any row's negative curvature replaced by 0."""

    @abstractmethod
    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        """Return `H[rows][:, columns]`; without `columns`, the square block of `rows`."""

    @abstractmethod
    def product(self, v: Vector) -> Vector:
        """Return H·v without forming H."""

    def restricted(self, coordinates: Indices) -> "Hessian | None":
        """Return the Hessian of some coordinates alone, if its products would be quicker."""
        return None

    def rough(self) -> "Hessian":
        """Return one whose products may be in single precision, if that is quicker."""
        return self

    def shared(self) -> "Shared | None":
        """With several outputs, return one Hessian on the columns that serves for each of them."""
        return None

    def factors(self) -> tuple[Matrix, Vector] | None:
        """Return Zᵀ and w such that H = Zᵀ·diag(w)·Z, if those are at hand and dense."""
        return None

    def inverse(
        self, ridge: Vector, products: float, earlier: object = None
    ) -> Callable[[Vector], Vector] | None:
        """Return roughly v ↦ (H + diag(ridge))⁻¹v, if it costs no more than so many `products`.

        An `earlier` one, of the same loss at another point, may make it cheaper.
        """
        return None

    def diagonal(self, rows: Indices) -> Vector:
        """Return `H[rows, rows]`."""
        blocks = (self.block(rows[first : first + 32]) for first in range(0, len(rows), 32))
        return np.concatenate([np.empty(0), *(block.diagonal() for block in blocks)])


class Shared(NamedTuple):
    """H is `hessian` ⊗ I for so many `outputs`: exactly, or only roughly."""

    hessian: Hessian
    outputs: int
    is_exact: bool

    coupling: Matrix | None = None
    """If it is rough, any K × K matrix that would be better than I."""


class Rows(NamedTuple):
    """The data themselves: η = offset + matrix·b − shift·b, with `matrix` dense or CSC.

    `shift` is the centring that a sparse matrix cannot hold.
    """

    matrix: Any
    shift: Vector
    offset: Vector
    loss: BoundLoss


class Fidelity(ABC):
    """The mean loss as a function of b: the thesis's data fidelity g. Repeated calls are free."""

    quadratic: bool
    """Whether the Hessian is the same everywhere."""

    kinked: bool
    """Whether `gradient` is only a subgradient, and there is no Hessian."""

    outputs: int = 1
    """With K outputs, each column has K coordinates running."""

    column_cost: float
    """The stored entries of a typical column, for weighing one method against another."""

    @abstractmethod
    def value(self, b: Vector) -> float:
        """Return the loss at b."""

    @abstractmethod
    def gradient(self, b: Vector) -> Vector:
        """Return its gradient at b, which the caller must not change."""

    @abstractmethod
    def hessian(self, b: Vector) -> Hessian:
        """Return its Hessian at b."""

    def hessian_cost(self, size: int) -> float:
        """Return about how many gradients a square block of the Hessian costs."""
        return size // 20

    def slope_along(self, b: Vector, direction: Vector) -> Callable[[float], float]:
        """Return t ↦ the derivative of the loss at b + t·direction, for a line search."""
        return lambda t: float(self.gradient(b + t * direction) @ direction)

    @abstractmethod
    def lipschitz(self) -> float:
        """Return a bound on the Hessian's eigenvalues at every b. Needs "curvature_bound"."""

    @abstractmethod
    def rows(self) -> Rows:
        """Return the data themselves. Needs "rows"."""


class Majorizes(Protocol):
    """A `Majorizer`, as far as a problem needs to know one."""

    def majorize(self, problem: "Problem", at: Vector, state: Any = None) -> Any: ...


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """One objective, at one lam."""

    loss: Fidelity
    penalty: PenaltyTerm

    tolerance: float
    """The run has converged once `violation` is this small."""

    def objective(self, b: Vector) -> float:
        """Return F(b)."""
        return float(self.loss.value(b) + self.penalty.value(b))

    def subgradient(self, b: Vector) -> Vector:
        """Return the smallest subgradient of F at b."""
        return self.penalty.subgradient(b, self.loss.gradient(b))

    def violation(self, b: Vector) -> float:
        """Return the largest entry of `subgradient`, which is 0 at a stationary point."""
        return float(np.maximum.reduce(np.abs(self.subgradient(b)), None, initial=0.0))

    def linearized(self, at: Vector) -> Self:
        """Return the problem whose penalty is this one's L1 tangent at `at`."""
        return replace(self, penalty=self.penalty.linearized(at))

    def with_tolerance(self, tolerance: float) -> Self:
        """Return the same problem, to be solved more or less closely."""
        return replace(self, tolerance=tolerance)

    @abstractmethod
    def rounding(self, b: Vector) -> float:
        """Return the change in F near b that rounding alone can explain."""

    @abstractmethod
    def solve(self, start: Vector, majorizer: Majorizes | None = None) -> Vector:
        """Run the engine from `start`, by default with the best majorizer; for nested methods."""
