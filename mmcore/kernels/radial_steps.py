"""The kernel of `radii`. Other names are those of `rough_sweeps`.

Each group in the factor has a *slot*, and an *axis*: the direction that it had when it joined.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types

from mmcore.kernels import rough_forms as forms, rough_products
from mmcore.kernels._board import call_kernel
from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    SingleMat,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import part_loader, plus, sum_of, zeros
from mmcore.kernels.factor import remove
from mmcore.kernels.rough_forms import SINGLES, SPARSE, Box, Dense, Own, Sparse
from mmcore.kernels.triangles import backward_by_fours, forward_by_fours


class Radial(NamedTuple):
    """The factor, and what a step needs beside it."""

    addresses: Ints  # of `RESCALE`, `PUSH` and `PULL`; or none, if no step is to be taken
    counts: Ints  # R's columns, the slots that were ever used, and the joins of this solve
    order: Ints  # the slots of R's columns
    owners: Ints  # each slot's group, or −1
    slots: Ints  # each group's slot, or −1
    R: Any
    blends: Any  # a row of Z·axis for each slot, or else no rows
    spare_rows: Any
    spare_column: Any
    table: Floats
    loads: Floats  # a row of Aᵀ·axis for each slot
    axes: Floats  # laid out as y is


_SINGLES, _DOUBLES = types.float32[:, ::1], types.float64[:, ::1]
_KINDS = *[types.int64[::1]] * 5, *[_SINGLES] * 3, types.float32[::1], _DOUBLES, _DOUBLES
RadialArrays = Annotated[Radial, types.NamedTuple((*_KINDS, types.float64[::1]), Radial)]

# The rows of `table`, which has a column for each slot. A slot is *aimed* once its loads and its
# blend are up to date.
IS_AIMED, _DIAGONAL, _PRODUCT, _PULL, _RADIUS, _GROWTH, FIELDS = range(7)
# Each pivot gains this share of its diagonal entry, for what the factor leaves out.
_DAMPING = 3e-3
# A group joins afresh once its norm bends along its axis by this share of its diagonal entry, or
# once the cosine of the angle between its axis and its direction is below this.
_BENT, _TURNED = 0.1, 0.8
_LANES = 8
_part = part_loader(_LANES)


@subroutine
def _dot(left: Floats, right: Floats, first: int, end: int) -> float:
    total = zeros(_part(left, 0, 0))
    for j in range(first, end, _LANES):
        total = plus(total, _part(left, j, end - j), _part(right, j, end - j))
    return sum_of(total)


@subroutine
def _run_end(slots: Ints, g: int) -> int:
    """Return the first group from g on that has no slot."""
    while g < len(slots) and slots[g] >= 0:
        g += 1
    return g


@subroutine
def _is_open(way: Floats, first: int, end: int, box: Any, own: Any, y: Floats) -> bool:
    """Say whether a way moves only entries that rest neither on a bound nor on a kink at 0."""
    is_open = True
    if own is not None:
        for j in range(uint64(first), uint64(end)):
            is_free = (box[0, j] < y[j]) & (y[j] < box[1, j]) & ((y[j] != 0) | (own[1, j, 0] == 0))
            is_open &= is_free | (way[j] == 0)
    return is_open


@subroutine
def _aim(slot: int, first: int, end: int, dense: Any, A: Floats, radial: Radial) -> None:
    blends, loads, axes = radial.blends, radial.loads, radial.axes
    radial.table[IS_AIMED, slot] = 1.0
    for f in range(loads.shape[1]):
        loads[slot, f] = 0.0
    for f in range(len(A)):
        for j in range(first, end):
            column, output = divmod(j, len(axes) // A.shape[1])
            loads[slot, f * (loads.shape[1] // len(A)) + output] += A[f, column] * axes[j]
    if dense is not None:
        for j in range(first, end if len(blends) else first):
            share = np.float32(axes[j] * dense[1][j])
            for i in range(uint64(blends.shape[1])):
                earlier = blends[slot, i] if j > first else np.float32(0)
                blends[slot, i] = earlier + share * np.float32(dense[0][j, i])


@subroutine
def _find_products(Z: Any, starts: Ints, rows: Any, work: Floats, radial: Radial) -> None:
    """Find each slot's `_PRODUCT`, of Z·axis with some rows."""
    slots, products = radial.slots, radial.table[_PRODUCT]
    g = 0 * len(slots)
    if len(radial.blends):
        rough_products.row_dots(radial.blends, g, radial.counts[1], rows, g, products, g)
        return
    while g < len(slots):
        end = _run_end(slots, g)
        if end > g:
            call_kernel(radial.addresses[2], starts[g], starts[end], (*Z, rows, work))
        for h in range(g, end):
            products[slots[h]] = _dot(radial.axes, work, starts[h], starts[h + 1])
        g = end + 1


