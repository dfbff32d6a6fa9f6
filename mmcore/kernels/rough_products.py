"""Products with the columns of a dense Z, in single precision.

Z is a pair: a row of 16-bit entries for each column, and a scale for each coordinate. Reading it is
most of a sweep. The rounding costs more sweeps only where rows of tiny weight have huge entries.

Entry j·K + k of y belongs to column j and output k. W has one row of weights for all outputs, or
else K·K rows, a block for each row of Z. Blocks of the form diag(D) − UUᵀ are given by K rows of D
and K of U; two outputs always have whole blocks. `rows` is W·Z·(y − y₀), with a row for each
output. A group is coordinates `first` to `end`.
"""

import math
from typing import Annotated, Any

import numpy as np
from numba import types

from mmcore.kernels import rough_panels as panels
from mmcore.kernels._jit import Floats, Mat, VecOut, empty, kernel, reciprocal, subroutine, uint64
from mmcore.kernels._lanes import (
    clipped,
    largest_of,
    loader,
    part_loader,
    plus,
    sizes_of,
    store,
    store_part,
    sum_of,
    times,
    widened,
    zeros,
)

Shorts = Annotated[Any, types.int16[:, ::1]]

# Columns are padded to a multiple of this, so that no loop has a remainder.
PADDING = 32
LARGEST = 32000.0
# Independent errors of rounding add up to less than this, along any direction of length 1. Columns
# whose errors do are left as they are, so that a row is rounded alike whatever rows come with it.
_CHANCE = 2.0
_load, _part = loader(PADDING), part_loader(8)


