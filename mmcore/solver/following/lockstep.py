"""Minimises several smooth functions in lockstep, so that they share each matrix product."""

from collections import deque
from collections.abc import Callable

import numpy as np

from mmcore.contracts import Matrix, Vector

# So many steps are remembered.
_DEPTH = 5

Slopes = Callable[[Matrix], tuple[Matrix, Vector]]
"""Given points for the last few functions: their gradients, and errors of which 1 will do."""


def minimize_all(slopes: Slopes, X: Matrix, most: int) -> tuple[bool, int]:
    """Move each row of X to its function's minimum, by limited-memory BFGS with whole steps.

    Each Hessian should be near the identity, and the easiest functions first. Return whether that
    was done in the `most` steps, and the steps taken on all rows together.
    """
    history: deque[tuple[Matrix, Matrix, Matrix]] = deque(maxlen=_DEPTH)
    (gradient, errors), work = slopes(X), 0
    for _ in range(most):
        if (errors <= 1).all() or not np.isfinite(errors).all():
            break
        gradient = gradient[np.argmax(errors > 1) :]
        X[-len(gradient) :] += (step := _step(gradient, history))
        before, (gradient, errors) = gradient, slopes(X[-len(step) :])
        change = np.subtract(gradient, before, out=before)
        bend = _dots(step, change)
        history.append((step, change, np.divide(1.0, bend, out=0 * bend, where=bend > 0)))
        work += len(step)
    return bool((errors <= 1).all()), work


def _step(gradient: Matrix, history: deque[tuple[Matrix, Matrix, Matrix]]) -> Matrix:
    """Return the step by the two-loop recursion. The history may have more rows, at its top."""
    pairs = [[each[-len(gradient) :] for each in pair] for pair in history]
    out, shares = -gradient, []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * _dots(step, out))
        out -= shares[-1] * change
    if pairs:
        _, change, inverse = pairs[-1]
        stiffness = inverse * _dots(change, change)
        out /= np.where(stiffness > 0, stiffness, 1.0)
    for step, change, inverse in pairs:
        out += (shares.pop() - inverse * _dots(change, out)) * step
    return out


def _dots(A: Matrix, B: Matrix) -> Matrix:
    return np.vecdot(A, B)[:, None]
