"""Minimises several smooth functions in lockstep, so that they share each matrix product."""

from collections import deque
from collections.abc import Callable

import numpy as np

from mmcore.contracts import Matrix, Vector

# So many steps are remembered.
_DEPTH = 5
# A step that ends so many times as steep as it began is cut by this share, up to so many times.
_OVERSHOOT, _RETREAT, _MOST_RETREATS = 10, 0.75, 8

Slopes = Callable[[Matrix], tuple[Matrix, Vector]]
"""Given points for the last few functions: their gradients, and errors of which 1 will do."""


def minimize_all(slopes: Slopes, X: Matrix, most: int) -> tuple[bool, int]:
    """Move each row of X to its function's minimum, by limited-memory BFGS with no line search.

    Each Hessian should be near the identity, and the easiest functions first. Return whether that
    was done in the `most` steps, and the steps taken on all rows together.
    """
    history: deque[tuple[Matrix, Matrix, Matrix]] = deque(maxlen=_DEPTH)
    (gradient, errors), work = slopes(X), 0
    for _ in range(most):
        if (errors <= 1).all() or not np.isfinite(errors).all():
            break
        gradient = gradient[np.argmax(errors > 1) :]
        if not np.isfinite(step := _step(gradient, history)).all():
            break
        X[-len(step) :] += step
        before, (gradient, errors) = gradient, slopes(own := X[-len(step) :])
        for _ in range(_MOST_RETREATS):
            is_far = ~(_dots(step, gradient) <= _OVERSHOOT * np.abs(_dots(step, before)))
            if not is_far.any():
                break
            own -= (back := _RETREAT * is_far * step)
            step -= back
            (gradient, errors), work = slopes(own), work + len(step)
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
