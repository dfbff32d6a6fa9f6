"""The local linear approximation of Zou and Li (2008)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import PenaltyTerm, Vector


def tangent_penalty(penalty: PenaltyTerm, at: Vector) -> Callable[[Vector], float]:
    """Return the penalty with each p(|b|) replaced by its tangent p(|a|) + p′(|a|)·(|b| − |a|)."""
    level, slopes, size = penalty.value(at), penalty.slopes(at), np.abs(at)
    return lambda b: float(
        level + slopes @ (np.abs(b) - size) + penalty.ridge @ (b * b - at * at) / 2
    )


def linear_surrogate(problem: Problem, at: Vector, inner: Majorizer | None = None) -> Surrogate:
    """Keep the loss, replace the penalty by its tangent, and solve that."""
    penalty = tangent_penalty(problem.penalty, at)
    # Solved past the outer tolerance, so that the inner error never decides convergence.
    minimizer = problem.linearized(at).with_tolerance(problem.tolerance / 10).solve(at, inner)
    return Surrogate(lambda b: problem.loss.value(b) + penalty(b), minimizer)


@dataclass(frozen=True)
class Lla(Majorizer):
    """Zou and Li's local linear approximation: each step is an exact weighted lasso fit."""

    supports = Majorizer.supports | {"kinks"}
    rank = 50
    max_iter = 10_000

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        return linear_surrogate(problem, at)
