"""The kernels of `rough_columns`, which work in y = unit·x.

Z is `dense` or `sparse`, as in `rough_forms`. A group's gradient is worked out from `rows` when its
turn comes, or that of its panel.
"""

import math
from typing import Any

import numpy as np

from mmcore.kernels import rough_entries, rough_forms as forms, rough_groups as groups
from mmcore.kernels._board import call_kernel
from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    SingleMat,
    SingleVec,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.mixer import mix
from mmcore.kernels.radial_steps import RadialArrays
from mmcore.kernels.rough_forms import SINGLES, SPARSE, Box, Dense, Own, Sparse
from mmcore.kernels.rough_steps import own_slope, shrunk, violation_of, within

_INNER_STEPS = 8
# Mixing is not monotone, so only after so many sweeps has something stopped falling.
_PATIENCE = 8
# After so many sweeps, only one in so many visits the groups that stood still.
FIRST_WHOLE, WHOLE_EVERY = 12, 16


def _worst_violations(
    lams: Vec, X: Mat, gradients: Mat, first: int, starts: Idx, unit: Vec,
    ends: Mat, levels: Mat, bends: Mat, box: Box, own: Own, ridge: Vec, work: MatOut, out: VecOut,
) -> None:  # fmt: skip
    """Here the points and gradients are in x, and the penalty is that at lam 1."""
    y, gradient = work[0], work[1]
    for row in range(len(X)):
        lam, worst = lams[row], 0.0
        for j in range(uint64(first), uint64(len(y))):
            y[j] = X[row, j] * unit[j]
            gradient[j] = (gradients[row, j] + lam * ridge[j] * X[row, j]) / unit[j]
        for g in range(len(starts) - 1):
            if starts[g] >= first:
                worst = max(worst, violation_of(
                    g, starts[g], starts[g + 1], unit, ends, levels, bends, box, own, lam, y,
                    gradient,
                ))  # fmt: skip
        out[row] = worst


def extrapolated(starts: Ints, earlier: Floats, x: Floats, ahead: float) -> Floats:
    """Go past x, `ahead` times as far as from a shorter point. Groups that turn back are 0."""
    _extrapolate(starts, earlier, x, ahead, out := np.empty(len(x)))
    return out


@kernel
def _extrapolate(starts: Idx, earlier: Vec, x: Vec, ahead: float, out: VecOut) -> None:
    for j in range(uint64(len(x))):
        out[j] = x[j] * (1 + ahead)
    for j in range(uint64(len(earlier))):
        out[j] -= ahead * earlier[j]
    for g in range(len(starts) - 1):
        along = 0.0
        for j in range(uint64(starts[g]), uint64(starts[g + 1])):
            along += out[j] * x[j]
        for j in range(uint64(starts[g]), uint64(starts[g] if along > 0 else starts[g + 1])):
            out[j] = 0.0


@subroutine
def _step_alone(
    j: int, g: int, Z: Any, W: Any, penalty: Any, box: Any, own: Any, origin: Floats,
    ridge: Floats, bounds: Floats, y: Floats, rows: Any, A: Floats, lag: Floats,
) -> float:  # fmt: skip
    """Minimise over a sparse column that is a group, and return about its violation, in y."""
    ends, levels, bends = penalty
    if math.isnan(bounds[g, 1]):
        bounds[g, 1] = rough_entries.square_one(Z, j, W) + 1e-300
        for f in range(len(lag)):
            bounds[g, 1] -= groups.TAKEN * A[f, j] ** 2
    total, old = np.float64(rough_entries.dot_one(Z, j, rows)), y[j]
    for f in range(len(lag)):
        total -= A[f, j] * lag[f]
    pull, bound = bounds[g, 1] * old - origin[j] - total, bounds[g, 1] + ridge[j]
    size = abs(pull) - own_slope(j, own, 1.0, old)
    if old == 0 and not size > levels[g, 0]:
        return 0.0
    y[j] = new = within(j, box, math.copysign(shrunk(g, ends, levels, bends, size, bound), pull))
    step = np.float32(new - old)
    rough_entries.add_one(Z, j, step, W, rows)
    for f in range(len(lag)):
        lag[f] += A[f, j] * step
    return abs(new - old) * bound


