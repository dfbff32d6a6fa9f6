"""The one strong factor that sparse columns often share.

Where some rows are much fuller than others, as long texts are, all columns rise together. Sweeps
are then slow, unless that factor acts with a lag.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Idx, SingleVec, VecOut, kernel, uint64
from mmcore.kernels.rough_entries import Places

STRONG = 2.5
"""A factor acts with a lag as far as its curvature is over so many times a column's own."""


class RowSums:
    """A step of the power method from a column of ones, for columns that only grow."""

    def __init__(self, n: int, *, is_centred: bool) -> None:
        self._sums, self._is_centred = np.zeros(n), is_centred
        self._alone = 1e-300  # their square, were the columns orthogonal

    def add(self, columns: Any, first: int) -> None:
        """Take in those from `first` on, given the entries, places and spans of them all."""
        entries, places, spans = columns
        self._alone += _add_fits(entries, places, spans[first:], self._sums)

    def factor(self) -> tuple[Any, float]:
        """Return its value on each row, or none unless it is `STRONG`; and about how strong."""
        sums = self._sums - self._is_centred * self._sums.mean()
        strength = sums.dot(sums) / self._alone
        return sums[: len(sums) if strength > STRONG else 0].astype(np.float32), strength


@kernel
def _add_fits(entries: SingleVec, places: Places, spans: Idx, sums: VecOut) -> float:
    """Add each column's best fit to a column of ones, and return the squares of those fits."""
    squares = 0.0
    for j in range(len(spans) - 1):
        own, total, square = range(uint64(spans[j]), uint64(spans[j + 1])), 0.0, 1e-300
        for e in own:
            total, square = total + entries[e], square + np.float64(entries[e]) ** 2
        for e in own:
            sums[places[e]] += total / square * entries[e]
        squares += total**2 / square
    return squares
