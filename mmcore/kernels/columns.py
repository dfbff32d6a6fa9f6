"""Passes over a dense matrix, in whichever order it is stored.

`A` is always C-contiguous: the matrix itself for a `_by_rows` kernel, its transpose for a
`_by_columns` one.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import (
    SINGLE,
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    RoughMat,
    Vec,
    kernel,
    prefetch,
    uint64,
)
from mmcore.kernels._threads import split

# NumPy is as quick for so few entries, and a first small fit then has less to compile.
_FEW = 2048


@kernel
def _moments_by_rows(start: int, stop: int, A: Mat, w: Vec, origin: Vec, out: MatOut) -> None:
    for left in range(start, stop, 1024):  # The three running sums stay in the first cache.
        right = min(left + 1024, stop)
        first, second, reach = out[0, left:right], out[1, left:right], out[2, left:right]
        base = origin[left:right]
        for i in range(len(A)):
            row, weight = A[i, left:right], w[i]
            for j in range(len(row) if weight else 0):
                gap = row[j] - base[j]
                first[j] += weight * gap
                second[j] += weight * gap * gap
                reach[j] = abs(gap) if abs(gap) > reach[j] else reach[j]


@kernel
def _moments_by_columns(start: int, stop: int, A: Mat, w: Vec, origin: Vec, out: MatOut) -> None:
    for j in range(start, stop):
        column, base = A[j], origin[j]
        first = second = reach = 0.0
        for i in range(len(column)):
            gap = column[i] - base
            first += w[i] * gap
            second += w[i] * gap * gap
            reach += abs(gap) if w[i] else 0.0
        out[0, j], out[1, j], out[2, j] = first, second, reach


def moments(X: Floats, weights: Floats, origin: Floats) -> Floats:
    """Return three rows: Σw·d, Σw·d², and a number that is 0 only if every weighted d is.

    Here d = x − origin.
    """
    if X.size <= _FEW:
        with np.errstate(all="ignore"):
            gaps = X - origin
            return np.array([weights @ gaps, weights @ gaps**2, (weights != 0) @ np.abs(gaps)])
    out = np.zeros((3, X.shape[1]))
    task, A = (_moments_by_rows, X) if X.flags.c_contiguous else (_moments_by_columns, X.T)
    split(task, X.shape[1], X.size, A, weights, origin, out)
    return out


@kernel
def _transpose(start: int, stop: int, X: Mat, out: MatOut) -> None:
    for top in range(start, stop, 64):
        for j in range(uint64(X.shape[1])):
            for i in range(uint64(top), uint64(min(top + 64, stop))):
                out[j, i] = X[i, j]


def by_columns(X: Floats) -> Floats:
    """Return a copy, stored by columns, of an X that is stored by rows."""
    split(_transpose, len(X), 2 * X.size, X, out := np.empty(X.shape[::-1]))
    return out.T


@kernel
def _scatter(start: int, stop: int, values: Mat, rows: Idx, columns: Idx, out: MatOut) -> None:
    for i in range(start, stop):
        for c in range(uint64(len(columns))):
            if values[i, c] != 0:  # Fresh zeros take no memory until they are written.
                out[uint64(rows[i]), uint64(columns[c])] = values[i, c]


def scatter(values: Floats, rows: Ints, columns: Ints, out: Floats) -> None:
    """Write a block of a matrix that is 0 there so far."""
    if values.size <= _FEW:
        out[rows[:, None], columns] = values
        return
    values = np.ascontiguousarray(values)
    split(_scatter, len(rows), len(rows) * out.shape[1], values, rows, columns, out)


def _gather_by_rows(
    start: int, stop: int, A: Mat, rows: Idx, row_scale: Vec, columns: Idx, center: Vec, scale: Vec,
    out: RoughMat,
) -> None:  # fmt: skip
    for i in range(start, stop):
        row, later = uint64(rows[i]), rows[min(i + 2, len(rows) - 1)] * A.shape[1]
        factor = row_scale[i]
        for c in range(uint64(len(columns))):
            prefetch(A, later + columns[c])  # They are scattered, and so cannot be foreseen.
            out[i, c] = (A[row, uint64(columns[c])] * scale[c] - center[c]) * factor


def _gather_by_columns(
    start: int, stop: int, A: Mat, rows: Idx, row_scale: Vec, columns: Idx, center: Vec, scale: Vec,
    out: RoughMat,
) -> None:  # fmt: skip
    n = len(rows)
    unbroken = n > 0 and rows[n - 1] - rows[0] == n - 1
    for c in range(start, stop):
        column, shift, factor = A[columns[c]], center[c], scale[c]
        if unbroken:
            column = column[rows[0] :]
            for i in range(n):
                out[c, i] = (column[i] * factor - shift) * row_scale[i]
        else:
            for i in range(n):
                out[c, i] = (column[uint64(rows[i])] * factor - shift) * row_scale[i]


_GATHERS = {
    kind: (kernel(_gather_by_rows, variant), kernel(_gather_by_columns, variant))
    for kind, variant in ((float, 0), (np.float32, SINGLE))
}


def gather(
    X: Floats, rows: Ints, row_scale: Floats, columns: Ints, center: Floats, scale: Floats,
    kind: Any = float,
) -> Floats:  # fmt: skip
    """Return (X[rows][:, columns]·scale − center)·row_scale, for `rows` in rising order."""
    if X.size <= _FEW:
        block = (X.take(rows, 0).take(columns, 1) * scale - center) * row_scale[:, None]
        return block.astype(kind, copy=False)
    is_by_rows, shape = X.flags.c_contiguous, (len(rows), len(columns))
    A, out = X if is_by_rows else X.T, np.empty(shape if is_by_rows else shape[::-1], kind)
    task = _GATHERS[kind][not is_by_rows]
    split(task, len(out), 2 * out.size, A, rows, row_scale, columns, center, scale, out)
    return out if is_by_rows else out.T
