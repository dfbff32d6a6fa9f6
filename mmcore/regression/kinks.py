"""Exact fits, and exact certificates, for losses with kinks.

Smoothed at width h, a piecewise-linear loss under a weighted L1 penalty has its minimiser on a
line, b(h) = b(0) + h·v, once h is small enough (Madsen and Nielsen, 1993). Two widths therefore
give the exact answer b(0), and v picks out the subgradient that certifies it. With a ridge part or
a curved loss the line is a tangent, and a few more widths close the gap.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from mmcore.contracts import BoundLoss, Hessian, Problem, Vector
from mmcore.regression.design import Design
from mmcore.regression.fidelity import Evaluation, RowFidelity

_SHRINK = 0.2
_MOST_WIDTHS = 48


class KinkedFidelity(RowFidelity):
    """A loss whose `gradient` is the subgradient that `guide` selects.

    Every guide selects a true subgradient, so a poor one weakens a certificate but cannot fake it.
    """

    kinked = True

    def __init__(
        self, design: Design, bound: BoundLoss, offset: Vector | None, quadratic: bool = False
    ) -> None:
        super().__init__(design, bound, offset)
        self.guide = np.zeros(design.size)

    def steer(self, guide: Vector) -> None:
        """Select subgradients by a new guide."""
        self.guide = guide
        for evaluation in self._recent:
            evaluation.row_gradient = evaluation.gradient = None

    def widened(self, design: Design) -> Self:
        wider = super().widened(design)
        wider.guide[: len(self.guide)] = self.guide
        return wider

    def tangent(self, b: Vector) -> BoundLoss:
        """Return the smooth loss whose gradients are the subgradients in η at b."""
        eta = self.predictor(b)
        size = np.abs(b)
        # The first coordinate, usually the intercept, may be large and yet known to every digit.
        slack = 1e-14 * (np.abs(eta) + size.sum()) + 1e-12 * size[1:].sum() + 1e-150
        return self.bound.tangent(eta, slack)

    def smoothed(self, width: float) -> RowFidelity:
        return RowFidelity(self.design, self.bound.smoothed(width), self.offset)

    def hessian(self, b: Vector) -> Hessian:
        raise TypeError("a kinked loss has no Hessian; use problem.linearized(b).solve(b)")

    def _row_gradient(self, at: Evaluation) -> Vector:
        if at.row_gradient is None:
            tangent = self.tangent(np.frombuffer(at.key))
            at.row_gradient = tangent.gradient(self.design.dot(self.guide))
        return at.row_gradient


def solve_kinked(problem: Problem, start: Vector, width: float, slope: float) -> Vector:
    """Minimise a kinked loss with a weighted L1 penalty, and leave its guide set to certify that.

    `width` is one at which most rows are smoothed, and `slope` a typical size of the gradient.
    """
    loss = problem.loss
    assert isinstance(loss, KinkedFidelity)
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
