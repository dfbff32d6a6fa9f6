"""The loss on a cluster, where a pass is the cost, and so each serves as many points as it can."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mmcore.contracts import Hessian, Indices, Matrix, Shared, Vector, cached_property
from mmcore.design import CHUNK
from mmcore.fidelity.rows import DataFidelity, RowFidelity

Batch = Callable[[Any, list[Any]], Iterable[Any]]
"""Gives a reply about the rows of one block for each of some items."""

Join = Callable[[Any], RowFidelity]
"""Gives the loss on the rows of one block."""

LARGEST_GUESS = 1000
"""The largest Hessian block that is sent without being asked for."""

# The passes that a fit may lose to the sample's Hessian, before it has the true one.
_PATIENCE = 3.0
# Dask has its workers hand freed memory back at once, so any longer temporary costs page faults.
_STRIP = 8192


class Blocks(Protocol):
    """Rows in blocks. Items that wait together are handed to an equal `batch` as one list."""

    @property
    def n_rows(self) -> int: ...
    @property
    def total(self) -> float: ...

    def ask(self, item: Any, merge: Callable[[Any, Any], Any], batch: Batch) -> Any:
        """Return the blocks' replies to an item, merged in order."""

    def mean(self, item: Any, batch: Batch, *, is_light: bool = False) -> Any:
        """Return the replies' weighted mean. For a light item, a block may have no columns."""


class Reply(NamedTuple):
    b: Vector
    value: float
    gradient: Vector
    members: Indices
    block: Matrix


