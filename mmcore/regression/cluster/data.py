"""Checked rows in Dask blocks, of which the client sees only sums."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import CoupledLoss, Indices, Loss, Vector, require_rows
from mmcore.contracts.pointwise import PointwiseLoss
from mmcore.contracts.refusal import RowError
from mmcore.registry.lookup import name_of
from mmcore.regression.cluster.fidelity import ClusterFidelity
from mmcore.regression.cluster.layout import align
from mmcore.regression.cluster.rounds import Question, Rounds
from mmcore.regression.data import Data, as_column, as_vector, as_weights, name_of_offset
from mmcore.regression.design import Moments
from mmcore.regression.features import as_matrix, require_finite
from mmcore.regression.frames import Coding, is_present, numeric_coding
from mmcore.regression.lazy import cached_property
from mmcore.regression.source import Columns, Source

Selector = Callable[[int, Data, Any], Indices]
"""Picks rows of a block, given its number, its rows and their groups."""


class Reader(NamedTuple):
    """Turns a block into checked rows.

    A block alone may lack a class, so its target is read together with a `witness`: a few values
    that show the range of the whole target.
    """

    loss: Loss
    witness: NDArray[Any]
    select: Selector | None = None

    def __call__(self, number: int, block: tuple[Any, ...], thorough: bool = False) -> Data | None:
        X, y, weights, offset, groups = block
        try:
            X, coding = as_matrix(np.empty((len(y), 0)) if X is None else X)
            if (n := X.shape[0]) == 0:
                return None
            offset = None if offset is None else as_vector(offset, "offset", n)
            data = Data(X, self.target(as_column(y, "y", n))[0], as_weights(weights, n), offset)
            if thorough:
                require_finite(X, coding.names if coding else None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"in block {number}: {error}") from None
        rows = np.arange(n) if self.select is None else self.select(number, data, groups)
        rows = rows[data.weights[rows] > 0]
        return data if len(rows) == n else data.take(rows) if len(rows) else None

    def target(self, y: NDArray[Any]) -> tuple[Vector, NDArray[Any] | None]:
        both = np.concatenate([y, self.witness]) if len(self.witness) else y
        encoded, classes = self.loss.encode_target(both)
        require_rows(np.isfinite(encoded), encoded, "y must be finite, with no NaN")
        self.loss.check_target(encoded)
        return np.ascontiguousarray(encoded[: len(y)]), classes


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
        witness = _witness(self.witness, other.witness)
        return Summary(self.n + other.n, total, moments, self.features | other.features, witness)


class ClusterData(Source):
    """The rows of Dask collections, or those that a `Selector` picks from them."""

    strata_levels = None

    def __init__(
        self, parts: list[list[Any]], X: Any, reader: Reader, coding: Coding | None, offset: Any
    ) -> None:
        self._parts, self._X, self._reader, self.coding = parts, X, reader, coding
        self.rounds = _rounds(parts)
        self.classes = reader.target(reader.witness)[1]
        # A Dask array's name is only that of its tasks.
        self.offset_name = "" if hasattr(offset, "chunks") else name_of_offset(offset)

    @property
    def n_given(self) -> int:
        """The number of rows, those of weight 0 included."""
        return Rounds(self._parts[1]).ask(Question(lambda _, y: len(y), int.__add__))

    @property
    def shape(self) -> tuple[int, int]:
        return self._summary.n, len(self._summary.moments.mean)

    @property
    def total(self) -> float:
        return self._summary.total

    @property
    def features(self) -> set[str]:
        return self._summary.features

    def weighted(self, loss: Loss) -> Source:
        loss.check_target(self._summary.witness)
        return self

    def moments(self) -> Moments:
        return self._summary.moments

    def fidelity(self, loss: Loss, columns: Columns) -> ClusterFidelity:
        sample = loss.bind(self._summary.witness, np.ones(len(self._summary.witness)))
        return ClusterFidelity(self, loss, columns, sample)

    def average(self, statistic: Callable[[Data], Any]) -> Any:
        answer = partial(_weigh, self._reader, statistic)
        return self.rounds.ask(Question(answer, np.add)) / self.total

    def average_without_columns(self, statistic: Callable[[Data], Any]) -> Any:
        answer = partial(_weigh, self._reader, statistic)
        return self.rounds.ask(Question(answer, np.add, is_light=True)) / self.total

    def labelled(self, name: str, labels: Any) -> "ClusterData":
        """Return the same rows with a label for each, for a `Selector` to see."""
        other = copy(self)
        other._parts = [*self._parts[:-1], align(self._X, {name: labels})[1]]
        other.rounds = _rounds(other._parts)
        return other

    def where(self, select: Selector) -> "ClusterData":
        """Return some of the rows, whose passes can be shared with these."""
        other = copy(self)
        other._reader = self._reader._replace(select=select)
        vars(other).pop("_summary", None)
        return other

    @cached_property
    def _summary(self) -> Summary:
        summary = self.rounds.ask(Question(partial(_summarise, self._reader), Summary.merge))
        if summary is None:
            raise ValueError("there are no rows with a positive sample_weight; nothing to fit")
        return summary


def check_cluster_data(
    X: Any, y: Any, loss: Loss, sample_weight: Any, offset: Any, strata: Any
) -> ClusterData:
    """Refuse what cannot be split by rows, and then check every block."""
    _require_sum_over_rows(loss, np.array([1.0, 2.0]))
    if strata is not None or y is None:
        raise ValueError("y is required" if y is None else "strata cannot be used with Dask data")
    coding = numeric_coding(X._meta) if hasattr(X, "columns") else None
    parts = align(X, {"y": y, "sample_weight": sample_weight, "offset": offset, "groups": None})
    targets = Rounds(parts[1])
    witness = targets.ask(Question(lambda _, y: _witness(np.asarray(y).ravel()), _witness))
    if len(witness) == 0:
        raise ValueError("X has no rows; there is nothing to fit")
    try:
        reader = Reader(loss, witness)
        _require_sum_over_rows(loss, reader.target(witness)[0])
    except RowError:  # Its row means nothing in the witness, so let the blocks find theirs.
        targets.ask(Question(partial(_find_bad_row, loss, witness), np.add))
        raise
    return ClusterData(parts, X, reader, coding, offset)


def _rounds(parts: list[list[Any]]) -> Rounds:
    """Return the passes over aligned parts. A light one leaves X unread."""
    blocks = list(zip(*parts, strict=True))
    return Rounds(blocks, light=[(None, *rest) for _, *rest in blocks])


def _require_sum_over_rows(loss: Loss, y: Vector) -> None:
    name, cure = name_of("loss", loss), "call .compute() on the data, or a sample, to fit in memory"
    bound = None if isinstance(loss, CoupledLoss) else loss.bind(y, np.ones(len(y)))
    if not isinstance(bound, PointwiseLoss):
        raise ValueError(
            f"the loss {name!r} ties rows together, so it cannot be split over Dask blocks; {cure}"
        )
    if bound.kinked:
        raise ValueError(
            f"the loss {name!r} has a kink, and its certificate needs every row at once, so it "
            f"cannot be split over Dask blocks; use a smooth loss such as 'huber', or {cure}"
        )


def _witness(*targets: NDArray[Any]) -> NDArray[Any]:
    """Return a few of the values: enough to show their range, and whether there are just two."""
    y = np.concatenate([each for each in targets if len(each)] or targets[:1])
    if y.dtype.kind not in "biuf":
        labels = dict.fromkeys(label if is_present(label) else None for label in y.tolist())
        return np.array(list(labels)[:4], object)
    values = np.unique(y)
    return values if len(values) <= 4 else values[[0, 1, 2, -1]]


def _find_bad_row(loss: Loss, witness: NDArray[Any], number: int, y: Any) -> None:
    try:
        if len(y := np.asarray(y).ravel()):
            Reader(loss, witness).target(y)
    except RowError as error:
        if error.row < len(y):
            raise ValueError(f"in block {number}: {error}") from None


def _summarise(read: Reader, number: int, block: tuple[Any, ...]) -> Summary | None:
    if (data := read(number, block, thorough=True)) is None:
        return None
    features = data.features | ({"weights"} if block[2] is not None else set())
    return Summary(len(data.y), data.total, data.moments(), features, _witness(data.y))


def _weigh(
    read: Reader, statistic: Callable[[Data], Any], number: int, block: tuple[Any, ...]
) -> Any:
    data = read(number, block)
    return None if data is None else data.total * np.asarray(statistic(data))
