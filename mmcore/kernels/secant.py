"""The BFGS update of a matrix and of the Cholesky factor of part of it."""

import math

from mmcore.kernels._jit import (
    SINGLE,
    Floats,
    Idx,
    RoughMat,
    RoughVec,
    Vec,
    kernel,
    subroutine,
    uint64,
)


@subroutine
def _exchange(R: Floats, k: int, gain: Floats, loss: Floats) -> bool:
    """Make R the factor of RᵀR + gain·gainᵀ − loss·lossᵀ, if that is safely positive definite."""
    real = R.dtype.type
    for i in range(k):
        raised = R[i, i] ** 2 + gain[i] ** 2
        lowered = raised - loss[i] ** 2
        if not lowered > 1e-6 * raised:
            return False
        up, down = 1 / math.sqrt(raised), 1 / math.sqrt(lowered)
        # A plane rotation brings one vector in, and a hyperbolic one takes the other out.
        cos, sin, tanh = real(R[i, i] * up), real(gain[i] * up), real(loss[i] * up)
        cosh, sech = real(raised * up * down), real(lowered * down * up)
        for c in range(uint64(i), uint64(k)):
            old = R[i, c]
            R[i, c] = new = (cos * old + sin * gain[c] - tanh * loss[c]) * cosh
            gain[c] = cos * gain[c] - sin * old
            loss[c] = sech * loss[c] - tanh * new
    return True


def _bfgs(
    H: RoughMat, R: RoughMat, order: Idx, k: int, step: Vec, image: Vec, change: Vec,
    least: float, gain: RoughVec, loss: RoughVec,
) -> bool:  # fmt: skip
    """Make H·step, which was `image`, equal `change`; say whether R is still the factor.

    Nothing is done if along the step the two differ by under the share `least`, or so much that
    H's conditioning would suffer.
    """
    m, modelled, observed = len(step), 0.0, 0.0
    for j in range(m):
        modelled += step[j] * image[j]
        observed += step[j] * change[j]
    if abs(observed - modelled) < least * modelled or not 0.2 * modelled < observed < 5 * modelled:
        return True
    up, down = 1 / math.sqrt(observed), 1 / math.sqrt(modelled)
    for j in range(m):
        gain[j], loss[j] = change[j] * up, image[j] * down
    for j in range(m):
        a, b = gain[j], loss[j]
        for c in range(uint64(m)):
            H[j, c] += a * gain[c] - b * loss[c]
    for i in range(k):
        gain[i], loss[i] = change[order[i]] * up, image[order[i]] * down
    return _exchange(R, k, gain, loss)


bfgs, rough_bfgs, bfgs_within = kernel(_bfgs), kernel(_bfgs, SINGLE), subroutine(_bfgs)
