"""Exact fits, and exact certificates, for losses with kinks under a penalty that is linearised.

A sum of hinges under a weighted L1 penalty is a linear or quadratic program, which the simplex
method solves while it is small. All else is smoothed. At width h, a piecewise-linear loss has its
minimiser on a line, b(h) = b(0) + h·v, once h is small enough (Madsen and Nielsen, 1993). Two
widths therefore give the exact answer b(0), and v picks out the subgradient that certifies it. With
a ridge part, groups or a curved loss the line is a tangent, and a few more widths close the gap.

On a cluster, either method is run on the rows near a kink, once smoothing has shown which they are.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from mmcore.contracts import Fidelity, PenaltyTerm, Problem, Vector
from mmcore.fidelity import BandedFidelity, KinkedFidelity, Tilted
from mmcore.kernels import Simplex, no_box
from mmcore.model import NullFit

Explore = Callable[[Fidelity, PenaltyTerm, Vector], Vector]
"""Takes a few steps on a smooth problem in the space of guides, from a start."""

Kinked = KinkedFidelity | BandedFidelity

_SHRINK = 0.2
_MOST_WIDTHS = 48
# The simplex method keeps a square matrix on its coordinates, and their columns in full.
_MOST_COORDINATES = 2000
_MOST_FILL = 2**22
# The numbers of hinges that it asks for at a time, and the most times that it asks.
_FEWEST_HINGES, _MOST_HINGES = 2000, 500_000
_MOST_ROUNDS = 20
_MOST_BANDS = 4


def solve_kinked(problem: Problem, start: Vector, null: NullFit, explore: Explore) -> Vector:
    """Return the minimiser, and leave the loss's guide set to certify it."""
    loss = cast(Kinked, problem.loss)
    if isinstance(loss, BandedFidelity):
        start, is_certified = _by_bands(problem, loss, start, null, explore)
        return start if is_certified else _smooth(problem, loss, start, null, explore)
    fill = loss.size * (loss.design.n - 2 * loss.column_cost)
    is_small = loss.size <= _MOST_COORDINATES and fill <= _MOST_FILL
    if is_small and problem.penalty.groups is None:
        start, is_certified = _pivot(problem, loss, start, null)
        if is_certified:
            return start
    return _smooth(problem, loss, start, null, explore)


def _by_bands(
    problem: Problem, loss: BandedFidelity, b: Vector, null: NullFit, explore: Explore
) -> tuple[Vector, bool]:
    """Solve on the rows that are near a kink, and say whether that was enough for all of them."""
    center = b
    for attempt in range(_MOST_BANDS):
        if (band := loss.band(center, null.width * null.slope)) is None:
            break
        new = solve_kinked(replace(problem, loss=band.loss), center, null, explore)
        level = problem.objective(b) + problem.rounding(b)
        loss.steer_by(band)
        b = new if problem.objective(new) <= level else b
        if b is new and problem.violation(b) <= max(problem.tolerance, 1e-13 * null.slope):
            return b, True
        if band.n_near == loss.n_rows:
            break
        # Smoothed over a part of the band, the minimiser is within about that much of the true one.
        share = 0.5 * _SHRINK**attempt
        smooth = replace(problem, loss=loss.smoothed(share * band.radius / null.slope))
        tolerance = 0.02 * share * null.slope * band.n_near / loss.n_rows
        center = smooth.with_tolerance(tolerance).solve(min(center, b, key=problem.objective))
    return b, False


