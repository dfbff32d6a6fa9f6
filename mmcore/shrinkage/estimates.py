"""Estimates of a rule's risk from the data alone (thesis section 6.3)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Penalty, Vector
from mmcore.registry import get_penalty, name_of
from mmcore.shrinkage.arguments import finite, noise, strength
from mmcore.shrinkage.rules import Segments, has_jump, rule_slopes


def sure(penalty: str | Penalty, z: ArrayLike, *, lam: ArrayLike, sigma: float = 1.0) -> Vector:
    """Return Stein's unbiased estimate of the total risk, for each lam.

    It is Σ (T(z) − z)² + σ²·(2·T′(z) − 1), over all of z. A rule that jumps is refused.
    """
    rule, values, variance = get_penalty(penalty), finite(z, "z").ravel(), noise(sigma).item() ** 2

    def at(one: float) -> float:
        require_continuous(rule, one, np.abs(values).max())
        misfit = ((_apply(rule, values, one) - values) ** 2).sum()
        return misfit + variance * (2 * rule_slopes(rule, values, one).sum() - len(values))

    return _for_each(at, lam)


def gcv(penalty: str | Penalty, z: ArrayLike, *, lam: ArrayLike) -> Vector:
    """Return thesis (6.14), mean (z − T(z))² over (1 − mean T(z)/z)², for each lam.

    Where nothing is shrunk that is 0/0, which is taken as 0. So it is no way to choose lam.
    """
    rule, values = get_penalty(penalty), finite(z, "z").ravel()

    def at(one: float) -> float:
        residuals = values - _apply(rule, values, one)
        shrinkage = np.divide(
            residuals, values, out=np.full(len(values), 1.0 * (one > 0)), where=values != 0
        )
        return np.mean(residuals**2) / shrinkage.mean() ** 2 if shrinkage.any() else 0.0

    return _for_each(at, lam)


def require_continuous(rule: Penalty, lam: float, reach: float) -> None:
    if has_jump(rule, lam, reach):
        raise ValueError(
            f"the rule of {name_of('penalty', rule)!r} has a jump at this lam, and SURE "
            "is unbiased only for a continuous rule; use a gentler penalty, such as lasso or scad"
        )


def least_sure(rule: Segments, sizes: Vector, sigma: float, top: float) -> tuple[float, float]:
    """Return the least SURE over lam from 0 to `top`, and that lam, given |z| in rising order.

    SURE is quadratic in lam until some |z|/lam crosses an edge, so each stretch is solved exactly.
    """
    inner = rule.edges[1:-1][rule.edges[1:-1] > 0]
    cuts = np.unique(np.concatenate([[0.0, top], np.minimum(sizes / inner[:, None], top).ravel()]))
    if len(cuts) == 1:
        return len(sizes) * sigma**2, 0.0
    middles, terms = (cuts[:-1] + cuts[1:]) / 2, np.zeros((3, len(cuts) - 1))
    sums, squares = np.append(0.0, np.cumsum(sizes)), np.append(0.0, np.cumsum(sizes**2))
    low = np.zeros(len(middles), int)
    for edge, slope, level in zip(rule.edges[1:], rule.slopes - 1, rule.levels, strict=True):
        high = np.searchsorted(sizes, edge * middles, "right")
        terms[0] += slope**2 * (squares[high] - squares[low]) + 2 * sigma**2 * slope * (high - low)
        terms[1] += 2 * slope * level * (sums[high] - sums[low])
        terms[2] += level**2 * (high - low)
        low = high
    # SURE jumps at each cut, so a minimum there is taken a hair inside its stretch.
    hair = np.minimum(1e-13 * cuts[1:], (cuts[1:] - cuts[:-1]) / 2)
    vertex = np.divide(-terms[1], 2 * terms[2], out=np.zeros(len(middles)), where=terms[2] > 0)
    lams = np.clip(vertex, cuts[:-1] + hair, cuts[1:] - hair)
    values = terms[0] + lams * (terms[1] + lams * terms[2])
    return float(values.min() + len(sizes) * sigma**2), float(lams[values.argmin()])


def _apply(rule: Penalty, z: Vector, lam: float) -> Vector:
    return rule.threshold(z, lam) if lam else z


def _for_each(function: Callable[[float], float], lam: ArrayLike) -> Vector:
    return np.vectorize(function, otypes=[float])(strength(lam))[()]