@subroutine
def _sweep(
    dense: Any, sparse: Any, W: Any, K: int, starts: Ints, unit: Floats, penalty: Any, box: Any,
    own: Any, origin: Floats, ridge: Floats, stiffest: Floats, blocks: Floats, bounds: Floats,
    y: Floats, rows: Any, work: Floats, local: Floats, A: Floats, lag: Floats, is_whole: bool,
) -> float:  # fmt: skip
    """Take a few proximal steps on each group in turn, and return about the worst violation met.

    The gradients leave out A·lag, and `lag` gains Aᵀ times each step. Unless the sweep `is_whole`,
    it passes over the groups that stood still at their last turn.
    """
    worst, products, moved, met = 0.0, work[0], work[1], work[2]
    count, width = len(starts) - 1, forms.panel_width(dense, W, K, starts)
    for opened in range(0, count, width):
        closed = min(opened + width, count)
        while not is_whole and opened < closed and met[opened] == 0:
            opened += 1
        while not is_whole and opened < closed and met[closed - 1] == 0:
            closed -= 1
        if opened == closed:
            continue
        first = starts[opened]
        if sparse is not None and starts[closed] == first + 1:
            met[opened] = unit[first] * _step_alone(
                first, opened, sparse, W, penalty, box, own, origin, ridge, bounds, y, rows, A, lag
            )
            worst = max(worst, met[opened])
            continue
        forms.dots(dense, sparse, W, K, first, starts[closed], rows, products)
        low, high = closed, opened  # the stretch of groups that have moved
        for g in range(opened, closed):
            first, end = starts[g], starts[g + 1]
            if dense is not None:
                forms.catch_up(dense, W, K, low, g, moved, bounds, products)
            # Any curvature shows whether a group moves, and only then is its own worth measuring.
            is_measured = not math.isnan(bounds[g, 1])
            while True:
                groups.enter(first, end, box, own, y, products, origin, ridge, A, lag, local)
                bound, most = bounds[g, 0] + stiffest[g], _INNER_STEPS if is_measured else 1
                met[g] = groups.descend(
                    g, first, end, unit, penalty, box, ridge, blocks, bound, bounds[g, 1], most,
                    local,
                )  # fmt: skip
                if is_measured or met[g] == 0:
                    break
                forms.fill_block(dense, sparse, W, K, rows, first, end, blocks)
                bends, is_measured = penalty[2][g], True
                bounds[g, 0], bounds[g, 1] = groups.curvatures_of(first, end, bends, A, blocks)
            if met[g] != 0:
                worst, low, high = max(worst, met[g]), min(low, g), g + 1
                groups.leave(first, end, y, moved, A, lag, local)
            for j in range(first, end if met[g] == 0 and low < g else first):
                moved[j] = 0.0
        if low < high:
            forms.add(dense, sparse, W, K, moved, starts[low], starts[high], rows)
    return worst


def _relax(
    dense: Dense, sparse: Sparse, W: SingleMat, K: int, starts: Idx, unit: Vec,
    ends: Mat, levels: Mat, bends: Mat, box: Box, own: Own, origin: Vec, ridge: Vec,
    stiffest: Vec, blocks: MatOut, bounds: MatOut, y: VecOut, rows: SingleMat, work: MatOut,
    local: MatOut, A: Mat, reach: Vec, decay: Vec, lag: VecOut, tol: float, most: int,
    flat_rows: SingleVec, y_images: MatOut, row_images: SingleMat, lag_images: MatOut,
    before: VecOut, steps: MatOut, small: MatOut, radial: RadialArrays,
) -> int:  # fmt: skip
    """Sweep and mix until the violations seem below `tol`. Return how often, or 0 after `most`.

    Each entry of the lag hides up to `reach` times itself, and a share `decay` outlasts a sweep.
    `flat_rows` is a view of `rows`; or empty, if a sparse Z is to bring them up to date instead.
    If `radial` has addresses, its step comes first, and then between each sweep and its mixing.
    """
    worst, least, least_hidden, count = math.inf, math.inf, math.inf, 0 * most
    idle, addresses, size = 0 * most, radial.addresses, len(starts) - 1
    problem = dense, sparse, W, K, starts, levels, box, own, origin, ridge
    rescaling = (*problem, y, rows, work, A, lag, radial)
    if len(addresses):
        call_kernel(addresses[0], 0 * size, size, rescaling)
        for j in range(uint64(len(y))):
            before[j] = y[j]
    for done in range(most):
        is_whole = done < FIRST_WHOLE or done % WHOLE_EVERY == 0 or not worst > tol
        worst = _sweep(
            dense, sparse, W, K, starts, unit, (ends, levels, bends), box, own, origin, ridge,
            stiffest, blocks, bounds, y, rows, work, local, A, lag, is_whole,
        )  # fmt: skip
        hidden = 0.0
        for f in range(len(lag)):
            hidden, lag[f] = hidden + reach[f] * abs(lag[f]), lag[f] * decay[f]
        # The factors magnify rounding, so what the lag hides may stop falling above `tol`.
        idle = 0 * most if hidden < least_hidden else idle + 1
        if is_whole and not worst + (hidden if idle < _PATIENCE else 0.0) > tol:
            return done + 1
        if worst == math.inf:
            break
        if worst > 2 * least:  # Mixing has no safeguard, so it starts afresh after any harm.
            count, least = 0 * most, worst
        if len(addresses):  # A blend of points whose radii have settled has settled too.
            call_kernel(addresses[0], 0 * size, size, rescaling)
        slot = mix(count, y, flat_rows, lag, y_images, row_images, lag_images, before, steps, small)
        if sparse is not None and len(flat_rows) == 0:
            for j in range(uint64(len(y))):
                work[0, j] = y[j] - y_images[slot, j]
            rough_entries.add(sparse, W, K, work[0], 0 * K, len(y), rows)
        count, least, least_hidden = count + 1, min(least, worst), min(least_hidden, hidden)
    return 0


WORST_VIOLATIONS = {variant: kernel(_worst_violations, variant) for variant in (0, SINGLES)}
RELAX = [kernel(_relax, variant) for variant in range(SPARSE + SINGLES + 1)]
