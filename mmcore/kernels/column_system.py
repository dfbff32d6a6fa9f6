"""The problem of `blocks` where H = ZᵀWZ has more rows than Z, so that Z is the cheaper to read.

`rows` is W·Z·(x − x₀), from which a group's gradient is worked out when its turn comes.
"""

import math
from functools import partial
from typing import Any, cast

import numpy as np

from mmcore.kernels._jit import (
    Cube,
    Floats,
    Idx,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.group_steps import go_along, group_norm, group_violation, improve_group
from mmcore.kernels.group_system import GroupPieces

# Anderson's method mixes this many sweeps.
_DEPTH = 8
_MOST_SWEEPS = 300


@subroutine
def _add(Zt: Floats, d: Floats, first: int, end: int, out: Floats) -> None:
    for j in range(first, end):
        step = d[j]
        if step != 0:
            for i in range(uint64(len(out))):
                out[i] += step * Zt[j, i]


@kernel
def _sweep(
    Zt: Mat, weights: Vec, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, origin: Vec, rows: VecOut, work: MatOut, line: VecOut,
    own: MatOut, tol: float, everything: bool,
) -> float:  # fmt: skip
    """Improve each group that is not at 0, or else all, and return the largest violation met.

    `own` holds each group's block of H, or NaN until that is needed.
    """
    worst, n, gradient = 0.0, uint64(len(rows)), work[5]
    for g in range(len(starts) - 1):
        first, end = starts[g], starts[g + 1]
        if not everything and group_norm(x, unit, first, end) == 0:
            continue
        for j in range(first, end):
            total = 0.0
            for i in range(n):
                total += Zt[j, i] * rows[i]
            gradient[j] = origin[j] + total
        violation = group_violation(g, first, end, unit, box, phi, psi, x, gradient)
        worst = max(worst, violation)
        if violation <= 0.1 * tol:
            continue
        for j in range(first if math.isnan(own[first, 0]) else end, end):
            for c in range(first, end):
                total = 0.0
                for i in range(n):
                    total += Zt[j, i] * weights[i] * Zt[c, i]
                own[j, c - first] = total
        # A literal 1 would have it compiled twice.
        improve_group(
            own, first, 1 + 0 * g, g, first, end, unit, box, phi, psi, ridge, x, gradient, work
        )
        for i in range(n):
            line[i] = 0.0
        _add(Zt, work[0], first, end, line)
        for i in range(n):
            rows[i] += weights[i] * line[i]
    return worst


@kernel
def _leap(
    Zt: Mat, weights: Vec, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, origin: Vec, rows: VecOut, work: MatOut, line: VecOut, way: Vec,
) -> bool:  # fmt: skip
    """Go some `way`, or a third of it, if that descends, and say whether it did."""
    m, new, d, share = len(x), work[0], work[1], 1.0
    for _ in range(2):
        change, share = go_along(starts, unit, box, phi, psi, x, way, share, new)
        for j in range(m):
            d[j] = new[j] - x[j]
            change += d[j] * origin[j]
        for i in range(len(line)):
            line[i] = 0.0
        _add(Zt, d, 0 * m, m, line)
        for i in range(len(line)):
            change += line[i] * (rows[i] + weights[i] * line[i] / 2)
        if change < 0:
            for j in range(m):
                x[j] = new[j]
            for i in range(len(line)):
                rows[i] += weights[i] * line[i]
            return True
    return False


class ColumnSystem:
    """Block coordinate descent with Anderson's acceleration, for fixed weights W."""

    def __init__(self, weights: Floats) -> None:
        self._weights, self._own, self._last = weights, np.empty((0, 0)), np.empty(0)

    def solve_groups(
        self,
        Zt: Floats,
        x: Floats,
        gradient: Floats,
        pieces: GroupPieces,
        *,
        tol: float,
        box: Floats | None,
    ) -> bool:
        """Descend from x, in place, until no violation is above `tol`; say whether it is finite.

        Z may have gained columns since the last solve, whose step is tried first.
        """
        (m, n), start = Zt.shape, x.copy()
        self._widen(m, int(np.diff(pieces.starts).max()))
        scratch = np.zeros(n), np.empty((6, m)), np.empty(n)
        state: list[Any] = [Zt, self._weights, *pieces.arrays(box), x, gradient, *scratch]
        relax, leap = (partial(cast(Any, each), *state) for each in (_sweep, _leap))
        leap(self._last)
        (images, steps), count, everything = np.empty((2, _DEPTH, m)), 0, True
        for _ in range(_MOST_SWEEPS):
            before = x.copy()
            is_over = not relax(self._own, tol, everything) > tol
            if is_over and everything:
                break
            images[count % _DEPTH], steps[count % _DEPTH] = x, x - before
            count, everything = count + 1, is_over or count == 1
            if count > 1 and not is_over:
                products = steps[:count] @ steps[:count].T
                products += np.diag(1e-10 * products.diagonal() + 1e-300)
                shares = np.linalg.solve(products, np.ones(len(products)))
                leap(shares @ images[:count] / shares.sum() - x)
        self._last = x - start
        return math.isfinite(x @ x)

    def _widen(self, size: int, width: int) -> None:
        known, known_width = self._own.shape
        if (known, known_width) != (size, width):
            own, last = np.full((size, width), np.nan), np.zeros(size)
            own[:known, :known_width], last[:known] = self._own, self._last
            self._own, self._last = own, last
