"""The loss on a cluster, where a round trip is the cost and arithmetic is nearly free."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import BoundLoss, Hessian, Indices, Matrix, Vector
from mmcore.fidelity.rows import DataFidelity, RowFidelity

Average = Callable[[Callable[[RowFidelity], Any]], Any]

# The largest Hessian block that is sent without being asked for.
_LARGEST_GUESS = 1000


class _Reply(NamedTuple):
    b: Vector
    value: float
    gradient: Vector
    members: Indices
    block: Matrix


class SpreadFidelity(DataFidelity[_Reply]):
    """One round brings the value, the gradient, and the Hessian block likeliest to be wanted."""

    is_local = False

    def __init__(
        self,
        shape: tuple[int, int],
        sample: BoundLoss,
        quadratic: bool,
        average: Average,
        average_without_columns: Average,
    ) -> None:
        super().__init__()
        (self.column_cost, self.size), self.bound, self.quadratic = shape, sample, quadratic
        self._average, self._light_average = average, average_without_columns
        self._is_curious = self.size <= 64  # whether a Hessian is cheap, or has been asked for

    def local(self) -> RowFidelity:
        raise TypeError('the rows are on a cluster; declare the need "rows" to be refused early')

    def hessian(self, b: Vector) -> Hessian:
        self._is_curious = True
        return _SpreadHessian(self, partial(RowFidelity.hessian, b=b), self._known(b))

    def hessian_cost(self, size: int) -> float:
        return 0.0

    def bounding_hessian(self) -> Hessian:
        return _SpreadHessian(self, RowFidelity.bounding_hessian, None)

    def average(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return self._average(statistic)

    def average_without_columns(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return self._light_average(statistic)

    def _evaluate(self, b: Vector) -> _Reply:
        members = self._guess(b)
        answer = self.average(partial(_answer, b, members))
        gradient, block = np.split(answer[1:], [self.size])
        return _Reply(
            b.copy(), float(answer[0]), gradient, members, block.reshape((len(members),) * 2)
        )

    def _known(self, b: Vector) -> _Reply | None:
        """Return the reply at b, if that takes no new round."""
        return next((reply for reply in self._points if np.array_equal(reply.b, b)), None)

    def _guess(self, b: Vector) -> Indices:
        """Return the support of b, and generously the coordinates that were last pulled hardest."""
        count = min(2 * int(np.count_nonzero(b)) + 64, self.size)
        if not self._is_curious or count > _LARGEST_GUESS:
            return np.empty(0, np.int64)
        last = self._points.latest
        pull = np.zeros(self.size) if last is None else np.abs(last.gradient)
        return np.sort(np.argsort(np.where(b, -np.inf, -pull))[:count])


class _SpreadHessian(Hessian):
    def __init__(
        self, loss: SpreadFidelity, on: Callable[[RowFidelity], Hessian], known: _Reply | None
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


def _answer(b: Vector, members: Indices, rows: RowFidelity) -> Vector:
    block = rows.hessian(b).block(members).ravel() if len(members) else np.empty(0)
    return np.concatenate([[rows.value(b)], rows.gradient(b), block])
