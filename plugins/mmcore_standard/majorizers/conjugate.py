"""Conjugate gradients, for systems that are too large to store."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Vector

Operator = Callable[[Vector], Vector]


def conjugate_gradients(
    product: Operator,
    rhs: Vector,
    free: NDArray[np.bool_],
    precondition: Operator,
    accuracy: float,
    enough: float = 0.0,
) -> tuple[Vector, Vector]:
    """Solve product(x) = rhs on the `free` coordinates, and return x with the whole product(x).

    It stops once no entry of the residual is above `enough`, or if that is still far off, at a
    relative residual of `accuracy`.
    """
    x, whole, residual = np.zeros(len(rhs)), np.zeros(len(rhs)), rhs * free
    direction = precondition(residual)
    size = target = float(residual @ direction)
    for _ in range(500):
        image = product(direction)
        bend = float(direction @ image)
        if not bend > 0:
            return (x, whole) if x.any() else (residual, product(residual))
        x += size / bend * direction
        whole += size / bend * image
        residual -= size / bend * image * free
        if (left := np.abs(residual).max()) <= enough:
            break
        scaled = precondition(residual)
        size, before = float(residual @ scaled), size
        if size <= accuracy**2 * target and left > 4 * enough:
            break
        direction = scaled + size / before * direction
    return x, whole
