"""Products with a matrix that is stored by columns; `A` is its transpose.

Memory is the limit, and four columns at a time keep more of it in flight than BLAS does.
"""

import numpy as np

from mmcore.kernels._jit import Floats, Idx, Mat, Vec, VecOut, kernel, uint64
from mmcore.kernels._threads import split


def dots(A: Floats, r: Floats) -> Floats:
    """Return Xᵀr."""
    out = np.empty(len(A))
    split(_dots, len(A), A.size, A, r, out)
    return out


def combine(A: Floats, b: Floats) -> Floats:
    """Return X·b, reading only the columns whose coefficient is not 0."""
    out, used = np.zeros(A.shape[1]), b.nonzero()[0]
    split(_combine, len(out), len(out) * len(used), A, used, b, out)
    return out


@kernel
def _dots(start: int, stop: int, A: Mat, r: Vec, out: VecOut) -> None:
    last = stop - 1
    for j in range(start, stop, 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a = b = c = d = 0.0
        for i in range(uint64(len(r))):
            a, b, c, d = (
                a + A[j, i] * r[i],
                b + A[k, i] * r[i],
                c + A[m, i] * r[i],
                d + A[n, i] * r[i],
            )
        out[j], out[k], out[m], out[n] = a, b, c, d


@kernel
def _combine(start: int, stop: int, A: Mat, used: Idx, b: Vec, out: VecOut) -> None:
    whole = len(used) // 4 * 4
    for place in range(0, whole, 4):
        j, k, m, n = used[place], used[place + 1], used[place + 2], used[place + 3]
        p, q, r, s = b[j], b[k], b[m], b[n]
        for i in range(uint64(start), uint64(stop)):
            out[i] += p * A[j, i] + q * A[k, i] + r * A[m, i] + s * A[n, i]
    for place in range(whole, len(used)):
        j = used[place]
        p = b[j]
        for i in range(uint64(start), uint64(stop)):
            out[i] += p * A[j, i]
