"""The sandwich covariance of the selected coefficients."""

import numpy as np

from mmcore.contracts import Indices, Matrix, PenaltyTerm, Vector
from mmcore.data import Units
from mmcore.inference.fitted import Fitted, to_user
from mmcore.inference.results import Inference
from mmcore.inference.scores import is_invertible, score_on
from mmcore.model import Model
from mmcore.results import Fit

# Hunter and Li's τ, from which their ε follows.
_TAU = 1e-8


def sandwich(fit: Fit, fitted: Fitted, method: str, clusters: Units | None) -> Inference:
    """Return (H + Σ)⁻¹·C·(H + Σ)⁻¹ on the support, in the user's units."""
    model, penalties, b = fitted
    penalty = penalties.at(0.0 if fit.relax else fit.lam)
    support, n = model.coordinates.estimated(b), fit._setup.n_rows
    weights = penalty.quadratic_weights(b) if method == "fan_li" else _perturbed(penalty, b, n)
    _, hessian, meat = score_on(model, b, support, clusters)
    if not is_invertible(
        bread := hessian + np.diag(weights[support]) + _gauge(model, support, weights)
    ):
        raise ValueError(
            "the selected features are collinear, or the loss is flat at the fit, so there are no "
            "standard errors; drop redundant features, raise lam, or add a ridge part"
        )
    selected = np.flatnonzero(fit.coef)
    half = np.linalg.solve(bread, to_user(model, support, selected)).T
    covariance = half @ meat @ half.T
    covariance = (covariance + covariance.T) / 2
    K, std_errors = model.loss.outputs, np.full(fit.coef.shape, np.nan)
    held = K + np.flatnonzero(fit._setup.sides(fit.coef).take(selected))
    covariance[held] = covariance[:, held] = np.nan
    errors = np.sqrt(covariance.diagonal().clip(0))
    std_errors.put(selected, errors[K:])
    of_intercept = errors[:K] if model.lead else np.full(K, np.nan)
    return Inference(
        fit,
        selected,
        covariance[K:, K:],
        std_errors,
        float(of_intercept[0]) if fit.coef.ndim == 1 else of_intercept,
        method,
        n_clusters=None if clusters is None else clusters.count,
        is_shrunk=bool(weights[support].any()),
    )


def _gauge(model: Model, support: Indices, weights: Vector) -> Matrix | float:
    """Return a curvature that holds at 0 the sums over outputs that nothing else fixes."""
    if not model.loss.bound.ignores_shifts:
        return 0.0
    columns = support // model.loss.outputs
    is_loose = np.bincount(columns, weights[support] == 0)[columns] == model.loss.outputs
    return model.curvature * is_loose * (columns[:, None] == columns)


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
