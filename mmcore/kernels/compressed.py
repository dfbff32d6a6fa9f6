"""Passes over chosen columns of a sparse matrix, which is never copied.

An entry costs a jump to its row, however much is then done there. So several vectors are laid side
by side, in lanes that fill a cache line for each row, and share the jumps.
"""

from functools import cached_property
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
    VecOut,
    empty,
    kernel,
    prefetch,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import column_loader, is_any, lane_of, loader, plus, store, times, zeros
from mmcore.kernels._threads import split
from mmcore.kernels.runs import run_members
from mmcore.kernels.sparse_gram import Rows, first_from, sparse_gram

_AHEAD = 6  # columns
_LANES = 8
# A pass in lanes costs about so many plain ones, and laying them out so many entries for each row.
_PASS_COST, _ROW_COST = 2, 5
_load, _across = loader(_LANES), column_loader(_LANES)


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

    def count(self, columns: Ints) -> int:
        """Return how many entries some columns have."""
        starts = self._arrays[2]
        return int((starts[columns + 1] - starts[columns]).sum())

    def entries(self, columns: Ints) -> tuple[Floats, Ints, Ints]:
        """Return those of some columns, their rows, and how many each column has."""
        x, rows, starts = self._arrays
        places = run_members(starts, columns)
        return x[places], rows[places], starts[columns + 1] - starts[columns]

    def block(
        self, columns: Ints, scale: Floats, center: Floats, rows: Ints, factors: Floats, kind: Any
    ) -> Any:
        """Return some rising rows of X[:, columns]·scale − center, each times a factor."""
        out = np.empty((len(columns), len(rows)), kind)
        if out.size:
            places = np.full(rows[-1] + 1 - rows[0], -1)
            places[rows - rows[0]] = np.arange(len(rows))
            fill = _fill if kind is float else _fill_roughly
            fill(*self._arrays, columns, scale, center, rows[0], places, factors, out)
        return out.T

    def dots(self, columns: Ints, scale: Floats, center: Floats, r: Floats, which: Ints) -> Floats:
        """Return r·(X[:, columns]·scale − center)[:, which], for a vector or rows of them."""
        R = np.ascontiguousarray(r).reshape(-1, self.n)
        out, work = np.empty((len(R), len(which))), int(4 * self.filled * len(which))
        count = self._in_lanes(len(R), columns, which)
        for first in range(0, count, _LANES):
            lanes, sums = empty(self.n, _LANES, kind=float), np.empty(_LANES)
            _interleave(R[first : first + _LANES], lanes, sums)
            own = columns, scale, center, which, lanes, sums, out[first : first + _LANES]
            split(_dots_in_lanes, len(which), _PASS_COST * work, *self._arrays, *own)
        for row, own in zip(R[count:], out[count:], strict=True):
            split(_dots, len(own), work, *self._arrays, columns, scale, center, which, row, own)
        return out if r.ndim == 2 else out[0]

    def combine(self, columns: Ints, scale: Floats, center: Floats, b: Floats) -> Floats:
        """Return (X[:, columns]·scale − center)·b, for a vector or rows of them."""
        B = np.ascontiguousarray(np.atleast_2d(b))
        out, count = np.empty((len(B), self.n)), self._in_lanes(len(B), columns, slice(None))
        for own in (slice(first, first + _LANES) for first in range(0, count, _LANES)):
            lanes = empty(self.n, _LANES, kind=float)
            _combine_in_lanes(*self._arrays, columns, scale, center, B[own], lanes, out[own])
        if count < len(B):
            _combine(*self._arrays, columns, scale, center, B[count:], out[count:])
        return out if b.ndim == 2 else out[0]

    def gram(self, weights: Floats, left: Ints, right: Ints) -> Floats:
        """Return X[:, left]ᵀ·diag(weights)·X[:, right]. It is quickest if `left` is the shorter."""
        return sparse_gram(*self._arrays, weights, left, right)

    def _in_lanes(self, vectors: int, columns: Ints, which: Ints | slice) -> int:
        """Return how many of some vectors are worth laying side by side, for these columns."""
        if vectors <= _PASS_COST:
            return 0
        entries = self.count(columns[which])
        fewest, rest = _PASS_COST + _ROW_COST * self.n / max(entries, 1), vectors % _LANES
        return 0 if fewest >= _LANES else vectors if rest > fewest else vectors - rest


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


def _fill_block(
    x: Vec, rows: Rows, starts: Idx, columns: Idx, scale: Vec, center: Vec, top: int, places: Idx,
    factors: Vec, out: RoughMat,
) -> None:  # fmt: skip
    """`places` says where each row from `top` on belongs in a row of `out`, or else is −1."""
    for c in range(len(columns)):
        own, end, size, less = out[c], starts[columns[c] + 1], scale[c], center[c]
        for i in range(uint64(len(own))):
            own[i] = -less * factors[i]
        first = first_from(rows, starts[columns[c]], end, top)
        for e in range(uint64(first), uint64(first_from(rows, first, end, top + len(places)))):
            at = places[rows[e] - uint64(top)]
            if at >= 0:
                own[uint64(at)] = (x[e] * size - less) * factors[uint64(at)]


