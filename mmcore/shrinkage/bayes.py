"""A rule's risk, averaged over a prior on θ (thesis section 6.2.3)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Penalty, Vector
from mmcore.registry import get_penalty
from mmcore.shrinkage.arguments import noise, strength
from mmcore.shrinkage.risks import risk

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_PRIORS = ("double_exponential", "normal", "hierarchical")
_TAILS = 2.0 ** -np.arange(5, 45)


def bayes_risk(
    penalty: str | Penalty,
    prior: Any = "double_exponential",
    *,
    lam: ArrayLike,
    sigma: ArrayLike = 1.0,
    a: float | None = None,
) -> Vector:
    """Return the `risk` averaged over θ.

    Args:
        prior: Any SciPy distribution, or a name. "double_exponential" has rate lam. "normal" has
            variance a·lam, as in Fan and Li. "hierarchical" is thesis (6.13): double exponential,
            with a rate that is N(lam, 1/a) cut off at 0.
        a: By default, the penalty's own.
    """
    rule = get_penalty(penalty)
    a = getattr(rule, "a", None) if a is None else a
    lams, sigmas = np.broadcast_arrays(strength(lam), noise(sigma))
    if isinstance(prior, str):
        if prior not in _PRIORS:
            raise ValueError(
                f"prior must be a SciPy distribution or one of {_PRIORS}; got {prior!r}"
            )
        if not lams.all():
            raise ValueError(f"the {prior} prior takes its scale from lam, which must be above 0")
        if prior != "double_exponential" and not (a is not None and 0 < a < np.inf):
            raise ValueError(f"the {prior} prior needs an a above 0; pass a=")
    out = np.empty(lams.shape)
    for place, (one, spread) in zip(
        np.ndindex(lams.shape), np.broadcast(lams, sigmas), strict=True
    ):
        # The risk varies on the scale of σ, near the rule's bends.
        ladder = np.append(
            np.arange(0, 12 * spread, spread), np.linspace(0, 12 * (one + spread), 200)
        )
        theta, masses = (
            _named(prior, one, a, ladder) if isinstance(prior, str) else _given(prior, ladder)
        )
        out[place] = np.average(risk(rule, theta, lam=one, sigma=spread), weights=masses)
    return out[()]


def _named(prior: str, lam: float, a: Any, ladder: Vector) -> tuple[Vector, Vector]:
    """Return nodes and masses for |θ|, which is all that the risk depends on."""
    if prior == "normal":
        theta, weights = _nodes(ladder, np.sqrt(a * lam) * np.arange(10))
        return theta, weights * np.exp(-(theta**2) / (2 * a * lam))
    if prior == "double_exponential":
        theta, weights = _nodes(ladder, np.arange(0, 41, 2) / lam)
        return theta, weights * np.exp(-lam * theta)
    rates, shares = _nodes(
        np.maximum(lam + np.arange(-9, 10) / np.sqrt(a), 0), lam * 2.0 ** -np.arange(40)
    )
    theta, weights = _nodes(ladder, 2.0 ** np.arange(-8, 36) / lam)
    densities = np.exp(-np.outer(theta, rates)) @ (
        shares * rates * np.exp(-a * (rates - lam) ** 2 / 2)
    )
    return theta, weights * densities


def _given(prior: Any, ladder: Vector) -> tuple[Vector, Vector]:
    """Integrate over the prior's quantiles, which suits any tail and any singular density."""
    quantile = getattr(prior, "ppf", None) or getattr(prior, "icdf", None)
    if quantile is None:
        raise TypeError(f"prior must be a name or a SciPy distribution; got {prior!r}")
    atoms = getattr(getattr(prior, "dist", prior), "xk", np.arange(-2000.0, 2001.0))
    places = np.concatenate(
        [ladder, -ladder, atoms if hasattr(prior, "pmf") and not hasattr(prior, "pdf") else []]
    )
    cuts = np.clip(prior.cdf(places), _TAILS[-1], 1 - _TAILS[-1])
    shares, weights = _nodes(cuts, _TAILS, 1 - _TAILS, np.arange(1, 32) / 32)
    return quantile(shares), weights


def _nodes(*edges: Any) -> tuple[Vector, Vector]:
    """Return Gauss–Legendre nodes and weights on the panels between all these edges."""
    cuts = np.unique(np.concatenate(edges))
    halves = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
