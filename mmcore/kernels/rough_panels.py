"""The products of `rough_products` for several outputs, on a *panel* of columns at a time.

Each load and store of `rows` then serves the whole panel. A short one repeats its last column.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, subroutine
from mmcore.kernels._lanes import BYTES, lane_of, loader, plus, store, times, widened
from mmcore.kernels.fours import VECTORS, dotter, starts_of

PANEL = 4
_LANES = BYTES // 4
_load, _four_dots = loader(_LANES), dotter(_LANES)


@subroutine
def _entries(A: Any, columns: Any, i: int) -> Any:
    (j, k, m, last), n = columns, A.shape[1]
    return (
        widened(_load(A, j * n + i)), widened(_load(A, k * n + i)),
        widened(_load(A, m * n + i)), widened(_load(A, last * n + i)),
    )  # fmt: skip


@subroutine
def _columns(first: int, end: int) -> Any:
    return first, min(first + 1, end - 1), min(first + 2, end - 1), min(first + 3, end - 1)


@subroutine
def dots(A: Any, first: int, end: int, rows: Any, out: Floats) -> None:
    """Write the products with a panel of A's rows to `out`, as far as they and `rows` go."""
    (K, width), columns = rows.shape, _columns(first, end)
    starts, length = starts_of(columns, A.shape[1], 0 * K), min(A.shape[1], width)
    later = starts_of(columns, A.shape[1], PANEL * A.shape[1])
    for output in range(0, K, VECTORS):
        count = min(K - output, VECTORS)
        sums = _four_dots(A, starts, later, rows, output * width, count, length)
        for k in range(count):
            for place in range(PANEL):
                out[columns[place] * K + output + k] = lane_of(sums[k], place)


@subroutine
def _steps(d: Floats, first: int, end: int, K: int, k: int) -> Any:
    """Return one output's steps along a panel. Those of repeats, or past the outputs, are 0."""
    _, second, third, last = _columns(first, end)
    own, is_own = min(k, K - 1), k < K
    return (
        np.float32(d[first * K + own] * is_own),
        np.float32(d[second * K + own] * (is_own & (second > first))),
        np.float32(d[third * K + own] * (is_own & (third > second))),
        np.float32(d[last * K + own] * (is_own & (last > third))),
    )


@subroutine
def _add_blend(rows: Any, place: int, weights: Any, steps: Any, entries: Any) -> None:
    (p, q, r, s), (w, x, y, z) = steps, entries
    blend = plus(plus(plus(times(p, w), q, x), r, y), s, z)
    store(rows, place, plus(_load(rows, place), weights, blend))


@subroutine
def add(Z: Any, W: Any, d: Floats, first: int, end: int, rows: Any) -> None:
    """Add W·Z·d to `rows` for a panel of columns, where W is one row of weights."""
    (K, n), columns = rows.shape, _columns(first, end)
    for one in range(0, K, 2):
        two = min(one + 1, K - 1)
        ones, twos = _steps(d, first, end, K, one), _steps(d, first, end, K, one + 1)
        for i in range(0, n, _LANES):
            entries, weights = _entries(Z, columns, i), _load(W, i)
            _add_blend(rows, one * n + i, weights, ones, entries)
            _add_blend(rows, two * n + i, weights, twos, entries)
