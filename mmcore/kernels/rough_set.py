"""An active set in single precision, which follows a quadratic model down a few lams at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from mmcore.kernels._board import call_kernel
from mmcore.kernels._jit import (
    Cube,
    CubeOut,
    Floats,
    Idx,
    IdxOut,
    Mat,
    MatOut,
    SingleCube,
    SingleMat,
    SingleVec,
    Vec,
    VecOut,
    kernel,
    subroutine,
)
from mmcore.kernels.carried import CarriedFactor
from mmcore.kernels.faces import descend_within
from mmcore.kernels.row_curves import NO_CURVES, RowCurves
from mmcore.kernels.secant import bfgs_within, rough_bfgs
from mmcore.kernels.tiles import Tiles

_SMALLEST_PIVOT = 1e-5
# From one lam to the next, a sound model seldom needs more.
_FEW_MOVES = 100
# Shares of the tolerance: what curves must find, and what a step must promise to go unchecked.
_ENOUGH, _TRUSTED = 0.7, 0.25
# A lam's corrections are given up once so many have left this share of the violation.
_PATIENCE, _SLOWEST = 3, 0.8
# A correction teaches H only if that was out by this share along it. The first step always does.
_SURPRISE = 0.5
_NO_DRIFTS = np.empty((0, 0))


class Ray(NamedTuple):
    """A penalty at every lam, in a box: `Pieces` at lam 1, with a leading axis of 1, and a ridge.

    All but the bends grow in proportion to lam. In `follow`, each lam may have a row of its own.
    """

    ends: Floats
    levels: Floats
    bends: Floats
    ridge: Floats
    box: Floats

    def violations(self, lams: Floats, X: Floats, gradients: Floats, first: int) -> list[float]:
        """Return the largest entry of the least subgradient, from `first` on, at each row of X."""
        _violations(lams, X, gradients, first, *self, out := np.empty(len(X)))
        return out.tolist()


class RoughSet(CarriedFactor):
    """Its answers need correcting. It may grow to about `most` coordinates, and that `rank`.

    A step gives up early, since rounding can make it go round in circles; and earlier still once H
    `is_altered`.
    """

    images: Floats
    """For each answer x of the last `follow` without curves, H·(x − x₀)."""

    corrections: int

    _kind, _bfgs = np.float32, staticmethod(rough_bfgs)

    def __init__(self, most: int, rank: int) -> None:
        self._most, self._rank = most, rank
        super().__init__(np.empty((0, 0)))

    def follow(
        self, x0: Floats, gradient: Floats, ray: Ray, lams: Floats, tol: float,
        curves: RowCurves | None = None, drifts: Floats = _NO_DRIFTS,
    ) -> Floats:  # fmt: skip
        """Return about the minimiser at each lam, as far as it can go, given the loss's gradient.

        The model is H, which stands for the ridge's curvature too, with any `drifts` added to its
        gradient, a row for each lam. Given `curves` it is those instead, and H learns from them in
        the `corrections` that it takes to reach `tol`.
        """
        size, most = self.size, _FEW_MOVES + (0 if self.is_altered else self.size // 2)
        out, self.images = np.empty((len(lams), size)), np.empty((len(lams), size))
        run: Any = _follow
        solved, self._count, self.corrections = run(
            self._hessian, self._factor, self._order, self._held, self._count, x0, gradient, lams,
            drifts, *ray, *(curves.arguments() if curves else NO_CURVES), tol, most, out,
            self.images, np.empty((2, size, ray.ends.shape[2])), np.empty((4, size)),
            *self._scratch, self._vector, self._panel,
        )  # fmt: skip
        self.is_altered |= self.corrections > 0
        if self._count == 0:
            self._forget()
        return out[:solved]

    def _room(self, size: int) -> int:
        # While it grows, the old and the new are both held, so the last step is a long one.
        return self._most if size <= self._most < 2.5 * size else size + size // 2 + 64


@subroutine
def _violation(
    lam: float, x: Floats, gradient: Floats, first: int, ends: Floats, levels: Floats,
    bends: Floats, ridge: Floats, share: float, box: Floats,
) -> float:  # fmt: skip
    """`share` of the ridge's gradient is still to be added."""
    worst = 0.0
    for j in range(first, len(x)):
        size, piece = abs(x[j]), 0
        while size >= lam * ends[0, j, piece] and piece < ends.shape[2] - 1:
            piece += 1
        slope = lam * levels[0, j, piece] + bends[0, j, piece] * size
        least = gradient[j] + share * lam * ridge[j] * x[j]
        least += math.copysign(1.0, x[j]) * slope if size else -min(max(least, -slope), slope)
        if least != least:
            return math.inf
        if x[j] != box[int(least < 0), j]:
            worst = max(worst, abs(least))
    return worst


