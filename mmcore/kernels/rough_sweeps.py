"""The kernels of `rough_columns`, which work in y = unit·x.

Entry j·K + k of y belongs to column j and output k. W has one row of weights for all outputs, or
else K·K rows, a block for each row of Z. `rows` is W·Z·(y − y₀), with a row for each output, and a
group's gradient is worked out from it when its turn comes. Group g is coordinates `first` to `end`.

Blocks of the form diag(D) − UUᵀ are given by K rows of D and K of U. `rows` is then that of D
alone, with one more row for Uᵀ·Z·(y − y₀).
"""

import math
from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import loader, plus, store, times
from mmcore.kernels.mixer import mix

Single = Annotated[NDArray[np.float32], types.float32[::1]]
Singles = Annotated[NDArray[np.float32], types.float32[:, ::1]]
# A sparse Z is one row of entries, with their `places` in the columns, and each column's span.
Places = Annotated[NDArray[np.uint32] | None, types.none, types.uint32[::1]]
Spans = Annotated[NDArray[np.int64] | None, types.none, types.int64[::1]]

_INNER_STEPS, _TOGETHER = 8, 8
# Columns are padded to a multiple of this, so that no loop has a remainder.
PADDING = 32
_load = loader(PADDING)


@subroutine
def _dot(Z: Any, places: Any, spans: Any, column: int, rows: Any, k: int) -> Any:
    """Return that of a sparse column and rows[k]."""
    total = np.float32(0)
    for e in range(uint64(spans[column]), uint64(spans[column + 1])):
        total += Z[0, e] * rows[k, places[e]]
    return total


@subroutine
def _weighted_dot(
    Z: Any, places: Any, spans: Any, column: int, W: Any, w: int, rows: Any, k: int
) -> Any:
    total = np.float32(0)
    if places is None:
        for i in range(uint64(Z.shape[1])):
            total += Z[column, i] * W[w, i] * rows[k, i]
    else:
        for e in range(uint64(spans[column]), uint64(spans[column + 1])):
            total += Z[0, e] * W[w, places[e]] * rows[k, places[e]]
    return total


@subroutine
def row_dots(A: Any, first: int, end: int, B: Any, b: int, out: Floats, at: int) -> None:
    """Write A[first:end]·B[b] to `out` from `at` on, with four rows to each pass."""
    for j in range(first, end, 4):
        k, m, n = min(j + 1, end - 1), min(j + 2, end - 1), min(j + 3, end - 1)
        p = q = r = s = np.float32(0)
        for i in range(uint64(A.shape[1] * (k > j))):
            v = B[b, i]
            p, q, r, s = p + A[j, i] * v, q + A[k, i] * v, r + A[m, i] * v, s + A[n, i] * v
        for i in range(uint64(A.shape[1] * (k == j))):
            p += A[j, i] * B[b, i]
        out[at + n - first], out[at + m - first] = s, r
        out[at + k - first], out[at + j - first] = q, p


