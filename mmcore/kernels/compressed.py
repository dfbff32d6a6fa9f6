"""Passes over chosen columns of a sparse matrix, which is never copied."""

from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mmcore.kernels._jit import (
    Floats,
    Idx,
    IdxOut,
    Ints,
    MatOut,
    Vec,
    VecOut,
    kernel,
    prefetch,
    uint64,
)
from mmcore.kernels._threads import split

Rows = Annotated[NDArray[np.uint32], types.Array(types.uint32, 1, "C", readonly=True)]


class CompressedColumns:
    """The arrays of a canonical CSC matrix with fewer than 2³² rows."""

    def __init__(self, X: Any) -> None:
        self.n, rows = X.shape[0], np.ascontiguousarray(X.indices)
        rows = rows.view(np.uint32) if rows.dtype == np.int32 else rows.astype(np.uint32)
        self._arrays: tuple[Floats, Any, Ints] = (
            np.ascontiguousarray(X.data),
            rows,
            X.indptr.astype(np.int64),
        )
        self.filled = X.nnz / max(X.shape[1], 1)
        """The entries of a typical column."""

    def moments(self, weights: Floats) -> Floats:
        """Return four rows: each column's origin, and Σw·d, Σw·d² and Σ|d| of d = x − origin."""
        out = np.empty((4, len(self._arrays[2]) - 1))
        split(_moments, out.shape[1], 4 * len(self._arrays[0]), *self._arrays, weights, out)
        return out

    @cached_property
    def sizes(self) -> Floats:
        """The 1-norm of each column."""
        out = np.empty(len(self._arrays[2]) - 1)
        _sizes(self._arrays[0], self._arrays[2], out)
        return out

    def dots(self, columns: Ints, r: Floats, scale: Floats, center: Floats) -> Floats:
        """Return r·(X[:, columns]·scale − center), for a vector or rows of them."""
        R, out = (
            np.ascontiguousarray(r).reshape(-1, self.n),
            np.empty((*r.shape[:-1], len(columns))),
        )
        work, each = int(4 * self.filled * len(columns)), (columns, scale, center)
        for row, own in zip(R, out.reshape(len(R), -1), strict=True):
            split(_dots, len(own), work, *self._arrays, *each, row, own)
        return out

    def combine(self, columns: Ints, b: Floats, constant: float) -> Floats:
        """Return X[:, columns]·b + constant."""
        out = np.full(self.n, constant)
        _combine(*self._arrays, columns, b, out)
        return out

    def gram(self, weights: Floats, left: Ints, right: Ints) -> Floats:
        """Return X[:, left]ᵀ·diag(weights)·X[:, right]. It is quickest if `left` is the shorter."""
        starts = self._arrays[2]
        count = int((starts[left + 1] - starts[left]).sum())
        lists = np.full(self.n, -1), np.empty(count, int), np.empty(count, int)
        out = np.zeros((len(right), len(left)))
        _gram(
            *self._arrays, weights, left, right, lists[0], lists[1], lists[2], np.empty(count), out
        )
        return out.T


@kernel
def _moments(start: int, stop: int, x: Vec, rows: Rows, starts: Idx, w: Vec, out: MatOut) -> None:
    for j in range(start, stop):
        # Only a full column can have a mean that dwarfs its spread; measure it from one entry.
        origin = x[starts[j]] if starts[j + 1] - starts[j] == len(w) else 0.0
        first = second = reach = 0.0
        for e in range(uint64(starts[j]), uint64(starts[j + 1])):
            gap = x[e] - origin
            first += w[rows[e]] * gap
            second += w[rows[e]] * gap * gap
            reach += abs(gap)
        out[0, j], out[1, j], out[2, j], out[3, j] = origin, first, second, reach


@kernel
def _sizes(x: Vec, starts: Idx, out: VecOut) -> None:
    for j in range(len(out)):
        total = 0.0
        for e in range(uint64(starts[j]), uint64(starts[j + 1])):
            total += abs(x[e])
        out[j] = total


@kernel
def _dots(
    start: int, stop: int, x: Vec, rows: Rows, starts: Idx, columns: Idx, scale: Vec, center: Vec,
    r: Vec, out: VecOut,
) -> None:  # fmt: skip
    whole, one, two = 0.0, uint64(1), uint64(2)
    for i in range(uint64(len(r))):
        whole += r[i]
    for c in range(start, stop):
        # The columns are scattered, so the processor cannot foresee them.
        j, later = columns[c], columns[min(c + 6, stop - 1)]
        for e in range(starts[later], min(starts[later + 1], starts[later] + 64), 8):
            prefetch(x, e)
            prefetch(rows, e)
        # Written so as not to vectorise, for that would gather, which is slower.
        entry, end, even, odd = uint64(starts[j]), uint64(starts[j + 1]), 0.0, 0.0
        while entry + one < end:
            even += x[entry] * r[rows[entry]]
            odd += x[entry + one] * r[rows[entry + one]]
            entry += two
        if entry < end:
            even += x[entry] * r[rows[entry]]
        out[c] = (even + odd) * scale[c] - center[c] * whole


@kernel
def _combine(x: Vec, rows: Rows, starts: Idx, columns: Idx, b: Vec, out: VecOut) -> None:
    for c in range(len(columns)):
        if b[c] != 0:
            j, factor = columns[c], b[c]
            for e in range(uint64(starts[j]), uint64(starts[j + 1])):
                out[rows[e]] += factor * x[e]


@kernel
def _gram(
    x: Vec, rows: Rows, starts: Idx, w: Vec, left: Idx, right: Idx,
    head: IdxOut, following: IdxOut, owner: IdxOut, entry: VecOut, out: MatOut,
) -> None:  # fmt: skip
    # Thread the left columns' entries into a list for each row, so that only matches are visited.
    link = 0
    for a in range(len(left)):
        for e in range(starts[left[a]], starts[left[a] + 1]):
            i = rows[e]
            following[link], owner[link], entry[link] = head[i], a, w[i] * x[e]
            head[i], link = link, link + 1
    for c in range(len(right)):
        for e in range(starts[right[c]], starts[right[c] + 1]):
            link = head[rows[e]]
            while link >= 0:
                out[c, owner[link]] += entry[link] * x[e]
                link = following[link]
