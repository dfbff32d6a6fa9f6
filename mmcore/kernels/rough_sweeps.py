"""The kernels of `rough_columns`, which work in y = unit·x.

Their arrays are those of `rough_products`, or of `rough_entries` if Z is sparse. A group's gradient
is worked out from `rows` when its turn comes.
"""

import math
from typing import Annotated, Any

import numpy as np
from numba import types

from mmcore.kernels import rough_entries, rough_products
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
from mmcore.kernels.rough_steps import (
    is_inside,
    own_slope,
    proximal_step,
    shrunk,
    violation_of,
    within,
)

# A kernel's variant is the sum of those that apply. The types below are listed for all four.
SPARSE, SINGLES = 1, 2
_PATTERN = types.Tuple((types.uint32[::1], types.int64[::1], types.boolean[:, ::1]))
Pattern = Annotated[tuple[Any, ...] | None, *[types.none, _PATTERN] * 2]
Box = Annotated[Floats | None, *[types.none] * 2, *[types.float64[:, ::1]] * 2]
Own = Annotated[Floats | None, *[types.none] * 2, *[types.float64[:, :, ::1]] * 2]

_INNER_STEPS = 8
# A block loses only this share of AAᵀ, since that may be all of it but for rounding.
_TAKEN = 0.999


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
        for j in range(starts[g], starts[g + 1]):
            along += out[j] * x[j]
        for j in range(starts[g], starts[g] if along > 0 else starts[g + 1]):
            out[j] = 0.0


@subroutine
def _add(Z: Any, pattern: Any, W: Any, K: int, d: Floats, first: int, end: int, rows: Any) -> None:
    if pattern is None:
        rough_products.add(Z, W, K, d, first, end, rows)
    else:
        rough_entries.add(Z, pattern, W, K, d, first, end, rows)


@subroutine
def _measure(
    Z: Any, pattern: Any, W: Any, K: int, rows: Any, first: int, end: int, A: Floats,
    own: Floats,
) -> float:  # fmt: skip
    """Fill in a group's block of the Hessian less AAᵀ, and return Gershgorin's bound on that."""
    if pattern is None:
        rough_products.fill_block(Z, W, K, len(rows) > K, first, end, own)
    else:
        rough_entries.fill_block(Z, pattern, W, K, rows, first, end, own)
    bound = 1e-300
    for j in range(first, end):
        size = 0.0
        for c in range(end - first):
            for f in range(A.shape[1]):
                own[j, c] -= _TAKEN * A[j, f] * A[first + c, f]
            size += abs(own[j, c])
        bound = max(bound, size)
    return bound


@subroutine
def _sweep(
    Z: Any, pattern: Any, W: Any, K: int, starts: Ints, unit: Floats,
    ends: Floats, levels: Floats, bends: Floats, box: Any, own: Any,
    origin: Floats, ridge: Floats, blocks: Floats, bounds: Floats, y: Floats, rows: Any,
    work: Floats, A: Floats, lag: Floats, tol: float,
) -> float:  # fmt: skip
    """Take a few proximal steps on each group in turn, and return the largest violation met.

    The gradients leave out A·lag, and `lag` gains Aᵀ times each step.
    """
    worst, gradient, moved, move = 0.0, work[0], work[1], work[2]
    for g in range(len(starts) - 1):
        first, end, stiffest = starts[g], starts[g + 1], 0.0
        if pattern is not None and end == first + 1:
            # One sparse column is so little work that the rest of this loop would dwarf it.
            if math.isnan(bounds[g]):
                bounds[g] = rough_entries.square_one(Z, pattern, first, W) + 1e-300
                for f in range(len(lag)):
                    bounds[g] -= _TAKEN * A[first, f] ** 2
            total = np.float64(rough_entries.dot_one(Z, pattern, first, rows))
            for f in range(len(lag)):
                total -= A[first, f] * lag[f]
            bound, old = bounds[g], y[first]
            pull, bound = bound * old - origin[first] - total, bound + ridge[first]
            size = abs(pull) - own_slope(first, own, 1.0, old)
            if old != 0 or size > levels[g, 0]:
                new = math.copysign(shrunk(g, ends, levels, bends, size, bound), pull)
                new = within(first, box, new)
                y[first], step = new, np.float32(new - old)
                worst = max(worst, abs(new - old) * bound * unit[first])
                rough_entries.add_one(Z, pattern, first, step, W, rows)
                for f in range(len(lag)):
                    lag[f] += A[first, f] * step
            continue
        if pattern is None:
            rough_products.dots(Z, W, K, first, end, rows, gradient)
        else:
            rough_entries.dots(Z, pattern, K, first, end, rows, gradient)
        for j in range(first, end):
            gradient[j], moved[j] = origin[j] + gradient[j] + ridge[j] * y[j], 0.0
            for f in range(len(lag)):
                gradient[j] -= A[j, f] * lag[f]
            stiffest = max(stiffest, ridge[j])
        violation = violation_of(
            g, first, end, unit, ends, levels, bends, box, own, 1.0, y, gradient
        )
        worst = max(worst, violation)
        if violation <= 0.1 * tol and is_inside(first, end, box, y):  # Mixing may leave the box.
            continue
        if math.isnan(bounds[g]):
            bounds[g] = _measure(Z, pattern, W, K, rows, first, end, A, blocks)
        bound, reach = bounds[g] + stiffest, 0.0
        for _ in range(_INNER_STEPS):
            proximal_step(g, first, end, ends, levels, bends, box, own, bound, y, gradient, move)
            length = 0.0
            for j in range(first, end):
                move[j], y[j] = move[j] - y[j], move[j]
                moved[j], length = moved[j] + move[j], length + move[j] * move[j]
            reach = max(reach, length)
            if length <= 0.03 * reach:
                break
            for j in range(first, end):
                change = ridge[j] * move[j]
                for c in range(uint64(end - first)):
                    change += blocks[uint64(j), c] * move[uint64(first) + c]
                gradient[j] += change
        _add(Z, pattern, W, K, moved, first, end, rows)
        for j in range(first, end):
            for f in range(len(lag)):
                lag[f] += A[j, f] * moved[j]
    return worst