def _pivot(problem: Problem, loss: KinkedFidelity, b: Vector, null: NullFit) -> tuple[Vector, bool]:
    """Run the simplex method, afresh if need be while that helps, and say whether it succeeded."""
    penalty, jitters = problem.penalty, [1e-14, 1e-12, 1e-10, 1e-13, 1e-11, 1e-9]
    weights, box = penalty.slopes(b), no_box(len(b)) if penalty.box is None else penalty.box
    count, origin = max(loss.hinge_count, _FEWEST_HINGES), loss.at(b).eta
    if loss.simplex is not None:
        loss.simplex.take_ridge(penalty.ridge)
    for attempt in range(_MOST_ROUNDS):
        eta, simplex = loss.at(b).eta, loss.simplex
        if attempt or simplex is None or not simplex.can_go_on(b, penalty.ridge, box):
            if not jitters or (hinges := loss.bound.hinges(eta, count)) is None:
                break
            loss.simplex = simplex = Simplex(
                loss.design.transposed, loss.offsets, hinges, penalty.ridge, box
            )
            simplex.begin(b, weights, loss.slack(b), jitters[-1])
        hinges, (new, slopes) = simplex.hinges, simplex.solve(weights, tol=1e-14 * null.slope)
        if slopes is not None:
            loss.steer_by(hinges, eta, slopes)
        if problem.objective(new) <= problem.objective(b) + problem.rounding(b):
            b = new
        if slopes is None:
            count = min(3 * count, _MOST_HINGES)
        elif problem.violation(b) <= max(problem.tolerance, 1e-13 * null.slope):
            # The next fit on a path will move about as far.
            share = 1.5 * np.abs(loss.at(b).eta - origin).max() / hinges.radius
            loss.hinge_count = min(int(count * max(share, 0.5 if share else 1.0)), _MOST_HINGES)
            return b, True
        else:
            jitters.pop()
    return b, False


def _smooth(
    problem: Problem, loss: Kinked, start: Vector, null: NullFit, explore: Explore
) -> Vector:
    # Begin where the smoothed rows are a few times as many as the coefficients.
    width = null.width * min(1.0, 4 * (int(np.count_nonzero(start)) + 8) / loss.n_rows)
    b, best, guide = start, start, np.zeros(len(start))
    for stage in range(_MOST_WIDTHS):
        wider, gap = b, width / _SHRINK - width
        b, noise = _solve_smoothed(
            replace(problem, loss=loss.smoothed(width)), b, gap * guide, null
        )
        if stage > 0:
            guide = np.where(b, (wider - b) / gap, 0.0)
            limit = _limit(problem, b, width * guide)
            if problem.objective(limit) <= problem.objective(best) + problem.rounding(best):
                best = limit
            # Where minimisers are many, the line need not lead to the one in hand.
            loss.steer_along(way := guide if best is limit else (b - best) / width)
            if problem.tolerance < problem.violation(best) < 1e-3 * null.slope:
                _find_guide(problem, loss, best, way, explore)
            # A narrower width would only add noise to a violation that is already within it.
            if problem.violation(best) <= max(problem.tolerance, min(noise, 1e-10 * null.slope)):
                return best
        if noise > 1e-3 * null.slope:
            break
        width *= _SHRINK
    _find_guide(problem, loss, best, np.zeros(len(best)), explore)
    return best


def _solve_smoothed(
    smooth: Problem, b: Vector, shift: Vector, null: NullFit
) -> tuple[Vector, float]:
    """Return the minimiser, which may be near b − shift, and the noise in its gradient."""
    guess = np.where((b - shift) * b > 0, b - shift, 0.0)
    guess = min(smooth.penalty.project(guess), b, key=smooth.objective)
    noise = _gradient_noise(smooth, guess)
    return smooth.with_tolerance(1e-13 * null.slope + noise).solve(guess), noise


def _limit(problem: Problem, b: Vector, shift: Vector) -> Vector:
    """Return b − shift, with what is heading for 0 or a bound put exactly there."""
    limit, box = b - shift, problem.penalty.box
    for mark in (0.0, *(() if box is None else box)):
        limit = np.where((np.abs(limit - mark) <= 1e-3 * np.abs(shift)) | (b == mark), mark, limit)
    return problem.penalty.project(limit)


def _gradient_noise(problem: Problem, b: Vector) -> float:
    """Return how far the last digits of b move the gradient, which is far at a small width."""
    nudged = b + 1e-15 * np.abs(b).max() * np.cos(np.arange(len(b))) * (b != 0)
    return float(np.abs(problem.loss.gradient(nudged) - problem.loss.gradient(b)).max())


def _find_guide(problem: Problem, loss: Kinked, b: Vector, guide: Vector, explore: Explore) -> None:
    """Steer to about the least subgradient at b, starting from a guide.

    The derivative of F along v, with the loss's part smoothed, is itself a penalised smooth loss in
    v. Each of its subgradients is one of F, so its minimiser certifies b. A slight pull towards the
    start makes sure that there is one.
    """
    tangent = loss.derivative_at(b)
    pull = problem.tolerance / (10 + 10 * float(np.abs(guide).max()))
    tilt, term = problem.penalty.directional(b, pull)
    guide = term.project(guide)
    loss.steer_along(explore(Tilted(tangent, tilt - pull * guide), term, guide))