@subroutine
def _add_columns(Z: Any, W: Any, d: Floats, first: int, end: int, rows: Any) -> None:
    """`_add` for dense columns and shared weights, with several columns to each pass."""
    K, n = rows.shape
    for left in range(first // K, end // K, _TOGETHER):
        right = min(left + _TOGETHER, end // K)
        for k in range(K):
            step = np.float32(d[left * K + k])
            for i in range(0, n, PADDING):
                total = times(step, _load(Z, left * n + i))
                for column in range(left + 1, right):
                    total = plus(total, d[uint64(column * K + k)], _load(Z, column * n + i))
                store(rows, k * n + i, plus(_load(rows, k * n + i), total, _load(W, i)))


@subroutine
def _is_factored(W: Any, rows: Any) -> bool:
    return len(W) == 2 * (len(rows) - 1)


@subroutine
def _add_column(
    Z: Any, places: Any, spans: Any, column: int, step: Any, W: Any, w: int, rows: Any, k: int
) -> None:
    if places is None:
        for i in range(uint64(Z.shape[1])):
            rows[k, i] += step * Z[column, i] * W[w, i]
    else:
        for e in range(uint64(spans[column]), uint64(spans[column + 1])):
            rows[k, places[e]] += step * Z[0, e] * W[w, places[e]]


@subroutine
def _add(
    Z: Any, places: Any, spans: Any, W: Any, d: Floats, first: int, end: int, rows: Any
) -> None:
    """Add W·Z·d to `rows`, for some coordinates."""
    K, is_shared = len(rows) - _is_factored(W, rows), len(W) == 1
    if places is None and is_shared:
        _add_columns(Z, W, d, first, end, rows)
        return
    for j in range(first, end):
        column, own, step = j // K, j % K, np.float32(d[j])
        if step != 0 and len(rows) > K:
            _add_column(Z, places, spans, column, step, W, own, rows, own)
            _add_column(Z, places, spans, column, step, W, K + own, rows, K)
        elif step != 0:
            for k in range(own if is_shared else 0, own + 1 if is_shared else K):
                w = 0 if is_shared else k * K + own
                _add_column(Z, places, spans, column, step, W, w, rows, k)


def _push(Z: Singles, places: Places, spans: Spans, W: Singles, d: Vec, rows: Singles) -> None:
    _add(Z, places, spans, W, d, 0 * len(d), len(d), rows)


@subroutine
def _product(Z: Any, places: Any, spans: Any, left: int, right: int, W: Any, w: int, v: int) -> Any:
    """Return that of two columns, row w of W, and row v too unless that is negative."""
    total = np.float32(0)
    if places is None:
        for i in range(uint64(Z.shape[1] * (v < 0))):
            total += Z[left, i] * W[w, i] * Z[right, i]
        for i in range(uint64(Z.shape[1] * (v >= 0))):
            total += Z[left, i] * W[w, i] * W[uint64(v), i] * Z[right, i]
    else:
        other = spans[right]
        for e in range(spans[left], spans[left + 1]):
            while other < spans[right + 1] and places[other] < places[e]:
                other += 1
            if other < spans[right + 1] and places[other] == places[e]:
                entry = Z[0, e] * W[w, places[e]] * Z[0, other]
                total += entry if v < 0 else entry * W[v, places[e]]
    return total


@subroutine
def _measure(
    Z: Any, places: Any, spans: Any, W: Any, rows: Any, first: int, end: int, A: Floats, own: Floats
) -> float:
    """Fill in a group's own block of the Hessian, and return Gershgorin's bound on that."""
    K, none = len(rows) - _is_factored(W, rows), 0 * first - 1
    for j in range(first, end):
        for c in range(j, end):
            entry, k, m = 0.0, j % K, c % K
            if len(rows) > K:
                entry -= _product(Z, places, spans, j // K, c // K, W, K + k, K + m)
            elif len(W) > 1:
                entry += _product(Z, places, spans, j // K, c // K, W, k * K + m, none)
            if k == m and (len(rows) > K or len(W) == 1):
                entry += _product(Z, places, spans, j // K, c // K, W, k % len(W), none)
            for f in range(A.shape[1]):
                entry -= A[j, f] * A[c, f]
            own[j, c - first] = own[c, j - first] = entry
    bound = 1e-300
    for j in range(first, end):
        size = 0.0
        for c in range(end - first):
            size += abs(own[j, c])
        bound = max(bound, size)
    return bound


@subroutine
def _violation(
    g: int, first: int, end: int, unit: Floats, ends: Floats, levels: Floats, bends: Floats,
    y: Floats, gradient: Floats,
) -> float:  # fmt: skip
    t = pull = largest = 0.0
    for j in range(first, end):
        t, pull = t + y[j] * y[j], pull + gradient[j] * gradient[j]
    t, k = math.sqrt(t), 0
    while t >= ends[g, k] and k < ends.shape[1] - 1:
        k += 1
    slope = levels[g, k] + bends[g, k] * t
    kept, rate = (
        (1.0, slope / t) if t > 0 else (max(1 - slope / math.sqrt(pull + 1e-300), 0.0), 0.0)
    )
    for j in range(first, end):
        largest = max(largest, abs(kept * gradient[j] + rate * y[j]) * unit[j])
    return largest if pull + t < math.inf else math.inf


@kernel
def worst_violation(
    first: int, starts: Idx, unit: Vec, ends: Mat, levels: Mat, bends: Mat, y: Vec, gradient: Vec
) -> float:
    worst = 0.0
    for g in range(len(starts) - 1):
        if starts[g] >= first:
            worst = max(
                worst,
                _violation(g, starts[g], starts[g + 1], unit, ends, levels, bends, y, gradient),
            )
    return worst


@subroutine
def _shrunk(
    g: int, ends: Floats, levels: Floats, bends: Floats, pull: float, bound: float
) -> float:
    """Return the first minimiser of bound·t²/2 − pull·t + ψ(t) over t ≥ 0."""
    t = 0.0
    for k in range(ends.shape[1]):
        curve = bound + bends[g, k]
        if curve * t + levels[g, k] >= pull:
            break
        if curve > 0 and (pull - levels[g, k]) / curve <= ends[g, k]:
            return (pull - levels[g, k]) / curve
        t = ends[g, k]
    return t


@subroutine
def _sweep(
    Z: Any, places: Any, spans: Any, W: Any, starts: Ints, unit: Floats,
    ends: Floats, levels: Floats, bends: Floats,
    origin: Floats, ridge: Floats, own: Floats, bounds: Floats, y: Floats, rows: Any, work: Floats,
    A: Floats, lag: Floats, tol: float,
) -> float:  # fmt: skip
    """Take a few proximal steps on each group in turn, and return the largest violation met.

    The gradients leave out A·lag, and `lag` gains Aᵀ times each step.
    """
    worst, gradient, moved, move = 0.0, work[0], work[1], work[2]
    K = len(rows) - _is_factored(W, rows)
    for g in range(len(starts) - 1):
        first, end, stiffest = starts[g], starts[g + 1], 0.0
        if places is not None and end == first + 1:
            # One sparse column is so little work that the rest of this loop would dwarf it.
            if math.isnan(bounds[g]):
                bounds[g] = _product(Z, places, spans, first, first, W, 0 * g, 0 * g - 1) + 1e-300
            bound, old, total = bounds[g], y[first], _dot(Z, places, spans, first, rows, 0)
            pull, bound = bound * old - origin[first] - total, bound + ridge[first]
            if old != 0 or abs(pull) > levels[g, 0]:
                new = math.copysign(_shrunk(g, ends, levels, bends, abs(pull), bound), pull)
                y[first], step = new, np.float32(new - old)
                worst = max(worst, abs(new - old) * bound * unit[first])
                _add_column(Z, places, spans, first, step, W, 0, rows, 0)
            continue
        if places is not None:
            for j in range(first, end):
                gradient[j] = _dot(Z, places, spans, j // K, rows, j % K)
        elif K == 1:
            row_dots(Z, first, end, rows, 0 * K, gradient, first)
        else:
            for j in range(first, end, K):
                row_dots(rows, 0 * K, K, Z, j // K, gradient, j)
        for j in range(first, end):
            total = gradient[j]
            if len(rows) > K:
                total -= _weighted_dot(Z, places, spans, j // K, W, K + j % K, rows, K)
            gradient[j], moved[j] = origin[j] + total + ridge[j] * y[j], 0.0
            for f in range(len(lag)):
                gradient[j] -= A[j, f] * lag[f]
            stiffest = max(stiffest, ridge[j])
        violation = _violation(g, first, end, unit, ends, levels, bends, y, gradient)
        worst = max(worst, violation)
        if violation <= 0.1 * tol:
            continue
        if math.isnan(bounds[g]):
            bounds[g] = _measure(Z, places, spans, W, rows, first, end, A, own)
        bound, reach = bounds[g] + stiffest, 0.0
        for _ in range(_INNER_STEPS):
            pull = length = 0.0
            for j in range(first, end):
                move[j] = bound * y[j] - gradient[j]
                pull += move[j] * move[j]
            pull = math.sqrt(pull)
            share = _shrunk(g, ends, levels, bends, pull, bound) / pull if pull > 0 else 0.0
            for j in range(first, end):
                new = share * move[j]
                move[j], y[j] = new - y[j], new
                moved[j], length = moved[j] + move[j], length + move[j] * move[j]
            reach = max(reach, length)
            if length <= 0.03 * reach:
                break
            for j in range(first, end):
                change = ridge[j] * move[j]
                for c in range(uint64(end - first)):
                    change += own[uint64(j), c] * move[uint64(first) + c]
                gradient[j] += change
        _add(Z, places, spans, W, moved, first, end, rows)
        for j in range(first, end):
            for f in range(len(lag)):
                lag[f] += A[j, f] * moved[j]
    return worst


def _relax(
    Z: Singles, places: Places, spans: Spans, W: Singles, starts: Idx, unit: Vec,
    ends: Mat, levels: Mat, bends: Mat,
    origin: Vec, ridge: Vec, own: MatOut, bounds: VecOut, y: VecOut, rows: Singles, work: MatOut,
    A: Mat, reach: Vec, decay: Vec, lag: VecOut, tol: float, most: int, flat_rows: Single,
    y_images: MatOut, row_images: Singles, lag_images: MatOut, before: VecOut, steps: MatOut,
    small: MatOut,
) -> bool:  # fmt: skip
    """Sweep and mix up to `most` times, and say whether the violations then seem below `tol`.

    Each entry of the lag hides up to `reach` times itself, and a share `decay` outlasts a sweep.
    """
    least, least_hidden, count = math.inf, math.inf, 0 * most
    for _ in range(most):
        worst = _sweep(
            Z, places, spans, W, starts, unit, ends, levels, bends, origin, ridge, own, bounds, y,
            rows, work, A, lag, tol,
        )  # fmt: skip
        hidden = 0.0
        for f in range(len(lag)):
            hidden, lag[f] = hidden + reach[f] * abs(lag[f]), lag[f] * decay[f]
        # The factors magnify rounding, so what the lag hides may stop falling above `tol`.
        if not worst + (hidden if hidden < least_hidden else 0.0) > tol:
            return True
        if worst > 2 * least:  # Mixing has no safeguard, so it starts afresh after any harm.
            count, least = 0 * most, worst
        mix(count, y, flat_rows, lag, y_images, row_images, lag_images, before, steps, small)
        count, least, least_hidden = count + 1, min(least, worst), min(least_hidden, hidden)
    return False


DENSE, SPARSE = ((kernel(_push, variant), kernel(_relax, variant)) for variant in (0, 1))
