"""The mean and mean square of a rule's error. Arguments broadcast against each other."""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy.special import ndtr

from mmcore.contracts import Matrix, Penalty, Vector
from mmcore.registry import get_penalty
from mmcore.shrinkage.arguments import finite, noise, strength
from mmcore.shrinkage.rules import Segments, segments_of

# Standard deviations beyond which the normal density is nothing.
_REACH = 9
# Clenshaw and Curtis's rule. It includes both ends, so no jump can hide between two panels.
_NODES = chebyshev.chebpts2(17)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, 16))
_WEIGHTS = np.array([0 if k % 2 else 2 / (1 - k * k) for k in range(17)]) @ _TO_COEFFICIENTS


def risk(
    penalty: str | Penalty, theta: ArrayLike, *, lam: ArrayLike, sigma: ArrayLike = 1.0
) -> Vector:
    """Return E(threshold(z, lam) − θ)², for z ~ N(θ, σ²).

    It is in closed form if the penalty has knots, and by adaptive quadrature if not.

    Example:
        >>> risk("lasso", [0.0, 50.0], lam=2.0).round(4)
        array([0.0115, 5.    ])
    """
    return _moments(penalty, theta, lam, sigma)[1]


def bias(
    penalty: str | Penalty, theta: ArrayLike, *, lam: ArrayLike, sigma: ArrayLike = 1.0
) -> Vector:
    """Return E threshold(z, lam) − θ."""
    return _moments(penalty, theta, lam, sigma)[0]


def variance(
    penalty: str | Penalty, theta: ArrayLike, *, lam: ArrayLike, sigma: ArrayLike = 1.0
) -> Vector:
    """Return the variance of threshold(z, lam): the risk less the squared bias."""
    first, second = _moments(penalty, theta, lam, sigma)
    return np.maximum(second - first**2, 0.0)


def oracle_risk(theta: ArrayLike, *, sigma: ArrayLike = 1.0) -> Vector:
    """Return min(θ², σ²), the risk of one who knows whether to keep z or set it to 0."""
    return np.minimum(finite(theta, "theta") ** 2, noise(sigma) ** 2)


def ideal_linear_risk(theta: ArrayLike, *, sigma: ArrayLike = 1.0) -> Vector:
    """Return θ²σ²/(θ² + σ²), the risk of the best multiple of z."""
    square, spread = finite(theta, "theta") ** 2, noise(sigma) ** 2
    return square * spread / (square + spread)


def _moments(penalty: str | Penalty, theta: ArrayLike, lam: ArrayLike, sigma: ArrayLike) -> Matrix:
    rule = get_penalty(penalty)
    arrays = np.broadcast_arrays(finite(theta, "theta"), strength(lam), noise(sigma))
    means, lams, sigmas = (array.ravel() for array in arrays)
    if rule.knots is not None:
        out = _closed_form(segments_of(rule.knots), means, lams, sigmas)
    else:
        out = np.empty((2, len(means)))
        for pair in np.unique(lams + 1j * sigmas):
            same = (lams == pair.real) & (sigmas == pair.imag)
            out[:, same] = _quadrature(rule, means[same], pair.real, pair.imag)
    return out.reshape(2, *arrays[0].shape)


def _closed_form(rule: Segments, theta: Vector, lam: Vector, sigma: Vector) -> Matrix:
    """On each segment the error is c + d·u, for u standard normal and cut off at two points."""
    out = np.zeros((2, len(theta)))
    for side in (1, -1):  # T is odd, so z < 0 mirrors z > 0 with θ reversed.
        cuts = [
            ((edge * lam if edge < np.inf else edge) - side * theta) / sigma for edge in rule.edges
        ]
        for k, (slope, level) in enumerate(zip(rule.slopes, rule.levels, strict=True)):
            a, b = np.clip(cuts[k : k + 2], -40, 40)
            mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
            first, second = _density(a) - _density(b), mass + a * _density(a) - b * _density(b)
            c, d = (slope - 1) * side * theta + level * lam, slope * sigma
            out += side * (c * mass + d * first), c * c * mass + 2 * c * d * first + d * d * second
    return out


def _quadrature(penalty: Penalty, theta: Vector, lam: float, sigma: float) -> Matrix:
    z, weights, rule = _panels(penalty, theta, lam, sigma)
    out = np.empty((2, len(theta)))
    for i, mean in enumerate(theta):
        near = slice(*np.searchsorted(z, mean + _REACH * sigma * np.array([-1, 1])))
        masses, errors = weights[near] * _density((z[near] - mean) / sigma), rule[near] - mean
        out[:, i] = np.array([masses @ errors, masses @ errors**2]) / masses.sum()
    return out


def _panels(penalty: Penalty, theta: Vector, lam: float, sigma: float) -> Matrix:
    """Return rising nodes, their weights and T there, halving panels until T is a polynomial."""
    cells = np.unique(np.unique(np.floor(theta / sigma))[:, None] + np.arange(-_REACH, _REACH + 1))
    left, width, done = cells * sigma, sigma, []
    while len(left):
        z = left[:, None] + width * (1 + _NODES) / 2
        rule = penalty.threshold(z.ravel(), lam).reshape(z.shape) if lam else z
        error = np.abs(rule @ _TO_COEFFICIENTS[-3:].T).max(axis=1) - 1e-14 * np.abs(z).max(axis=1)
        rough = (error * width > 1e-13 * sigma**2) & (width > 1e-12 * sigma) & (len(left) < 10**5)
        done.append(np.array([z, np.broadcast_to(_WEIGHTS * width, z.shape), rule])[:, ~rough])
        width /= 2
        left = np.concatenate([left[rough], left[rough] + width])
    nodes = np.concatenate(done, axis=1).reshape(3, -1)
    return nodes[:, np.argsort(nodes[0])]


def _density(u: Vector) -> Vector:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)