@subroutine
def _prune(
    dense: Any, starts: Ints, levels: Floats, box: Any, own: Any, y: Floats, A: Floats,
    radial: Radial,
) -> None:  # fmt: skip
    """Drop the groups that are 0 or that their axes no longer suit, and have the rest aimed."""
    counts, table = radial.counts, radial.table
    for i in range(counts[0] - 1, -1, -1):
        slot = radial.order[i]
        g = radial.owners[slot]
        first, end = starts[g], starts[g + 1]
        radius = math.sqrt(_dot(y, y, first, end))
        cosine = _dot(y, radial.axes, first, end) / radius
        bend = levels[g, 0] * (1 - cosine * cosine) / radius
        is_aligned = cosine > _TURNED and bend < _BENT * table[_DIAGONAL, slot]
        if not (is_aligned and _is_open(radial.axes, first, end, box, own, y)):
            remove(radial.R, radial.order, counts[0], i, radial.spare_column)
            counts[0], radial.slots[g], radial.owners[slot] = counts[0] - 1, -1, -1
        elif not table[IS_AIMED, slot]:
            _aim(slot, first, end, dense, A, radial)


@subroutine
def _join(
    g: int, Z: Any, starts: Ints, ridge: Floats, y: Floats, work: Floats, A: Floats, radial: Radial
) -> None:
    """Give a group a slot and a column of R, whose pivot is made positive if it is not."""
    counts, order, owners, table = radial.counts, radial.order, radial.owners, radial.table
    R, v, loads, axes = radial.R, radial.spare_column, radial.loads, radial.axes
    (dense, _, W, K), first, end, k = Z, starts[g], starts[g + 1], counts[0]
    radius, slot, stiffness = math.sqrt(_dot(y, y, first, end)), 0 * k, 0.0
    while owners[slot] >= 0:
        slot += 1
    order[k], radial.slots[g], owners[slot] = slot, slot, g
    counts[0], counts[1], counts[2] = k + 1, max(counts[1], slot + 1), counts[2] + 1
    for j in range(first, end):
        axes[j] = work[j] = y[j] / radius
        stiffness += ridge[j] * axes[j] ** 2
    _aim(slot, first, end, dense, A, radial)
    if forms.has_entries(dense, W, K, starts):
        for i in range(k + 1):
            h = owners[order[i]]
            spans = first, end, starts[h], starts[h + 1]
            table[_PRODUCT, order[i]] = forms.between(dense, W, K, axes, spans)
    else:
        spare = radial.spare_rows
        for i in range(spare.size):
            spare.flat[i] = 0.0
        call_kernel(radial.addresses[1], first, end, (*Z, work, spare))
        _find_products(Z, starts, spare, work, radial)
    for i in range(k + 1):
        v[i] = table[_PRODUCT, order[i]] - _dot(loads[slot], loads[order[i]], 0 * k, loads.shape[1])
    table[_DIAGONAL, slot] = pivot = v[k] + stiffness
    forward_by_fours(R, k, v)
    for i in range(k):
        R[i, k], pivot = v[i], pivot - v[i] * v[i]
    R[k, k] = math.sqrt(abs(pivot) + _DAMPING * abs(table[_DIAGONAL, slot]) + 1e-30)


