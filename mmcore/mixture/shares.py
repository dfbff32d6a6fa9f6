"""The likeliest proportions of components that are held fixed.

A penalty that is weighted by π^v is cheaper for a smaller π, so the proportions that minimise F
understate a component with many or large slopes. These are the ones to predict and score with.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mmcore.contracts import Matrix, Vector
from mmcore.engine import Algorithm, Block, run

_TOL, _MAX_ITER = 1e-10, 200


def likeliest_proportions(logs: Matrix, weights: Vector, start: Vector) -> Vector:
    """Return the π that maximises Σ_i w_i·log Σ_r π_r·exp(logs_ri), for weights of sum 1."""
    densities = np.exp(logs - logs.max(axis=0))
    return likeliest_over(lambda statistic: statistic(densities, weights), start)


def likeliest_over(
    total: Callable[[Callable[[Matrix, Vector], Any]], Any], start: Vector
) -> Vector:
    """Return the same, given a way to sum a function of some rows' densities and weights.

    The problem is concave. With Σπ taken off the likelihood, its maximum sums to 1 by itself, so
    Newton's method needs no such constraint. EM would crawl wherever components overlap.
    """

    def objective(pi: Vector) -> float:
        return float(pi.sum() - total(lambda densities, w: w @ np.log(pi @ densities)))

    def gap(pi: Vector) -> float:
        """Bound how far the mean log-likelihood of π/Σπ is below its maximum."""
        ratios = total(lambda densities, w: densities @ (w / (pi @ densities)))
        return float(ratios.max() * pi.sum() - 1)

    def advance(pi: Vector) -> tuple[Vector, None]:
        products = total(partial(_products_of_shares, pi))
        masses = products.sum(axis=1)
        hessian = products + np.diag(np.abs(masses - pi) + 1e-14 * pi)
        direction, level = np.linalg.solve(hessian, masses - pi), objective(pi)
        for halvings in range(10):
            # A share that is bound for 0 is cut a thousandfold at each step.
            new = np.maximum(pi * np.maximum(1 + direction / 2**halvings, 1e-3), 1e-100)
            if objective(new) <= level + 4e-16 * abs(level):
                return new, None
        return masses, None

    algorithm = Algorithm(
        [Block("the step for the likeliest proportions", advance)],
        objective,
        gap,
        runs_off=lambda pi: False,
    )
    found = run(
        algorithm, np.maximum(start, 1e-100), accelerator=None, tol=_TOL, max_iter=_MAX_ITER
    )
    return found.x / found.x.sum()


def _products_of_shares(pi: Vector, densities: Matrix, weights: Vector) -> Matrix:
    shares = pi[:, None] * densities / (pi @ densities)
    return (shares * weights) @ shares.T
