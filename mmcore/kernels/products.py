"""Products with a matrix that is stored by columns; `A` is its transpose.

Memory is the limit, and four columns at a time keep more of it in flight than BLAS does. With a
few vectors, BLAS would spend most of its time on repacking the matrix.
"""

import numpy as np

from mmcore.kernels._jit import Floats, Idx, Ints, Mat, MatOut, Vec, VecOut, kernel, uint64
from mmcore.kernels._threads import split

# Rows at a time, so that a few vectors and four columns stay in the cache.
_TILE = 1024


def dots(A: Floats, columns: Ints, r: Floats) -> Floats:
    """Return X[:, columns]ᵀ·r."""
    out = np.empty(len(columns))
    split(_dots, len(out), len(out) * len(r), A, columns, np.ascontiguousarray(r), out)
    return out


def combine(A: Floats, columns: Ints, b: Floats, constant: float) -> Floats:
    """Return X[:, columns]·b + constant, reading only the columns whose coefficient is not 0."""
    out, b = np.empty(A.shape[1]), np.ascontiguousarray(b)
    used = b.nonzero()[0]
    split(_combine, len(out), len(out) * len(used), A, columns, used, b, constant, out)
    return out


def dots_many(A: Floats, columns: Ints, R: Floats) -> Floats:
    """Return R·X[:, columns]."""
    out = np.zeros((len(R), len(columns)))
    work = R.size * len(columns) // 2
    split(_dots_many, len(columns), work, A, columns, np.ascontiguousarray(R), out)
    return out


def combine_many(A: Floats, columns: Ints, B: Floats, constants: Floats) -> Floats:
    """Return the result of `combine` for each row of B, as rows."""
    used, count = np.flatnonzero(B.any(axis=0)), len(B)
    # Zeros fill up the last pair of vectors, and the last four columns.
    padded = np.zeros((count + count % 2, -(-len(used) // 4) * 4))
    padded[:count, : len(used)], out = B[:, used], np.zeros((len(padded), A.shape[1]))
    out[:count] = constants[:, None]
    arguments = A, np.resize(columns[used], padded.shape[1]), padded, out
    split(_combine_many, A.shape[1], out.size * len(used) // 2, *arguments)
    return out[:count]


@kernel
def _dots(start: int, stop: int, A: Mat, columns: Idx, r: Vec, out: VecOut) -> None:
    last = stop - 1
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


@kernel
def _combine(
    start: int, stop: int, A: Mat, columns: Idx, used: Idx, b: Vec, constant: float, out: VecOut
) -> None:
    for i in range(uint64(start), uint64(stop)):
        out[i] = constant
    whole = len(used) // 4 * 4
    for place in range(0, whole, 4):
        j, k, m, n = used[place], used[place + 1], used[place + 2], used[place + 3]
        p, q, r, s = b[j], b[k], b[m], b[n]
        j, k, m, n = columns[j], columns[k], columns[m], columns[n]
        for i in range(uint64(start), uint64(stop)):
            out[i] += p * A[j, i] + q * A[k, i] + r * A[m, i] + s * A[n, i]
    for place in range(whole, len(used)):
        j, p = columns[used[place]], b[used[place]]
        for i in range(uint64(start), uint64(stop)):
            out[i] += p * A[j, i]


@kernel
def _dots_many(start: int, stop: int, A: Mat, columns: Idx, R: Mat, out: MatOut) -> None:
    last = stop - 1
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


@kernel
def _combine_many(start: int, stop: int, A: Mat, columns: Idx, B: Mat, out: MatOut) -> None:
    for top in range(start, stop, _TILE):
        for at in range(0, len(columns), 4):
            j, k, m, n = columns[at], columns[at + 1], columns[at + 2], columns[at + 3]
            for one in range(0, len(B), 2):
                other = one + 1
                a, b, c, d = B[one, at], B[one, at + 1], B[one, at + 2], B[one, at + 3]
                e, f, g, h = B[other, at], B[other, at + 1], B[other, at + 2], B[other, at + 3]
                for i in range(uint64(top), uint64(min(top + _TILE, stop))):
                    w, x, y, z = A[j, i], A[k, i], A[m, i], A[n, i]
                    out[one, i] += a * w + b * x + c * y + d * z
                    out[other, i] += e * w + f * x + g * y + h * z
