"""Quadratic models on sparse columns under a weighted L1 penalty, solved several at a time."""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    SingleCube,
    SingleMat,
    SingleVec,
    Vec,
    empty,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import column_loader, loader, store, times, zeros
from mmcore.kernels.lane_mixer import LANES, room_to_blend
from mmcore.kernels.lane_pools import are_alike, pools_of
from mmcore.kernels.lane_sweeps import (
    ABOVE,
    BELOW,
    BEND,
    BLENDED,
    DECAY,
    HIGH,
    INVERSE,
    LOAD,
    LOW,
    MASS,
    MEAN,
    MOVE,
    REACH,
    TOTALS,
    ZERO,
    measure,
    relax,
    relax_pooled,
    shift,
)
from mmcore.kernels.rough_entries import NO_COLUMNS, Places, with_columns
from mmcore.kernels.rough_set import Ray
from mmcore.kernels.row_sums import STRONG, RowSums

# Where a loss has under the first share of the usual curvature on a column's rows, the second
# stands in.
_STRAIGHT, _FLAT = 1e-15, 0.1
# Past so many entries in a row, blending the rows is quicker than a pass over the entries.
_FULL_ROW = 4
_load, _across = loader(LANES), column_loader(LANES)


class LaneSet:
    """Columns that only grow, after a `lead` of 0 or 1 intercepts."""

    lanes = LANES

    most_sweeps = 300
    """A solve gives up after so many."""

    sweeps = 0
    """Those that the last solve took, unless it gave up."""

    def __init__(self, n: int, lead: int, *, is_pooled: bool = False) -> None:
        self._n, self._lead, self._shifts, self._columns = n, lead, np.empty(0), NO_COLUMNS
        # Sums over sets have no curvature along a constant, as if they had an intercept.
        self.is_pooled, self._is_centred = is_pooled, is_pooled or lead > 0
        self._sums = RowSums(n, is_centred=self._is_centred)

    @property
    def entries(self) -> int:
        return len(self._columns[0])

    def extend(self, entries: Floats, rows: Ints, counts: Ints, shifts: Floats) -> None:
        """Add columns, each less its shift. With no intercept to take those, they are ignored."""
        self._columns = with_columns(self._columns, entries, rows, counts)
        self._sums.add(self._columns, len(self._shifts))
        self._shifts = np.append(self._shifts, self._lead * shifts)
        self._factor = self._sums.factor()[0]

    def solve(
        self, W: Any, X0: Floats, gradients: Floats, starts: Floats, ray: Ray, lams: Floats,
        tols: Floats,
    ) -> Floats:  # fmt: skip
        """Descend until violations are about `tols`, or return no rows if that cannot soon be done.

        Each lam has a row of the curvatures W, of the points at which they and the loss's gradients
        are true, and of the starts. If the loss `is_pooled`, W is a list of `LogSums` instead.
        """
        if self.is_pooled and not are_alike(W, self._n):
            return X0[:0]
        W, pools = pools_of(W) if self.is_pooled else (W, None)
        size, has_box = len(self._shifts), np.isfinite(ray.box).any()
        state, totals = empty(size, HIGH + 1 if has_box else LOW, LANES), empty(TOTALS, LANES)
        moments = np.empty((2, LANES))
        _weigh(W, self._factor, rows := empty(W.shape[1], 2 * LANES), totals, moments)
        problem = self._shifts, X0, gradients, 1 / tols, ray.box, state, totals
        penalty = lams, np.ascontiguousarray(ray.levels[0, :, 0]), ray.ridge
        _enter(*self._columns, rows, moments, self._is_centred, starts, *penalty, *problem)
        imaged = len(rows) if self.entries > _FULL_ROW * len(rows) else 0
        room: Any = *room_to_blend(size, BLENDED + imaged), np.empty(size, np.int64), pools
        sweep = relax_pooled if self.is_pooled else relax
        self.sweeps = sweep(*self._columns, state, rows, totals, self.most_sweeps, *room)
        if not self.sweeps:
            return X0[:0]
        _leave(*problem, out := np.empty(X0.shape))
        return out


@kernel
def _weigh(
    W: SingleMat, factor: SingleVec, rows: SingleMat, totals: SingleMat, moments: MatOut
) -> None:
    """`rows` gets W times any factor, and `moments` the weighted sums of that and its square."""
    for i in range(len(rows)):
        weights = _across(W, i)
        store(rows, 2 * i * LANES, times(factor[i], weights) if len(factor) else zeros(weights))
        store(rows, (2 * i + 1) * LANES, weights)
    mass = first = second = 0.0
    for lane in range(LANES):
        if lane < len(W):
            mass = first = second = 0.0
            for i in range(uint64(len(rows))):
                mass += W[lane, i]
            for i in range(uint64(len(factor))):
                weighed = np.float64(W[lane, i]) * factor[i]
                first, second = first + weighed, second + weighed * factor[i]
        for row in range(TOTALS):
            totals[row, lane] = mass if row == MASS else 0.0
        moments[0, lane], moments[1, lane] = first, second


