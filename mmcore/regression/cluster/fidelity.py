"""The loss on a cluster, where a round trip is the cost and arithmetic is nearly free."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import BoundLoss, Hessian, Indices, Loss, Matrix, Rows, Vector
from mmcore.regression.data import Data
from mmcore.regression.fidelity import REMEMBERED, DataFidelity, RowFidelity
from mmcore.regression.source import Columns, Source

# The largest Hessian block that is sent without being asked for.
_LARGEST_GUESS = 1000


class _Evaluation(NamedTuple):
    value: float
    gradient: Vector
    members: Indices
    block: Matrix


class ClusterFidelity(DataFidelity):
    """One round brings the value, the gradient, and the Hessian block likeliest to be wanted."""

    def __init__(self, data: Source, loss: Loss, columns: Columns, sample: BoundLoss) -> None:
        self._data, self._loss, self._columns, self.bound = data, loss, columns, sample
        self.size, self.column_cost = len(columns.source), data.shape[0]
        self.quadratic = loss.quadratic
        self._recent: dict[bytes, _Evaluation] = {}
        self._pull = np.zeros(self.size)  # the size of the last gradient
        self._is_curious = self.size <= 64  # whether a Hessian is cheap, or has been asked for

    def value(self, b: Vector) -> float:
        return self._at(b).value

    def gradient(self, b: Vector) -> Vector:
        return self._at(b).gradient

    def hessian(self, b: Vector) -> Hessian:
        self._is_curious = True
        known = self._recent.get(b.tobytes())
        return _ClusterHessian(self, partial(RowFidelity.hessian, b=b), known)

    def hessian_cost(self, size: int) -> float:
        return 0.0

    def bounding_hessian(self) -> Hessian:
        return _ClusterHessian(self, RowFidelity.bounding_hessian, None)

    def average(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return self._data.average(partial(_on_block, self._loss, self._columns, statistic))

    def average_without_columns(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        none = Columns._make(each[:0] for each in self._columns)
        return self._data.average_without_columns(partial(_on_block, self._loss, none, statistic))

    def rows(self) -> Rows:
        raise TypeError('the rows are on a cluster; declare the need "rows" to be refused early')

    def _at(self, b: Vector) -> _Evaluation:
        if (key := b.tobytes()) not in self._recent:
            members = self._guess(b)
            answer = self.average(partial(_evaluate, b, members))
            gradient, block = np.split(answer[1:], [self.size])
            self._pull = np.abs(gradient)
            if len(self._recent) == REMEMBERED:
                del self._recent[next(iter(self._recent))]
            square = block.reshape(len(members), len(members))
            self._recent[key] = _Evaluation(float(answer[0]), gradient, members, square)
        return self._recent[key]

    def _guess(self, b: Vector) -> Indices:
        """Return the support of b, and generously the coordinates that were last pulled hardest."""
        count = min(2 * int(np.count_nonzero(b)) + 64, self.size)
        if not self._is_curious or count > _LARGEST_GUESS:
            return np.empty(0, np.int64)
        return np.sort(np.argsort(np.where(b, -np.inf, -self._pull))[:count])


class _ClusterHessian(Hessian):
    def __init__(
        self, loss: ClusterFidelity, on: Callable[[RowFidelity], Hessian], known: _Evaluation | None
    ) -> None:
        self._loss, self._on, self._known = loss, on, known

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        known, on, wanted = self._known, self._on, (rows, rows if columns is None else columns)
        if known is not None and np.isin(np.concatenate(wanted), known.members).all():
            return known.block[np.ix_(*(np.searchsorted(known.members, each) for each in wanted))]
        return self._loss.average(lambda part: on(part).block(rows, columns))

    def product(self, v: Vector) -> Vector:
        known, on = self._known, self._on
        if known is not None and len(known.members) == len(v):
            return known.block @ v
        return self._loss.average(lambda part: on(part).product(v))


def _on_block(
    loss: Loss, columns: Columns, statistic: Callable[[RowFidelity], Any], data: Data
) -> Any:
    return statistic(data.fidelity(loss, columns))


def _evaluate(b: Vector, members: Indices, rows: RowFidelity) -> Vector:
    block = rows.hessian(b).block(members).ravel() if len(members) else np.empty(0)
    return np.concatenate([[rows.value(b)], rows.gradient(b), block])
