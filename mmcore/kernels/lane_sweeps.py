"""Coordinate descent on sparse columns, for several weighted-L1 problems at once: one in each lane.

An entry of a sparse column costs a jump to its row, however much is then done there. So `rows` has
a cache line for each row: the lanes of W·Z·d, where d is the move from x₀, and then those of W.

Any intercept is always at its best, as if the columns were centred on their weighted means.
Any factor that they share acts with a lag, as in `rough_columns`, and so does the part of a Hessian
that `lane_pools` holds. Each lane is scaled so that its tolerance is 1.

The slowest ways are mostly among a few short columns that nearly add up to one another, as rare
words do. Once the rest have settled, those few are swept alone, at a small part of the cost.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import (
    CubeOut,
    Idx,
    IdxOut,
    MatOut,
    SingleCube,
    SingleMat,
    SingleVec,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import (
    clipped,
    is_any,
    largest_of,
    loader,
    plus,
    sizes_of,
    store,
    times,
    zeros,
)
from mmcore.kernels.lane_mixer import DEPTH, LANES, PERIOD, blend, choose_shares
from mmcore.kernels.lane_pools import Pools, hold_levels, release_levels
from mmcore.kernels.rough_entries import Places

# The fields of a column's `state`: d; its value where x is 0; minus the objective's slope at x₀,
# were x above 0 and below it; the loss's curvature; 1 over that with the ridge's; the column's
# weighted mean; its load on the factor; and, only if there is a box, the least and the most that d
# may be.
MOVE, ZERO, ABOVE, BELOW, BEND, INVERSE, MEAN, LOAD, LOW, HIGH = range(10)
# The rows of `totals`: the lag; Σ W·Z·d; Σ W; the share of the lag that outlasts a sweep; and the
# most that it can hide, over itself. The first few change with d.
_LAG, _SUM, MASS, DECAY, REACH, TOTALS = range(6)
BLENDED = MASS
# After so many sweeps, the tolerance grows, up to so many times. Where some columns add up to
# another, steps along that way may repeat for thousands of sweeps, and yet be too small to matter.
_PATIENCE, _SLACKEST = 16, 10.0
# Columns that are out by this share of the tolerance are swept alone, if they are this share of the
# cost of them all. A turn costs as much as so many entries, besides those of its column.
_RESTLESS, _FEW, _COLUMN_COST = 0.4, 0.1, 12
# One drops out of those sweeps below this share of their goal.
_STILL = 0.2
_load = loader(LANES)


@subroutine
def _at(state: Any, j: int, field: int) -> int:
    return (j * state.shape[1] + field) * LANES


@subroutine
def _field(state: Any, j: int, field: int) -> Any:
    return _load(state, _at(state, j, field))


@subroutine
def _total(totals: Any, row: int) -> Any:
    return _load(totals, row * LANES)


@subroutine
def _row(places: Any, e: int) -> Any:
    return np.int64(places[e]) * 2 * LANES


@subroutine
def shift(columns: Any, j: int, step: Any, state: Any, rows: Any, totals: Any) -> None:
    """Add W times a step along a column to `rows` and `totals`."""
    entries, places, spans = columns
    mass = times(_field(state, j, MEAN), _total(totals, MASS))
    store(totals, _SUM * LANES, plus(_total(totals, _SUM), step, mass))
    for e in range(uint64(spans[j]), uint64(spans[j + is_any(step)])):
        at = _row(places, e)
        store(rows, at, plus(_load(rows, at), times(entries[e], step), _load(rows, at + LANES)))


@subroutine
def measure(columns: Any, j: int, state: Any, rows: Any) -> None:
    """Put a column's Σ W·z in `MEAN`, Σ W·z² in `BEND`, and product with `rows` in `LOAD`."""
    entries, places, spans = columns
    first = second = third = zeros(_load(rows, 0))
    for e in range(uint64(spans[j]), uint64(spans[j + 1])):
        weighed = times(entries[e], _load(rows, _row(places, e) + LANES))
        first, second = plus(first, 1.0, weighed), plus(second, entries[e], weighed)
        third = plus(third, entries[e], _load(rows, _row(places, e)))
    store(state, _at(state, j, LOAD), third)
    store(state, _at(state, j, MEAN), first)
    store(state, _at(state, j, BEND), second)


