"""Thresholds a vector, with the tuning chosen as in thesis section 6.3.1."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Penalty, Vector
from mmcore.engine import Immutable
from mmcore.registry import get_penalty
from mmcore.shrinkage.arguments import finite, noise
from mmcore.shrinkage.empirical import empirical_bayes
from mmcore.shrinkage.estimates import gcv, least_sure, require_continuous, sure
from mmcore.shrinkage.rules import has_jump, segments_of

_STRATEGIES = ("sure_both", "bayes_sure", "bayes_gcv", "sure", "bayes")
# Falling, so that the largest of equally good values is chosen.
_SHAPES = (10, 8, 6.5, 5.5, 4.7, 4.2, 3.7, 3.3, 3, 2.7, 2.4, 2.2, 2.01, 1.8, 1.6, 1.4, 1.2, 1.01)


@dataclass(frozen=True, eq=False)
class Denoised(Immutable):
    """The `estimate` of θ, in the shape of z, and the rule that gave it."""

    estimate: Vector
    lam: float
    penalty: Penalty
    sigma: float


def denoise(
    z: ArrayLike,
    penalty: str | Penalty = "scad",
    *,
    strategy: Literal["sure_both", "bayes_sure", "bayes_gcv", "sure", "bayes"] = "bayes",
    sigma: float | None = None,
) -> Denoised:
    """Estimate θ from z = θ + noise.

    lam is at most σ·√(2·log n). SURE is minimised over it exactly, in O(n log n), if the penalty
    has knots, and on a grid if not. A penalty's parameter a is searched on a grid up to 10.

    Args:
        strategy: The thesis's (i) to (v). "sure_both" chooses lam and a by SURE. "bayes_sure" and
            "bayes_gcv" choose lam by `empirical_bayes`, and a by SURE or GCV. "sure" and "bayes"
            choose lam alone.
        sigma: By default, the median of |z| over 0.6745, which holds up if most θ are 0.

    Example:
        >>> denoise([0.3, -0.8, 9.0, 0.1, -0.4, 0.6], sigma=1.0).estimate.round(3) + 0
        array([0., 0., 9., 0., 0., 0.])
    """
    values, rule = finite(z, "z"), get_penalty(penalty)
    if strategy not in _STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(_STRATEGIES)}; got {strategy!r}")
    sizes = np.sort(np.abs(values), axis=None)
    spread = float(np.median(sizes)) / 0.6744897501960817 if sigma is None else noise(sigma).item()
    if spread == 0:
        raise ValueError("over half of z is exactly 0, so sigma cannot be estimated; pass sigma=")
    rules = _shapes(rule) if "_" in strategy else [rule]
    if strategy.startswith("sure"):
        found = [_sure_lam(each, sizes, spread) for each in rules]
        (_, lam), rule = min(zip(found, rules, strict=True), key=lambda pair: pair[0][0])
    else:
        lam = empirical_bayes(sizes, sigma=spread).threshold
        if strategy == "bayes_sure":
            rule = min(rules, key=lambda each: float(sure(each, sizes, lam=lam, sigma=spread)))
        elif strategy == "bayes_gcv":
            rule = min(rules, key=lambda each: float(gcv(each, sizes, lam=lam)))
    return Denoised(rule.threshold(values, lam) if lam else values.copy(), lam, rule, spread)


def _shapes(rule: Penalty) -> list[Penalty]:
    """Return the penalty at each value of a for which its rule is continuous; or else itself."""
    rules: list[Penalty] = []
    if dataclasses.is_dataclass(rule) and "a" in {field.name for field in dataclasses.fields(rule)}:
        for a in _SHAPES:
            try:
                rules.append(dataclasses.replace(rule, a=float(a)))
            except ValueError:
                continue
    return [each for each in rules if not has_jump(each, 1.0, 1.0)] or [rule]


def _sure_lam(rule: Penalty, sizes: Vector, sigma: float) -> tuple[float, float]:
    top = sigma * math.sqrt(2 * math.log(len(sizes)))
    if rule.knots is not None:
        require_continuous(rule, 1.0, 1.0)
        return least_sure(segments_of(rule.knots), sizes, sigma, top)
    grid = np.linspace(0.0, top, 65)
    require_continuous(rule, grid[1], sizes[-1])
    grid = grid[[not has_jump(rule, lam, sizes[-1]) for lam in grid]]
    values = sure(rule, sizes, lam=grid, sigma=sigma)
    return float(values.min()), float(grid[values.argmin()])
