"""The loss on rows, wherever they are, and on rows in memory."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np

from mmcore.contracts import (
    BoundLoss,
    Curvature,
    Hessian,
    Indices,
    Matrix,
    Recent,
    RowBlocks,
    Rows,
    Shared,
    Vector,
    cached_property,
)
from mmcore.design import DenseDesign, Design, RidgeInverse, Stacked
from mmcore.fidelity.base import Evaluated, P
from mmcore.fidelity.intercept import fit_intercept, fit_intercepts, probe


class DataFidelity(Evaluated[P]):
    """L(offset + Z·b) on `size` coordinates."""

    size: int

    bound: BoundLoss
    """The loss on the rows, or on a sample of them that shows what it is capable of."""

    is_local: bool
    """Whether the rows are in memory, so that `local` gives them."""

    has_cheap_gram = False
    """See `Design`."""

    @abstractmethod
    def local(self) -> "RowFidelity":
        """Return the loss on rows in memory, or refuse."""

    @abstractmethod
    def average(self, statistic: Callable[["RowFidelity"], Any]) -> Any:
        """Return a weighted mean over rows, given a function that finds it on some in memory."""

    def average_without_columns(self, statistic: Callable[["RowFidelity"], Any]) -> Any:
        """`average` a statistic that never looks at X, which then need not be read."""
        return self.average(statistic)

    @abstractmethod
    def bounding_hessian(self) -> Hessian:
        """Return the Hessian that the loss would have if its curvature were at its bound."""

    def expected_curvature(self, b: Vector) -> Callable[["RowFidelity"], Curvature]:
        """Return a function for the `expected_hessian` in η at b, on any of the rows."""
        return lambda rows: rows.bound.expected_hessian(rows.at(b).eta)

    def fit_intercept(self, guesses: list[float]) -> float:
        """Return the first coordinate that minimises the loss while all others are 0."""
        return fit_intercept(lambda c: self.average_without_columns(partial(_probe, c)), guesses)

    def fit_intercepts(self) -> Vector:
        """Return the intercepts of several outputs that do so."""

        def average(statistic: Callable[[BoundLoss, Vector], Vector]) -> Vector:
            return self.average_without_columns(lambda rows: statistic(rows.bound, rows.offsets))

        return fit_intercepts(average, self.outputs)

    def rows(self) -> Rows:
        local = self.local()
        return Rows(*local.design.explicit(), local.offsets, local.bound)

    def lipschitz(self) -> float:
        return self._lipschitz

    @cached_property
    def _lipschitz(self) -> float:
        hessian = self.bounding_hessian()
        if self.size <= 200:
            return float(np.linalg.eigvalsh(hessian.block(np.arange(self.size)))[-1] * (1 + 1e-9))
        from scipy.sparse.linalg import LinearOperator, eigsh

        gram = LinearOperator((self.size, self.size), hessian.product, dtype=float)
        start = np.random.default_rng(0).standard_normal(self.size)
        # Lanczos approaches the top eigenvalue from below, to within its relative tolerance.
        return float(eigsh(gram, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0] * 1.001)


class RowPoint:
    """The loss at b, worked out from η as it is asked for."""

    def __init__(self, design: Design, bound: BoundLoss, b: Vector, eta: Vector) -> None:
        self.design, self.bound, self.b, self.eta = design, bound, b, eta

    @cached_property
    def value(self) -> float:
        return float(self.bound.value(self.eta))

    @cached_property
    def row_gradient(self) -> Vector:
        """The gradient in η."""
        return self.bound.gradient(self.eta)

    @cached_property
    def gradient(self) -> Vector:
        gradient = self.design.tdot(self.row_gradient)
        gradient.setflags(write=False)
        return gradient

    def widened(self, design: Design) -> Self:
        """Return the same η on a design with more columns, whose coefficients are 0."""
        wider = object.__new__(type(self))
        vars(wider).update(vars(self), design=design, b=padded(self.b, design.size))
        vars(wider).pop("gradient", None)
        return wider


class RowHessian(Hessian):
    """ZᵀHZ, for H the Hessian in η."""

    def __init__(self, design: Design, curvature: Curvature) -> None:
        self.design, self.curvature = design, curvature

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        return self.design.gram(self.curvature, rows, columns)

    def product(self, v: Vector) -> Vector:
        u, H = self.design.dot(v), self.curvature
        return self.design.tdot(H(u[:, None])[:, 0] if callable(H) else H * u)

    def restricted(self, coordinates: Indices) -> Hessian:
        return RowHessian(self.design.subset(coordinates), self.curvature)

    def rough(self) -> Hessian:
        design, H = self.design, self.curvature
        is_dense = isinstance(design, Stacked) and isinstance(design.plain, DenseDesign)
        is_softmax = is_dense and isinstance(H, RowBlocks) and H.is_softmax
        return _SoftmaxHessian(design, H) if is_softmax else self

    def shared(self) -> Shared | None:
        design, H = self.design, self.curvature
        if not (isinstance(design, Stacked) and design.has_whole_columns):
            return None
        if callable(H):
            sizes, coupling = cast(RowBlocks, H).typical()
            return Shared(RowHessian(design.plain, sizes), design.outputs, False, coupling)
        H = H.reshape(-1, design.outputs)
        is_exact = bool(np.abs(H - H[:, :1]).max() <= 1e-14 * H.max())
        return Shared(RowHessian(design.plain, H.mean(axis=1)), design.outputs, is_exact)

    def factors(self) -> tuple[Matrix, Vector] | None:
        if callable(self.curvature) or self.design.column_cost < self.design.n:
            return None
        return self.design.transposed, self.curvature

    def inverse(
        self, ridge: Vector, products: float, earlier: object = None
    ) -> RidgeInverse | None:
        if isinstance(self.design, Stacked):
            return None
        return RidgeInverse.within(products, self.design, self.curvature, ridge, earlier)


class _SoftmaxHessian(RowHessian):
    """Its products take one pass over the dense columns behind some coordinates, in place."""

    design: Stacked
    curvature: RowBlocks

    def product(self, v: Vector) -> Vector:
        return self.design.softmax_product(self.curvature.weights, self.curvature.chances, v)

    def restricted(self, coordinates: Indices) -> Hessian:
        return _SoftmaxHessian(self.design.in_place(coordinates), self.curvature)


class RowFidelity(DataFidelity[RowPoint]):
    """The loss on rows in memory."""

    is_local = True

    def __init__(
        self, design: Design, bound: BoundLoss, offset: Vector | None, quadratic: bool = False
    ) -> None:
        super().__init__()
        self.design, self.bound, self.offset, self.quadratic = design, bound, offset, quadratic
        self.size, self.column_cost = design.size, design.column_cost
        self.has_cheap_gram = design.has_cheap_gram
        self.outputs = design.outputs if isinstance(design, Stacked) else 1
        # A Hessian in η may be large, so only the last is kept, with the b at which it was taken.
        self._curved: Recent[tuple[Vector, Curvature]] = Recent()

    @property
    def offsets(self) -> Vector:
        return np.zeros(self.design.n) if self.offset is None else self.offset

    def local(self) -> Self:
        return self

    def subset(self, coordinates: Indices) -> Self:
        """Return the same loss with all other coordinates held at 0."""
        return type(self)(self.design.subset(coordinates), self.bound, self.offset, self.quadratic)

    def grown(self, whole: "RowFidelity", coordinates: Indices) -> Self:
        """Return `whole.subset(coordinates)`, given that this is the subset of a prefix of them."""
        design = self.design.grown(whole.design, coordinates)
        wider = type(self)(design, self.bound, self.offset, self.quadratic)
        if self._points.latest is not None:
            point = self._points.latest.widened(design)
            wider._points.keep(point.b, point)
        if self._curved.latest is not None:
            b = padded(self._curved.latest[0], design.size)
            wider._curved.keep(b, (b, self._curved.latest[1]))
        return wider

    def with_loss(self, bound: BoundLoss, b: Vector, eta: Vector) -> Self:
        """Return another loss on the same design, given η at one point."""
        other = type(self)(self.design, bound, self.offset, self.quadratic)
        other._points.keep(b, other._point(b.copy(), eta))
        return other

    def hessian(self, b: Vector) -> Hessian:
        _, curvature = (self.quadratic and self._curved.latest) or self._curved.at(b, self._curve)
        return RowHessian(self.design, curvature)

    def hessian_at(self, eta: Vector) -> Hessian:
        """Return the Hessian at a point whose η is known."""
        return RowHessian(self.design, self._curvature(eta))

    def along(self, directions: Any) -> Matrix:
        """Return how η moves along each column of a sparse matrix."""
        A, shift = self.design.explicit()
        moves = A @ directions
        return (moves if isinstance(moves, np.ndarray) else moves.toarray()) - shift @ directions

    def slope_along(self, b: Vector, direction: Vector) -> Callable[[float], float]:
        eta, change = self.at(b).eta, self.design.dot(direction)
        return lambda t: float(self.bound.gradient(eta + t * change) @ change)

    def average(self, statistic: Callable[["RowFidelity"], Any]) -> Any:
        return statistic(self)

    def bounding_hessian(self) -> Hessian:
        if (bound := self.bound.curvature_bound()) is None:
            raise TypeError('the loss has no curvature bound; declare the need "curvature_bound"')
        return RowHessian(self.design, bound)

    def _curve(self, b: Vector) -> tuple[Vector, Curvature]:
        return b.copy(), self._curvature(self.at(b).eta)

    def _curvature(self, eta: Vector) -> Curvature:
        H = self.bound.hessian(eta)
        return H if callable(H) else np.fmax(H, 0.0)

    def _evaluate(self, b: Vector) -> RowPoint:
        eta = self.design.dot(b)
        if self.offset is not None:
            eta += self.offset
        eta.setflags(write=False)
        return self._point(b.copy(), eta)

    def _point(self, b: Vector, eta: Vector) -> RowPoint:
        return RowPoint(self.design, self.bound, b, eta)


def padded(b: Vector, size: int) -> Vector:
    """Return b with zeros for the coordinates that have joined since."""
    longer = np.zeros(size)
    longer[: len(b)] = b
    return longer


def _probe(intercept: float, loss: RowFidelity) -> Vector:
    return probe(loss.bound, loss.offsets, intercept)