def _push(Z: SingleMat, pattern: Pattern, W: SingleMat, K: int, d: Vec, rows: SingleMat) -> None:
    _add(Z, pattern, W, K, d, 0 * len(d), len(d), rows)


def _relax(
    Z: SingleMat, pattern: Pattern, W: SingleMat, K: int, starts: Idx, unit: Vec,
    ends: Mat, levels: Mat, bends: Mat, box: Box, own: Own, origin: Vec, ridge: Vec,
    blocks: MatOut, bounds: VecOut, y: VecOut, rows: SingleMat, work: MatOut,
    A: Mat, reach: Vec, decay: Vec, lag: VecOut, tol: float, most: int, flat_rows: SingleVec,
    y_images: MatOut, row_images: SingleMat, lag_images: MatOut, before: VecOut, steps: MatOut,
    small: MatOut,
) -> bool:  # fmt: skip
    """Sweep and mix up to `most` times, and say whether the violations then seem below `tol`.

    Each entry of the lag hides up to `reach` times itself, and a share `decay` outlasts a sweep.
    `flat_rows` is a view of `rows`; or empty, if a sparse Z is to bring them up to date instead.
    """
    least, least_hidden, count = math.inf, math.inf, 0 * most
    for _ in range(most):
        worst = _sweep(
            Z, pattern, W, K, starts, unit, ends, levels, bends, box, own, origin, ridge,
            blocks, bounds, y, rows, work, A, lag, tol,
        )  # fmt: skip
        hidden = 0.0
        for f in range(len(lag)):
            hidden, lag[f] = hidden + reach[f] * abs(lag[f]), lag[f] * decay[f]
        # The factors magnify rounding, so what the lag hides may stop falling above `tol`.
        if not worst + (hidden if hidden < least_hidden else 0.0) > tol:
            return True
        if worst > 2 * least:  # Mixing has no safeguard, so it starts afresh after any harm.
            count, least = 0 * most, worst
        slot = mix(count, y, flat_rows, lag, y_images, row_images, lag_images, before, steps, small)
        if pattern is not None and len(flat_rows) == 0:
            for j in range(uint64(len(y))):
                work[0, j] = y[j] - y_images[slot, j]
            rough_entries.add(Z, pattern, W, K, work[0], 0 * K, len(y), rows)
        count, least, least_hidden = count + 1, min(least, worst), min(least_hidden, hidden)
    return False


PUSH = {variant: kernel(_push, variant) for variant in (0, SPARSE)}
WORST_VIOLATIONS = {variant: kernel(_worst_violations, variant) for variant in (0, SINGLES)}
RELAX = [kernel(_relax, variant) for variant in range(SPARSE + SINGLES + 1)]
