"""The laws of a loss that is a sum over observations.

Each example is one target. It is tried at hundreds of values of η: near 0, near y, and far out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import Loss, Vector
from mmcore.testing.law import (
    EPSILON,
    Broken,
    Law,
    law,
    overrides,
    require_pure,
    simplest,
    slope_errors,
)
from mmcore.testing.strategies import targets
from mmcore.testing.targets import is_usable, total_masses

LAWS: list[Law] = []
Row = float | Vector
_FAR = np.geomspace(1e-3, 1e4, 141)
_LADDER = np.concatenate([np.linspace(-8, 8, 641), _FAR, -_FAR])
_DOMAIN = "; if the loss is not meant for this y, refuse it in `check_target`"


def _vectors(loss: Loss) -> st.SearchStrategy[dict[str, Any]]:
    eta = np.array([-1.5, 0.5, 0.0, 2.0, -0.25])
    return st.fixed_dictionaries({"y": targets(loss, eta), "eta": st.just(eta)})


def _scalars(loss: Loss, scales: tuple[int, ...] = (1,)) -> st.SearchStrategy[dict[str, Any]]:
    def pick(y: Vector, i: int, scale: float) -> Row:
        """Return one row's y, made large if the loss takes that and is not unbounded there."""
        if scale > 1 and y.ndim == 1 and is_usable(loss, scale * y):
            y = scale * y
        return float(y[i]) if y.ndim == 1 else y[i]

    rows = targets(loss, np.linspace(-2, 2, 6))
    return st.fixed_dictionaries(
        {"y": st.builds(pick, rows, st.integers(0, 5), st.sampled_from(scales))}
    )


def _beside(y: Row, eta: Vector) -> Vector:
    return np.repeat([y], len(eta), axis=0)


def _line(loss: Loss, y: Row) -> tuple[Vector, Vector, Vector]:
    """Return rising values of η, y beside each, and the size of the terms that may cancel.

    Those outside the loss's domain, where it is +inf, are left out, with any right at its edge.
    """
    first = np.ravel(y)[0]
    eta = np.concatenate([_LADDER, first + _LADDER, np.log(abs(first) or 1) + _LADDER])
    eta = np.union1d(eta.round(4), [first])
    outside = np.any([loss.value(_beside(y, eta), eta + d) == np.inf for d in (-0.01, 0, 0.01)], 0)
    if np.count_nonzero(np.diff(outside)) <= 2 and outside[[0, -1]].any() and not outside.all():
        eta = eta[~outside]
    return eta, _beside(y, eta), (1 + np.abs(eta)) * (1 + np.abs(y).max())


def _refuse(bad: Any, y: Row, eta: Vector, finding: Callable[[int], str]) -> None:
    if (i := simplest(bad, eta)) is not None:
        raise Broken(finding(i), y=np.array([y]), eta=eta[i : i + 1])


@law(LAWS, "the loss contract", _vectors, count=10)
def shapes(loss: Loss, y: Vector, eta: Vector) -> None:
    """Each method returns one entry for each observation, and changes no argument."""
    for name in ("value", "gradient", "curvature"):
        require_pure(name, getattr(loss, name), eta.shape, y, eta)
    require_pure("mean", loss.mean, eta.shape, eta)


@law(LAWS, "the loss contract", _vectors, count=10)
def separate_rows(loss: Loss, y: Vector, eta: Vector) -> None:
    """An observation's loss depends on no other row, nor on their number."""
    for method in (loss.value, loss.gradient):
        together, alone = method(y, eta), [method(y[[i]], eta[[i]])[0] for i in range(len(y))]
        if not np.allclose(together, alone, rtol=1e-9, atol=1e-12, equal_nan=True):
            raise Broken(
                f"`{method.__name__}` gives {together} together, but {np.array(alone)} row by row"
            )


