"""Minimises several smooth functions in lockstep, so that they share each matrix product."""

from collections import deque
from collections.abc import Callable

import numpy as np

from mmcore.contracts import Matrix, Vector

# The steps that are remembered, and the most that are taken.
_DEPTH, _MOST_STEPS = 5, 80

Slopes = Callable[[Matrix, int], tuple[Matrix, Vector]]
"""Given points for the functions from one on: their gradients, and errors of which 1 will do."""


def minimize_all(slopes: Slopes, X: Matrix) -> tuple[int, int]:
    """Move each row of X to its function's minimum, by limited-memory BFGS with whole steps.

    Each Hessian should be near the identity, and the easiest functions first. Return how many of
    the first were solved, and the steps taken on all rows together.
    """
    history: deque[tuple[Matrix, Matrix, Matrix]] = deque(maxlen=_DEPTH)
    (gradient, errors), done, work = slopes(X, 0), 0, 0
    for _ in range(_MOST_STEPS):
        solved = int(np.cumprod(errors <= 1).sum())
        done, gradient = done + solved, gradient[solved:]
        if done == len(X) or not np.isfinite(errors[solved]):
            break
        step = _step(gradient, history)
        step[~np.isfinite(errors[solved:])] = 0.0  # A function is never given NaN.
        X[done:] += step
        before, (gradient, errors) = gradient, slopes(X[done:], done)
        change = np.subtract(gradient, before, out=before)
        bend = _dots(step, change)
        history.append((step, change, np.divide(1.0, bend, out=0 * bend, where=bend > 0)))
        work += len(step)
    return done, work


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
