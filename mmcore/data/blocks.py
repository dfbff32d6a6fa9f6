"""The door for one block of a Dask collection, which runs wherever that block is."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Loss, RowError, Vector
from mmcore.data.features import as_matrix, require_finite
from mmcore.data.labels import is_present
from mmcore.data.rows import Data
from mmcore.data.schema import Schema
from mmcore.data.source import Selector
from mmcore.data.vectors import as_column, as_offset, as_target, as_weights
from mmcore.design import Moments


class Reader(NamedTuple):
    """Turns a block into checked rows.

    A block alone may lack a class, so its target is read together with a `witness`: a few values
    that show the range of the whole target.
    """

    loss: Loss
    witness: NDArray[Any]
    select: Selector | None = None
    is_shuffled: bool = False

    def __call__(self, number: int, block: tuple[Any, ...], thorough: bool = False) -> Data | None:
        X, y, weights, offset, groups = block
        try:
            X, coding = as_matrix(np.empty((len(y), 0)) if X is None else X)
            if (n := X.shape[0]) == 0:
                return None
            offset = as_offset(offset, n)
            data = Data(
                Schema(X.shape[1], coding),
                X,
                self.target(as_column(y, "y", n))[0],
                as_weights(weights, n),
                offset,
            )
            if thorough:
                require_finite(X, coding.names if coding else None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"in block {number}: {error}") from None
        if self.select and self.is_shuffled and groups is None:
            data = data.take(_own_order(data))
        rows = np.arange(n) if self.select is None else self.select(number, data, groups)
        rows = rows[data.weights[rows] > 0]
        return data if len(rows) == n else data.take(rows) if len(rows) else None

    def target(self, y: NDArray[Any]) -> tuple[Vector, tuple[Any, ...] | None]:
        both = np.concatenate([y, self.witness]) if len(self.witness) else y
        encoded, classes = as_target(both, self.loss)
        return encoded[: len(y)], classes


def _own_order(data: Data) -> Indices:
    """Return an order that only the rows' values decide, so that each pass deals the same folds."""
    marks = data.X.array @ np.cos(np.arange(data.X.shape[1]))
    offset = np.zeros(len(marks)) if data.offset is None else data.offset
    # Equal rows may get marks that differ in their last bit, so those are compared last.
    return np.lexsort((marks, offset, data.weights, data.y))


class Summary(NamedTuple):
    """What one pass finds out about some rows."""

    n: int
    total: float
    moments: Moments
    features: set[str]
    witness: Vector

    def merge(self, other: "Summary") -> "Summary":
        """Pool by Chan's formula, which stays accurate when a mean dwarfs the spread."""
        total, a, b = self.total + other.total, self.moments, other.moments
        share, gap = other.total / total, b.mean - a.mean
        variance = a.variance + share * (b.variance - a.variance) + share * (1 - share) * gap**2
        moments = Moments(a.mean + share * gap, variance, a.varies | b.varies | (gap != 0))
        witness = witness_of(self.witness, other.witness)
        return Summary(self.n + other.n, total, moments, self.features | other.features, witness)


def witness_of(*targets: NDArray[Any]) -> NDArray[Any]:
    """Return a few of the values: enough to show their range, and whether there are just two."""
    y = np.concatenate([each for each in targets if len(each)] or targets[:1])
    if y.dtype.kind not in "biuf":
        labels = dict.fromkeys(label if is_present(label) else None for label in y.tolist())
        return np.array(list(labels)[:4], object)
    values = np.unique(y)
    return values if len(values) <= 4 else values[[0, 1, 2, -1]]


def find_bad_row(loss: Loss, witness: NDArray[Any], number: int, y: Any) -> None:
    try:
        if len(y := np.asarray(y).ravel()):
            Reader(loss, witness).target(y)
    except RowError as error:
        if error.row < len(y):
            raise ValueError(f"in block {number}: {error}") from None


def summarise(read: Reader, number: int, block: tuple[Any, ...]) -> Summary | None:
    if (data := read(number, block, thorough=True)) is None:
        return None
    features = data.features | ({"weights"} if block[2] is not None else set())
    return Summary(len(data.y), data.total, data.moments(), features, witness_of(data.y))
