"""Products with a matrix that is stored by columns; `A` is its transpose.

Memory is the limit, and four columns at a time keep more of it in flight than BLAS does.
"""

import numpy as np

from mmcore.kernels._jit import Floats, Idx, Ints, Mat, Vec, VecOut, kernel, uint64
from mmcore.kernels._threads import split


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
