"""The loss as a function of the coefficients: a design matrix joined to a bound loss."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mmcore.contracts import BoundLoss, Curvature, Fidelity, Hessian, Indices, Matrix, Rows, Vector
from mmcore.regression.design import Design
from mmcore.regression.lazy import cached_property

# Points whose evaluations are remembered; SQUAREM has four in hand at once.
REMEMBERED = 4


class Evaluation:
    """What has been computed at one point. Appending zeros to the point leaves it valid."""

    __slots__ = ("eta", "gradient", "key", "row_gradient", "value")

    def __init__(self, key: bytes, eta: Vector) -> None:
        self.key, self.eta = key, eta
        self.value: float | None = None
        self.row_gradient: Vector | None = None
        self.gradient: Vector | None = None


class RowHessian(Hessian):
    """ZᵀHZ, for H the Hessian in η."""

    def __init__(self, design: Design, curvature: Curvature) -> None:
        self.design, self.curvature = design, curvature

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        return self.design.gram(self.curvature, rows, columns)

    def product(self, v: Vector) -> Vector:
        u, H = self.design.dot(v), self.curvature
        return self.design.tdot(H(u[:, None])[:, 0] if callable(H) else H * u)


class DataFidelity(Fidelity):
    """L(offset + Z·b) on `size` coordinates, wherever its rows are."""

    kinked = False
    size: int
    bound: BoundLoss
    """The loss on the rows, or on a sample of them that shows what it is capable of."""

    @abstractmethod
    def average(self, statistic: Callable[["RowFidelity"], Any]) -> Any:
        """Return a weighted mean over rows, given a function that finds it on some in memory."""

    def average_without_columns(self, statistic: Callable[["RowFidelity"], Any]) -> Any:
        """`average` a statistic that never looks at X, which then need not be read."""
        return self.average(statistic)

    @abstractmethod
    def bounding_hessian(self) -> Hessian:
        """Return the Hessian that the loss would have if its curvature were at its bound."""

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


class RowFidelity(DataFidelity):
    """The loss on rows in memory."""

    def __init__(
        self, design: Design, bound: BoundLoss, offset: Vector | None, quadratic: bool = False
    ) -> None:
        self.design, self.bound, self.offset, self.quadratic = design, bound, offset, quadratic
        self.size, self.column_cost = design.size, design.column_cost
        self._recent: list[Evaluation] = []
        self._curved: tuple[bytes, Curvature] | None = None  # the last Hessian in η, and where

    def on(self, design: Design) -> Self:
        """Return the same loss on another design."""
        return type(self)(design, self.bound, self.offset, self.quadratic)

    def with_loss(self, bound: BoundLoss, b: Vector, eta: Vector) -> Self:
        """Return another loss on the same design, given η at one point."""
        other = type(self)(self.design, bound, self.offset, self.quadratic)
        other._recent = [Evaluation(b.tobytes(), eta)]
        return other

    def widened(self, design: Design) -> Self:
        """Return the same loss on a design that begins with this one's columns."""
        wider = self.on(design)
        wider._recent, zeros = self._recent[:1], bytes(8 * (design.size - self.design.size))
        wider._curved = self._curved and (self._curved[0] + zeros, self._curved[1])
        for evaluation in wider._recent:
            evaluation.key += zeros
            evaluation.gradient = None
        self._recent = []
        return wider

    def predictor(self, b: Vector) -> Vector:
        """Return η at b."""
        return self._at(b).eta

    def row_gradient(self, b: Vector) -> Vector:
        """Return the gradient in η at b."""
        return self._row_gradient(self._at(b))

    def value(self, b: Vector) -> float:
        at = self._at(b)
        if at.value is None:
            at.value = float(self.bound.value(at.eta))
        return at.value

    def gradient(self, b: Vector) -> Vector:
        at = self._at(b)
        if at.gradient is None:
            at.gradient = self.design.tdot(self._row_gradient(at))
            at.gradient.setflags(write=False)
        return at.gradient

    def hessian(self, b: Vector) -> Hessian:
        if self._curved is None or not (self.quadratic or self._curved[0] == b.tobytes()):
            H = self.bound.hessian(self.predictor(b))
            self._curved = b.tobytes(), H if callable(H) else np.fmax(H, 0.0)
        return RowHessian(self.design, self._curved[1])

    def slope_along(self, b: Vector, direction: Vector) -> Callable[[float], float]:
        eta, change = self.predictor(b), self.design.dot(direction)
        return lambda t: float(self.bound.gradient(eta + t * change) @ change)

    def average(self, statistic: Callable[["RowFidelity"], Any]) -> Any:
        return statistic(self)

    def bounding_hessian(self) -> Hessian:
        if (bound := self.bound.curvature_bound()) is None:
            raise TypeError('the loss has no curvature bound; declare the need "curvature_bound"')
        return RowHessian(self.design, bound)

    def rows(self) -> Rows:
        return Rows(*self.design.explicit(), self.offsets, self.bound)

    @property
    def offsets(self) -> Vector:
        return np.zeros(self.design.n) if self.offset is None else self.offset

    def _row_gradient(self, at: Evaluation) -> Vector:
        if at.row_gradient is None:
            at.row_gradient = self.bound.gradient(at.eta)
        return at.row_gradient

    def _at(self, b: Vector) -> Evaluation:
        key = b.tobytes()
        for evaluation in self._recent:
            if evaluation.key == key:
                return evaluation
        eta = self.design.dot(np.frombuffer(key))
        if self.offset is not None:
            eta += self.offset
        eta.setflags(write=False)
        self._recent = [Evaluation(key, eta), *self._recent[: REMEMBERED - 1]]
        return self._recent[0]


class GramHessian(Hessian):
    """A Hessian that is held whole."""

    def __init__(self, gram: Matrix) -> None:
        self.gram = gram

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        return self.gram.take(rows, axis=0).take(rows if columns is None else columns, axis=1)

    def product(self, v: Vector) -> Vector:
        return self.gram @ v


class GramFidelity(Fidelity):
    """A quadratic loss, expanded about one point so that the rows need not be read again.

    `value` and `gradient` also take a matrix, with a point in each row.
    """

    quadratic, kinked = True, False

    def __init__(self, rows: DataFidelity, anchor: Vector) -> None:
        self._rows, self._anchor, self.column_cost = rows, anchor, rows.column_cost
        self._value, self._gradient = rows.value(anchor), rows.gradient(anchor)
        self._gram = rows.hessian(anchor).block(np.arange(len(anchor)))
        self._last = anchor.tobytes(), self._gradient

    def lipschitz(self) -> float:
        return self._rows.lipschitz()

    def rows(self) -> Rows:
        return self._rows.rows()

    def hessian(self, b: Vector) -> Hessian:
        return GramHessian(self._gram)

    def value(self, b: Vector) -> float:
        value = self._value + ((self._gradient + self.gradient(b)) * (b - self._anchor)).sum(-1) / 2
        # Near a perfect fit the expansion cancels, and only the rows give the digits.
        cancelled = np.abs(value) < 1e-5 * abs(self._value)
        if b.ndim == 1:
            return self._rows.value(b) if cancelled else value
        if cancelled.any():
            points = b[cancelled]
            value[cancelled] = self._rows.average(lambda rows: np.array([*map(rows.value, points)]))
        return value

    def gradient(self, b: Vector) -> Vector:
        key, last = b.tobytes(), self._last
        if key != last[0] or b.shape != last[1].shape:
            self._last = last = key, self._gradient + (b - self._anchor) @ self._gram
        return last[1]
