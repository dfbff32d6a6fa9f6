"""Products with the columns of a dense Z, in single precision.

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
def _weighted_dot(Z: Any, column: int, W: Any, w: int, rows: Any, k: int) -> Any:
    total = np.float32(0)
    for i in range(uint64(Z.shape[1])):
        total += Z[column, i] * W[w, i] * rows[k, i]
    return total


@subroutine
def _row_dots(A: Any, first: int, end: int, B: Any, b: int, out: Floats, at: int) -> None:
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
def dots(Z: Any, W: Any, K: int, first: int, end: int, rows: Any, out: Floats) -> None:
    """Write ZᵀW·Z·(y − y₀) to `out`, for some coordinates."""
    if K == 1:
        _row_dots(Z, first, end, rows, 0 * K, out, first)
        return
    for j in range(first, end, K):
        _row_dots(rows, 0 * K, K, Z, j // K, out, j)
    for j in range(first, end if len(rows) > K else first):
        out[j] -= _weighted_dot(Z, j // K, W, K + j % K, rows, K)


@subroutine
def _add_column(Z: Any, column: int, step: Any, W: Any, w: int, rows: Any, k: int) -> None:
    for i in range(uint64(Z.shape[1])):
        rows[k, i] += step * Z[column, i] * W[w, i]


@subroutine
def add(Z: Any, W: Any, K: int, d: Floats, first: int, end: int, rows: Any) -> None:
    """Add W·Z·d to `rows`, for some coordinates."""
    if len(W) == 1:
        _add_columns(Z, W, d, first, end, rows)
        return
    for j in range(first, end):
        column, own, step = j // K, j % K, np.float32(d[j])
        if step != 0 and len(rows) > K:
            _add_column(Z, column, step, W, own, rows, own)
            _add_column(Z, column, step, W, K + own, rows, K)
        elif step != 0:
            for k in range(K):
                _add_column(Z, column, step, W, k * K + own, rows, k)


@subroutine
def _product(Z: Any, left: int, right: int, W: Any, w: int, v: int) -> Any:
    """Return that of two columns, row w of W, and row v too unless that is negative."""
    total = np.float32(0)
    for i in range(uint64(Z.shape[1] * (v < 0))):
        total += Z[left, i] * W[w, i] * Z[right, i]
    for i in range(uint64(Z.shape[1] * (v >= 0))):
        total += Z[left, i] * W[w, i] * W[uint64(v), i] * Z[right, i]
    return total


@subroutine
def fill_block(
    Z: Any, W: Any, K: int, is_factored: bool, first: int, end: int, own: Floats
) -> None:
    """Fill in a group's own block of the Hessian."""
    none = 0 * first - 1
    for j in range(first, end):
        for c in range(j, end):
            entry, k, m = 0.0, j % K, c % K
            if is_factored:
                entry -= _product(Z, j // K, c // K, W, K + k, K + m)
            elif len(W) > 1:
                entry += _product(Z, j // K, c // K, W, k * K + m, none)
            if k == m and (is_factored or len(W) == 1):
                entry += _product(Z, j // K, c // K, W, k % len(W), none)
            own[j, c - first] = own[c, j - first] = entry
