"""A quadratic loss, expanded about one point so that the rows need not be read again."""

from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Hessian, Indices, Matrix, Rows, Vector, cached_property
from mmcore.fidelity.base import Evaluated
from mmcore.fidelity.rows import DataFidelity


def through_gram(loss: DataFidelity[Any], anchor: Vector) -> Evaluated[Any]:
    """Return the loss through its Gram matrix, if that is small and all there is to it."""
    if loss.quadratic and loss.size <= max(64, min(loss.column_cost, 2000)):
        return GramFidelity(loss, anchor)
    return loss


class GramHessian(Hessian):
    """A Hessian that is held whole."""

    def __init__(self, gram: Matrix) -> None:
        self.gram = gram

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        return self.gram.take(rows, axis=0).take(rows if columns is None else columns, axis=1)

    def product(self, v: Vector) -> Vector:
        return self.gram @ v


class _Expansion(NamedTuple):
    rows: DataFidelity[Any]
    anchor: Vector
    value: float
    gradient: Vector
    gram: Matrix
    bend: float  # its largest entry


class _GramPoint:
    def __init__(self, about: _Expansion, b: Vector) -> None:
        self.about, self.b = about, b
        self.gradient = about.gradient + (b - about.anchor) @ about.gram

    @cached_property
    def value(self) -> float:
        about, b = self.about, self.b
        step = b - about.anchor
        value = about.value + np.vecdot(about.gradient + self.gradient, step) / 2
        # Near a perfect fit, or where large slopes offset each other, the expansion cancels, and
        # only the rows give the digits.
        cancelled = np.abs(value) < 1e-5 * (abs(about.value) + about.bend * np.vecdot(step, step))
        if b.ndim == 1:
            return about.rows.value(b) if cancelled else value
        if cancelled.any():
            points = b[cancelled]
            value[cancelled] = about.rows.average(lambda rows: np.array([*map(rows.value, points)]))
        return value


class GramFidelity(Evaluated[_GramPoint]):
    quadratic = takes_many = True

    def __init__(self, rows: DataFidelity[Any], anchor: Vector) -> None:
        super().__init__()
        value, gradient = rows.value(anchor), rows.gradient(anchor)
        gram = rows.hessian(anchor).block(np.arange(len(anchor)))
        self._about = _Expansion(rows, anchor, value, gradient, gram, float(gram.max(initial=0.0)))
        self.column_cost = rows.column_cost

    def lipschitz(self) -> float:
        return self._about.rows.lipschitz()

    def rows(self) -> Rows:
        return self._about.rows.rows()

    def hessian(self, b: Vector) -> Hessian:
        return GramHessian(self._about.gram)

    def _evaluate(self, b: Vector) -> _GramPoint:
        return _GramPoint(self._about, b.copy())
