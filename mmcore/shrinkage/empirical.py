"""Johnstone and Silverman's empirical Bayes threshold, under the quasi-Cauchy prior."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import exprel, gammainc

from mmcore.shrinkage.arguments import finite, noise


class EmpiricalBayes(NamedTuple):
    """The estimated chance that a θ is not 0, and the |z| up to which its posterior median is."""

    weight: float
    threshold: float


def empirical_bayes(z: ArrayLike, *, sigma: float = 1.0) -> EmpiricalBayes:
    """Return the likeliest weight, among those whose threshold is at most σ·√(2·log n)."""
    spread = noise(sigma).item()
    u = np.minimum(np.abs(finite(z, "z").ravel() / spread), 35.0)
    # The marginal density of a non-zero θ, over that of a zero one, less 1.
    excess = exprel(u * u / 2) / 2 - 1

    def score(weight: float) -> float:
        return float((excess / (1 + weight * excess)).sum())

    top = math.sqrt(2 * math.log(len(u)))
    if top == 0 or score(1.0) >= 0:
        return EmpiricalBayes(1.0, 0.0)
    if score(least := _weight_for(top)) <= 0:
        return EmpiricalBayes(least, spread * top)
    weight = brentq(score, least, 1.0, xtol=1e-15)
    return EmpiricalBayes(
        weight, spread * brentq(lambda t: _weight_for(t) - weight, 0.0, top, xtol=1e-14)
    )


def _weight_for(t: float) -> float:
    """Return the weight whose threshold is t. Φ(t) − t·φ(t) − ½ is half a χ²₃ probability."""
    return 1 / (1 + gammainc(1.5, t * t / 2) * math.exp(t * t / 2) / (t * t)) if t else 1.0