@kernel
def _violations(
    lams: Vec, X: Mat, gradients: Mat, first: int, ends: Cube, levels: Cube, bends: Cube,
    ridge: Vec, box: Mat, out: VecOut,
) -> None:  # fmt: skip
    for row in range(len(X)):
        x, gradient = X[row], gradients[row]
        out[row] = _violation(lams[row], x, gradient, first, ends, levels, bends, ridge, 1.0, box)


@kernel
def _follow(
    H: SingleMat, R: SingleMat, order: IdxOut, held: VecOut, k: int, x0: Vec, g0: Vec, lams: Vec,
    drifts: Mat, ends: Cube, levels: Cube, bends: Cube, ridge: Vec, box: Mat,
    curves: int, slots: IdxOut, sweeper: int, Z: Tiles, scales: Vec, table: SingleMat,
    rows: SingleVec, sums: SingleCube, steps: Idx, shares: Mat, sets: Idx, terms: Mat,
    pools: MatOut, tol: float, most: int,
    out: MatOut, images: MatOut, scaled: CubeOut, work: MatOut,
    sign: VecOut, piece: IdxOut, pull: VecOut, moved: VecOut, cut: VecOut, v: SingleVec,
    panel: SingleVec,
) -> tuple[int, int, int]:  # fmt: skip
    """Return how many rows of `out` were filled, the size of the factor, and the corrections.

    `curves` and the twelve after it are the `arguments` of any `RowCurves`.
    """
    m, x, gradient, step, change = len(x0), work[0], work[1], work[2], work[3]
    before, corrections, rate = 0.0, 0, 1.0
    for j in range(m):
        x[j], gradient[j] = x0[j], g0[j]
    for row in range(len(lams)):
        lam, image, left, own = lams[row], images[row], math.inf, min(row, len(ends) - 1)
        for j in range(m):
            gradient[j] += (lam - before) * ridge[j] * (x[j] if curves else x0[j])
            for p in range(ends.shape[2]):
                scaled[0, j, p], scaled[1, j, p] = lam * ends[own, j, p], lam * levels[own, j, p]
        for j in range(m if len(drifts) else 0):
            gradient[j] += drifts[row, j]
        before, slow = lam, 0
        while True:
            for j in range(m):
                step[j], change[j] = x[j], gradient[j]
            solved, k = descend_within(
                H, R, order, held, k, x, gradient, scaled[:1], scaled[1:], bends, box, tol / 10,
                _SMALLEST_PIVOT, most, out[row : row + 1], sign, piece, pull, moved, cut, v, panel,
            )  # fmt: skip
            if not solved:
                return row + (left < math.inf), k, corrections
            if not curves or left * rate < _TRUSTED * tol:
                break
            for j in range(m):
                pull[j] = x[j] - x0[j]
            call_kernel(curves, 0 * m, m, (
                slots, sweeper, Z, scales, table, rows, sums, steps, shares, sets, terms, pools,
                piece, v, pull,
            ))  # fmt: skip
            if math.isnan(pull[0]):
                return row + 1, k, corrections
            for j in range(m):
                step[j], image[j] = x[j] - step[j], gradient[j] - change[j]
                gradient[j] = g0[j] + pull[j] + lam * ridge[j] * x[j]
                change[j] = gradient[j] - change[j]
            corrections += 1
            least = _SURPRISE if left < math.inf else 0.0
            if not bfgs_within(H, R, order, k, step, image, change, least, v, panel):
                return row + 1, 0, corrections
            now = _violation(
                lam, x, gradient, 0 * m, ends[own:], levels[own:], bends, ridge, 0.0, box
            )
            if now <= _ENOUGH * tol:
                break
            slow += not now < _SLOWEST * left
            if slow == _PATIENCE:
                return row + 1, k, corrections
            if left < math.inf:
                rate = max(now / left, rate / 3)
            left = now
        for j in range(m if len(drifts) else 0):
            gradient[j] -= drifts[row, j]
        for j in range(m):
            image[j] = gradient[j] - g0[j] - lam * ridge[j] * x0[j]
    return len(lams), k, corrections
