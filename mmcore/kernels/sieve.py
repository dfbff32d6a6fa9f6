"""Clears columns without reading them, from bounds on their pulls at the two ends of a stretch.

Along a path, a gradient r in η is nearly a blend α·left + β·right of those at the ends. With α and
β not negative, no pull at r is above that blend of the bounds, plus what Hölder's inequality allows
for the rest of r.
"""

import math
from typing import NamedTuple

import numpy as np

from mmcore.kernels._jit import (
    Floats,
    Idx,
    IdxOut,
    Ints,
    Mat,
    MatOut,
    Vec,
    kernel,
    subroutine,
    uint64,
)

# It covers the rounding of all the sums here.
_MARGIN = 1 + 1e-9


class End(NamedTuple):
    """A gradient in η at a lam, and bounds, which are not negative, on its pulls over that lam."""

    lam: float
    r: Floats
    bounds: Floats


def uncleared(
    which: Ints, R: Floats, lams: Floats, left: End, right: End, lengths: Floats, limits: Floats,
    *, outputs: int, is_euclidean: bool,
) -> Ints:  # fmt: skip
    """Return those of `which` whose pull might pass lam·limit at some row of R, or be NaN.

    No pull is above its length times the 2-norm, over the outputs, of a size of each one's r. That
    is its own 2-norm if it `is_euclidean`, and else max |r| + |Σ r|.
    """
    terms, out = np.empty((3, len(R))), np.empty(len(which), np.int64)
    _blend(R, lams, left.lam, left.r, right.lam, right.r, outputs, is_euclidean, terms)
    return out[: _sift(which, terms, left.bounds, right.bounds, lengths, limits, out)]


@subroutine
def _square_size(
    r: Floats, alpha: float, left: Floats, beta: float, right: Floats, first: int, step: int
) -> float:
    """Return (max |e| + |Σ e|)², for e every so many entries of r − α·left − β·right."""
    top, total = np.int64(0), 0.0
    for k in range(uint64(len(r) // step)):
        i = uint64(first) + k * uint64(step)
        e = r[i] - alpha * left[i] - beta * right[i]
        # The bits of non-negative floats order as integers do, and an integer maximum vectorises.
        top, total = max(top, np.float64(abs(e)).view(np.int64)), total + e
    return (np.int64(top).view(np.float64) + abs(total)) ** 2


@kernel
def _blend(
    R: Mat, lams: Vec, left_lam: float, left: Vec, right_lam: float, right: Vec, outputs: int,
    is_euclidean: bool, terms: MatOut,
) -> None:  # fmt: skip
    """Fill a column of `terms` for each row: the factors of the two bounds, and of the length."""
    n, a, b, c = uint64(len(left)), 0.0, 0.0, 0.0
    for i in range(n):
        a, b, c = a + left[i] * left[i], b + left[i] * right[i], c + right[i] * right[i]
    a, c = a * (1 + 1e-12) + 1e-150, c * (1 + 1e-12) + 1e-150
    for row in range(len(R)):
        r, u, v, square = R[row], 0.0, 0.0, 0.0
        for i in range(n):
            u, v = u + r[i] * left[i], v + r[i] * right[i]
        alpha, beta = (c * u - b * v) / (a * c - b * b), (a * v - b * u) / (a * c - b * b)
        if not (alpha >= 0 and beta >= 0):  # Then the best is a multiple of one end.
            is_left = u * abs(u) * c > v * abs(v) * a
            alpha, beta = (max(u / a, 0.0), 0.0) if is_left else (0.0, max(v / c, 0.0))
        if is_euclidean:
            for i in range(n):
                square += (r[i] - alpha * left[i] - beta * right[i]) ** 2
        elif outputs == 1:
            square = _square_size(r, alpha, left, beta, right, 0, 1)
        else:
            for k in range(outputs):
                square += _square_size(r, alpha, left, beta, right, k, outputs)
        scale = _MARGIN / lams[row]
        terms[0, row], terms[1, row] = scale * alpha * left_lam, scale * beta * right_lam
        terms[2, row] = scale * math.sqrt(square)


@kernel
def _sift(
    which: Idx, terms: Mat, left: Vec, right: Vec, lengths: Vec, limits: Vec, out: IdxOut
) -> int:
    rows, share, reach, count = uint64(terms.shape[1]), 0.0, 0.0, 0
    for row in range(rows):
        share = np.maximum(share, terms[0, row] + terms[1, row])
        reach = np.maximum(reach, terms[2, row])
    # One test for all the rows clears most, and only the rest are tested at each.
    for place in range(len(which)):
        j = uint64(which[place])
        room = limits[j] - reach * lengths[j]
        out[uint64(count)] = which[place]
        count += 1 - ((share * left[j] <= room) & (share * right[j] <= room))
    doubtful, count = count, 0
    for place in range(doubtful):
        j, cleared = uint64(out[place]), 0
        for row in range(rows):
            bound = terms[0, row] * left[j] + terms[1, row] * right[j] + terms[2, row] * lengths[j]
            cleared += bound <= limits[j]
        out[uint64(count)] = out[place]
        count += cleared < terms.shape[1]
    return count
