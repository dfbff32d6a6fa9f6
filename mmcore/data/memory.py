"""Rows that are all in memory."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Baseline, BoundLoss, Indices, Loss, Matrix, Vector
from mmcore.data.features import require_finite
from mmcore.data.rows import Data
from mmcore.data.schema import Schema
from mmcore.data.source import FoldPlan, Scores, Source, Split, each_predictor
from mmcore.design import Columns, Moments
from mmcore.fidelity import RowFidelity
from mmcore.kernels import on_one_pool
from mmcore.workers import run_jobs, threads_for

# With fewer entries, sending X to processes costs less than threads lose in waiting for each other.
_DEAR_TO_SEND = 2_000_000
# An entry of a sparse X takes about as much time and memory as so many dense ones.
_SPARSE_COST = 4
# Unasked, no more folds run at once than would queue for the GIL, or span so many entries of X.
_MOST_UNASKED, _ROOM = 4, 2**27


@dataclass(frozen=True, eq=False)
class InMemory(Source):
    data: Data

    @property
    def schema(self) -> Schema:
        return self.data.schema

    @property
    def n_rows(self) -> int:
        return len(self.data.y)

    @property
    def total(self) -> float:
        return self.data.total

    @property
    def features(self) -> set[str]:
        return self.data.features

    def local(self) -> Data:
        return self.data

    def sharing_cores(self, *, is_passes: bool) -> AbstractContextManager[None]:
        return on_one_pool(self.data.X.entries, is_passes=is_passes)

    def weighted(self, loss: Loss) -> Source:
        if self.data.weights.all():
            return self
        require_finite(self.data.X, self.schema.feature_names)
        kept = self.data.take(np.flatnonzero(self.data.weights))
        try:
            loss.check_target(kept.y)
            kept.require_every_class()
        except ValueError as error:
            raise ValueError(f"among the rows whose sample_weight is not 0, {error}") from None
        return InMemory(kept)

    def moments(self) -> Moments:
        return self.data.moments()

    def fidelity(self, loss: Loss, columns: Columns) -> RowFidelity:
        return self.data.fidelity(loss, columns)

    def average(self, statistic: Callable[[Data], Any]) -> Any:
        return statistic(self.data)

    def baselines(
        self, bound: BoundLoss, intercepts: Vector, coefs: Matrix
    ) -> tuple[tuple[Baseline, ...] | None, ...]:
        if bound.baseline(np.zeros(self.n_rows)) is None:
            return super().baselines(bound, intercepts, coefs)
        return tuple(map(bound.baseline, each_predictor(self.data, intercepts, coefs)))

    def split(
        self, plan: FoldPlan, loss: Loss, n_jobs: int | None, *, is_thread_safe: bool = False
    ) -> Split:
        folds = [_Fold(self.data, loss, *pair) for pair in plan.at_once(self.data)]
        entries = int(self.data.X.entries) * (_SPARSE_COST if self.data.X.is_sparse else 1)
        is_shared = is_thread_safe and entries >= _DEAR_TO_SEND
        if is_shared and (threads := threads_for(n_jobs, min(_MOST_UNASKED, _ROOM // entries))):
            return Split(self, folds, threads.run, len(folds) % threads.at_once > 0)
        return Split(self, folds, partial(run_jobs, n_jobs=n_jobs))


class _Fold(NamedTuple):
    data: Data
    loss: Loss
    train: Indices
    test: Indices

    def training(self) -> Source:
        rows = self.data.pick(self.train)
        self.loss.check_target(rows.y)
        rows.require_every_class()
        return InMemory(rows)

    def testing(self) -> Source:
        return InMemory(self.data.take(self.test))

    def score(self, intercepts: Vector, coefs: Matrix) -> Scores:
        data = self.data
        rows, score = self.loss.held_out(data.y, data.weights, data.strata, self.train, self.test)
        used = np.flatnonzero(coefs.reshape(-1, p := coefs.shape[-1]).any(axis=0))
        if 0 < 4 * len(used) < p:
            test, coefs = data.block(rows, used), coefs[..., used]
        else:
            test = data.take(rows)
        parts = (slice(k, k + 16) for k in range(0, len(coefs), 16))
        etas = (eta for part in parts for eta in test.predictors(intercepts[part], coefs[part]))
        trend = self.loss.held_out_trend(data.y, data.weights, self.train, self.test)
        return Scores(np.array([*map(score, etas)]), data.weights[self.test].sum(), trend)
