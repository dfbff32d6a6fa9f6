"""The products of `rough_products` for a sparse Z.

An entry costs a jump to its row, so there the outputs lie side by side, padded to whole lanes if
they are several. `rows` has a row of W·Z·(y − y₀) for each of Z, and a last one to hold a step. A
row of W is one weight for all outputs, or the K rows of a block, or D and U of diag(D) − UUᵀ. Two
outputs always have blocks.

Z has the entries, their places in their columns, each column's span, and flags that say which
later columns of a coordinate's group are known to be apart from it.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    MatOut,
    SingleMat,
    SingleVec,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import lane_of, loader, plus, store, sum_of, times, zeros

Places = Annotated[NDArray[np.uint32], types.uint32[::1]]

LANES = 8
# So many terms of one sign are summed in single precision.
_RUN = 64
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
def _span(Z: Any, column: int, is_wanted: bool) -> Any:
    spans = Z[2]
    return range(uint64(spans[column]), uint64(spans[column + is_wanted]))


@subroutine
def dot_one(Z: Any, column: int, rows: Any) -> Any:
    """Return the product of a column and the `rows` of one output."""
    entries, places, total, other = Z[0], Z[1], np.float32(0), np.float32(0)
    # Sums that take turns do not vectorise, for that would gather, which is slower.
    for e in _span(Z, column, True):
        total, other = other, total + entries[e] * rows.flat[places[e]]
    return total + other


@subroutine
def square_one(Z: Any, column: int, W: Any) -> Any:
    """Return the curvature along a column, for one output."""
    entries, places, total = Z[0], Z[1], np.float32(0)
    for e in _span(Z, column, True):
        total += entries[e] * entries[e] * W.flat[places[e]]
    return total


@subroutine
def add_one(Z: Any, column: int, step: Any, W: Any, rows: Any) -> None:
    """Add W times a step along a column to the `rows` of one output."""
    entries, places = Z[0], Z[1]
    for e in _span(Z, column, step != 0):
        rows.flat[places[e]] += step * entries[e] * W.flat[places[e]]


@subroutine
def dots(Z: Any, K: int, first: int, end: int, rows: Any, out: Floats) -> None:
    """Write Zᵀ·rows to `out`, for some coordinates."""
    (entries, places, _, _), width = Z, rows.shape[1]
    for column in range(first // K, end // K):
        if K == 1:
            out[column] = dot_one(Z, column, rows)
            continue
        for k in range(0, K, LANES):
            total = other = zeros(_load(rows, 0))
            for e in _span(Z, column, True):
                total, other = other, plus(total, entries[e], _load(rows, places[e] * width + k))
            total = plus(total, 1.0, other)
            for lane in range(min(LANES, K - k)):
                out[column * K + k + lane] = lane_of(total, lane)


@subroutine
def _add_to(rows: Any, at: int, z: Any, change: Any) -> None:
    store(rows, at, plus(_load(rows, at), z, change))


@subroutine
def _add_factored(Z: Any, span: Any, W: Any, rows: Any) -> None:
    """The first lanes are taken apart, since they are mostly all that there is."""
    width, held = rows.shape[1], rows.size - rows.shape[1]
    (entries, places, _, _), step = Z, _load(rows, held)
    for e in span:
        at = places[e] * width
        D, U = 2 * at, 2 * at + width
        loads = times(_load(W, U), step)
        for k in range(LANES, width, LANES):
            loads = plus(loads, _load(W, U + k), _load(rows, held + k))
        less = -sum_of(loads)
        _add_to(rows, at, entries[e], plus(times(_load(W, D), step), less, _load(W, U)))
        for k in range(LANES, width, LANES):
            change = plus(times(_load(W, D + k), _load(rows, held + k)), less, _load(W, U + k))
            _add_to(rows, at + k, entries[e], change)


@subroutine
def _add_whole(Z: Any, span: Any, W: Any, K: int, rows: Any) -> None:
    width, held = rows.shape[1], rows.size - rows.shape[1]
    entries, places, _, _ = Z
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
            _add_to(rows, i * width + k, entries[e], change)


@subroutine
def _is_factored(W: Any, K: int, width: int) -> bool:
    return 1 < W.shape[1] < K * width


@subroutine
def add(Z: Any, W: Any, K: int, d: Floats, first: int, end: int, rows: Any) -> None:
    """Add W·Z·d to `rows`, for some coordinates."""
    for column in range(first // K, end // K):
        if K == 1:
            add_one(Z, column, np.float32(d[column]), W, rows)
            continue
        moves = False
        for k in range(K):
            rows[-1, k], moves = d[column * K + k], moves | (d[column * K + k] != 0)
        span = _span(Z, column, moves)
        if _is_factored(W, K, rows.shape[1]):
            _add_factored(Z, span, W, rows)
        else:
            _add_whole(Z, span, W, K, rows)


@subroutine
def _with_row(sums: Any, z: Any, W: Any, i: int, K: int, width: int, k: int, m: int) -> Any:
    """Add z times a row's block, between output k and those from m on, to its D and its rest."""
    diagonal, rest = sums
    if W.shape[1] == 1:
        return diagonal + z * W[i, 0], rest
    if _is_factored(W, K, width):
        less = -z * W[i, uint64(width + k)]
        return diagonal + z * W[i, uint64(k)], plus(rest, less, _load(W, (2 * i + 1) * width + m))
    return diagonal, plus(rest, z, _load(W, (i * K + k) * width + m))


