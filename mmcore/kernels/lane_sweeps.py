"""Coordinate descent on sparse columns, for several weighted-L1 problems at once: one in each lane.

An entry of a sparse column costs a jump to its row, however much is then done there. So `rows` has
a cache line for each row: the lanes of W·Z·d, where d is the move from x₀, and then those of W.

Any intercept is always at its best, as if the columns were centred on their weighted means.
`totals` has the lanes of Σ W·Z·d, and of Σ W. Each lane is scaled so that its tolerance is 1.
"""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import (
    CubeOut,
    Idx,
    MatOut,
    SingleCube,
    SingleMat,
    SingleVec,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import clipped, is_any, loader, plus, store, times, zeros
from mmcore.kernels.mixer import find_shares
from mmcore.kernels.rough_entries import Places

LANES = 8
# The fields of a column's `state`: d; its value where x is 0; minus the objective's slope at x₀,
# were x above 0 and below it; the loss's curvature; 1 over that with the ridge's; the column's
# weighted mean; and, only if there is a box, the least and the most that d may be.
MOVE, ZERO, ABOVE, BELOW, BEND, INVERSE, MEAN, LOW, HIGH = range(9)
# Anderson's method mixes so many sweeps. That takes half a sweep, so it is done after every few.
DEPTH, _PERIOD = 4, 2
# So many products are summed in single precision.
_RUN = 64
_load = loader(LANES)


@subroutine
def _at(state: Any, j: int, field: int) -> int:
    return (j * state.shape[1] + field) * LANES


@subroutine
def _field(state: Any, j: int, field: int) -> Any:
    return _load(state, _at(state, j, field))


@subroutine
def _row(places: Any, e: int) -> Any:
    return np.int64(places[e]) * 2 * LANES


@subroutine
def shift(columns: Any, j: int, step: Any, state: Any, rows: Any, totals: Any) -> None:
    """Add W times a step along a column to `rows` and `totals`."""
    entries, places, spans = columns
    load = times(_field(state, j, MEAN), _load(totals, LANES))
    store(totals, 0, plus(_load(totals, 0), step, load))
    for e in range(uint64(spans[j]), uint64(spans[j + is_any(step)])):
        at = _row(places, e)
        store(rows, at, plus(_load(rows, at), times(entries[e], step), _load(rows, at + LANES)))


@subroutine
def measure(columns: Any, j: int, state: Any, rows: Any) -> None:
    """Put a column's Σ W·z in its `MEAN`, and its Σ W·z² in its `BEND`."""
    entries, places, spans = columns
    first = second = zeros(_load(rows, 0))
    for e in range(uint64(spans[j]), uint64(spans[j + 1])):
        weighed = times(entries[e], _load(rows, _row(places, e) + LANES))
        first, second = plus(first, 1.0, weighed), plus(second, entries[e], weighed)
    store(state, _at(state, j, MEAN), first)
    store(state, _at(state, j, BEND), second)


@subroutine
def _sweep(columns: Any, state: Any, rows: Any, totals: Any, record: Any, first: int) -> bool:
    """Minimise over each coordinate in turn, and say whether none was out by more than 1.

    From `first` on, `record` gets each one's step and then its move.
    """
    (entries, places, spans), is_settled = columns, True
    for j in range(len(state)):
        slope = times(-1.0, times(_field(state, j, MEAN), _load(totals, 0)))
        a = b = c = zeros(slope)
        for e in range(uint64(spans[j]), uint64(spans[j + 1])):  # Sums take turns, so none waits.
            slope, a, b, c = a, b, c, plus(slope, entries[e], _load(rows, _row(places, e)))
        slope = plus(plus(slope, 1.0, a), 1.0, plus(b, 1.0, c))
        old, inverse = _field(state, j, MOVE), _field(state, j, INVERSE)
        pull = plus(times(_field(state, j, BEND), old), -1.0, slope)
        above = times(inverse, plus(pull, 1.0, _field(state, j, ABOVE)))
        below = times(inverse, plus(pull, 1.0, _field(state, j, BELOW)))
        new = clipped(_field(state, j, ZERO), above, below)
        if state.shape[1] > LOW:
            new = clipped(new, _field(state, j, LOW), _field(state, j, HIGH))
        step = plus(new, -1.0, old)
        is_settled &= not is_any(plus(step, -1.0, clipped(step, times(-1.0, inverse), inverse)))
        store(state, _at(state, j, MOVE), new)
        store(record, first + 2 * j * LANES, step)
        store(record, first + (2 * j + 1) * LANES, new)
        shift(columns, j, step, state, rows, totals)
    return is_settled


@subroutine
def _multiply_steps(record: Any, known: int, sums: Any, products: Any) -> None:
    """Give each lane the products of its recorded steps."""
    size, products[:] = record.shape[1], 0.0
    for first in range(0, size, _RUN):
        for a in range(known):
            for b in range(a + 1):
                total = zeros(_load(record, 0))
                for j in range(first, min(first + _RUN, size)):
                    left, right = (a * size + j) * 2 * LANES, (b * size + j) * 2 * LANES
                    total = plus(total, _load(record, left), _load(record, right))
                store(sums, 0, total)
                for lane in range(LANES):
                    both = products[lane, a, b] + sums[0, lane] * (1 + 1e-6 * (a == b))
                    products[lane, a, b] = products[lane, b, a] = both


@subroutine
def _choose_shares(count: int, products: Any, work: Any, shares: Any) -> bool:
    """Find each lane's blend of its last sweeps, and say whether all of those were finite.

    A lane that the last blend harmed has none.
    """
    known, last = min(count, DEPTH), (count - 1) % DEPTH
    before, total = max(count - 1 - _PERIOD, 0) % DEPTH, 0.0
    for lane in range(LANES):
        own = products[lane]
        find_shares(own, known, work, work[DEPTH])
        is_helped, total = own[last, last] < own[before, before], total + own[last, last]
        for slot in range(known):
            shares[slot, lane] = work[DEPTH, slot] if is_helped else 0.0
    return total < math.inf


@kernel
def relax(
    entries: SingleVec, places: Places, spans: Idx, state: SingleCube, rows: SingleMat,
    totals: SingleMat, most: int, record: SingleCube, shares: SingleMat, products: CubeOut,
    work: MatOut,
) -> bool:  # fmt: skip
    """Sweep and mix up to `most` times, and say whether every lane has settled."""
    columns, stride = (entries, places, spans), record[0].size
    for count in range(1, most + 1):
        if _sweep(columns, state, rows, totals, record, (count - 1) % DEPTH * stride):
            return True
        if count % _PERIOD:
            continue
        _multiply_steps(record, min(count, DEPTH), shares, products)
        if not _choose_shares(count, products, work, shares):
            break
        for j in range(len(state)):
            old = _field(state, j, MOVE)
            step = zeros(old)
            for slot in range(min(count, DEPTH)):
                gap = plus(_load(record, slot * stride + (2 * j + 1) * LANES), -1.0, old)
                step = plus(step, _load(shares, slot * LANES), gap)
            new = plus(old, 1.0, step)
            store(state, _at(state, j, MOVE), new)
            shift(columns, j, plus(new, -1.0, old), state, rows, totals)
    return False
