"""Checked rows in Dask blocks, of which the client sees only sums and a sample."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from mmcore.contracts import Indices, Loss, Matrix, Vector, cached_property
from mmcore.data import summary
from mmcore.data.blocks import Block, Reader
from mmcore.data.condensing import Condensed
from mmcore.data.memory import InMemory
from mmcore.data.rows import Data
from mmcore.data.schema import Schema
from mmcore.data.source import Fold, FoldPlan, Measure, Scores, Selector, Source, Split, measured
from mmcore.data.strewn import Strewn, over_units
from mmcore.data.summary import Summary, stacked, summarise, without_columns
from mmcore.data.survey import in_block
from mmcore.data.units import Units
from mmcore.data.vectors import as_codes
from mmcore.design import Columns, Moments
from mmcore.fidelity import (
    BandedFidelity,
    Batch,
    RemoteFidelity,
    RowFidelity,
    Sides,
    SpreadFidelity,
)
from mmcore.workers import Aligned, Question, Rounds, align, apply_each, numbered, together


@dataclass(frozen=True, eq=False)
class Spread(Source):
    """The rows of Dask collections, or those that a `Selector` picks from them."""

    X: Any
    others: dict[str, Any]
    """y, the weights, the offset and the strata, as they were given."""

    reader: Reader
    rounds: Rounds

    @property
    def schema(self) -> Schema:
        schema, features = self.reader.schema, self.reader.features
        if features is None:
            return schema
        return replace(schema, n_features=len(features), coding=None)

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

    def sample(self) -> Source:
        return InMemory(self._summary.sample[0])

    def weighted(self, loss: Loss) -> Source:
        witness = self._summary.witness
        try:
            loss.check_target(witness)
            replace(self.sample().local(), y=witness).require_every_class()
        except ValueError as error:
            among = "" if self.reader.select else "among the rows whose sample_weight is not 0, "
            raise ValueError(f"{among}{error}") from None
        return self

    def moments(self) -> Moments:
        return self._summary.moments

    def fidelity(self, loss: Loss, columns: Columns) -> RemoteFidelity:
        join = partial(_join, loss, columns)
        sample = join(self.sample().local())
        return (BandedFidelity if sample.kinked else SpreadFidelity)(self, join, sample)

    def average(self, statistic: Callable[[Data], Any]) -> Any:
        return self.mean(statistic, apply_each)

    def average_without_columns(self, statistic: Callable[[Data], Any]) -> Any:
        return self._mean(statistic, apply_each, is_light=True)

    def reduce(self, statistic: Callable[[Data], Any], merge: Callable[[Any, Any], Any]) -> Any:
        return self.ask(statistic, merge)

    def ask(self, item: Any, merge: Callable[[Any, Any], Any], batch: Batch = apply_each) -> Any:
        return self.rounds.ask(Question(self.reader, item, merge, batch))

    def mean(self, item: Any, batch: Batch, *, is_light: bool = False) -> Any:
        """Return the replies' mean. For a light item, rows that differ only in X may be merged."""
        if is_light and (targets := self._targets) is not None:
            return next(iter(batch(targets, [item])))
        return self._mean(item, batch, is_light=is_light)

    @property
    def has_targets(self) -> bool:
        return self._targets is not None

    def condensed(self, sides: Sides) -> tuple[Data, Vector, Vector]:
        return self.ask(partial(Condensed.of, sides), Condensed.merge).rows()

    def select(self, features: Indices) -> Self:
        """Return some features, without their names."""
        return replace(self, reader=replace(self.reader, features=features))

    def in_clusters(self, labels: Any, sample_weight: Any) -> tuple[Source, Units]:
        rows = self._labelled("cluster", labels)
        blocks, view = rows.rounds.light or rows.rounds.blocks, partial(_in_clusters, self.reader)
        count = over_units(blocks, view, lambda data: np.empty((len(data.y), 0)), _count)
        vars(rows)["_summary"] = self._summary  # The rows are the same, so this spares a pass.
        return rows, rows._units(int(count[0]))

    def _units(self, count: int) -> Units:
        return Strewn(self.rounds.blocks, partial(_in_clusters, self.reader), count)

    def _labelled(self, name: str, labels: Any) -> Self:
        """Return the same rows, in blocks that also have a label for each."""
        return replace(self, rounds=rounds_over(align(self.X, self.others | {name: labels})))

    def split(
        self, plan: FoldPlan, loss: Loss, n_jobs: int | None, *, is_thread_safe: bool = False
    ) -> Split:
        selectors, labels, name = plan.by_block(self._count_given_rows)
        whole = self if labels is None else self._labelled(name, labels)
        return Split(*whole._with_folds(loss, selectors), together)

    def _with_folds(
        self, loss: Loss, selectors: list[tuple[Selector, Selector]]
    ) -> tuple[Source, list[Fold]]:
        return self, [_Fold(self._where(train), self._where(test)) for train, test in selectors]

    def scored(self, measure: Measure, intercepts: Vector, coefs: Matrix) -> Scores:
        """Return a measure of each fit and the weight of the rows, both from one pass."""
        each = partial(measured, self.reader.loss, measure, intercepts, coefs)
        total, sums = _require_rows(self.ask(each, _add_pairs, _Weighed(apply_each)))
        return Scores(sums / total, total)

    def _held_out(self, test: "Spread", intercepts: Vector, coefs: Matrix) -> Scores:
        """Return the loss's own score of fits to these rows, on some others."""
        return test.scored(lambda bound, eta, _: bound.value(eta), intercepts, coefs)

    def _where(self, select: Selector) -> Self:
        """Return some of the rows, whose passes can be shared with these."""
        return replace(self, reader=replace(self.reader, select=select))

    def _mean(self, item: Any, batch: Batch, *, is_light: bool) -> Any:
        question = Question(self.reader, item, _add_pairs, _Weighed(batch), is_light)
        total, weighed = _require_rows(self.rounds.ask(question))
        return weighed / total

    def _count_given_rows(self) -> int:
        return self.rounds.ask(Question(numbered, _length, operator.add, is_light=True))

    @cached_property
    def _summary(self) -> Summary:
        each = partial(summarise, self.reader, summary.SAMPLE_ENTRIES / len(self.rounds.blocks))
        found = _require_rows(self.rounds.ask(Question(numbered, each, Summary.merge)))
        return found._replace(sample=(stacked(found.sample),))

    @cached_property
    def _targets(self) -> Data | None:
        """Rows without X that stand exactly for all, if the client has such."""
        sample = self.sample().local()
        return without_columns(sample) if len(sample.y) == self.n_rows else self._summary.targets


