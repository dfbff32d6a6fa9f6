"""Survival data in windows of time, and the way there from blocks in any order.

Rows are ordered by stratum and then by time, and that order is cut into windows. A row lives in the
window where it stops. If it starts partway through an earlier one, a censored copy goes there. In
each window between it is at risk throughout, and is one of a pool, whose sums are all that travel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import BoundLoss, Indices, Loss, Matrix, Resolution, Vector
from mmcore.data.blocks import Block, Reader
from mmcore.data.rows import Data
from mmcore.data.source import Selector
from mmcore.data.strewn import by_place
from mmcore.data.summary import stacked
from mmcore.design import Columns
from mmcore.fidelity import NoEvents, RowFidelity

Keys = NDArray[np.complex128]
"""A stratum and a time as the two parts of a number, since NumPy orders those in just that way."""


class Marks(NamedTuple):
    """What goes with each row of a window."""

    first: Indices
    """The first window in whose pool the row is; or its own, if it is in none."""

    is_copy: NDArray[np.bool_]

    roles: NDArray[np.bool_]
    """Whether each of some selectors picks the row."""

    units: NDArray[Any]
    """The row's label, or else a number that only its copy shares."""

    def take(self, rows: Indices) -> "Marks":
        return Marks(self.first[rows], self.is_copy[rows], self.roles[rows], self.units[rows])


@dataclass(frozen=True, eq=False)
class Window:
    number: int
    loss: Loss
    data: Data
    marks: Marks

    last_stratum: int
    """That of the pool, since no other goes on past the window."""

    def __sizeof__(self) -> int:
        return self.data.__sizeof__() + sum(each.nbytes for each in self.marks)

    @property
    def weights(self) -> Vector:
        return self.data.weights

    @property
    def first(self) -> Indices:
        return self.marks.first

    def take(self, rows: Indices) -> Self:
        """Return some rows, which are given in rising order."""
        if len(rows) == len(self.weights):
            return self
        return replace(self, data=self.data.take(rows), marks=self.marks.take(rows))

    def on(self, columns: Columns) -> RowFidelity:
        data = self.data
        return RowFidelity(data.X.design(columns), NoEvents(len(data.y)), data.offset)

    def strata(self) -> tuple[Indices, Indices]:
        """Return the strata that are present, and the place among them of each row and the pool."""
        return np.unique(np.append(_strata(self.data), self.last_stratum), return_inverse=True)

    def bind(self) -> tuple[BoundLoss, float]:
        y, weights = self.data.y, np.append(self.weights, 1.0)
        if not y[:, -1].any():
            return NoEvents(len(weights)), self.data.total
        pool = np.array([0.0, y[:, -2].max(), 0.0])[-y.shape[1] :]
        strata = None if self.data.strata is None else self.strata()[1]
        return self.loss.bind(np.vstack([y, pool]), weights, strata), float(weights.sum())


@dataclass(frozen=True, eq=False)
class Timetable:
    """Window j holds the keys above cut j − 1, up to cut j and all that are tied with that."""

    cuts: Keys
    resolution: Resolution

    @classmethod
    def of(cls, sample: Data, counts: Vector, n_blocks: int) -> Self:
        """Cut windows about as full as the blocks, given how many rows each sampled one is for.

        A time at which many rows start becomes a cut, and those rows then need no copy.
        """
        resolution = Resolution.of(sample.y)
        keys = _strata(sample)[:, None] + 1j * resolution.merged(sample.y)[:, :-1]
        order, count = np.argsort(keys, axis=None), n_blocks * keys.shape[1]
        passed = counts.repeat(keys.shape[1])[order].cumsum()
        chosen = order[np.searchsorted(passed, passed[-1] * np.arange(1, count) / count)]
        return cls(np.unique(keys.ravel()[chosen]), resolution)

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def deal(
        self, read: Reader, selectors: Sequence[Selector], number: int, block: Block
    ) -> Iterator[tuple[int, tuple[Data, Marks]]]:
        """Yield a block's rows and their copies, for each window that has any."""
        if (found := read.whole(number, block)) is None:
            return
        data, labels = found
        n, roles = len(data.y), np.zeros((len(data.y), len(selectors)), bool)
        for k, select in enumerate(selectors):
            roles[read.picked(select, number, data, labels), k] = True
        units = (number << 32) + np.arange(n) if labels is None or selectors else labels
        home, first, entry = self._places(data.y, _strata(data))
        kept = np.flatnonzero(data.weights)
        copied = kept[entry[kept] < first[kept]]
        rows, places = np.append(kept, copied), np.append(home[kept], entry[copied])
        is_copy = np.arange(len(rows)) >= len(kept)
        marks = Marks(np.minimum(first[rows], places), is_copy, roles[rows], units[rows])
        for place, some in by_place(places):
            yield place, (data.take(rows[some]), marks.take(some))

    def gather(self, loss: Loss, number: int, pieces: list[tuple[Data, Marks]]) -> Window:
        """Return a window, with its rows in order."""
        parts, own = zip(*pieces, strict=True)
        data, marks = stacked(parts), Marks(*map(np.concatenate, zip(*own, strict=True)))
        y = self.resolution.merged(data.y).copy()
        y[marks.is_copy, -1] = 0.0
        order, strata = np.lexsort((y[:, -2], _strata(data))), _strata(data)
        last = self.cuts[number].real if number < len(self.cuts) else strata.max()
        return Window(number, loss, replace(data, y=y).take(order), marks.take(order), int(last))

    def _places(self, y: Matrix, strata: Indices) -> tuple[Indices, Indices, Indices]:
        """Return where each row stops, the first pool that it is in, and where it starts."""

        def cuts_below(times: Vector, slack: float) -> Indices:
            keys = strata + 1j * (times + slack * self.resolution.reach(times))
            return np.searchsorted(self.cuts, keys, "right" if slack > 0 else "left")

        home = cuts_below(y[:, -2], -1.0)
        if y.shape[1] == 2:
            entry = np.searchsorted(self.cuts, strata - 1j)
            return home, entry, entry
        entry = cuts_below(y[:, 0], 1.0)
        is_on_cut = cuts_below(y[:, 0], -1.0) < entry
        return home, np.minimum(entry + ~is_on_cut, home), entry


def _strata(data: Data) -> Indices:
    return np.zeros(len(data.y), np.int64) if data.strata is None else data.strata