@law(LAWS, "thesis condition R1", _scalars)
def finiteness(loss: Loss, y: Row) -> None:
    """The value and gradient are finite, though they may overflow far out."""
    eta, ys, _ = _line(loss, y)
    value, gradient = loss.value(ys, eta), loss.gradient(ys, eta)
    excused = (np.abs(eta) > 30) | ((np.abs(eta) > 3) & (np.abs(value) > 1e100))
    bad = ~(np.isfinite(value) & np.isfinite(gradient)) & ~excused
    _refuse(
        bad, y, eta, lambda i: f"the value is {value[i]} and the gradient {gradient[i]}{_DOMAIN}"
    )


@law(LAWS, "tangency of every surrogate, thesis condition R2", _scalars, count=40)
def gradient(loss: Loss, y: Row) -> None:
    """The gradient is the derivative of the value in η."""
    _compare(loss, loss.value, loss.gradient, y)


@law(LAWS, "Newton's method", _scalars, lambda loss: overrides(loss, Loss, "curvature"))
def curvature(loss: Loss, y: Row) -> None:
    """The curvature is the derivative of the gradient."""
    _compare(loss, loss.gradient, loss.curvature, y)


def _compare(
    loss: Loss, function: Callable[..., Vector], slope: Callable[..., Vector], y: Row
) -> None:
    eta, ys, size = _line(loss, y)
    h = 1e-5 * np.maximum(1, np.abs(eta) / 10)
    found, bad = slope_errors(lambda x: function(ys, x), lambda x: slope(ys, x), eta, h, size)
    claimed, name = slope(ys, eta), slope.__name__
    _refuse(
        bad, y, eta, lambda i: f"`{name}` is {claimed[i]:.8g}, but differences give {found[i]:.8g}"
    )


def _secants(loss: Loss, y: Row) -> tuple[Vector, Vector, Vector]:
    """Return points, the gradient's slope from each to a near neighbour, and its rounding error."""
    eta = _line(loss, y)[0]
    eta = np.union1d(eta, eta + 1e-4)
    slopes, gaps = loss.gradient(_beside(y, eta), eta), np.diff(eta)
    # A slope that is worked out in logs loses as many digits as the value has.
    lost = np.abs(slopes[1:]) * np.clip(np.abs(loss.value(_beside(y, eta), eta)[1:]), 1, 1e10)
    noise = 64 * EPSILON * (lost + (1 + np.abs(eta[1:])) * (1 + np.abs(y).max())) / gaps
    return eta[:-1], np.diff(slopes) / gaps, noise


@law(
    LAWS,
    "thesis Theorem 4.2.4",
    partial(_scalars, scales=(1, 30, 1000)),
    lambda loss: loss.curvature_bound is not None,
)
def curvature_bound(loss: Loss, y: Row) -> None:
    """The curvature never exceeds the claimed `curvature_bound`."""
    (eta, bends, noise), bound = _secants(loss, y), loss.curvature_bound or 0.0
    bad = bends > bound * (1 + 1e-7) + noise
    _refuse(bad, y, eta, lambda i: f"the curvature is {bends[i]:.8g}, above {bound:.8g}{_DOMAIN}")


@law(LAWS, "thesis Theorem 4.1.1", _scalars, lambda loss: loss.convex)
def convexity(loss: Loss, y: Row) -> None:
    """A loss that claims to be convex has a gradient that never falls."""
    eta, bends, noise = _secants(loss, y)
    _refuse(bends < -noise, y, eta, lambda i: f"the curvature is {bends[i]:.8g}{_DOMAIN}")


@law(LAWS, "one Gram matrix for a whole path", _scalars, lambda loss: loss.quadratic)
def quadratic(loss: Loss, y: Row) -> None:
    """A loss that claims to be quadratic has the same curvature at every η."""
    eta, bends, noise = _secants(loss, y)
    usual = np.median(bends)
    bad = np.abs(bends - usual) > 1e-6 * abs(usual) + (1 + abs(usual)) * noise
    _refuse(bad, y, eta, lambda i: f"the curvature is {bends[i]:.8g}, but elsewhere {usual:.8g}")


