"""Block coordinate descent on a quadratic with a penalty on norms, in single precision.

    minimise  g·(x − x₀) + ‖Z(x − x₀)‖²/2 in the metric W + Σ ridge·x²/2 + Σ ψ(‖unit·x‖ of a group)

Entry j·K + k of x belongs to column j and output k. W has one row of weights for all outputs, or
else K·K rows, a block for each row of Z. `rows` is W·Z·(x − x₀), with a row for each output, and a
group's gradient is worked out from it when its turn comes. The kernels work in y = unit·x.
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
    aligned,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.active_set import Pieces

Singles = Annotated[NDArray[np.float32], types.float32[:, ::1]]

# Anderson's method mixes this many sweeps.
_DEPTH = 8
_MOST_SWEEPS = 80
_INNER_STEPS = 8


class RoughColumns:
    """Columns that only grow, and are swept with Anderson's acceleration."""

    def __init__(self, n: int, outputs: int) -> None:
        self._n, self._outputs, self._count = n, outputs, 0
        self._padded = -(-n // 32) * 32  # so that no loop has a remainder
        self._Z, self._own, self._bounds = self._zeros(0), np.empty((0, 0)), np.empty(0)

    def extend(self, columns: Floats, starts: Ints, unit: Floats) -> None:
        """Add columns, given the `starts` of all the groups and the `unit` of all coordinates."""
        old, new = self._count, self._count + columns.shape[1]
        if new > len(self._Z):
            Z, self._Z = self._Z, self._zeros(new + new // 2 + 64)
            self._Z[:old] = Z[:old]
        self._Z[old:new, : self._n] = columns.T / unit[old * self._outputs :: self._outputs, None]
        own, bounds = np.empty((len(unit), np.diff(starts).max())), np.full(len(starts) - 1, np.nan)
        own[: len(self._own), : self._own.shape[1]] = self._own
        bounds[: len(self._bounds)] = self._bounds
        self._count, self._starts, self._unit, self._own, self._bounds = (
            new,
            starts,
            unit,
            own,
            bounds,
        )

    def weigh(self, curvature: Floats) -> None:
        """Set W, from a number or a K × K block for each row of Z."""
        weights = curvature.reshape(self._n, -1).T
        self._W, self._bounds[:] = self._zeros(len(weights)), np.nan
        self._W[:, : self._n] = weights

    def violation(self, first: int, x: Floats, gradient: Floats, pieces: Pieces) -> float:
        """Return the largest entry of the least subgradient, of the coordinates from `first` on."""
        unit = self._unit
        return _worst(first, self._starts, unit, *pieces, x * unit, gradient / unit)

    def solve(
        self,
        start: Floats,
        x0: Floats,
        gradient: Floats,
        ridge: Floats,
        pieces: Pieces,
        *,
        tol: float,
    ) -> Floats | None:
        """Descend from `start` until violations are about `tol`, or give up if that is slow."""
        unit, rows = self._unit, self._zeros(self._outputs)
        y, work = start * unit, np.empty((3, len(unit)))
        _push(self._Z, self._W, y - x0 * unit, rows)
        fixed = self._Z, self._W, self._starts, unit, *pieces, gradient / unit, ridge / unit**2
        images, steps = np.empty((2, _DEPTH, len(y)))
        their_rows, products = np.empty((_DEPTH, rows.size)), np.empty((_DEPTH, _DEPTH))
        flat, count, least = rows.reshape(-1), 0, math.inf
        for _ in range(_MOST_SWEEPS):
            before = y.copy()
            worst = _sweep(*fixed, self._own, self._bounds, y, rows, work, tol)
            if not worst > tol:
                return y / unit
            # Mixing is not safeguarded, so it starts afresh where it has done harm.
            count, least = (0, worst) if worst > 2 * least else (count, min(least, worst))
            slot, count = count % _DEPTH, count + 1
            images[slot], steps[slot], their_rows[slot], known = (
                y,
                y - before,
                flat,
                min(count, _DEPTH),
            )
            products[slot, :known] = products[:known, slot] = steps[:known] @ steps[slot]
            products[slot, slot] += 1e-8 * products[slot, slot] + 1e-300
            if known > 1:
                shares = np.linalg.solve(products[:known, :known], np.ones(known))
                shares /= shares.sum()
                y, flat[:] = shares @ images[:known], shares @ their_rows[:known]
        return None

    def _zeros(self, count: int) -> Any:
        out = aligned(count * self._padded, np.float32)
        out[:] = 0.0
        return out.reshape(count, self._padded)


@subroutine
def _add(Z: Any, W: Any, d: Floats, first: int, end: int, rows: Any) -> None:
    """Add W·Z·d to `rows`, for some coordinates."""
    K, is_shared = len(rows), len(W) == 1
    for j in range(first, end):
        column, own, step = j // K, j % K, np.float32(d[j])
        for k in range(own if is_shared else 0, (own + 1 if is_shared else K) * (step != 0)):
            w = 0 if is_shared else k * K + own
            for i in range(uint64(Z.shape[1])):
                rows[k, i] += step * Z[column, i] * W[w, i]


@kernel
def _push(Z: Singles, W: Singles, d: Vec, rows: Singles) -> None:
    _add(Z, W, d, 0 * len(d), len(d), rows)


@subroutine
def _measure(Z: Any, W: Any, K: int, first: int, end: int, own: Floats) -> float:
    """Fill in a group's own block of the Hessian, and return Gershgorin's bound on that."""
    for j in range(first, end):
        for c in range(j, end):
            total, w = np.float32(0), 0 if len(W) == 1 else j % K * K + c % K
            left, right = j // K, c // K
            for i in range(uint64(Z.shape[1] if len(W) > 1 or j % K == c % K else 0)):
                total += Z[left, i] * W[w, i] * Z[right, i]
            own[j, c - first] = own[c, j - first] = total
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
def _worst(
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


@kernel
def _sweep(
    Z: Singles, W: Singles, starts: Idx, unit: Vec, ends: Mat, levels: Mat, bends: Mat,
    origin: Vec, ridge: Vec, own: MatOut, bounds: VecOut, y: VecOut, rows: Singles, work: MatOut,
    tol: float,
) -> float:  # fmt: skip
    """Take a few proximal steps on each group in turn, and return the largest violation met."""
    worst, K, gradient, moved, move = 0.0, len(rows), work[0], work[1], work[2]
    for g in range(len(starts) - 1):
        first, end, stiffest = starts[g], starts[g + 1], 0.0
        for j in range(first, end):
            total, column, k = np.float32(0), j // K, j % K
            for i in range(uint64(Z.shape[1])):
                total += Z[column, i] * rows[k, i]
            gradient[j], moved[j] = origin[j] + total + ridge[j] * y[j], 0.0
            stiffest = max(stiffest, ridge[j])
        violation = _violation(g, first, end, unit, ends, levels, bends, y, gradient)
        worst = max(worst, violation)
        if violation <= 0.1 * tol:
            continue
        if math.isnan(bounds[g]):
            bounds[g] = _measure(Z, W, K, first, end, own)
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
                for c in range(first, end):
                    change += own[j, c - first] * move[c]
                gradient[j] += change
        _add(Z, W, moved, first, end, rows)
    return worst