@subroutine
def _step(columns: Any, j: int, state: Any, rows: Any, totals: Any) -> Any:
    """Minimise over one coordinate, and return its step."""
    (entries, places, spans), lag = columns, _total(totals, _LAG)
    a = b = c = d = zeros(lag)
    for e in range(uint64(spans[j]), uint64(spans[j + 1])):  # Sums take turns, so none waits.
        a, b, c, d = b, c, d, plus(a, entries[e], _load(rows, _row(places, e)))
    old, inverse = _field(state, j, MOVE), _field(state, j, INVERSE)
    slope = plus(plus(a, 1.0, b), 1.0, plus(c, 1.0, d))
    pull = plus(times(_field(state, j, BEND), old), -1.0, slope)
    pull = plus(pull, _field(state, j, LOAD), lag)
    pull = plus(pull, _field(state, j, MEAN), _total(totals, _SUM))
    above = times(inverse, plus(pull, 1.0, _field(state, j, ABOVE)))
    below = times(inverse, plus(pull, 1.0, _field(state, j, BELOW)))
    new = clipped(_field(state, j, ZERO), above, below)
    if state.shape[1] > LOW:
        new = clipped(new, _field(state, j, LOW), _field(state, j, HIGH))
    step = plus(new, -1.0, old)
    store(state, _at(state, j, MOVE), new)
    shift(columns, j, step, state, rows, totals)
    store(totals, _LAG * LANES, plus(lag, _field(state, j, LOAD), step))
    return step


@subroutine
def _is_over(state: Any, j: int, step: Any, violation: float) -> bool:
    """Say whether a step shows that its coordinate was out by more than so much, in any lane."""
    small = times(violation, _field(state, j, INVERSE))
    return is_any(plus(step, -1.0, clipped(step, times(-1.0, small), small)))


@subroutine
def _cost(spans: Any, j: int) -> int:
    return spans[j + 1] - spans[j] + _COLUMN_COST


@subroutine
def _list_over(spans: Any, state: Any, steps: Any, violation: float, most: float, out: Any) -> int:
    """List the columns that a sweep found out by over so much, and return how many there are.

    Return −1 instead if they cost more than the `most`.
    """
    count = 0
    for j in range(len(state)):
        if _is_over(state, j, _load(steps, j * LANES), violation):
            out[count], count, most = j, count + 1, most - _cost(spans, j)
            if most < 0:
                return -1
    return count


@subroutine
def _focus(
    columns: Any, state: Any, rows: Any, totals: Any, few: Any, budget: int, goal: float
) -> None:
    """Sweep a `few` columns alone until none is out by over the goal, or the budget is spent."""
    count, is_settled = len(few), False
    while budget > 0 and not is_settled:
        kept, is_settled = 0, True
        for j in few[:count]:
            step = _step(columns, j, state, rows, totals)
            is_settled &= not _is_over(state, j, step, goal)
            few[kept], kept = j, kept + _is_over(state, j, step, _STILL * goal)
            budget -= _cost(columns[2], j)
        count = kept


def _relax(
    entries: SingleVec, places: Places, spans: Idx, state: SingleCube, rows: SingleMat,
    totals: SingleMat, most: int, steps: SingleCube, images: SingleCube, shares: SingleMat,
    products: CubeOut, work: MatOut, few: IdxOut, pools: Pools,
) -> int:  # fmt: skip
    """Sweep and mix until every lane has settled. Return how often, or 0 past `most`.

    `images` has room for the `BLENDED` totals, and may have for the rows. If not, they are shifted.
    """
    columns, size, was_settled = (entries, places, spans), len(state), False
    has_rows, whole = images.shape[1] > size + BLENDED, len(entries) + _COLUMN_COST * size
    count = 0 * most  # the sweeps since mixing began
    for done in range(1, most + 1):
        own, count = steps[count % DEPTH], count + 1
        if pools is not None:
            hold_levels(pools, rows)
            store(totals, _SUM * LANES, zeros(_total(totals, _SUM)))
        for j in range(size):
            store(own, j * LANES, _step(columns, j, state, rows, totals))
        store(totals, _LAG * LANES, times(_total(totals, DECAY), _total(totals, _LAG)))
        slack = min(max(done / _PATIENCE, 1.0) ** 2, _SLACKEST)
        is_settled = _list_over(spans, state, own, slack, 0.0, few) == 0
        # The factor magnifies rounding, so what the lag hides may never fall below 1.
        hidden = largest_of(sizes_of(times(_total(totals, REACH), _total(totals, _LAG))))
        if is_settled and (was_settled or hidden <= 1):
            return done
        found = _list_over(spans, state, own, _RESTLESS * slack, _FEW * whole, few)
        is_focused = found > 0 and not is_settled
        if is_focused:
            _focus(columns, state, rows, totals, few[:found], whole, _RESTLESS * slack)
        if pools is not None:
            release_levels(pools, rows)
        if is_focused:
            count, was_settled = 0 * most, False
            continue
        was_settled, is_due = is_settled, count % PERIOD == 0
        if is_due and not choose_shares(count, steps, shares, products, work):
            break
        for row in range(BLENDED if has_rows else _SUM):
            blend(count, totals, row * LANES, images, size + row, shares)
        for i in range(len(rows) if has_rows else 0):
            blend(count, rows, 2 * i * LANES, images, size + BLENDED + i, shares)
        for j in range(size):
            step = blend(count, state, _at(state, j, MOVE), images, j, shares)
            if is_due and not has_rows:
                shift(columns, j, step, state, rows, totals)
    return 0


relax, relax_pooled = kernel(_relax, 0), kernel(_relax, 1)
