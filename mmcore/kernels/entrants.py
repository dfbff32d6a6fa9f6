"""What may enter a model, and how hard it is pulled in, given products with X's columns."""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Idx, IdxOut, Ints, Mat, MatOut, Vec, kernel, uint64

# Scores are ranked to within about 4/_BINS of the level that matters.
_BINS = 1024
_NO_STARTS, _NO_NUMBERS, _NO_ROWS = np.empty(0, np.int64), np.empty(0), np.empty((0, 0))


class Entrants:
    """Each column, in any `box`; or else groups of columns, over all their `outputs`.

    A column is pulled by its product, in the ways that the box leaves open, and a group by the norm
    of its products over `unit`.
    """

    def __init__(
        self, *, box: Floats | None = None, starts: Ints = _NO_STARTS, unit: Floats = _NO_NUMBERS,
        outputs: int = 1,
    ) -> None:  # fmt: skip
        self._layout = _NO_ROWS if box is None else signs_of(box), starts, unit**-2.0, outputs

    def pulls(self, which: Ints, products: Floats, errors: Any, lams: Floats) -> Floats:
        """Return a row of pulls over each lam, and one more that bounds them all, and 0.

        `products` has a row for each lam and output, and a column for each one of the entrants.
        `errors` are bounds on their errors, or else 0.
        """
        out = np.empty((len(lams) + 1, len(which)))
        errors = errors if isinstance(errors, np.ndarray) else _NO_ROWS
        _pulls(which, np.ascontiguousarray(products), errors, lams, *self._layout, out)
        return out


def signs_of(box: Floats) -> Floats:
    """Return two rows, such that a product's pull is the larger of its multiples by them."""
    down, up = 1.0 * (box[0] < 0), 1.0 * (box[1] > 0)
    return np.array([down - up * (1 - down), down * (1 - up) - up])


def most_pulled(
    which: Ints, pulls: Floats, before: Floats, ahead: float, limits: Floats, share: float,
    fewest: int, most: int,
) -> tuple[Ints, Ints, int]:  # fmt: skip
    """Return those of `which` that may pass a share of their limits, the rest, and how many may.

    Any rise from `before` is expected to go on `ahead` times as far. The number that are returned
    is kept between `fewest` and `most`, by about their ranks. An infinite limit is in neither list.
    """
    out, counts = np.empty((2, len(which)), np.int64), np.zeros(_BINS + 1, np.int64)
    taken, left, passing = _select(
        which, pulls, before, ahead, limits, share, fewest, most, counts, out[0], out[1]
    )
    return out[0, :taken], out[1, :left], passing


@kernel
def _pulls(
    which: Idx, products: Mat, errors: Mat, lams: Vec, signs: Mat, starts: Idx, weights: Vec,
    outputs: int, out: MatOut,
) -> None:  # fmt: skip
    count, rows, is_exact = uint64(len(which)), len(lams), len(errors) == 0
    for c in range(count):
        out[rows, c] = 0.0
    for row in range(rows):
        scale, first = 1 / lams[row], 0
        if len(starts):
            for c in range(count):
                j, square, doubt = starts[which[c]], 0.0, 0.0
                size = starts[which[c] + 1] - j
                for i in range(size):
                    at, weight = uint64(first + i), weights[uint64(j + i)]
                    for k in range(uint64(row * outputs), uint64((row + 1) * outputs)):
                        square += weight * products[k, at] ** 2
                        doubt += 0.0 if is_exact else weight * errors[k, at] ** 2
                out[row, c], first = scale * math.sqrt(square), first + size
                out[rows, c] = np.maximum(out[rows, c], out[row, c] + scale * math.sqrt(doubt))
            continue
        for c in range(count):
            out[row, c] = scale * (products[row, c] if len(signs) else abs(products[row, c]))
        for c in range(count if len(signs) else uint64(0)):
            j = uint64(which[c])
            out[row, c] = np.maximum(signs[0, j] * out[row, c], signs[1, j] * out[row, c])
        for c in range(count):
            bound = out[row, c] if is_exact else out[row, c] + scale * errors[row, c]
            out[rows, c] = np.maximum(out[rows, c], bound)


@kernel
def _select(
    which: Idx, pulls: Vec, before: Vec, ahead: float, limits: Vec, share: float, fewest: int,
    most: int, counts: IdxOut, taken: IdxOut, left: IdxOut,
) -> tuple[int, int, int]:  # fmt: skip
    bins = left  # Each is read before its place is needed. The upper half is of those that pass.
    for c in range(uint64(len(which))):
        pull = pulls[c] + ahead * max(pulls[c] - before[c], 0.0)
        rank = pull / (pull + share * limits[c])
        rank = min(rank, 1 - 0.5 / _BINS) if (pull > 0) & (rank > 0) else 0.0
        bins[c] = np.int32(_BINS * (rank if limits[c] < math.inf else 1.0))
    for c in range(uint64(len(which))):
        counts[uint64(bins[c])] += 1
    passing = 0
    for b in range(_BINS // 2, _BINS):
        passing += counts[b]
    edge, wanted = _BINS - 1, min(max(passing, fewest), most)
    while edge > 0 and counts[edge] < wanted:
        edge, wanted = edge - 1, wanted - counts[edge]
    chosen = others = 0
    for c in range(uint64(len(which))):
        own = bins[c]
        if own < edge or (own == edge and wanted == 0):
            left[uint64(others)], others = which[c], others + 1
        elif own < _BINS:
            taken[uint64(chosen)], chosen, wanted = which[c], chosen + 1, wanted - (own == edge)
    return chosen, others, passing
