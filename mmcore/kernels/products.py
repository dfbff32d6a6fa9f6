"""Products with Z = X[:, columns]·scale − center, for X stored by columns; `A` is its transpose.

Memory is the limit, and four columns at a time keep more of it in flight than BLAS does. With a
few vectors, BLAS would spend most of its time on repacking the matrix.
"""

import numpy as np

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._threads import split

# Rows at a time, so that a few vectors and four columns stay in the cache.
_TILE = 1024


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
    b, n = np.ascontiguousarray(b), A.shape[1]
    work = n * int(np.count_nonzero(b))
    if b.ndim == 1:
        split(_combine, n, work, A, columns, scale, center, b, out := np.empty(n))
        return out
    out = np.empty((len(b) + len(b) % 2, n))  # in pairs
    split(_combine_many, n, work // 2, A, columns, scale, center, b, out)
    return out[: len(b)]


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
def _combine(
    start: int, stop: int, A: Mat, columns: Idx, scale: Vec, center: Vec, b: Vec, out: VecOut
) -> None:
    constant = 0.0
    for place in range(uint64(len(b))):
        constant -= center[place] * b[place]
    for i in range(uint64(start), uint64(stop)):
        out[i] = constant
    j = k = m = n = waiting = 0
    p = q = r = s = 0.0
    for place in range(len(b)):
        factor = b[place] * scale[place]
        if factor != 0:
            j, k, m, n, p, q, r, s = columns[place], j, k, m, factor, p, q, r
            waiting += 1
        if waiting == 4 or (waiting > 0 and place == len(b) - 1):
            k, m, n = k if waiting > 1 else j, m if waiting > 2 else j, n if waiting > 3 else j
            for i in range(uint64(start), uint64(stop)):
                out[i] += p * A[j, i] + q * A[k, i] + r * A[m, i] + s * A[n, i]
            waiting, p, q, r = 0, 0.0, 0.0, 0.0


@kernel
def _dots_many(
    start: int, stop: int, A: Mat, columns: Idx, scale: Vec, center: Vec, R: Mat, out: MatOut
) -> None:
    last = stop - 1
    out[:, start:stop] = 0.0
    for top in range(0, R.shape[1], 2 * _TILE):
        for first in range(start, stop, 4):
            second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
            j, k, m, n = columns[first], columns[second], columns[third], columns[fourth]
            for one in range(0, len(R), 2):
                other = min(one + 1, len(R) - 1)
                a = b = c = d = e = f = g = h = 0.0
                for i in range(uint64(top), uint64(min(top + 2 * _TILE, R.shape[1]))):
                    w, x, y, z, r, s = A[j, i], A[k, i], A[m, i], A[n, i], R[one, i], R[other, i]
                    a, b, c, d = a + w * r, b + x * r, c + y * r, d + z * r
                    e, f, g, h = e + w * s, f + x * s, g + y * s, h + z * s
                for place in range(min(4, stop - first)):
                    out[one, first + place] += (a, b, c, d)[place]
                    if other > one:
                        out[other, first + place] += (e, f, g, h)[place]
    for row in range(len(R)):
        whole = 0.0
        for i in range(uint64(R.shape[1])):
            whole += R[row, i]
        for place in range(uint64(start), uint64(stop)):
            out[row, place] = out[row, place] * scale[place] - center[place] * whole


@subroutine
def _next_used(B: Floats, place: int) -> int:
    """Return the next column of B that is not all 0, or else the number of columns."""
    for later in range(place + 1, B.shape[1]):
        for row in range(len(B)):
            if B[row, later] != 0:
                return later
    return B.shape[1]


@kernel
def _combine_many(
    start: int, stop: int, A: Mat, columns: Idx, scale: Vec, center: Vec, B: Mat, out: MatOut
) -> None:
    size = B.shape[1]
    for row in range(len(out)):
        constant = 0.0
        for place in range(uint64(size if row < len(B) else 0)):
            constant -= center[place] * B[row, place]
        for i in range(uint64(start), uint64(stop)):
            out[row, i] = constant
    for top in range(start, stop, _TILE):
        j = _next_used(B, 0 * size - 1)
        while j < size:
            k = _next_used(B, j)
            m = _next_used(B, k)
            n = _next_used(B, m)
            following = _next_used(B, n)
            # Past the last column, the first stands in with a scale of 0.
            k, q = (k, scale[k]) if k < size else (j, 0.0)
            m, r = (m, scale[m]) if m < size else (j, 0.0)
            n, s = (n, scale[n]) if n < size else (j, 0.0)
            W, X, Y, Z, p = columns[j], columns[k], columns[m], columns[n], scale[j]
            for one in range(0, len(B), 2):
                two = min(one + 1, len(B) - 1)
                a, b, c, d = B[one, j] * p, B[one, k] * q, B[one, m] * r, B[one, n] * s
                e, f, g, h = B[two, j] * p, B[two, k] * q, B[two, m] * r, B[two, n] * s
                for i in range(uint64(top), uint64(min(top + _TILE, stop))):
                    w, x, y, z = A[W, i], A[X, i], A[Y, i], A[Z, i]
                    out[one, i] += a * w + b * x + c * y + d * z
                    out[one + 1, i] += e * w + f * x + g * y + h * z
            j = following
