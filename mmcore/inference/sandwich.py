"""The sandwich covariance of the selected coefficients."""

from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Indices, Loss, Matrix, PenaltyTerm, Vector, explains_memory
from mmcore.data import Data, check_choice, readmit
from mmcore.design import Columns
from mmcore.inference.fitted import put_back
from mmcore.inference.results import Inference
from mmcore.model import Model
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
    whatever its weight, so the scale of the weights does not matter. A slope that is held at a
    bound is taken as known, and has no error.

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
    data = readmit(fit._setup.schema, X, y, fit.loss, sample_weight, offset, strata)
    with np.errstate(all="ignore"):
        model, penalty, b = put_back(fit, data, np.zeros(len(fit.coef), bool))
        support, n = model.coordinates.estimated(b), fit._setup.n_rows
        weights = penalty.quadratic_weights(b) if method == "fan_li" else _perturbed(penalty, b, n)
        columns = model.coordinates.columns
        sums = data.average(partial(_sums, fit.loss, columns, b, support, data.total))
    squares, (score, tilted), hessian, products = _unpack(sums, len(support))
    meat = products - np.outer(tilted, score) - np.outer(score, tilted - squares * score)
    bread = hessian + np.diag(weights[support])
    sizes = np.linalg.eigvalsh(bread / np.sqrt(np.outer(*[np.abs(bread.diagonal()) + 1e-300] * 2)))
    if len(support) and not sizes[0] > 1e-11:
        raise ValueError(
            "the selected features are collinear, or the loss is flat at the fit, so there are no "
            "standard errors; drop redundant features, raise lam, or add a ridge part"
        )
    selected, lead = np.flatnonzero(fit.coef), model.lead
    half = np.linalg.solve(bread, _to_user(model, support, selected)).T
    covariance = half @ meat @ half.T
    covariance = (covariance + covariance.T) / 2
    held = 1 + np.flatnonzero(fit._setup.sides(fit.coef)[selected])
    covariance[held] = covariance[:, held] = np.nan
    errors, std_errors = np.sqrt(covariance.diagonal().clip(0)), np.full(len(fit.coef), np.nan)
    std_errors[selected] = errors[1:]
    intercept = float(errors[0]) if lead else np.nan
    return Inference(fit, selected, covariance[1:, 1:], std_errors, intercept, method)


def _to_user(model: Model, support: Indices, selected: Indices) -> Matrix:
    """Return how far each coordinate of the support moves the intercept and the selected slopes."""
    axes = np.eye(model.size)[support]
    intercepts, columns, slopes = model.coordinates.linear_map(np.arange(model.size), axes)
    order = np.argsort(columns)
    return np.column_stack(
        [intercepts, slopes[:, order[np.searchsorted(columns[order], selected)]]]
    )


def _perturbed(penalty: PenaltyTerm, b: Vector, n: int) -> Vector:
    """Return Hunter and Li's weights, which have ε + t in place of t."""
    t, slopes = np.abs(b[penalty.n_free :]) * penalty.unit, penalty.slopes(b)[penalty.n_free :]
    weights = penalty.ridge.copy()
    if (held := (t > 0) & (penalty.strength > 0)).any():
        steepest = penalty.function.derivative(0 * t[held], penalty.strength[held]).max()
        epsilon = _TAU * t[held].min() / (2 * n * steepest)
        weights[penalty.n_free :][held] += (slopes * penalty.unit)[held] / (epsilon + t[held])
    if penalty.groups is not None:
        partition, term = penalty.groups
        weights += partition.spread(_perturbed(term, partition.norms(b), n)) * partition.unit**2
    return weights


def _sums(
    loss: Loss, columns: Columns, b: Vector, support: Indices, total: float, data: Data
) -> Vector:
    """Return, flat: Σw²; ΣU and Σw·U; H; and ΣUUᵀ; for scores U and weights w of sum 1."""
    rows = data.fidelity(loss, columns)
    eta, design, bound = rows.at(b).eta, rows.design, rows.bound
    # What is quadratic in the weights must be averaged over blocks with their shares squared.
    share, weights = data.total / total, data.weights / data.total
    head = [share * weights @ weights]
    if len(support) == 0:
        return np.array(head)
    H, settled = bound.expected_hessian(eta), bound._settled(eta)
    if bound._sums_over_rows and not callable(H):
        hessian = design.gram(np.fmax(H, 0), support) - design.gram(np.fmax(-H, 0), support)
        slopes = settled.gradient(eta)
        score, tilted = design.tdot(slopes)[support], design.tdot(weights * slopes)[support]
        products = design.gram(slopes**2, support)
    else:
        hessian, scores = design.gram(H, support), settled.scores(eta, design.dense(support))
        score, tilted, products = scores.sum(axis=0), weights @ scores, scores.T @ scores
    return np.concatenate([head, score, share * tilted, hessian.ravel(), share * products.ravel()])


def _unpack(sums: Vector, k: int) -> tuple[Vector, Matrix, Matrix, Matrix]:
    head, vectors, hessian, products = np.split(sums, np.cumsum([1, 2 * k, k * k]))
    return head, vectors.reshape(2, k), hessian.reshape(k, k), products.reshape(k, k)
