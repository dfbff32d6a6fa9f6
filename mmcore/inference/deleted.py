"""Hunter and Li's standard errors for the slopes that a fit has set to 0."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import CoupledPenalty, Matrix, Vector, explains_memory
from mmcore.data import Source, check_number, readmit, require_memory
from mmcore.model import Model, Settings
from mmcore.results import Fit


@explains_memory
def deleted_std_errors(
    fit: Fit,
    X: Any,
    y: ArrayLike,
    *,
    tau: float = 1e-8,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> Vector:
    """Return an error for each slope that the penalty set to 0, and NaN for the other features.

    It is Hunter and Li's sandwich (4.1) on all the coefficients, (H + E)⁻¹·C·(H + E)⁻¹. Their
    weight E = p′(|b|)/(ε + |b|) is finite at 0, where Fan and Li's is not. Such an error is of the
    order of ε: it says how firmly the fit holds the slope at 0, and gives no interval for the true
    one. X and y are the very rows that were fitted, as for `infer`.

    Args:
        tau: Their τ. ε is τ·(the least non-zero |b|)/(2·n·p′(0)).

    Example:
        >>> import mmcore
        >>> X, y = [[0.0, 1.0], [1.0, 0.0], [2.0, 0.0], [3.0, 1.0]], [0.0, 2.0, 1.0, 3.0]
        >>> deleted_std_errors(mmcore.fit(X, y, lam=0.3), X, y, tau=1.0).round(2)
        array([ nan, 0.33])
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, such as tune(...).best; got {type(fit).__name__}")
    tau, setup = check_number(tau, "tau", positive=True), fit._setup
    require_memory(X, "deleted_std_errors")
    is_single = setup.grouping is None and setup.bounds is None and fit.coef.ndim == 1
    if not is_single or isinstance(fit.penalty, CoupledPenalty):
        raise ValueError(
            "Hunter and Li's errors are for one output, and a penalty on single, unbounded slopes"
        )
    if fit.certificate.status == "unbounded":
        raise ValueError("the fit's coefficients run off, so they have no standard errors")
    data = readmit(setup.schema, X, y, fit.loss, sample_weight, offset, strata)
    errors = np.full(len(fit.coef), np.nan)
    is_deleted = (fit.coef == 0) & (fit.lam * setup.l1_ratio * setup.factors[0] > 0)
    if not is_deleted.any():
        return errors
    with np.errstate(all="ignore"):
        model = _model(fit, data, is_deleted | (fit.coef != 0))
        source, scale, *_ = model.coordinates.columns
        b = model.to_coordinates(fit.intercept, fit.coef)
        cost, weights = _perturbed_penalty(fit, tau)
        found = model.loss.value(b) + cost
        if not abs(found - fit.objective) <= 1e-6 * (abs(found) + cost) + 1e-12 * (1 + b @ b):
            raise ValueError(
                f"on these data the objective is {found:.8g}, but the fit's is "
                f"{fit.objective:.8g}; pass the same X, y, sample_weight, offset and strata"
            )
        places = np.flatnonzero(is_deleted[source] & (scale != 0))
        standardised = _sandwich(model, b, weights[source] * scale**2, places)
    errors[source[places]] = standardised * scale[places]
    return errors


def _model(fit: Fit, data: Source, is_kept: Any) -> Model:
    if data.n_rows != (n := fit._setup.n_rows):
        raise ValueError(f"the errors need the {n} rows that were fitted, but X has {data.n_rows}")
    if is_kept.sum() >= n:
        raise ValueError(
            f"Hunter and Li's errors need more rows than features, but there are {n} rows and "
            f"{is_kept.sum()} features; use infer, for the selected ones"
        )
    settings = Settings(
        loss=fit.loss,
        penalty=fit.penalty,
        l1_ratio=1.0,
        penalty_factor=np.where(is_kept, 1.0, np.inf),
        adaptive=None,
        fit_intercept=fit._setup.has_intercept,
        standardize=True,
        majorizer=None,
        accelerator=None,
        lla_steps=None,
        init=None,
        tol=fit.certificate.tol,
        max_iter=None,
    )
    return Model.of(data, settings)


def _perturbed_penalty(fit: Fit, tau: float) -> tuple[float, Vector]:
    """Return the penalty's value, and E with the ridge part, in the user's units."""
    ratio, (factor, ridge_factor, scale) = fit._setup.l1_ratio, fit._setup.factors
    sizes, weights = np.abs(fit.coef) * scale, fit.lam * (1 - ratio) * ridge_factor
    cost = weights @ sizes**2 / 2
    t, strength = sizes[factor > 0], fit.lam * ratio * factor[factor > 0]
    entry_slopes = fit.penalty.derivative(0 * t, strength)
    if not np.isfinite(entry_slopes).all():
        raise ValueError("Hunter and Li's errors need a penalty with a finite slope at 0")
    held = t > 0 if t.any() else slice(None)
    epsilon = tau * (t[held].min() or 1.0) / (2 * fit._setup.n_rows * entry_slopes[held].max())
    weights[factor > 0] += fit.penalty.derivative(t, strength) / (epsilon + t)
    return float(cost + fit.penalty.value(t, strength).sum()), weights * scale**2


def _sandwich(model: Model, b: Vector, diagonal: Vector, places: Any) -> Vector:
    """Return the errors of some coordinates, given E."""
    rows, shares = model.loss.local(), model.data.local().weights / model.data.total
    eta, design, everything = rows.at(b).eta, rows.design, np.arange(len(b))
    H = rows.bound.expected_hessian(eta)
    if callable(H):
        bread: Matrix = design.gram(H, everything)
    else:
        bread = design.gram(np.fmax(H, 0), everything) - design.gram(np.fmax(-H, 0), everything)
    bread += np.diag(diagonal)
    sizes = np.sqrt(np.abs(bread.diagonal())) + 1e-150
    bread /= np.outer(sizes, sizes)
    if not np.linalg.eigvalsh(bread)[0] > 1e-11:
        raise ValueError(
            "the selected features are collinear, or the loss is flat at the fit, so there are no "
            "standard errors; drop redundant features, raise lam, or add a ridge part"
        )
    inverse, settled = np.linalg.inv(bread) / np.outer(sizes, sizes), rows.bound._settled(eta)
    # Scores are linear in the columns, so each row's influence on a slope is the score of one.
    influences = (settled.scores(eta, design.dot(inverse[j])[:, None])[:, 0] for j in places)
    return np.array([np.linalg.norm(each - shares * each.sum()) for each in influences])