@subroutine
def _lag_factor(lane: int, moments: Any, is_centred: bool, state: Any, totals: Any) -> None:
    """Turn each `LOAD` into that on the factor's strong part, and take that out of the curvature.

    The factor is a vector of the rows, so by Cauchy and Schwarz what is left is still convex.
    """
    first, second = moments[0, lane], moments[1, lane]
    variance, size = second * (1 + 1e-3) - is_centred * first**2 / totals[MASS, lane], 0.0
    for j in range(len(state)):
        fields = state[j]
        load = (fields[LOAD, lane] - fields[MEAN, lane] * first) / math.sqrt(variance)
        fields[LOAD, lane] = load
        size += load**2 * fields[INVERSE, lane] * (fields[MOVE, lane] != fields[ZERO, lane])
    totals[DECAY, lane] = decay = 1 - STRONG / size if size > STRONG else 0.0
    for j in range(len(state)):
        fields = state[j]
        fields[LOAD, lane] = load = math.sqrt(decay) * fields[LOAD, lane]
        fields[BEND, lane] -= load**2
        fields[INVERSE, lane] /= 1 - load**2 * fields[INVERSE, lane]
        totals[REACH, lane] = max(totals[REACH, lane], abs(load))


@kernel
def _enter(
    entries: SingleVec, places: Places, spans: Idx, rows: SingleMat, moments: Mat, is_centred: bool,
    starts: Mat, lams: Vec, levels: Vec, ridge: Vec, shifts: Vec, X0: Mat, gradients: Mat,
    scales: Vec, box: Mat, state: SingleCube, totals: SingleMat,
) -> None:  # fmt: skip
    """Fill in the `state`, and move to the starts. Spare lanes repeat the last problem."""
    columns, lead = (entries, places, spans), X0.shape[1] - len(state)
    for j in range(len(state)):
        measure(columns, j, state, rows)
    for j in range(len(state)):
        fields, c = state[j], uint64(lead + j)
        for lane in range(LANES):
            k = uint64(min(lane, len(lams) - 1))
            x, scale = X0[k, c], scales[k]
            level, stiffness = lams[k] * levels[c], lams[k] * ridge[c]
            mean = is_centred * np.float64(fields[MEAN, lane]) / totals[MASS, lane]
            bend = fields[BEND, lane] * (1 + 1e-6) - mean * fields[MEAN, lane]
            slope = gradients[k, c] + lead * (shifts[j] - mean) * gradients[k, 0] + stiffness * x
            fields[MOVE, lane], fields[ZERO, lane] = (starts[k, c] - x) * scale, -x * scale
            fields[ABOVE, lane] = -(slope + level) * scale
            fields[BELOW, lane] = -(slope - level) * scale
            fields[BEND, lane], fields[MEAN, lane] = bend, mean
            usual = totals[MASS, lane]
            curvature = bend if bend > _STRAIGHT * usual else _FLAT * usual
            fields[INVERSE, lane] = 1 / (stiffness + curvature)
            if len(fields) > LOW:
                fields[LOW, lane] = (box[0, c] - x) * scale
                fields[HIGH, lane] = (box[1, c] - x) * scale
    for lane in range(LANES):
        if moments[1, lane] > 0:
            _lag_factor(lane, moments, is_centred, state, totals)
    for i in range(len(rows) if moments[1].any() else 0):
        store(rows, 2 * i * LANES, zeros(_load(rows, 0)))
    for j in range(len(state)):
        shift(columns, j, _load(state[j], MOVE * LANES), state, rows, totals)


@kernel
def _leave(
    shifts: Vec, X0: Mat, gradients: Mat, scales: Vec, box: Mat, state: SingleCube,
    totals: SingleMat, out: MatOut,
) -> None:  # fmt: skip
    """Turn the moves into points, which rounding must not take off 0 or a bound."""
    lead = X0.shape[1] - len(state)
    for k in range(len(out)):
        out[k, 0] = X0[k, 0] - gradients[k, 0] / totals[MASS, k]
    for j in range(len(state)):
        fields, c = state[j], uint64(lead + j)
        for k in range(len(out)):
            move = fields[MOVE, k]
            x = 0.0 if move == fields[ZERO, k] else X0[k, c] + move / scales[k]
            if len(fields) > LOW and (move == fields[LOW, k] or move == fields[HIGH, k]):
                x = box[int(move != fields[LOW, k]), c]
            out[k, c] = x = min(max(x, box[0, c]), box[1, c])
            out[k, 0] += lead * (shifts[j] - fields[MEAN, k]) * (x - X0[k, c])
