"""Centres each column of a dense matrix, and rounds it to 255 levels: z = s·q + e.

A column's row of `sizes` is s, ‖e‖, ‖z‖ and its mean. The mean is measured from the first entry, so
that a large one cancels before it can swamp the spread, and z is 0 exactly if nothing varies.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mmcore.kernels._jit import (
    Floats,
    Mat,
    MatOut,
    empty,
    gap,
    kernel,
    reciprocal,
    subroutine,
    uint64,
)
from mmcore.kernels._threads import split

Bytes = Annotated[NDArray[np.int8], types.int8[:, ::1]]
Words = Annotated[NDArray[np.int64], types.int64[:, ::1]]

# If X is stored by rows, so many columns are read once from memory, and then from the cache.
_PANEL = 512
# Adding this to a small whole number leaves it in the lowest bits.
_TO_BITS = 1.5 * 2.0**52


def rounded(X: Floats) -> tuple[NDArray[np.int8], Floats]:
    """Return a row of levels for each column, padded with 0 to whole cache lines, and `sizes`."""
    n, p = X.shape
    width = -(-n // 64) * 64
    levels, sizes = empty(p, width, kind=np.int8), np.empty((p, 4))

    def by_rows(start: int, stop: int) -> None:
        sums, words = np.empty((5, _PANEL)), np.empty((8, _PANEL), np.int64)
        _round_by_rows(start, stop, X, sums, words, levels.view(np.int64), sizes)

    if X.flags.c_contiguous:
        split(by_rows, p, X.size)
    else:
        split(_round_by_columns, p, X.size, X.T, levels, sizes)
    return levels, sizes


@subroutine
def _record(sizes: Floats, j: int, s: float, error: float, norm: float, mean: float) -> None:
    """Take the sums of squares of e and z, in units of s."""
    sizes[j, 0], sizes[j, 2], sizes[j, 3] = s, s * np.sqrt(norm), mean
    # The margin covers the rounding of these sums, and of the exact product that is bounded.
    sizes[j, 1] = s * np.sqrt(error) + 1e-9 * sizes[j, 2]


@kernel
def _round_by_columns(start: int, stop: int, A: Mat, levels: Bytes, sizes: MatOut) -> None:
    n, mean = A.shape[1], 0.0
    # Each column is summed while the one before is rounded. So the first goes round twice.
    for turn in range(start - 1, stop):
        j, following = uint64(max(turn, start)), uint64(min(turn + 1, stop - 1))
        # The bits of non-negative floats order as integers do, and an integer maximum vectorises.
        top: Any = 0
        for i in range(uint64(n)):
            top = max(top, np.float64(abs(A[j, i] - mean)).view(np.int64))
        s = max(np.int64(top).view(np.float64) / 127, 1e-300)
        inverse, origin = reciprocal(s), A[following, 0]
        error = norm = total = 0.0
        for i in range(uint64(n)):
            z = gap(A[j, i], mean) * inverse
            level = np.rint(z)
            levels[j, i] = np.int8(np.int32(level))
            error += (z - level) ** 2
            norm += z**2
            total += gap(A[following, i], origin)
        for i in range(n, levels.shape[1]):
            levels[j, i] = 0
        _record(sizes, j, s, error, norm, mean)
        mean = origin + total / n


@kernel
def _round_by_rows(
    start: int, stop: int, X: Mat, sums: MatOut, words: Words, levels: Words, sizes: MatOut
) -> None:
    """Work along the rows. Eight levels of a column fill a word, and only words are transposed."""
    n = len(X)
    for left in range(start, stop, _PANEL):
        first, width = uint64(left), uint64(min(_PANEL, stop - left))
        total, low, high = sums[0], sums[1], sums[2]
        for c in range(width):
            total[c], low[c], high[c] = 0.0, X[0, first + c], X[0, first + c]
        for top in range(0, n, 8):
            for c in range(width):
                origin, gaps, least, most = X[0, first + c], 0.0, low[c], high[c]
                for k in range(8):
                    x = X[uint64(top + k if top + k < n else 0), first + c]
                    gaps += gap(x, origin)
                    least, most = x if x < least else least, x if x > most else most
                total[c], low[c], high[c] = total[c] + gaps, least, most
        mean, inverse, error, norm = sums[0], sums[1], sums[3], sums[4]
        for c in range(width):
            mean[c] = X[0, first + c] + total[c] / n
            high[c] = max(max(high[c] - mean[c], mean[c] - low[c]) / 127, 1e-300)
            inverse[c], error[c], norm[c] = 1 / high[c], 0.0, 0.0
        for top in range(0, n, 64):
            for word in range(8):
                row = top + 8 * word
                for c in range(width):
                    bits, lost, size = np.int64(0), 0.0, 0.0
                    for k in range(8):
                        z = gap(X[uint64(min(row + k, n - 1)), first + c], mean[c]) * inverse[c]
                        z = z if row + k < n else 0.0
                        level = np.rint(z)
                        lost, size = lost + (z - level) ** 2, size + z**2
                        bits |= (np.float64(level + _TO_BITS).view(np.int64) & 255) << 8 * k
                    words[word, c], error[c], norm[c] = bits, error[c] + lost, norm[c] + size
            for c in range(width):
                for word in range(8):
                    levels[first + c, top // 8 + word] = words[word, c]
        for c in range(width):
            _record(sizes, first + c, high[c], error[c], norm[c], mean[c])
