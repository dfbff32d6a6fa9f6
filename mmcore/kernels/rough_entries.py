"""The products of `rough_products` for a sparse Z, which is one row of entries.

An entry costs a jump to its row, so there the outputs lie side by side, padded to whole lanes if
they are several. `rows` has a row of W·Z·(y − y₀) for each of Z, and a last one to hold a step. A
row of W is one weight for all outputs, or the K rows of a block, or D and U of diag(D) − UUᵀ. Two
outputs always have blocks.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Ints, subroutine, uint64
from mmcore.kernels._lanes import lane_of, loader, plus, store, sum_of, times, zeros

LANES = 8
_load = loader(LANES)

NO_COLUMNS = np.empty(0, np.float32), np.empty(0, np.uint32), np.zeros(1, np.int64)
"""The entries of some columns, their places, and each column's span."""


def with_columns(held: Any, entries: Floats, rows: Ints, counts: Ints) -> Any:
    """Return the arrays of some columns, followed by more, which have so many entries each."""
    old, places, spans = held
    return (
        np.append(old, entries.astype(np.float32)),
        np.append(places, rows.astype(np.uint32)),
        np.append(spans, spans[-1] + counts.cumsum()),
    )


@subroutine
def dot_one(Z: Any, places: Any, spans: Any, column: int, rows: Any) -> Any:
    """Return the product of a column and the `rows` of one output."""
    total = other = np.float32(0)
    # Sums that take turns do not vectorise, for that would gather, which is slower.
    for e in range(uint64(spans[column]), uint64(spans[column + 1])):
        total, other = other, total + Z[0, e] * rows.flat[places[e]]
    return total + other


@subroutine
def square_one(Z: Any, places: Any, spans: Any, column: int, W: Any) -> Any:
    """Return the curvature along a column, for one output."""
    total = np.float32(0)
    for e in range(uint64(spans[column]), uint64(spans[column + 1])):
        total += Z[0, e] * Z[0, e] * W.flat[places[e]]
    return total


@subroutine
def add_one(Z: Any, places: Any, spans: Any, column: int, step: Any, W: Any, rows: Any) -> None:
    """Add W times a step along a column to the `rows` of one output."""
    for e in range(uint64(spans[column]), uint64(spans[column + 1] if step != 0 else 0)):
        rows.flat[places[e]] += step * Z[0, e] * W.flat[places[e]]


@subroutine
def dots(
    Z: Any, places: Any, spans: Any, K: int, first: int, end: int, rows: Any, out: Floats
) -> None:
    """Write Zᵀ·rows to `out`, for some coordinates."""
    width = rows.shape[1]
    for column in range(first // K, end // K):
        if K == 1:
            out[column] = dot_one(Z, places, spans, column, rows)
            continue
        for k in range(0, K, LANES):
            total = other = zeros(_load(rows, 0))
            for e in range(uint64(spans[column]), uint64(spans[column + 1])):
                total, other = other, plus(total, Z[0, e], _load(rows, places[e] * width + k))
            total = plus(total, 1.0, other)
            for lane in range(min(LANES, K - k)):
                out[column * K + k + lane] = lane_of(total, lane)


@subroutine
def _add_to(rows: Any, at: int, z: Any, change: Any) -> None:
    store(rows, at, plus(_load(rows, at), z, change))


@subroutine
def _add_factored(Z: Any, places: Any, span: Any, W: Any, rows: Any) -> None:
    """The first lanes are taken apart, since they are mostly all that there is."""
    width, held = rows.shape[1], rows.size - rows.shape[1]
    step = _load(rows, held)
    for e in span:
        at = places[e] * width
        D, U = 2 * at, 2 * at + width
        loads = times(_load(W, U), step)
        for k in range(LANES, width, LANES):
            loads = plus(loads, _load(W, U + k), _load(rows, held + k))
        less = -sum_of(loads)
        _add_to(rows, at, Z[0, e], plus(times(_load(W, D), step), less, _load(W, U)))
        for k in range(LANES, width, LANES):
            change = plus(times(_load(W, D + k), _load(rows, held + k)), less, _load(W, U + k))
            _add_to(rows, at + k, Z[0, e], change)


@subroutine
def _add_whole(Z: Any, places: Any, span: Any, W: Any, K: int, rows: Any) -> None:
    width, held = rows.shape[1], rows.size - rows.shape[1]
    for k in range(0, width, LANES):
        step = _load(rows, held + k)
        for e in span:
            i = places[e]
            if W.shape[1] == 1:
                change = times(W[i, 0], step)
            else:
                change = zeros(step)
                for m in range(K):
                    change = plus(change, rows.flat[held + m], _load(W, (i * K + m) * width + k))
            _add_to(rows, i * width + k, Z[0, e], change)


@subroutine
def _is_factored(W: Any, K: int, rows: Any) -> bool:
    return 1 < W.shape[1] < K * rows.shape[1]


@subroutine
def add(
    Z: Any, places: Any, spans: Any, W: Any, K: int, d: Floats, first: int, end: int, rows: Any
) -> None:
    """Add W·Z·d to `rows`, for some coordinates."""
    for column in range(first // K, end // K):
        if K == 1:
            add_one(Z, places, spans, column, np.float32(d[column]), W, rows)
            continue
        moves = False
        for k in range(K):
            rows[-1, k], moves = d[column * K + k], moves | (d[column * K + k] != 0)
        span = range(uint64(spans[column]), uint64(spans[column + moves]))
        if _is_factored(W, K, rows):
            _add_factored(Z, places, span, W, rows)
        else:
            _add_whole(Z, places, span, W, K, rows)


@subroutine
def _coupling(
    Z: Any, places: Any, spans: Any, W: Any, K: int, rows: Any, left: int, right: int, k: int,
    m: int,
) -> tuple[Any, Any]:  # fmt: skip
    """Return the Hessian between two columns' outputs k, and from m on: its D, and all the rest."""
    diagonal, rest, width = np.float32(0), zeros(_load(rows, 0)), rows.shape[1]
    e, other, is_factored = spans[left], spans[right], _is_factored(W, K, rows)
    while e < spans[left + 1] and other < spans[right + 1]:
        i, partner = places[uint64(e)], places[uint64(other)]
        if i == partner:
            z = Z[0, uint64(e)] * Z[0, uint64(other)]
            if W.shape[1] == 1:
                diagonal += z * W[i, 0]
            elif is_factored:
                diagonal += z * W[i, uint64(k)]
                rest = plus(rest, -z * W[i, uint64(width + k)], _load(W, (2 * i + 1) * width + m))
            else:
                rest = plus(rest, z, _load(W, (i * K + k) * width + m))
        if left == right:  # Then no step need wait for the last one's comparison.
            e = other = e + 1
        else:
            e, other = e + (i <= partner), other + (partner <= i)
    return diagonal, rest


@subroutine
def fill_block(
    Z: Any, places: Any, spans: Any, W: Any, K: int, rows: Any, first: int, end: int, own: Floats
) -> None:
    """Fill in a group's own block of the Hessian.

    Columns whose entry there is 0 are taken to share no row, as with the levels of a factor.
    """
    for j in range(first, end):
        left, k = divmod(j, K)
        for right in range(left, end // K):
            if right > left and own[j, right * K + k - first] == 0:
                continue
            for m in range(0, K, LANES):
                diagonal, rest = _coupling(Z, places, spans, W, K, rows, left, right, k, m)
                for lane in range(min(LANES, K - m)):
                    c = right * K + m + lane
                    entry = lane_of(rest, lane) + diagonal * (m + lane == k)
                    own[j, c - first] = own[c, j - first] = entry