@subroutine
def _find_pulls(
    starts: Ints, levels: Floats, own: Any, origin: Floats, ridge: Floats, y: Floats, lag: Floats,
    radial: Radial,
) -> None:  # fmt: skip
    """From the products, find each `_RADIUS` along its axis, and the objective's `_PULL` on it."""
    table, axes = radial.table, radial.axes
    for slot in range(radial.counts[1]):
        g, table[_GROWTH, slot] = radial.owners[slot], 0.0
        if g < 0:
            continue
        slope = table[_PRODUCT, slot] - _dot(radial.loads[slot], lag, 0 * g, len(lag))
        first, end, total = starts[g], starts[g + 1], zeros(_part(y, 0, 0))
        rate = levels[g, 0] / math.sqrt(_dot(y, y, first, end))
        for j in range(first, end, _LANES):
            point, left = _part(y, j, end - j), end - j
            rest = plus(plus(_part(origin, j, left), rate, point), _part(ridge, j, left), point)
            total = plus(total, _part(axes, j, left), rest)
        if own is not None:
            for j in range(first, end):
                slope += axes[j] * math.copysign(own[1, j, 0], y[j])
        table[_RADIUS, slot], table[_PULL, slot] = _dot(y, axes, first, end), -slope - sum_of(total)


@subroutine
def _settle(radial: Radial) -> None:
    """Find each `_GROWTH`. A group that meets 0 leaves R, and has its `_RADIUS` set to that."""
    counts, order, table = radial.counts, radial.order, radial.table
    R, v, left = radial.R, radial.spare_column, 1.0
    while counts[0] > 0:
        k, length, blocker = counts[0], 1.0, -1
        for i in range(k):
            v[i] = left * table[_PULL, order[i]]
        forward_by_fours(R, k, v)
        backward_by_fours(R, k, v)
        for i in range(k):
            radius = max(table[_RADIUS, order[i]] + table[_GROWTH, order[i]], 0.0)
            if not abs(v[i]) < math.inf:
                return
            if radius + length * v[i] < 0:
                length, blocker = radius / -v[i], i
        for i in range(k):
            table[_GROWTH, order[i]] += length * v[i]
        if blocker < 0:
            return
        table[_RADIUS, order[blocker]] = 0.0
        remove(R, order, k, blocker, v)
        counts[0], left = k - 1, left * (1 - length)


@subroutine
def _grow(
    Z: Any, starts: Ints, y: Floats, rows: Any, work: Floats, lag: Floats, radial: Radial
) -> None:
    """Move each group along its axis by its `_GROWTH`, and bring `rows` and `lag` with it."""
    growths, count = radial.table[_GROWTH], radial.counts[1]
    for slot in range(count):
        g = radial.owners[slot]
        if g < 0:
            continue
        for j in range(uint64(starts[g]), uint64(starts[g + 1])):
            work[j] = growths[slot] * radial.axes[j]
            y[j] += work[j]
        for f in range(uint64(len(lag))):
            lag[f] += growths[slot] * radial.loads[slot, f]
    g = 0 * count
    if len(radial.blends):
        rough_products.add_columns(radial.blends, Z[2], growths, g, count, rows)
        return
    while g < len(radial.slots):
        end = _run_end(radial.slots, g)
        if end > g:
            call_kernel(radial.addresses[1], starts[g], starts[end], (*Z, work, rows))
        g = end + 1


def _rescale(
    start: int, stop: int, dense: Dense, sparse: Sparse, W: SingleMat, K: int, starts: Idx,
    levels: Mat, box: Box, own: Own, origin: Vec, ridge: Vec, y: VecOut, rows: SingleMat,
    scratch: MatOut, A: Mat, lag: VecOut, radial: RadialArrays,
) -> None:  # fmt: skip
    """Take one step. The groups from `start` to `stop` must be all that there are."""
    Z, work, owners, slots = (dense, sparse, W, K), scratch[0], radial.owners, radial.slots
    _prune(dense, starts, levels, box, own, y, A, radial)
    for g in range(start, stop):
        first, end, has_room = starts[g], starts[g + 1], radial.counts[0] < len(radial.R)
        is_new = slots[g] < 0 < levels[g, 0] and 0 < _dot(y, y, first, end) < math.inf
        if has_room and is_new and _is_open(y, first, end, box, own, y):
            _join(g, Z, starts, ridge, y, work, A, radial)
    _find_products(Z, starts, rows, work, radial)
    _find_pulls(starts, levels, own, origin, ridge, y, lag, radial)
    _settle(radial)
    _grow(Z, starts, y, rows, work, lag, radial)
    for slot in range(radial.counts[1]):
        if owners[slot] >= 0 and radial.table[_RADIUS, slot] == 0:
            slots[owners[slot]] = -1
            owners[slot] = -1


RESCALE = [kernel(_rescale, variant) for variant in range(SPARSE + SINGLES + 1)]