@law(LAWS, "thesis (4.16)", _vectors, lambda loss: overrides(loss, Loss, "exponential_form"))
def exponential_form(loss: Loss, y: Vector, eta: Vector) -> None:
    """The loss is a·exp(k·η) + c·η plus a constant, with a ≥ 0, as it claims."""
    if (form := loss.exponential_form(y)) is not None:
        implied, actual = form[0] * form[1] * np.exp(form[1] * eta) + form[2], loss.gradient(y, eta)
        if not (np.allclose(implied, actual, rtol=1e-8, atol=1e-10) and (form[0] >= 0).all()):
            raise Broken(f"the form has a = {form[0]} and the gradient {implied}, not {actual}")


@law(LAWS, "the smoothing of kinks", _scalars, lambda loss: overrides(loss, Loss, "proximal"))
def proximal(loss: Loss, y: Row) -> None:
    """The proximal point minimises value(y, z) + (z − η)²/(2·width)."""
    eta = np.ravel(y)[0] + np.linspace(-4, 4, 161)
    ys = _beside(y, eta)
    for width in (1.0, 0.1, 3.0):
        if (z := loss.proximal(ys, eta, width)) is not None:
            here, *near = (
                loss.value(ys, z + d) + (z + d - eta) ** 2 / (2 * width) for d in (0, -1e-4, 1e-4)
            )
            bad = np.minimum(*near) < here - 1e-11 * (1 + np.abs(here) + np.abs(y).max())
            _refuse(bad, y, eta, lambda i, w=width: f"at width {w} a point beside it is lower")  # type: ignore[misc]


@law(LAWS, "information criteria", _vectors, lambda loss: overrides(loss, Loss, "log_likelihood"))
def likelihood(loss: Loss, y: Vector, eta: Vector) -> None:
    """The log-likelihood is −value/dispersion, plus terms that are free of η."""
    for dispersion in (1.0, 2.5) if loss.has_dispersion else (1.0,):
        require_pure("log_likelihood", loss.log_likelihood, eta.shape, y, eta, dispersion)
        known = loss.at_dispersion(dispersion)
        rests = [
            loss.log_likelihood(y, e, dispersion) + known.value(y, e) / dispersion
            for e in (eta, eta / 3 + 0.1)
        ]
        if not np.allclose(rests[0], rests[1], rtol=1e-8, atol=1e-8):
            raise Broken(
                f"at dispersion {dispersion} the other terms go from {rests[0]} to {rests[1]}"
            )


def _points(loss: Loss) -> st.SearchStrategy[dict[str, Any]]:
    return st.fixed_dictionaries({"eta": st.sampled_from([0.5, 0.1, 1.5, -1.0])})


@law(LAWS, "information criteria", _points, lambda loss: overrides(loss, Loss, "log_likelihood"), 4)
def total_probability(loss: Loss, eta: float) -> None:
    """The likelihood of one column sums to 1 over the y that it takes, or integrates to 1."""
    for dispersion in (1.0, 2.5) if loss.has_dispersion else (1.0,):
        totals = total_masses(loss, eta, dispersion)
        if totals and not any(abs(total - 1) < 2e-3 for total in totals):
            nearest = min(totals, key=lambda total: abs(total - 1))
            raise Broken(f"at dispersion {dispersion} it comes to {nearest:.4g}")


def _claims_both(loss: Loss) -> bool:
    return overrides(loss, Loss, "sample") and overrides(loss, Loss, "mean")


@law(LAWS, "the loss contract", _points, _claims_both, count=4)
def mean_of_samples(loss: Loss, eta: float) -> None:
    """What `sample` draws has about the `mean` as its average, or as its median."""
    at = np.full(20_000, eta)
    if (
        not np.isfinite(mean := loss.mean(at)[0])
        or (y := loss.sample(np.random.default_rng(0), at)).ndim > 1
    ):
        return
    y = np.maximum(y, 0.0) if loss.classifies == (-1, 1) and 0 <= mean <= 1 else y
    low, high = np.quantile(1.0 * y, [0.48, 0.52])
    is_median = low < mean < high and len(np.unique(y)) > len(y) / 2
    if not (is_median or abs(y.mean() - mean) <= 6 * y.std() / len(y) ** 0.5):
        raise Broken(f"`mean` is {mean:.5g}, but {len(y)} draws average {y.mean():.5g}")