_fill, _fill_roughly = kernel(_fill_block), kernel(_fill_block, SINGLE)


@subroutine
def _fetch(x: Floats, rows: Any, starts: Ints, j: int) -> None:
    """The columns are scattered, so the processor cannot foresee them."""
    for e in range(starts[j], min(starts[j + 1], starts[j] + 64), 8):
        prefetch(x, e)
        prefetch(rows, e)


@kernel
def _dots(
    start: int, stop: int, x: Vec, rows: Rows, starts: Idx, columns: Idx, scale: Vec, center: Vec,
    which: Idx, r: Vec, out: VecOut,
) -> None:  # fmt: skip
    whole, one, two = 0.0, uint64(1), uint64(2)
    for i in range(uint64(len(r))):
        whole += r[i]
    for c in range(start, stop):
        own = uint64(which[c])
        j = columns[own]
        _fetch(x, rows, starts, columns[uint64(which[min(c + _AHEAD, stop - 1)])])
        # Written so as not to vectorise, for that would gather, which is slower.
        entry, end, even, odd = uint64(starts[j]), uint64(starts[j + 1]), 0.0, 0.0
        while entry + one < end:
            even += x[entry] * r[rows[entry]]
            odd += x[entry + one] * r[rows[entry + one]]
            entry += two
        if entry < end:
            even += x[entry] * r[rows[entry]]
        out[c] = (even + odd) * scale[own] - center[own] * whole


@kernel
def _combine(
    x: Vec, rows: Rows, starts: Idx, columns: Idx, scale: Vec, center: Vec, B: Mat, out: MatOut
) -> None:
    for row in range(len(B)):
        constant = 0.0
        for c in range(uint64(len(columns))):
            constant -= center[c] * B[row, c]
        for i in range(uint64(out.shape[1])):
            out[row, i] = constant
        for c in range(len(columns)):
            j, factor, later = columns[c], B[row, c] * scale[c], min(c + _AHEAD, len(columns) - 1)
            if B[row, later] != 0:
                _fetch(x, rows, starts, columns[later])
            for e in range(uint64(starts[j]), uint64(starts[j + 1] if factor != 0 else 0)):
                out[row, rows[e]] += factor * x[e]


@kernel
def _interleave(R: Mat, lanes: MatOut, sums: VecOut) -> None:
    total = zeros(_load(sums, 0))
    for i in range(len(lanes)):
        own = _across(R, i)
        store(lanes, i * _LANES, own)
        total = plus(total, 1.0, own)
    store(sums, 0, total)


@kernel
def _dots_in_lanes(
    start: int, stop: int, x: Vec, rows: Rows, starts: Idx, columns: Idx, scale: Vec, center: Vec,
    which: Idx, lanes: Mat, sums: Vec, out: MatOut,
) -> None:  # fmt: skip
    for c in range(start, stop):
        own = uint64(which[c])
        j, total = columns[own], zeros(_load(sums, 0))
        other = total
        _fetch(x, rows, starts, columns[uint64(which[min(c + _AHEAD, stop - 1)])])
        for e in range(uint64(starts[j]), uint64(starts[j + 1])):
            total, other = other, plus(total, x[e], _load(lanes, np.int64(rows[e]) * _LANES))
        total = plus(times(scale[own], plus(total, 1.0, other)), -center[own], _load(sums, 0))
        for lane in range(len(out)):
            out[lane, c] = lane_of(total, lane)


@kernel
def _combine_in_lanes(
    x: Vec, rows: Rows, starts: Idx, columns: Idx, scale: Vec, center: Vec, B: Mat, lanes: MatOut,
    out: MatOut,
) -> None:  # fmt: skip
    lanes[:], constants = 0.0, zeros(_load(lanes, 0))
    for c in range(len(columns)):
        j, own = columns[c], _across(B, c)
        factor, constants = times(scale[c], own), plus(constants, -center[c], own)
        _fetch(x, rows, starts, columns[min(c + _AHEAD, len(columns) - 1)])
        for e in range(uint64(starts[j]), uint64(starts[j + is_any(factor)])):
            at = np.int64(rows[e]) * _LANES
            store(lanes, at, plus(_load(lanes, at), x[e], factor))
    for top in range(0, len(lanes), 256):
        for lane in range(len(out)):
            constant = lane_of(constants, lane)
            for i in range(uint64(top), uint64(min(top + 256, len(lanes)))):
                out[lane, i] = lanes[i, lane] + constant
