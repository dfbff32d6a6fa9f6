"""Products with Z = X[:, columns]·scale − center, for X stored by columns; `A` is its transpose.

Memory is the limit, and several columns at a time keep more of it in flight than BLAS does. With a
few vectors, BLAS would spend most of its time on repacking the matrix.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import (
    Floats,
    Idx,
    IdxOut,
    Ints,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    prefetch,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import BYTES, loader, part_loader, plus, store, store_part
from mmcore.kernels._threads import split
from mmcore.kernels.fours import VECTORS, dotter, picked, starts_of

# So many entries of the vectors, and of eight columns, stay in the first cache.
_CACHE = 5000
# A combination takes so many columns and rows at a time, while it fetches the next such block.
_GROUP, _STRIP, _LANES = 8, 256, 8
_load, _part, _four_dots = loader(_LANES), part_loader(4), dotter(BYTES // 8)


def dots(A: Floats, columns: Ints, scale: Floats, center: Floats, r: Floats) -> Floats:
    """Return r·Z, for a vector or rows of them."""
    r, count = np.ascontiguousarray(r), len(columns)
    if r.ndim == 1:
        split(_dots, count, count * r.size, A, columns, scale, center, r, out := np.empty(count))
        return out
    out = np.empty((len(r), count))
    split(_dots_many, count, count * r.size // 2, A, columns, scale, center, r, out)
    return out


def combine(A: Floats, columns: Ints, scale: Floats, center: Floats, b: Floats) -> Floats:
    """Return Z·b, for a vector or rows of them. Columns whose coefficients are 0 are not read."""
    B, n, room = np.ascontiguousarray(b if b.ndim == 2 else b[None]), A.shape[1], len(columns)
    used, factors = np.empty(room + _GROUP, np.int64), np.zeros((len(B), room + _GROUP))
    count, out = _choose(columns, scale, center, B, used, factors), np.empty((len(B), n))
    split(_combine, -(-n // _LANES), n * count * (1 + len(B)) // 2, A, used[:count], factors, out)
    return out if b.ndim == 2 else out[0]


@kernel
def _dots(
    start: int, stop: int, A: Mat, columns: Idx, scale: Vec, center: Vec, r: Vec, out: VecOut
) -> None:
    last, whole = stop - 1, 0.0
    for i in range(uint64(len(r))):
        whole += r[i]
    for first in range(start, stop, 4):
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        j, k, m, n = columns[first], columns[second], columns[third], columns[fourth]
        a = b = c = d = 0.0
        for i in range(uint64(len(r))):
            a, b, c, d = (
                a + A[j, i] * r[i],
                b + A[k, i] * r[i],
                c + A[m, i] * r[i],
                d + A[n, i] * r[i],
            )
        out[first], out[second], out[third], out[fourth] = a, b, c, d
    for place in range(uint64(start), uint64(stop)):
        out[place] = out[place] * scale[place] - center[place] * whole


@kernel
def _dots_many(
    start: int, stop: int, A: Mat, columns: Idx, scale: Vec, center: Vec, R: Mat, out: MatOut
) -> None:
    last, n = stop - 1, R.shape[1]
    tiles = 1 + n // max(_CACHE // (len(R) + 8), _STRIP)
    height = (1 + n // (tiles * _LANES)) * _LANES
    out[:, start:stop] = 0.0
    for top in range(0, n, height):
        length = min(height, n - top)
        for first in range(start, stop, 4):
            onward, ahead = (first + 4, 0) if first + 4 < stop else (start, height)
            starts = starts_of(picked(columns, first, last), n, top)
            later = starts_of(picked(columns, onward, last), n, top + ahead)
            for row in range(0, len(R), VECTORS):
                count = min(len(R) - row, VECTORS)
                sums = _four_dots(A, starts, later, R, row * n + top, count, length)
                for k in range(count):
                    place, left = (row + k) * out.shape[1] + first, stop - first
                    store_part(out, place, left, plus(_part(out, place, left), 1.0, sums[k]))
    for row in range(len(R)):
        whole = 0.0
        for i in range(uint64(R.shape[1])):
            whole += R[row, i]
        for place in range(uint64(start), uint64(stop)):
            out[row, place] = out[row, place] * scale[place] - center[place] * whole


@kernel
def _choose(columns: Idx, scale: Vec, center: Vec, B: Mat, used: IdxOut, factors: MatOut) -> int:
    """List the columns to read, in whole groups, and return their number.

    Each row of `factors`, which is all 0, gets their coefficients, and ends with the constant term.
    """
    count = 0
    for place in range(len(columns)):
        used[count], is_used = columns[place], False
        for row in range(len(B)):
            factors[row, count] = B[row, place] * scale[place]
            factors[row, -1] -= B[row, place] * center[place]
            is_used |= factors[row, count] != 0
        count += is_used
    while count % _GROUP:
        used[count], count = used[count - 1], count + 1
    return count


@subroutine
def _four(columns: Ints, first: int, n: int) -> Any:
    """Return where four columns begin in A."""
    return starts_of(picked(columns, first, first + 3), n, 0 * n)


@subroutine
def _read(A: Floats, starts: Any, i: int, later: Any, ahead: int) -> Any:
    """Return lanes of four columns, and ask for those of four `later` ones."""
    for start in later:
        prefetch(A, start + i + ahead)
    j, k, m, n = starts
    return _load(A, j + i), _load(A, k + i), _load(A, m + i), _load(A, n + i)


@subroutine
def _add(total: Any, factors: Floats, first: int, four: Any) -> Any:
    for k in range(4):
        total = plus(total, factors[uint64(first + k)], four[k])
    return total


@kernel
def _combine(start: int, stop: int, A: Mat, columns: Idx, factors: Mat, out: MatOut) -> None:
    """The range counts whole lanes, so that no row is rounded differently on more threads."""
    n, count = A.shape[1], len(columns)
    even = min(stop, n // _LANES) * _LANES
    for row in range(len(out)):
        for i in range(uint64(start * _LANES), uint64(min(stop * _LANES, n))):
            out[row, i] = factors[row, -1]
    for top in range(start * _LANES, even, _STRIP):
        for first in range(0, count, _GROUP):
            later, ahead = (first + _GROUP, 0) if first + _GROUP < count else (0, _STRIP)
            left, right = _four(columns, first, n), _four(columns, first + 4, n)
            next_left, next_right = _four(columns, later, n), _four(columns, later + 4, n)
            for i in range(top, min(top + _STRIP, even), _LANES):
                x, y = _read(A, left, i, next_left, ahead), _read(A, right, i, next_right, ahead)
                for row in range(len(out)):
                    total = _add(_load(out, row * n + i), factors[row], first, x)
                    store(out, row * n + i, _add(total, factors[row], first + 4, y))
    for i in range(even, min(stop * _LANES, n)):
        for row in range(len(out)):
            for place in range(count):
                out[row, i] += factors[row, place] * A[columns[place], i]
