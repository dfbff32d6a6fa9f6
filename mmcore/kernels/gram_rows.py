"""New rows of a Gram matrix in single precision, straight from a matrix that is stored by columns.

BLAS would first need every column converted, and would then repack them all, for the sake of a few
new ones. Here six at a time are converted into the first cache, while the next six are fetched.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    SingleVec,
    Vec,
    aligned,
    kernel,
    prefetch,
    uint64,
)
from mmcore.kernels._lanes import BYTES, loader, plus, store, zeros
from mmcore.kernels._threads import add_up

# Six sums of two registers each keep the multipliers busy. The new columns' part of so many rows
# fits in the second cache.
_OLD, _LANES, _ROWS, _MOST_NEW = 6, BYTES // 2, 256, 192
_load = loader(_LANES)


def rough_gram(
    A: Floats, columns: Ints, scale: Floats, center: Floats, roots: Floats, first: int
) -> NDArray[np.float32]:
    """Return the rows of ZᵀZ from `first` on, for Z = (X[:, columns]·scale − center)·roots."""
    size = len(columns)
    out = np.empty((size - first, size), np.float32)
    for begin in range(first, size, _MOST_NEW):
        end = min(begin + _MOST_NEW, size)
        own = slice(begin - first, end - first)
        out[own, :end] = _block(A, columns[:end], scale, center, roots, begin).T
        out[: own.start, begin:end] = out[own, first:begin].T
    return out


def _block(
    A: Floats, columns: Ints, scale: Floats, center: Floats, roots: Floats, first: int
) -> Any:
    count, groups = len(columns) - first, -(-len(columns) // _OLD)
    width = -(-count // _LANES) * _LANES

    def on_rows(start: int, stop: int) -> Any:
        out = np.zeros(groups * _OLD * width, np.float32)
        old, new = aligned(_OLD * _ROWS, np.float32), aligned(width * _ROWS, np.float32)
        _multiply(start, stop, A, columns, scale, center, roots, first, old, new, out)
        return out

    out = add_up(on_rows, len(roots), groups * _OLD * width * len(roots) // 8)
    return out.reshape(-1, width)[: len(columns), :count]


@kernel
def _multiply(
    start: int, stop: int, A: Mat, columns: Idx, scale: Vec, center: Vec, roots: Vec, first: int,
    old: SingleVec, new: SingleVec, out: SingleVec,
) -> None:  # fmt: skip
    n, last, width = len(roots), len(columns) - 1, len(new) // _ROWS
    for top in range(start, stop, _ROWS):
        height = min(_ROWS, stop - top)
        for c in range(width):
            j, place = min(first + c, last), (c - c % _LANES) * _ROWS + c % _LANES
            column, factor, shift = uint64(columns[j]), scale[j], center[j]
            for i in range(height):
                row = uint64(top + i)
                new[uint64(place + i * _LANES)] = (A[column, row] * factor - shift) * roots[row]
        for group in range(0, len(columns), _OLD):
            for c in range(_OLD):
                j = min(group + c, last)
                column, factor, shift = uint64(columns[j]), scale[j], center[j]
                for i in range(uint64(height)):
                    row = uint64(top) + i
                    old[uint64(c * _ROWS) + i] = (A[column, row] * factor - shift) * roots[row]
            later, onward = (group + _OLD, top) if group + _OLD <= last else (first, top + _ROWS)
            for left in range(0, width, _LANES):
                # Each part is summed from 0. Where entries take few values, their roundings in one
                # long sum would all lean the same way.
                a = b = c_ = d = e = f = zeros(_load(out, 0))
                for i in range(height):
                    # A cache line has eight rows, so eight of the next columns take turns.
                    prefetch(A, columns[uint64(min(later + (i & 7), last))] * n + onward + i)
                    v = _load(new, left * _ROWS + i * _LANES)
                    a, b = plus(a, old[i], v), plus(b, old[i + _ROWS], v)
                    c_, d = plus(c_, old[i + 2 * _ROWS], v), plus(d, old[i + 3 * _ROWS], v)
                    e, f = plus(e, old[i + 4 * _ROWS], v), plus(f, old[i + 5 * _ROWS], v)
                for place, lanes in enumerate((a, b, c_, d, e, f)):
                    at = (group + place) * width + left
                    store(out, at, plus(_load(out, at), 1, lanes))
