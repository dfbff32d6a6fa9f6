"""Quadratic models on sparse columns under a weighted L1 penalty, solved several at a time."""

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
    uint64,
)
from mmcore.kernels._lanes import column_loader, loader, store, zeros
from mmcore.kernels.lane_sweeps import (
    ABOVE,
    BELOW,
    BEND,
    DEPTH,
    HIGH,
    INVERSE,
    LANES,
    LOW,
    MEAN,
    MOVE,
    ZERO,
    measure,
    relax,
    shift,
)
from mmcore.kernels.rough_entries import NO_COLUMNS, Places, with_columns
from mmcore.kernels.rough_set import Ray

_MOST_SWEEPS = 300
# Where a loss is straight on all of a column's rows, this share of the usual curvature stands in.
_FLAT = 0.1
_load, _across = loader(LANES), column_loader(LANES)


class LaneSet:
    """Columns that only grow, after a `lead` of 0 or 1 intercepts."""

    lanes = LANES

    def __init__(self, lead: int) -> None:
        self._lead, self._shifts, self._columns = lead, np.empty(0), NO_COLUMNS

    def extend(self, entries: Floats, rows: Ints, counts: Ints, shifts: Floats) -> None:
        """Add columns, each less its shift. With no intercept to take those, they are ignored."""
        self._columns = with_columns(self._columns, entries, rows, counts)
        self._shifts = np.append(self._shifts, self._lead * shifts)

    def solve(
        self, W: Any, X0: Floats, gradients: Floats, starts: Floats, ray: Ray, lams: Floats,
        tols: Floats,
    ) -> Floats:  # fmt: skip
        """Descend until violations are about `tols`, or return no rows if that is slow.

        Each lam has a row of the curvatures W, of the points at which they and the loss's gradients
        are true, and of the starts.
        """
        size, has_box = len(self._shifts), np.isfinite(ray.box).any()
        state, totals = empty(size, HIGH + 1 if has_box else LOW, LANES), empty(2, LANES)
        _weigh(W, rows := empty(W.shape[1], 2 * LANES), totals)
        problem = self._shifts, X0, gradients, 1 / tols, ray.box, state, totals
        penalty = lams, np.ascontiguousarray(ray.levels[0, :, 0]), ray.ridge
        _enter(*self._columns, rows, starts, *penalty, *problem)
        scratch = empty(DEPTH, size, 2 * LANES), empty(DEPTH, LANES)
        small = np.empty((LANES, DEPTH, DEPTH)), np.empty((DEPTH + 1, DEPTH))
        if not relax(*self._columns, state, rows, totals, _MOST_SWEEPS, *scratch, *small):
            return X0[:0]
        _leave(*problem, out := np.empty(X0.shape))
        return out


@kernel
def _weigh(W: SingleMat, rows: SingleMat, totals: SingleMat) -> None:
    for i in range(len(rows)):
        weights = _across(W, i)
        store(rows, 2 * i * LANES, zeros(weights))
        store(rows, (2 * i + 1) * LANES, weights)
    for lane in range(LANES):
        total = 0.0
        for i in range(uint64(len(rows))):
            total += W[min(lane, len(W) - 1), i]
        totals[0, lane], totals[1, lane] = 0.0, total


@kernel
def _enter(
    entries: SingleVec, places: Places, spans: Idx, rows: SingleMat, starts: Mat, lams: Vec,
    levels: Vec, ridge: Vec, shifts: Vec, X0: Mat, gradients: Mat, scales: Vec, box: Mat,
    state: SingleCube, totals: SingleMat,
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
            mean = lead * np.float64(fields[MEAN, lane]) / totals[1, lane]
            bend = fields[BEND, lane] * (1 + 1e-6) - mean * fields[MEAN, lane]
            slope = gradients[k, c] + (shifts[j] - mean) * gradients[k, 0] + stiffness * x
            fields[MOVE, lane], fields[ZERO, lane] = (starts[k, c] - x) * scale, -x * scale
            fields[ABOVE, lane] = -(slope + level) * scale
            fields[BELOW, lane] = -(slope - level) * scale
            fields[BEND, lane], fields[MEAN, lane] = bend, mean
            fields[INVERSE, lane] = 1 / (stiffness + (bend or _FLAT * totals[1, lane]))
            if len(fields) > LOW:
                fields[LOW, lane] = (box[0, c] - x) * scale
                fields[HIGH, lane] = (box[1, c] - x) * scale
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
        out[k, 0] = X0[k, 0] - gradients[k, 0] / totals[1, k]
    for j in range(len(state)):
        fields, c = state[j], uint64(lead + j)
        for k in range(len(out)):
            move = fields[MOVE, k]
            x = 0.0 if move == fields[ZERO, k] else X0[k, c] + move / scales[k]
            if len(fields) > LOW and (move == fields[LOW, k] or move == fields[HIGH, k]):
                x = box[int(move != fields[LOW, k]), c]
            out[k, c] = x = min(max(x, box[0, c]), box[1, c])
            out[k, 0] += lead * (shifts[j] - fields[MEAN, k]) * (x - X0[k, c])