def padded_zeros(count: int, length: int) -> Any:
    """Return so many rows of at least some length, in single precision."""
    (out := empty(count, -(-length // PADDING) * PADDING)).fill(0.0)
    return out


@subroutine
def _wide(array: Any, place: int) -> Any:
    return widened(_load(array, place))


@subroutine
def row_dots(A: Any, first: int, end: int, B: Any, b: int, out: Floats, at: int) -> None:
    """Write A[first:end]·B[b] to `out` from `at` on, as far as both go. A pass takes four rows."""
    n, width = A.shape[1], B.shape[1]
    length = min(n, width)
    for j in range(first, end, 4):
        k, m, last = min(j + 1, end - 1), min(j + 2, end - 1), min(j + 3, end - 1)
        p = q = r = s = zeros(_wide(B, 0))
        for i in range(0, length * (k > j), PADDING):
            v = _wide(B, b * width + i)
            p, q = plus(p, v, _wide(A, j * n + i)), plus(q, v, _wide(A, k * n + i))
            r, s = plus(r, v, _wide(A, m * n + i)), plus(s, v, _wide(A, last * n + i))
        for i in range(0, length * (k == j), PADDING):
            p = plus(p, _wide(B, b * width + i), _wide(A, j * n + i))
        out[at + last - first], out[at + m - first] = sum_of(s), sum_of(r)
        out[at + k - first], out[at + j - first] = sum_of(q), sum_of(p)


@subroutine
def _scale(scales: Floats, first: int, end: int, v: Floats) -> None:
    for j in range(first, end, 8):
        store_part(v, j, end - j, times(_part(v, j, end - j), _part(scales, j, end - j)))


@subroutine
def unscaled_dots(A: Any, K: int, first: int, end: int, rows: Any, out: Floats) -> None:
    """Write A·rowsᵀ to `out`, for some coordinates. A has a row for each column."""
    if K == 1:
        row_dots(A, first, end, rows, 0 * K, out, first)
    else:
        last = end // K - 1
        for j in range(first // K, last + 1, panels.PANEL):
            if j == last:
                row_dots(rows, 0 * K, K, A, j, out, j * K)
            else:
                panels.dots(A, j, last + 1, rows, out)


@subroutine
def dots(Z: Any, K: int, first: int, end: int, rows: Any, out: Floats) -> None:
    """Write Zᵀ·rows to `out`, for some coordinates."""
    unscaled_dots(Z[0], K, first, end, rows, out)
    _scale(Z[1], first, end, out)


@subroutine
def _add_to(rows: Any, place: int, factor: Any, lanes: Any) -> None:
    store(rows, place, plus(_load(rows, place), factor, lanes))


@subroutine
def add_and_dot(Z: Any, last: int, step: float, w: Any, r: Any, column: int) -> float:
    """Add w times a step along the `last` column to r, and return r's product with another.

    Here and in `moments`, there is one output, and so Z has a scale for each column.
    """
    (entries, scales), n, total = Z, len(r), zeros(_load(r, 0))
    factor = np.float32(step * scales[last])
    for i in range(0, n * (step != 0), PADDING):
        new = plus(_load(r, i), times(factor, _wide(entries, last * n + i)), _load(w, i))
        store(r, i, new)
        total = plus(total, new, _wide(entries, column * n + i))
    for i in range(0, n * (step == 0), PADDING):
        total = plus(total, _load(r, i), _wide(entries, column * n + i))
    return sum_of(total) * scales[column]


@subroutine
def moments(Z: Any, column: int, w: Any) -> tuple[float, float]:
    """Return the weighted sums of a column's entries, and of their squares."""
    (entries, scales), n = Z, len(w)
    total = square = zeros(_load(w, 0))
    for i in range(0, n, PADDING):
        z = _wide(entries, column * n + i)
        weighed = times(z, _load(w, i))
        total, square = plus(total, 1.0, weighed), plus(square, z, weighed)
    return sum_of(total) * scales[column], sum_of(square) * scales[column] ** 2


@subroutine
def add_columns(Z: Any, W: Any, d: Any, first: int, end: int, rows: Any) -> None:
    """`add` for one output, with four columns to each pass."""
    n = Z.shape[1]
    for j in range(first, end, 4):
        k, m, last = min(j + 1, end - 1), min(j + 2, end - 1), min(j + 3, end - 1)
        p, q = np.float32(d[j]), np.float32(d[k])
        r, s = np.float32(d[m] * (m > k)), np.float32(d[last] * (last > m))
        for i in range(0, n * (k > j), PADDING):
            total = plus(times(p, _wide(Z, j * n + i)), q, _wide(Z, k * n + i))
            total = plus(plus(total, r, _wide(Z, m * n + i)), s, _wide(Z, last * n + i))
            _add_to(rows, i, total, _load(W, i))
        for i in range(0, n * (k == j), PADDING):
            _add_to(rows, i, times(p, _wide(Z, j * n + i)), _load(W, i))


@subroutine
def _add_column(Z: Any, W: Any, d: Any, column: int, rows: Any) -> None:
    """`add` for several outputs."""
    K, n = rows.shape
    steps = d[column * K :].view(np.float32)  # In their own room, they are rounded only once.
    for k in range(K):
        steps[k] = d[column * K + k]
    for i in range(0, n, PADDING):
        z = _wide(Z, column * n + i)
        if len(W) == 1:
            z = times(z, _load(W, i))
            for k in range(K):
                _add_to(rows, k * n + i, steps[k], z)
        elif len(W) < K * K:
            less = zeros(z)
            for k in range(K):
                less = plus(less, -steps[k], _load(W, (K + k) * n + i))
            for k in range(K):
                own = times(steps[k], _load(W, k * n + i))
                _add_to(rows, k * n + i, z, plus(own, less, _load(W, (K + k) * n + i)))
        else:
            for k in range(K):
                total = zeros(z)
                for m in range(K):
                    total = plus(total, steps[m], _load(W, (k * K + m) * n + i))
                _add_to(rows, k * n + i, z, total)


@subroutine
def add(Z: Any, W: Any, K: int, d: Any, first: int, end: int, rows: Any) -> None:
    """Add W·Z·d to `rows`, for some coordinates. Those of d are overwritten."""
    _scale(Z[1], first, end, d)
    if K == 1:
        add_columns(Z[0], W, d, first, end, rows)
        return
    width, count = panels.PANEL if len(W) == 1 else 1, end // K
    for column in range(first // K, count, width):
        stop, is_moved = min(column + width, count), False
        for j in range(column * K, stop * K):
            is_moved |= d[j] != 0
        if is_moved and stop > column + 1:
            panels.add(Z[0], W, d, column, stop, rows)
        elif is_moved:
            _add_column(Z[0], W, d, column, rows)


@subroutine
def _product(entries: Any, left: int, right: int, W: Any, w: int, v: int) -> Any:
    """Return that of two columns, row w of W, and row v too unless that is negative."""
    n, total = W.shape[1], zeros(_load(W, 0))
    for i in range(0, n, PADDING):
        weights = _load(W, w * n + i)
        if v >= 0:
            weights = times(weights, _load(W, v * n + i))
        both = times(_wide(entries, left * n + i), _wide(entries, right * n + i))
        total = plus(total, weights, both)
    return sum_of(total)


@subroutine
def shared_entry(Z: Any, W: Any, K: int, left: int, right: int) -> float:
    """Return the Hessian's entry for two columns, where W is one row of weights."""
    (entries, scales), none = Z, 0 * K - 1
    entry = _product(entries, left, right, W, 0 * K, none)
    return float(entry * scales[left * K] * scales[right * K])


@subroutine
def fill_block(Z: Any, W: Any, K: int, first: int, end: int, own: Floats) -> None:
    """Fill in a group's own block of the Hessian."""
    (entries, scales), none, is_factored = Z, 0 * first - 1, 1 < len(W) < K * K
    for j in range(first, end):
        for c in range(j, end):
            entry, (left, k), (right, m) = 0.0, divmod(j, K), divmod(c, K)
            if is_factored:
                entry -= _product(entries, left, right, W, K + k, K + m)
            elif len(W) > 1:
                entry += _product(entries, left, right, W, k * K + m, none)
            if k == m and (is_factored or len(W) == 1):
                entry += _product(entries, left, right, W, k % len(W), none)
            own[j, c - first] = own[c, j - first] = entry * scales[j] * scales[c]


def with_rounded(
    entries: Any, count: int, columns: Floats, scales: Floats, top: float = LARGEST
) -> Any:
    """Return Z's first few rows, and then an array's columns, as entries up to `top`.

    There may be spare rows. The new columns' `scales` are multiplied to match.
    """
    if (new := count + len(scales)) > len(entries):
        entries, shorter = empty(new + new // 2 + 64, entries.shape[1], kind=np.int16), entries
        entries[:count] = shorter[:count]
    _round(np.ascontiguousarray(columns.T), top, entries[count:new], scales)
    return entries


@kernel
def _round(columns: Mat, top: float, entries: Shorts, scales: VecOut) -> None:
    n = uint64(columns.shape[1])
    for j in range(len(columns)):
        largest = zeros(_part(columns, 0, 0))
        for i in range(0, columns.shape[1], 8):
            lanes = _part(columns, j * columns.shape[1] + i, columns.shape[1] - i)
            largest = clipped(largest, sizes_of(lanes), math.inf)
        scale = max(largest_of(largest) / top, 1e-300)
        given = kept = 1e-300
        total = rounded = 0.0
        for i in range(n):
            entry = columns[j, i] * reciprocal(scale)
            whole = np.rint(entry)
            entries[j, i] = np.int32(whole)
            given, kept = given + entry * entry, kept + entry * whole
            total, rounded = total + entry, rounded + whole
        # The errors of a column with few distinct values do not cancel, so its length is restored.
        stretch = given / kept if abs(given - kept) > _CHANCE * math.sqrt(given) else 1.0
        entries[j, n:], scales[j] = 0, scales[j] * scale * stretch
        # So is its sum, or else the errors of all columns would add up in the intercept's gradient.
        missing = total / stretch - rounded
        count = int(abs(missing) + 0.5) if _CHANCE * math.sqrt(n) < abs(missing) < n else 0
        for c in range(count):
            entries[j, int((c + 0.5) * (n / count))] += 1 if missing > 0 else -1
