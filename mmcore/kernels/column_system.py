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
    Ints,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.group_steps import go_along, group_violation, improve_group
from mmcore.kernels.group_system import GroupPieces

# Anderson's method mixes this many sweeps.
_DEPTH = 8
_MOST_SWEEPS = 300


@subroutine
def _add(Zt: Floats, d: Floats, first: int, end: int, out: Floats) -> None:
    for j in range(first, end, 3):
        k, m = min(j + 1, end - 1), min(j + 2, end - 1)
        a, b, c = d[j], d[k] * (k - j), d[m] * (m - k)
        if a != 0 or b != 0 or c != 0:
            for i in range(uint64(len(out))):
                out[i] += a * Zt[j, i] + b * Zt[k, i] + c * Zt[m, i]


@kernel
def _sweep(
    Zt: Mat, weights: Vec, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, origin: Vec, rows: VecOut, work: MatOut, line: VecOut,
    own: MatOut, tol: float, live: Idx,
) -> float:  # fmt: skip
    """Improve each `live` group, and return the largest violation met.

    `own` holds each group's block of H, or NaN until that is needed.
    """
    worst, n, gradient = 0.0, uint64(len(rows)), work[5]
    for g in live:
        first, end = starts[g], starts[g + 1]
        # Memory is the limit, and several columns at a time keep more of it in flight.
        for j in range(first, end, 3):
            k, m, a, b, e = min(j + 1, end - 1), min(j + 2, end - 1), 0.0, 0.0, 0.0
            for i in range(n):
                a, b, e = a + Zt[j, i] * rows[i], b + Zt[k, i] * rows[i], e + Zt[m, i] * rows[i]
            gradient[j], gradient[k], gradient[m] = origin[j] + a, origin[k] + b, origin[m] + e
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
        live: Ints,
        *,
        tol: float,
        box: Floats | None,
    ) -> bool:
        """Descend from x, in place, until no violation is above `tol`; say whether it is finite.

        Only the `live` groups move. Z may have grown since the last solve, whose step comes first.
        """
        (m, n), start = Zt.shape, x.copy()
        self._widen(m, int(np.diff(pieces.starts).max()))
        scratch = np.zeros(n), np.empty((6, m)), np.empty(n)
        state: list[Any] = [Zt, self._weights, *pieces.arrays(box), x, gradient, *scratch]
        relax, leap = (partial(cast(Any, each), *state) for each in (_sweep, _leap))
        leap(self._last)
        images, steps = np.empty((2, _DEPTH, m))
        for count in range(1, _MOST_SWEEPS):
            before = x.copy()
            worst = relax(self._own, tol, live)
            # Correlated groups undo each other's steps, and so may each meet less than is left.
            tol = min(tol, worst / 4) if count == 1 else tol
            if not worst > tol:
                break
            images[(count - 1) % _DEPTH], steps[(count - 1) % _DEPTH] = x, x - before
            if count > 1:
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
