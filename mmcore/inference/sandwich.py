"""The sandwich covariance of the selected coefficients."""

from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Loss, Matrix, Vector, explains_memory
from mmcore.data import Data, check_choice, readmit
from mmcore.design import Columns
from mmcore.inference.results import Inference
from mmcore.results import Fit

# Hunter and Li's τ, from which their ε follows.
_TAU = 1e-8


@explains_memory
def infer(
    fit: Fit,
    X: Any,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    method: Literal["fan_li", "hunter_li"] = "fan_li",
) -> Inference:
    """Return standard errors for a fit, given the very rows to which it was fitted.

    On the intercept and the non-zero slopes, the covariance is (H + Σ)⁻¹·C·(H + Σ)⁻¹. H is the
    Hessian of the loss, C the covariance of its gradient, and Σ the ridge part plus p′(|b|)/|b|.
    At lam 0 this is HC0, or Lin and Wei's robust variance for Cox. Each row is one observation
    whatever its weight, so the scale of the weights does not matter.

    Args:
        method: "fan_li" is their (3.10). "hunter_li" is their (4.1), which has p′(|b|)/(ε + |b|).

    Example:
        >>> import mmcore
        >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 3.0]
        >>> infer(mmcore.fit(X, y, lam=0.0), X, y).std_errors.round(3)
        array([0.18])
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, such as tune(...).best; got {type(fit).__name__}")
    check_choice(method, "method", ("fan_li", "hunter_li"))
    if fit.certificate.status == "unbounded":
        raise ValueError("the fit's coefficients run off, so they have no standard errors")
    setup, selected, lead = fit._setup, np.flatnonzero(fit.coef), int(fit._setup.has_intercept)
    data = readmit(setup.schema, X, y, fit.loss, sample_weight, offset, strata)
    if data.n_rows != setup.n_rows:
        raise ValueError(
            f"infer needs the {setup.n_rows} rows that were fitted, but X has {data.n_rows}"
        )
    mean, variance, _ = data.moments()
    shift = np.zeros(len(mean))
    centre = mean[selected] * (lead or not fit.loss.has_intercept)
    sd = np.sqrt(np.maximum(variance[selected], 0) + (mean[selected] - centre) ** 2)
    shift[selected] = centre * (np.abs(centre) > 30 * sd)
    columns = Columns(
        np.append([0] * lead, selected).astype(np.int64),
        np.append([0.0] * lead, 1 / sd),
        np.append([-1.0] * lead, (centre - shift[selected]) / sd),
        shift,
    )
    b = np.append([fit.intercept + centre @ fit.coef[selected]] * lead, fit.coef[selected] * sd)
    with np.errstate(all="ignore"):
        cost, weights = _penalty(fit, method)
        sums = data.average(partial(_sums, fit.loss, columns, b, data.total))
    (value, squares), (score, tilted), hessian, products = _unpack(sums, len(b))
    if not abs(value + cost - fit.objective) <= 1e-6 * (abs(value) + cost) + 1e-12 * (1 + b @ b):
        raise ValueError(
            f"on these data the objective is {value + cost:.8g}, but the fit's is "
            f"{fit.objective:.8g}; pass the X, y, sample_weight, offset and strata that were fitted"
        )
    meat = products - np.outer(tilted, score) - np.outer(score, tilted - squares * score)
    bread = hessian + np.diag(np.append([0.0] * lead, weights / sd**2))
    sizes = np.linalg.eigvalsh(bread / np.sqrt(np.outer(*[np.abs(bread.diagonal()) + 1e-300] * 2)))
    if len(b) and not sizes[0] > 1e-11:
        raise ValueError(
            "the selected features are collinear, or the loss is flat at the fit, so there are no "
            "standard errors; drop redundant features, raise lam, or add a ridge part"
        )
    to_user = np.diag(np.append([1.0] * lead, 1 / sd))
    to_user[:lead, lead:] = -centre / sd
    half = np.linalg.solve(bread, to_user.T).T
    covariance = half @ meat @ half.T
    covariance = (covariance + covariance.T) / 2
    errors, std_errors = np.sqrt(np.maximum(covariance.diagonal(), 0)), np.full(len(mean), np.nan)
    std_errors[selected] = errors[lead:]
    intercept = float(errors[0]) if lead else np.nan
    return Inference(fit, selected, covariance[lead:, lead:], std_errors, intercept, method)


def _penalty(fit: Fit, method: str) -> tuple[float, Vector]:
    """Return the penalty's value, and its local quadratic weights in the user's units."""
    selected, ratio = fit.coef != 0, fit._setup.l1_ratio
    factor, ridge_factor, scale = fit._setup.factors[:, selected]
    t, strength = np.abs(fit.coef[selected]) * scale, fit.lam * ratio * factor
    weights, held = fit.lam * (1 - ratio) * ridge_factor, strength > 0
    cost = weights @ t**2 / 2
    if held.any():
        t, strength, epsilon = t[held], strength[held], 0.0
        if method == "hunter_li":
            steepest = fit.penalty.derivative(0 * t, strength).max()
            epsilon = _TAU * t.min() / (2 * fit._setup.n_rows * steepest)
        weights[held] += fit.penalty.derivative(t, strength) / (epsilon + t)
        cost += fit.penalty.value(t, strength).sum()
    return float(cost), weights * scale**2


def _sums(loss: Loss, columns: Columns, b: Vector, total: float, data: Data) -> Vector:
    """Return, flat: L and Σw²; ΣU and Σw·U; H; and ΣUUᵀ; for scores U and weights w of sum 1."""
    rows, everything = data.fidelity(loss, columns), np.arange(len(b))
    eta, design, bound = rows.at(b).eta, rows.design, rows.bound
    # What is quadratic in the weights must be averaged over blocks with their shares squared.
    share, weights = data.total / total, data.weights / data.total
    head = [rows.value(b), share * weights @ weights]
    if len(b) == 0:
        return np.array(head)
    H, settled = bound.expected_hessian(eta), bound._settled(eta)
    if bound._sums_over_rows and not callable(H):
        hessian = design.gram(np.fmax(H, 0), everything) - design.gram(np.fmax(-H, 0), everything)
        slopes = settled.gradient(eta)
        score, tilted = design.tdot(slopes), design.tdot(weights * slopes)
        products = design.gram(slopes**2, everything)
    else:
        hessian, scores = design.gram(H, everything), settled.scores(eta, design.dense(everything))
        score, tilted, products = scores.sum(axis=0), weights @ scores, scores.T @ scores
    return np.concatenate([head, score, share * tilted, hessian.ravel(), share * products.ravel()])


def _unpack(sums: Vector, k: int) -> tuple[Vector, Matrix, Matrix, Matrix]:
    head, vectors, hessian, products = np.split(sums, np.cumsum([2, 2 * k, k * k]))
    return head, vectors.reshape(2, k), hessian.reshape(k, k), products.reshape(k, k)
