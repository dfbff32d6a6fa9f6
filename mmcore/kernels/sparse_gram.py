"""Products of the columns of a canonical CSC matrix with each other.

The left columns' entries are laid in a run for each row, so that only matches are visited. That is
done for a strip of rows at a time, whose runs stay in the cache.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    MatOut,
    Vec,
    VecOut,
    kernel,
    prefetch,
    subroutine,
    uint64,
)
from mmcore.kernels._threads import add_up

Rows = Annotated[NDArray[np.uint32], types.Array(types.uint32, 1, "C", readonly=True)]
_Owners = Annotated[NDArray[np.uint32], types.uint32[::1]]
_Spans = Annotated[Ints, types.int64[:, ::1]]

_AHEAD = 6  # entries
# A strip lays about so many entries, and finding it in a column is like laying so many.
_STRIP, _SEARCH = 2**15, 64


def sparse_gram(x: Floats, rows: Any, starts: Ints, w: Floats, left: Ints, right: Ints) -> Floats:
    """Return X[:, left]ᵀ·diag(w)·X[:, right]."""
    n, is_square = len(w), np.array_equal(left, right)
    laid, met = (int((starts[each + 1] - starts[each]).sum()) for each in (left, right))
    # Each strip also costs a search of every column, and a pass over the answer.
    overhead = len(right) * max(_SEARCH, len(left) // 4) + 1
    count = max(min(laid // _STRIP, laid // overhead), 1)

    def on_strips(first: int, end: int) -> Floats:
        out, spans = np.zeros((len(right), len(left))), np.empty((len(left), 2), np.int64)
        runs = np.empty((n // count + 1, 2), np.int64)
        scratch: Any = spans, runs, np.empty(laid, np.uint32), np.empty(laid), out
        for k in range(first, end):
            strip, flags = (n * k // count, n * (k + 1) // count), (is_square, k == end - 1)
            _add_strip(*strip, x, rows, starts, w, left, right, *flags, *scratch)
        return out

    return add_up(on_strips, count, 4 * (laid + met)).T


@subroutine
def first_from(rows: Any, low: int, high: int, row: int) -> int:
    """Return the first of some entries of a column that is in a row or after it."""
    if low == high or rows[low] >= row:
        return low
    if rows[high - 1] < row:
        return high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    return low


@kernel
def _add_strip(
    top: int, bottom: int, x: Vec, rows: Rows, starts: Idx, w: Vec, left: Idx, right: Idx,
    is_square: bool, is_last: bool, spans: _Spans, runs: _Spans, owners: _Owners, entries: VecOut,
    out: MatOut,
) -> None:  # fmt: skip
    """If the columns are the same, each meets only those laid so far. The last strip mirrors."""
    base = uint64(top)
    for i in range(uint64(len(runs))):
        runs[i, 1] = 0
    for a in range(len(left)):
        spans[a, 0] = first_from(rows, starts[left[a]], starts[left[a] + 1], top)
        spans[a, 1] = first_from(rows, spans[a, 0], starts[left[a] + 1], bottom)
        for e in range(uint64(spans[a, 0]), uint64(spans[a, 1])):
            runs[rows[e] - base, 1] += 1
    count = 0
    for i in range(uint64(len(runs))):
        runs[i, 0], runs[i, 1], count = count, count, count + runs[i, 1]
    a = 0
    for c in range(len(right)):
        while a < (c + 1 if is_square else len(left)):
            for e in range(uint64(spans[a, 0]), uint64(spans[a, 1])):
                i = rows[e] - base
                at = uint64(runs[i, 1])
                owners[at], entries[at], runs[i, 1] = a, w[rows[e]] * x[e], runs[i, 1] + 1
            a += 1
        first = first_from(rows, starts[right[c]], starts[right[c] + 1], top)
        sums, last = out[c], uint64(first_from(rows, first, starts[right[c] + 1], bottom))
        for e in range(uint64(first), last):
            ahead = runs[rows[min(e + uint64(_AHEAD), last - uint64(1))] - base, 0]
            prefetch(entries, ahead)
            prefetch(owners, ahead)
            i, z = rows[e] - base, x[e]
            for at in range(uint64(runs[i, 0]), uint64(runs[i, 1])):
                sums[owners[at]] += entries[at] * z
    for c in range(len(right) if is_square and is_last else 0):
        for a in range(c):
            out[a, c] = out[c, a]
