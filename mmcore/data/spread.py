"""Checked rows in Dask blocks, of which the client sees only sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import CoupledLoss, Loss, Matrix, RowError, Vector, cached_property
from mmcore.data.blocks import Reader, Summary, find_bad_row, summarise, witness_of
from mmcore.data.frames import Coding, by_name, numeric_coding
from mmcore.data.labels import warn_if_reversed
from mmcore.data.rows import Data
from mmcore.data.schema import Schema
from mmcore.data.source import FoldPlan, Scores, Selector, Source, Split
from mmcore.data.vectors import name_of_column
from mmcore.design import Columns, Moments
from mmcore.fidelity import RowFidelity, SpreadFidelity
from mmcore.registry import name_of
from mmcore.workers import Aligned, Question, Rounds, align


@dataclass(frozen=True, eq=False)
class Spread(Source):
    """The rows of Dask collections, or those that a `Selector` picks from them."""

    given: Schema
    X: Any
    others: dict[str, Any]
    """y, the weights and the offset, as they were given."""

    reader: Reader
    rounds: Rounds

    @property
    def schema(self) -> Schema:
        return self.given

    @property
    def n_rows(self) -> int:
        return self._summary.n

    @property
    def total(self) -> float:
        return self._summary.total

    @property
    def features(self) -> set[str]:
        return self._summary.features

    def local(self) -> Data:
        raise TypeError("the rows are on a cluster; call .compute() on the data")

    def weighted(self, loss: Loss) -> Source:
        loss.check_target(self._summary.witness)
        return self

    def moments(self) -> Moments:
        return self._summary.moments

    def fidelity(self, loss: Loss, columns: Columns) -> SpreadFidelity:
        witness, none = self._summary.witness, columns.none()
        return SpreadFidelity(
            (self.n_rows, len(columns.source)),
            loss.bind(witness, np.ones(len(witness))),
            loss.quadratic,
            lambda statistic: self.average(partial(_on_block, loss, columns, statistic)),
            lambda statistic: self.average_without_columns(
                partial(_on_block, loss, none, statistic)
            ),
        )

    def average(self, statistic: Callable[[Data], Any]) -> Any:
        answer = partial(_weigh, self.reader, statistic)
        return self.rounds.ask(Question(answer, np.add)) / self.total

    def average_without_columns(self, statistic: Callable[[Data], Any]) -> Any:
        answer = partial(_weigh, self.reader, statistic)
        return self.rounds.ask(Question(answer, np.add, is_light=True)) / self.total

    def split(self, plan: FoldPlan, loss: Loss, n_jobs: int | None) -> Split:
        (selectors, labels, name), whole = plan.by_block(self._count_given_rows), self
        if labels is not None:
            whole = replace(self, rounds=_rounds(align(self.X, self.others | {name: labels})))
        folds = [_Fold(loss, *map(whole._where, pair)) for pair in selectors]
        return Split(whole, folds, whole.rounds.together)

    def _count_given_rows(self) -> int:
        return self.rounds.ask(Question(lambda _, block: len(block[1]), int.__add__, True))

    def _where(self, select: Selector) -> "Spread":
        """Return some of the rows, whose passes can be shared with these."""
        return replace(self, reader=self.reader._replace(select=select))

    @cached_property
    def _summary(self) -> Summary:
        summary = self.rounds.ask(Question(partial(summarise, self.reader), Summary.merge))
        if summary is None:
            raise ValueError("there are no rows with a positive sample_weight; nothing to fit")
        return summary


class _Fold(NamedTuple):
    loss: Loss
    train: Source
    test: Source

    def training(self) -> Source:
        return self.train

    def testing(self) -> Source:
        return self.test

    def score(self, intercepts: Vector, coefs: Matrix) -> Scores:
        losses = self.test.average(partial(_losses, self.loss, intercepts, coefs))
        return Scores(losses, self.test.total)


def admit_blocks(
    X: Any, y: Any, loss: Loss, sample_weight: Any, offset: Any, strata: Any, known: Coding | None
) -> Spread:
    """Refuse what cannot be split by rows, and then check every block."""
    _require_sum_over_rows(loss, np.array([1.0, 2.0]))
    if strata is not None or y is None:
        raise ValueError("y is required" if y is None else "strata cannot be used with Dask data")
    X = by_name(X, known) if known and hasattr(X, "columns") else X
    coding = numeric_coding(X._meta) if hasattr(X, "columns") else None
    others = {"y": y, "sample_weight": sample_weight, "offset": offset}
    blocks = align(X, others | {"groups": None})
    targets = Rounds(blocks.parts[1])
    witness = targets.ask(Question(lambda _, y: witness_of(np.asarray(y).ravel()), witness_of))
    if len(witness) == 0:
        raise ValueError("X has no rows; there is nothing to fit")
    try:
        reader = Reader(loss, witness, is_shuffled=blocks.is_shuffled)
        _require_sum_over_rows(loss, reader.target(witness)[0])
    except RowError:  # Its row means nothing in the witness, so let the blocks find theirs.
        targets.ask(Question(partial(find_bad_row, loss, witness), np.add))
        raise
    width = len(coding.names) if coding else X.shape[1]
    schema = Schema(width, coding, reader.target(witness)[1], None, name_of_column(offset))
    warn_if_reversed(y, schema.classes)
    return Spread(schema, X, others, reader, _rounds(blocks))


def _rounds(aligned: Aligned) -> Rounds:
    """Return the passes over aligned parts. A light one leaves X unread."""
    blocks = list(zip(*aligned.parts, strict=True))
    return Rounds(blocks, None if aligned.is_shuffled else [(None, *rest) for _, *rest in blocks])


def _require_sum_over_rows(loss: Loss, y: Vector) -> None:
    name, cure = name_of("loss", loss), "call .compute() on the data, or a sample, to fit in memory"
    bound = None if isinstance(loss, CoupledLoss) else loss.bind(y, np.ones(len(y)))
    if bound is None or not bound._sums_over_rows:
        raise ValueError(
            f"the loss {name!r} ties rows together, so it cannot be split over Dask blocks; {cure}"
        )
    if bound.kinked:
        raise ValueError(
            f"the loss {name!r} has a kink, and its certificate needs every row at once, so it "
            f"cannot be split over Dask blocks; use a smooth loss such as 'huber', or {cure}"
        )


def _weigh(
    read: Reader, statistic: Callable[[Data], Any], number: int, block: tuple[Any, ...]
) -> Any:
    data = read(number, block)
    return None if data is None else data.total * np.asarray(statistic(data))


def _on_block(
    loss: Loss, columns: Columns, statistic: Callable[[RowFidelity], Any], data: Data
) -> Any:
    return statistic(data.fidelity(loss, columns))


def _losses(loss: Loss, intercepts: Vector, coefs: Matrix, data: Data) -> Vector:
    return np.array([*map(data.bind(loss).value, data.predictors(intercepts, coefs))])