class _Fold(NamedTuple):
    train: Spread
    test: Spread

    def training(self) -> Source:
        return self.train

    def testing(self) -> Source:
        return self.test

    def score(self, intercepts: Vector, coefs: Matrix) -> Scores:
        return self.train._held_out(self.test, intercepts, coefs)


@dataclass(frozen=True)
class _Weighed:
    """A batch whose replies are means, made to give each block's weight and its sums."""

    batch: Batch

    def __call__(self, data: Data, items: list[Any]) -> Iterator[tuple[float, Any]]:
        total = data.total
        return ((total, total * np.asarray(reply)) for reply in self.batch(data, items))


def rounds_over(aligned: Aligned) -> Rounds:
    """Return the passes over aligned parts. A light one leaves X unread."""
    blocks = list(zip(*aligned.parts, strict=True))
    return Rounds(blocks, None if aligned.is_shuffled else [(None, *rest) for _, *rest in blocks])


def _require_rows(reply: Any) -> Any:
    if reply is None:
        raise ValueError("there are no rows with a positive sample_weight; nothing to fit")
    return reply


def _join(loss: Loss, columns: Columns, data: Data) -> RowFidelity:
    if data.X.shape[1] == 0:
        columns = columns.none()._replace(outputs=columns.outputs)
    return data.fidelity(loss, columns)


def _add_pairs(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return first[0] + second[0], first[1] + second[1]


def _in_clusters(read: Reader, number: int, block: Block) -> tuple[Data, Vector, Any] | None:
    if (found := read.labelled(number, block)) is None:
        return None
    try:
        as_codes(block[-1], "cluster", len(block[1]))
    except (TypeError, ValueError) as error:
        raise in_block(number, error) from None
    return found[0], found[0].weights, found[1].ravel()


def _count(weights: Vector, scores: Matrix) -> Vector:
    return np.array([len(weights)])


def _length(numbered: tuple[int, Any]) -> int:
    return len(numbered[1][1])
