"""The weighted-L1 quadratic, for active sets too large for their Hessian to be stored."""

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from mmcore.contracts import Hessian, Vector


def solve_by_products(
    hessian: Hessian,
    at: Vector,
    gradient: Vector,
    slopes: Vector,
    ridge: Vector,
    damping: float,
    tol: float,
) -> Vector:
    """Lower g·d + dᵀ(H + damping·I)d/2 + Σ (slopes·|b| + ridge·b²/2), where b = at + d.

    Each round fixes the signs, takes a conjugate-gradient step on the coordinates that are free to
    move, and sets to 0 those that would change sign.
    """
    diagonal = ridge + damping
    b, smooth = at, gradient + ridge * at
    for _ in range(20):
        pull = -smooth - np.where(b, np.sign(b) * slopes, np.clip(-smooth, -slopes, slopes))
        if np.abs(pull).max() <= tol:
            break
        signs = np.sign(np.where(b, b, pull))
        # A shift that vanishes with the pull keeps the step finite where H is singular.
        shift = 0.1 * norm(pull) / norm(b) if b.any() else 0.0
        step = conjugate_gradients(hessian, diagonal + shift, pull, signs != 0, 0.03)
        for _ in range(40):
            trial = np.where((slopes > 0) & ((b + step) * signs < 0), 0.0, b + step)
            move = trial - b
            change = hessian.product(move) + diagonal * move
            if move @ (change / 2 - pull) < 0:
                b, smooth = trial, smooth + change
                break
            step /= 2
        else:
            break
    return b


def conjugate_gradients(
    hessian: Hessian,
    diagonal: Vector,
    rhs: Vector,
    free: NDArray[np.bool_],
    accuracy: float,
    scale: Vector | float = 1.0,
) -> Vector:
    """Solve (H + diag)·x = rhs on the `free` coordinates, to a relative residual of `accuracy`.

    `scale` is roughly the diagonal of that system, where its entries differ widely.
    """
    x, residual = np.zeros(len(rhs)), rhs * free
    direction = residual / scale
    size = target = float(residual @ direction)
    for _ in range(500):
        image = (hessian.product(direction) + diagonal * direction) * free
        bend = float(direction @ image)
        if not bend > 0:
            return x if x.any() else residual
        x += size / bend * direction
        residual -= size / bend * image
        scaled = residual / scale
        size, before = float(residual @ scaled), size
        if size <= accuracy**2 * target:
            break
        direction = scaled + size / before * direction
    return x
