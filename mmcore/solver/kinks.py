"""Exact fits, and exact certificates, for losses with kinks.

Smoothed at width h, a piecewise-linear loss under a weighted L1 penalty has its minimiser on a
line, b(h) = b(0) + h·v, once h is small enough (Madsen and Nielsen, 1993). Two widths therefore
give the exact answer b(0), and v picks out the subgradient that certifies it. With a ridge part or
a curved loss the line is a tangent, and a few more widths close the gap.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from mmcore.contracts import Problem, Vector
from mmcore.fidelity import KinkedFidelity, RowFidelity

_SHRINK = 0.2
_MOST_WIDTHS = 48


def solve_kinked(problem: Problem, start: Vector, width: float, slope: float) -> Vector:
    """Minimise a kinked loss with a weighted L1 penalty, and leave its guide set to certify that.

    `width` is one at which most rows are smoothed, and `slope` a typical size of the gradient.
    """
    loss = cast(KinkedFidelity, problem.loss)
    # Begin where the smoothed rows are a few times as many as the coefficients.
    width *= min(1.0, 4 * (int(np.count_nonzero(start)) + 8) / loss.design.n)
    b, best, guide = start, start, np.zeros(len(start))
    for stage in range(_MOST_WIDTHS):
        smooth, gap = replace(problem, loss=loss.smoothed(width)), width / _SHRINK - width
        guess = b - gap * guide
        guess[guess * b <= 0] = 0.0
        guess = min(guess, b, key=smooth.objective)
        noise = _gradient_noise(smooth, guess)
        wider, b = b, smooth.with_tolerance(1e-13 * slope + noise).solve(guess)
        if stage > 0:
            guide = np.where(b, (wider - b) / gap, 0.0)
            limit = b - width * guide
            limit[np.abs(limit) <= 1e-3 * width * np.abs(guide)] = 0.0
            if problem.objective(limit) <= problem.objective(best) + problem.rounding(best):
                best = limit
            # Where minimisers are many, the line need not lead to the one in hand.
            if _certify(problem, loss, best, guide if best is limit else (b - best) / width, slope):
                break
        if noise > 1e-3 * slope:
            break
        width *= _SHRINK
    return best


def _gradient_noise(problem: Problem, b: Vector) -> float:
    """Return how far the last digits of b move the gradient, which is far at a small width."""
    nudged = b + 1e-15 * np.abs(b).max() * np.cos(np.arange(len(b))) * (b != 0)
    return float(np.abs(problem.loss.gradient(nudged) - problem.loss.gradient(b)).max())


def _certify(
    problem: Problem, loss: KinkedFidelity, b: Vector, guide: Vector, slope: float
) -> bool:
    """Steer by `guide`, first removing its rounding error by Newton steps if it is nearly right."""
    loss.steer(guide)
    slopes = problem.penalty.slopes(b)
    signs = np.sign(np.where(b, b, guide))
    active = np.flatnonzero((signs != 0) | (slopes == 0))
    violation = problem.violation(b)
    while problem.tolerance < violation < 1e-3 * slope and 0 < len(active) <= 2000:
        tangent = RowFidelity(loss.design, loss.tangent(b), None)
        residual = loss.gradient(b) + problem.penalty.ridge * b + signs * slopes
        hessian = tangent.hessian(guide).block(active)
        guide = guide.copy()
        guide[active] -= np.linalg.lstsq(hessian, residual[active], rcond=1e-12)[0]
        loss.steer(guide)
        before, violation = violation, problem.violation(b)
        if violation > before / 2:
            break
    return violation <= problem.tolerance