class RemoteFidelity(DataFidelity[Any]):
    """A loss on rows that are elsewhere, with a `sample` of them at hand."""

    is_local = False

    def __init__(self, n_rows: int, sample: RowFidelity) -> None:
        super().__init__()
        self.sample, self.column_cost = sample, n_rows
        self.size, self.outputs = sample.size, sample.outputs
        self.bound, self.quadratic = sample.bound, sample.quadratic
        self._near: Vector | None = None

    def local(self) -> RowFidelity:
        raise TypeError('the rows are on a cluster; declare the need "rows" to be refused early')

    def for_one_fit(self, near: Vector | None) -> Self:
        """Return the loss with a memory of its own, for a fit that may start `near` its answer.

        The Hessian at that start is the sample's. It costs no pass, and is close enough for each
        step to gain a digit or so. If it is not, a majorizer will ask again, and get the true one.
        """
        own = copy(self)
        own._forget()
        own._near, own.quadratic = near, self.quadratic and near is None
        return own

    def hessian(self, b: Vector) -> Hessian:
        if self._near is not None and np.array_equal(b, self._near):
            return self.sample.hessian(b)
        self._near = None
        return _Fetched(self.true_hessian(b), self.size)

    @abstractmethod
    def true_hessian(self, b: Vector) -> Hessian:
        """Return the Hessian on all the rows."""

    def average(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        raise ValueError(
            "this needs a loss that is a sum over rows, or else the rows in memory; call "
            ".compute() on the data"
        )

    def hessian_cost(self, size: int) -> float:
        return 0.0 if self._near is None else _PATIENCE


class _Fetched(Hessian):
    """A method that wants a second product wants hundreds, so a small Hessian then comes whole."""

    def __init__(self, remote: Hessian, size: int) -> None:
        self._remote, self._size, self._was_multiplied = remote, size, False

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        return self._remote.block(rows, columns)

    def product(self, v: Vector) -> Vector:
        if self._was_multiplied and self._size <= LARGEST_GUESS:
            return self._whole @ v
        self._was_multiplied = True
        return self._remote.product(v)

    def shared(self) -> Shared | None:
        return self._remote.shared()

    @cached_property
    def _whole(self) -> Matrix:
        return self._remote.block(np.arange(self._size))


class SpreadFidelity(RemoteFidelity):
    """A sum over rows. A pass brings the value, the gradient, and any likely Hessian block."""

    def __init__(self, blocks: Blocks, join: Join, sample: RowFidelity) -> None:
        super().__init__(blocks.n_rows, sample)
        self.blocks, self.join = blocks, join
        self._statistics, self._at_points = partial(on_rows, join), partial(_at_points, join)
        self._is_curious = self.size <= 64  # whether a Hessian is cheap, or has been asked for

    def mapped(self, change: Callable[[RowFidelity], RowFidelity]) -> "SpreadFidelity":
        """Return another sum over the same rows, given how to make it of this one on any block."""
        join = self.join
        return SpreadFidelity(self.blocks, lambda data: change(join(data)), change(self.sample))

    def true_hessian(self, b: Vector) -> Hessian:
        self._is_curious = True
        known = next((reply for reply in self._points if np.array_equal(reply.b, b)), None)
        return _SpreadHessian(self, partial(RowFidelity.hessian, b=b), known)

    def bounding_hessian(self) -> Hessian:
        return _SpreadHessian(self, RowFidelity.bounding_hessian, None)

    def average(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return self.blocks.mean(statistic, self._statistics)

    def average_without_columns(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return self.blocks.mean(statistic, self._statistics, is_light=True)

    def _evaluate(self, b: Vector) -> Reply:
        members = self._guess(b)
        answer = self.blocks.mean((b, members), self._at_points)
        gradient, block = np.split(answer[1:], [self.size])
        shape = len(members), len(members)
        return Reply(b.copy(), float(answer[0]), gradient, members, block.reshape(shape))

    def _guess(self, b: Vector) -> Indices:
        """Return the support of b, and generously the coordinates that were last pulled hardest."""
        count = min(likely_members(b), self.size)
        if not self._is_curious or self._near is not None or count > LARGEST_GUESS:
            return np.empty(0, np.int64)
        last = self._points.latest
        pull = np.zeros(self.size) if last is None else np.abs(last.gradient)
        return np.sort(np.argsort(np.where(b, -np.inf, -pull))[:count])


def likely_members(b: Vector) -> int:
    """Return the size of a Hessian block that is likely to cover the next step from b."""
    return 2 * int(np.count_nonzero(b)) + 64


class _SpreadHessian(Hessian):
    def __init__(
        self, loss: SpreadFidelity, on: Callable[[RowFidelity], Hessian], known: Reply | None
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

    def shared(self) -> Shared | None:
        loss, on = self._loss, self._on
        if loss.outputs == 1 or not loss.quadratic:
            return None
        if loss.average(lambda part: float(not ((own := on(part).shared()) and own.is_exact))):
            return None
        return Shared(_SpreadHessian(loss, partial(_shared, on), None), loss.outputs, True)


def _shared(on: Callable[[RowFidelity], Hessian], rows: RowFidelity) -> Hessian:
    shared = on(rows).shared()
    assert shared is not None
    return shared.hessian


def on_rows(join: Join, data: Any, statistics: list[Callable[[RowFidelity], Any]]) -> list[Any]:
    rows = join(data)
    return [statistic(rows) for statistic in statistics]


def predictors(rows: RowFidelity, points: list[Vector]) -> Iterator[Matrix]:
    """Yield η for as many points at a time as are worth one product with X, as a row each."""
    width = max(4, 2 * CHUNK // rows.design.n)
    for first in range(0, len(points), width):
        etas = rows.design.dot_rows(np.array(points[first : first + width]))
        yield np.add(etas, 0.0 if rows.offset is None else rows.offset, order="C")


def gradients(rows: RowFidelity, slopes: Matrix) -> Matrix:
    """Return a gradient in b for each row of `slopes`, which is one in η."""
    return rows.design.tdot_rows(slopes)


def _at_points(join: Join, data: Any, points: list[tuple[Vector, Indices]]) -> Iterator[Vector]:
    """Yield the value, the gradient and a Hessian block, end to end, for each point."""
    rows, wanted = join(data), (members for _, members in points)
    strips = rows.bound._strips(_STRIP)
    for etas in predictors(rows, [b for b, _ in points]):
        values, blocks = [], list[Any]()
        for eta, members in zip(etas, wanted, strict=False):
            values.append([sum(part.value(eta[some]) for some, part in strips)])
            blocks.append(rows.hessian_at(eta).block(members).ravel() if len(members) else [])
            for some, part in strips:
                eta[some] = part.gradient(eta[some])
        yield from map(np.concatenate, zip(values, gradients(rows, etas), blocks, strict=True))
