"""Products with the columns of Z, dense or sparse, in single precision.

Entry j·K + k of y belongs to column j and output k. W has one row of weights for all outputs, or
else K·K rows, a block for each row of Z. `rows` is W·Z·(y − y₀), with a row for each output. A
group is coordinates `first` to `end`.

Blocks of the form diag(D) − UUᵀ are given by K rows of D and K of U. `rows` is then that of D
alone, with one more row for Uᵀ·Z·(y − y₀).
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, subroutine, uint64
from mmcore.kernels._lanes import loader, plus, store, times

_TOGETHER = 8
# Columns are padded to a multiple of this, so that no loop has a remainder.
PADDING = 32
_load = loader(PADDING)


@subroutine
def sparse_dot(Z: Any, places: Any, spans: Any, column: int, rows: Any, k: int) -> Any:
    """Return that of a sparse column and rows[k]."""
    total = np.float32(0)
    for e in range(uint64(spans[column]), uint64(spans[column + 1])):
        total += Z[0, e] * rows[k, places[e]]
    return total


@subroutine
def weighted_dot(
    Z: Any, places: Any, spans: Any, column: int, W: Any, w: int, rows: Any, k: int
) -> Any:
    total = np.float32(0)
    if places is None:
        for i in range(uint64(Z.shape[1])):
            total += Z[column, i] * W[w, i] * rows[k, i]
    else:
        for e in range(uint64(spans[column]), uint64(spans[column + 1])):
            total += Z[0, e] * W[w, places[e]] * rows[k, places[e]]
    return total


@subroutine
def row_dots(A: Any, first: int, end: int, B: Any, b: int, out: Floats, at: int) -> None:
    """Write A[first:end]·B[b] to `out` from `at` on, with four rows to each pass."""
    for j in range(first, end, 4):
        k, m, n = min(j + 1, end - 1), min(j + 2, end - 1), min(j + 3, end - 1)
        p = q = r = s = np.float32(0)
        for i in range(uint64(A.shape[1] * (k > j))):
            v = B[b, i]
            p, q, r, s = p + A[j, i] * v, q + A[k, i] * v, r + A[m, i] * v, s + A[n, i] * v
        for i in range(uint64(A.shape[1] * (k == j))):
            p += A[j, i] * B[b, i]
        out[at + n - first], out[at + m - first] = s, r
        out[at + k - first], out[at + j - first] = q, p


@subroutine
def _add_columns(Z: Any, W: Any, d: Floats, first: int, end: int, rows: Any) -> None:
    """`add` for dense columns and shared weights, with several columns to each pass."""
    K, n = rows.shape
    for left in range(first // K, end // K, _TOGETHER):
        right = min(left + _TOGETHER, end // K)
        for k in range(K):
            step = np.float32(d[left * K + k])
            for i in range(0, n if step != 0 or right > left + 1 else 0, PADDING):
                total = times(step, _load(Z, left * n + i))
                for column in range(left + 1, right):
                    total = plus(total, d[uint64(column * K + k)], _load(Z, column * n + i))
                store(rows, k * n + i, plus(_load(rows, k * n + i), total, _load(W, i)))


@subroutine
def is_factored(W: Any, rows: Any) -> bool:
    return len(W) == 2 * (len(rows) - 1)


@subroutine
def add_column(
    Z: Any, places: Any, spans: Any, column: int, step: Any, W: Any, w: int, rows: Any, k: int
) -> None:
    if places is None:
        for i in range(uint64(Z.shape[1])):
            rows[k, i] += step * Z[column, i] * W[w, i]
    else:
        for e in range(uint64(spans[column]), uint64(spans[column + 1])):
            rows[k, places[e]] += step * Z[0, e] * W[w, places[e]]


@subroutine
def add(
    Z: Any, places: Any, spans: Any, W: Any, d: Floats, first: int, end: int, rows: Any
) -> None:
    """Add W·Z·d to `rows`, for some coordinates."""
    K, is_shared = len(rows) - is_factored(W, rows), len(W) == 1
    if places is None and is_shared:
        _add_columns(Z, W, d, first, end, rows)
        return
    for j in range(first, end):
        column, own, step = j // K, j % K, np.float32(d[j])
        if step != 0 and len(rows) > K:
            add_column(Z, places, spans, column, step, W, own, rows, own)
            add_column(Z, places, spans, column, step, W, K + own, rows, K)
        elif step != 0:
            for k in range(own if is_shared else 0, own + 1 if is_shared else K):
                w = 0 if is_shared else k * K + own
                add_column(Z, places, spans, column, step, W, w, rows, k)


@subroutine
def product(Z: Any, places: Any, spans: Any, left: int, right: int, W: Any, w: int, v: int) -> Any:
    """Return that of two columns, row w of W, and row v too unless that is negative."""
    total = np.float32(0)
    if places is None:
        for i in range(uint64(Z.shape[1] * (v < 0))):
            total += Z[left, i] * W[w, i] * Z[right, i]
        for i in range(uint64(Z.shape[1] * (v >= 0))):
            total += Z[left, i] * W[w, i] * W[uint64(v), i] * Z[right, i]
    else:
        other = spans[right]
        for e in range(spans[left], spans[left + 1]):
            while other < spans[right + 1] and places[other] < places[e]:
                other += 1
            if other < spans[right + 1] and places[other] == places[e]:
                entry = Z[0, e] * W[w, places[e]] * Z[0, other]
                total += entry if v < 0 else entry * W[v, places[e]]
    return total


@subroutine
def measure(
    Z: Any, places: Any, spans: Any, W: Any, rows: Any, first: int, end: int, A: Floats, own: Floats
) -> float:
    """Fill in a group's own block of the Hessian, and return Gershgorin's bound on that."""
    K, none = len(rows) - is_factored(W, rows), 0 * first - 1
    for j in range(first, end):
        for c in range(j, end):
            entry, k, m = 0.0, j % K, c % K
            if len(rows) > K:
                entry -= product(Z, places, spans, j // K, c // K, W, K + k, K + m)
            elif len(W) > 1:
                entry += product(Z, places, spans, j // K, c // K, W, k * K + m, none)
            if k == m and (len(rows) > K or len(W) == 1):
                entry += product(Z, places, spans, j // K, c // K, W, k % len(W), none)
            for f in range(A.shape[1]):
                entry -= A[j, f] * A[c, f]
            own[j, c - first] = own[c, j - first] = entry
    bound = 1e-300
    for j in range(first, end):
        size = 0.0
        for c in range(end - first):
            size += abs(own[j, c])
        bound = max(bound, size)
    return bound