@subroutine
def _coupling(
    Z: Any, W: Any, K: int, rows: Any, left: int, right: int, k: int, m: int
) -> tuple[Any, Any]:
    """Return the Hessian between two columns, whose rows rise, as `_with_row` sums it."""
    (entries, places, spans, _), sums = Z, (np.float32(0), zeros(_load(rows, 0)))
    e, other, width = spans[left], spans[right], rows.shape[1]
    while e < spans[left + 1] and other < spans[right + 1]:
        i, partner = places[uint64(e)], places[uint64(other)]
        if i == partner:
            sums = _with_row(
                sums, entries[uint64(e)] * entries[uint64(other)], W, i, K, width, k, m
            )
        if left == right:  # Then no step need wait for the last one's comparison.
            e = other = e + 1
        else:
            e, other = e + (i <= partner), other + (partner <= i)
    return sums


@kernel
def add_sums(
    entries: SingleVec, places: Places, spans: Idx, W: SingleMat, width: int, out: MatOut
) -> None:
    """Add Σ z·W to a square block of `out` for each column. Its size is 1 for shared weights."""
    K = out.shape[1]
    for column in range(len(spans) - 1):
        for top in range(spans[column], spans[column + 1], _RUN):
            for k in range(K):
                for m in range(0, K, LANES):
                    sums = np.float32(0), zeros(_load(W, 0))
                    for e in range(uint64(top), uint64(min(top + _RUN, spans[column + 1]))):
                        sums = _with_row(sums, entries[e], W, places[e], K, width, k, m)
                    for lane in range(min(LANES, K - m)):
                        entry = lane_of(sums[1], lane) + sums[0] * (m + lane == k)
                        out[column * K + k, m + lane] += entry


@subroutine
def fill_block(Z: Any, W: Any, K: int, rows: Any, first: int, end: int, own: Floats) -> None:
    """Fill in a group's own block of the Hessian.

    Columns whose entry there is 0 are taken to share no row, as with the levels of a factor.
    """
    is_apart = Z[3]
    for j in range(first, end):
        for c in range(end - first):
            own[j, c] = 0.0
    for j in range(first, end):
        left, k = divmod(j, K)
        for right in range(left, end // K):
            if is_apart[j, right - left]:
                continue
            for m in range(0, K, LANES):
                diagonal, rest = _coupling(Z, W, K, rows, left, right, k, m)
                for lane in range(min(LANES, K - m)):
                    c = right * K + m + lane
                    entry = lane_of(rest, lane) + diagonal * (m + lane == k)
                    own[j, c - first] = own[c, j - first] = entry
            is_apart[j, right - left] = right > left and own[j, right * K + k - first] == 0
