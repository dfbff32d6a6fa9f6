"""Survival data in Dask blocks, with a copy that is ordered by time for the loss to work on."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Baseline, BoundLoss, Indices, Loss, Matrix, Vector, cached_property
from mmcore.data.source import Fold, Measure, Scores, Selector, Source
from mmcore.data.spread import Spread
from mmcore.data.strewn import Strewn
from mmcore.data.units import Units
from mmcore.data.windows import Timetable, Window
from mmcore.design import Columns
from mmcore.fidelity import Batch, WindowedFidelity, WithPool, over_points
from mmcore.workers import Question, Rounds, keep, regroup, together

Fits = Iterator[tuple[WithPool, Vector]]
"""A window's loss and its η, under each of some fits."""


@dataclass(frozen=True, eq=False)
class Windows:
    """The ordered copy; or if there are `roles`, its rows that have any one of them."""

    rounds: Rounds
    roles: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.rounds.blocks)

    def ask(self, item: Any, merge: Callable[[Any, Any], Any], batch: Batch) -> Any:
        return self.rounds.ask(Question(self.view, item, merge, batch))

    @cached_property
    def view(self) -> Callable[[int, Window | None], Window | None]:
        return partial(_with_roles, self.roles)

    def over_fits(self, coefs: Matrix, statistic: Callable[[Window, Fits], Any]) -> Any:
        """Return the sum over windows of a statistic of some fits, which have no intercept."""
        p = coefs.shape[1]
        as_given = Columns(np.arange(p), np.ones(p), np.zeros(p), np.zeros(p))
        return over_points(self, as_given, [*coefs], statistic, operator.add)


@dataclass(frozen=True, eq=False)
class Ordered(Spread):
    """Rows for a loss that `pools_risk`, ordered when first needed and once for all folds."""

    selectors: tuple[Selector, ...] = ()
    """The training and test rows of each fold in turn, which are roles in the ordered copy."""

    part_of: "Ordered | None" = None

    @cached_property
    def windows(self) -> Windows:
        if self.part_of is not None:
            role = self.selectors.index(self.reader.select)
            return Windows(self.part_of.windows.rounds, (role,))
        blocks, found = self.rounds.blocks, self._summary
        table = Timetable.of(self.sample().local(), np.concatenate(found.counts), len(blocks))
        deal = partial(table.deal, self.reader, self.selectors)
        return Windows(
            keep(regroup(blocks, deal, partial(table.gather, self.reader.loss), len(table)))
        )

    def fidelity(self, loss: Loss, columns: Columns) -> WindowedFidelity:
        sample = self.sample().fidelity(loss, columns).local()
        return WindowedFidelity(self.windows, columns, self.n_rows, self.total, sample)

    def at_fits(self, loss: Loss, measure: Measure, intercepts: Vector, coefs: Matrix) -> Vector:
        return self.windows.over_fits(coefs, partial(_totals, measure)) / self.total

    def baselines(
        self, bound: BoundLoss, intercepts: Vector, coefs: Matrix
    ) -> tuple[tuple[Baseline, ...] | None, ...]:
        if bound.baseline(np.zeros(self.sample().n_rows)) is None:
            return super().baselines(bound, intercepts, coefs)
        parts: list[_Hazards] = self.windows.over_fits(coefs, _hazards)
        strata, times, logs = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        # A stratum that goes on from one window to the next takes its hazard so far along.
        end = 0
        for part in parts:
            start, end = end, end + len(part.times)
            if start:
                same = slice(start, start + np.count_nonzero(part.strata == strata[start - 1]))
                logs[:, same] = np.logaddexp(logs[:, same], logs[:, [start - 1]])
        cuts = np.searchsorted(strata, np.arange(1, len(self.schema.strata_levels or [0])))
        own = np.split(times, cuts)
        return tuple(tuple(map(Baseline, own, np.split(each, cuts))) for each in logs)

    def _with_folds(
        self, loss: Loss, selectors: list[tuple[Selector, Selector]]
    ) -> tuple[Source, list[Fold]]:
        whole = replace(self, selectors=tuple(each for pair in selectors for each in pair))
        part = replace(whole, part_of=whole)
        return whole, [
            _Fold(loss, part._where(train), part._where(test)) for train, test in selectors
        ]

    def split_rows(self) -> Units:
        return self._units(self.n_rows)

    def _units(self, count: int) -> Units:
        return Strewn(self.windows.rounds.blocks, _with_units, count)


class _Fold(NamedTuple):
    loss: Loss
    train: Ordered
    test: Ordered

    def training(self) -> Source:
        return self.train

    def testing(self) -> Source:
        return self.test

    def score(self, intercepts: Vector, coefs: Matrix) -> Scores:
        """The loss of all the fold's rows, less that of its training rows."""
        train, test = self.train.windows, self.test.windows
        both = replace(train, roles=train.roles + test.roles)
        sums = together(Windows.over_fits, [(each, coefs, _losses) for each in (both, train)])
        masses = together(Windows.ask, [(each, None, np.add, _masses) for each in (train, test)])
        if masses[1] is None:
            raise ValueError("a fold has no test rows with weight; use fewer folds")
        # An event and a censored row, with the weight of all such, on each side.
        y, weights = np.tile([[1.0, 1.0], [1.0, 0.0]], (2, 1)), np.concatenate(masses)
        trend = self.loss.held_out_trend(y, weights, np.arange(2), np.arange(2, 4))
        return Scores((sums[0] - sums[1]) / masses[1].sum(), masses[1].sum(), trend)


class _Hazards(NamedTuple):
    """The stratum and time of each step of a window's baselines, with their logs under each fit."""

    strata: Indices
    times: Vector
    logs: Matrix


def _with_roles(roles: tuple[int, ...], number: int, window: Window | None) -> Window | None:
    if window is None or not roles:
        return window
    rows = np.flatnonzero(window.marks.roles[:, roles].any(axis=1))
    return window.take(rows) if len(rows) else None


def _with_units(number: int, window: Window | None) -> tuple[Window, Vector, Any] | None:
    if window is None:
        return None
    return (window, window.weights * ~window.marks.is_copy, window.marks.units.ravel())


def _totals(measure: Measure, window: Window, fits: Fits) -> Vector:
    return np.array([loss.total * measure(loss, eta, i) for i, (loss, eta) in enumerate(fits)])


def _losses(window: Window, fits: Fits) -> Vector:
    return np.array([loss.total * loss.value(eta) for loss, eta in fits])


def _masses(window: Window, items: list[None]) -> list[Vector]:
    weights, events = window.weights * ~window.marks.is_copy, window.data.y[:, -1]
    return [np.array([weights @ events, weights @ (1 - events)])] * len(items)


def _hazards(window: Window, fits: Fits) -> list[_Hazards]:
    if not window.data.y[:, -1].any():
        return []
    logs = []
    for loss, eta in fits:
        steps = loss.bound.baseline(loss.whole(eta)) or ()
        logs.append(np.concatenate([each.log_cumulative_hazard for each in steps]))
    strata = window.strata()[0].repeat([len(each.times) for each in steps])
    return [_Hazards(strata, np.concatenate([each.times for each in steps]), np.array(logs))]
