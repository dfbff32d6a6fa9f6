"""Estimates with the penalty's bias taken out (Zhang and Zhang; van de Geer and others, 2014).

With g the loss's gradient at the fit and θ a row of the inverse of its Hessian, slope j becomes
b_j − θ·g, a Newton step. Its variance is that of θ·g, so no likelihood need be true.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Hessian, Indices, Matrix, Vector, warn
from mmcore.data import Units
from mmcore.engine import Status, progress_bar
from mmcore.inference.fitted import Fitted, to_user
from mmcore.inference.nodewise import Held, Nodewise
from mmcore.inference.results import MOST_COVARIED, Inference
from mmcore.inference.scores import is_invertible, score_along, score_on
from mmcore.model import Model
from mmcore.results import Fit
from mmcore.solver import solve_convex

# The rows for each coefficient from which the whole Hessian is inverted. Least squares is exact at
# any ratio, and merely noisy; other losses overfit long before they run out of rows.
_TALL_IF_QUADRATIC, _TALL = 2, 10
# Up to this size, and whenever it is no larger than X, the lassos share one stored Hessian.
_MOST_HELD = 2500
_BATCH = 256


class _Corrected(NamedTuple):
    """Slopes in the user's units, and NaN for any that the rows cannot tell."""

    slopes: Vector
    variances: Vector
    covariance: Matrix | None
    intercept: tuple[float, float] = math.nan, math.nan  # with its variance


def debias(
    fit: Fit,
    fitted: Fitted,
    columns: Indices,
    clusters: Units | None,
    n_jobs: int | None,
    progress: bool,
) -> Inference:
    """Return corrected estimates of the slopes of some `columns`, with their errors."""
    model, p = _without_structure(fit, fitted.model), len(fit.coef)
    b = model.to_coordinates(fit.intercept, fit.coef)
    places = np.full(p, -1)
    places[model.coordinates.columns.source[model.lead :]] = np.arange(model.lead, model.size)
    if not len(columns := columns[places[columns] >= 0]):
        raise ValueError("every column asked for is constant or left out, so none has an estimate")
    found = _by_whole_hessian(model, b, columns, clusters)
    if found is None:
        found = _by_lassos(fit, model, b, places[columns], clusters, n_jobs, progress)
    estimates, std_errors = np.full((2, p), np.nan)
    estimates[columns], std_errors[columns] = found.slopes, np.sqrt(found.variances.clip(0))
    if len(lost := columns[np.isnan(found.slopes)]):
        warn(
            f"{len(lost)} slopes have no debiased estimate, the first being that of "
            f"{fit._setup.schema.name(lost[0])!r}: other columns can stand in for theirs, or the "
            "loss does not curve upward along them; drop redundant columns"
        )
    return Inference(
        fit,
        columns,
        found.covariance,
        std_errors,
        math.sqrt(found.intercept[1]),
        "debiased",
        n_clusters=None if clusters is None else clusters.count,
        _corrected=estimates,
        _corrected_intercept=found.intercept[0],
    )


def _without_structure(fit: Fit, model: Model) -> Model:
    """Return the model on every feature that was not left out, with no groups or bounds."""
    factors = np.ones(len(fit.coef))
    factors[list(fit._setup.excluded)] = np.inf
    plain = replace(model.settings, grouping=None, orthonormal=False, bounds=None)
    return Model.of(model.data, replace(plain, penalty_factor=factors))


def _by_whole_hessian(
    model: Model, b: Vector, columns: Indices, clusters: Units | None
) -> _Corrected | None:
    """Repeat the step until it settles on the unpenalised fit, if rows are many and there is one.

    One step alone would leave a bias of the square of the shrinkage, which many rows can see.
    """
    if model.data.n_rows < (_TALL_IF_QUADRATIC if model.loss.quadratic else _TALL) * model.size:
        return None
    if model.divisor:
        b, _, status = solve_convex(model, b, 0.0)
        if status in (Status.UNBOUNDED, Status.MAX_ITER):
            return None
    everything = np.arange(model.size)
    _, hessian, meat = score_on(model, b, everything, clusters)
    if not is_invertible(hessian):
        return None
    half = np.linalg.solve(hessian, to_user(model, everything, columns)).T
    covariance = half @ meat @ half.T * _inflation(model, model.size, clusters)
    if not model.loss.quadratic:  # As a jackknife would have it, for such fits spread out too.
        covariance /= 1 - model.size / model.data.n_rows
    covariance = (covariance + covariance.T) / 2
    (intercept, slopes), variances = model.from_coordinates(b), covariance.diagonal()
    found = _Corrected(slopes[columns], variances[1:], covariance[1:, 1:])
    return found._replace(intercept=(intercept, max(variances[0], 0.0))) if model.lead else found


def _nodewise(model: Model, b: Vector) -> Nodewise:
    if model.loss.kinked:
        raise ValueError(
            f"the loss has a kink, so method='debiased' needs {_TALL} rows for each coefficient, "
            "and no redundant columns; use fewer features, or a smooth loss such as 'huber'"
        )
    hessian: Hessian = model.loss.hessian(b)
    everything, n = np.arange(model.size), model.data.n_rows
    if model.size <= max(_MOST_HELD, model.loss.column_cost) or not model.loss.is_local:
        hessian = Held(hessian.block(everything))
    batches = np.array_split(everything, -(-model.size // _BATCH))
    diagonal = np.concatenate([hessian.block(each).diagonal() for each in batches])
    universal = math.sqrt(2 * math.log(max(model.size, 2)) / n)
    return Nodewise(hessian, np.sqrt(diagonal.clip(0)), model.lead, universal)


class _Refit:
    """How the fit's own slopes would follow if one slope were moved, and the rest fitted again.

    They take up part of any error in that slope, and so hide it from the gradient. A step that
    ignored this would fall short, by about the share of the rows that the fit has used up (Bellec
    and Zhang, 2022).
    """

    def __init__(self, fit: Fit, model: Model, hessian: Hessian) -> None:
        setup, columns = fit._setup, model.coordinates.columns
        is_loose = ((fit.coef != 0) & (setup.sides(fit.coef) == ""))[columns.source]
        is_loose[: model.lead] = True
        self._hessian, self._size, self.support = hessian, model.size, np.flatnonzero(is_loose)
        if (k := len(self.support)) >= model.data.n_rows:
            raise ValueError(
                f"the fit has {k} coefficients for {model.data.n_rows} rows, which leaves none to "
                "measure the noise; debias a sparser fit, with a larger lam or l1_ratio"
            )
        _, factors, scales = setup.factors[:, columns.source]
        ridge = fit.lam * (1 - setup.l1_ratio) * factors * (scales * columns.scale) ** 2
        ridge *= 1 - fit.relax
        block = hessian.block(self.support)
        floor = 1e-10 * block.diagonal().max(initial=0.0) or 1.0
        self._inverse = np.linalg.inv(block + np.diag(ridge[self.support] + floor))

    def changes(self, targets: Indices) -> Any:
        """Return a sparse column for each target: 1 for itself, and how the others follow."""
        from scipy import sparse

        follow = -self._inverse @ self._hessian.block(self.support, targets)
        is_inside = np.isin(targets, self.support)
        inside = np.searchsorted(self.support, targets[is_inside])
        follow[:, is_inside] = self._inverse[:, inside] / self._inverse[inside, inside]
        axes = sparse.eye_array(self._size, format="csc")
        return axes[:, self.support] @ sparse.csc_array(follow) + axes[:, targets] * ~is_inside


def _by_lassos(
    fit: Fit,
    model: Model,
    b: Vector,
    targets: Indices,
    clusters: Units | None,
    n_jobs: int | None,
    progress: bool,
) -> _Corrected:
    """Take one step for each target, along a direction that its lasso has cleared of the rest."""
    lassos, k = _nodewise(model, b), len(targets)
    refit = _Refit(fit, model, lassos.hessian)
    with progress_bar(progress, "debiasing", k) as advance:
        directions = lassos.directions(targets, n_jobs, advance)
    inflation = _inflation(model, len(refit.support), clusters)
    width = k if k <= MOST_COVARIED else _BATCH
    slopes, variances = np.empty((2, k))
    for some in (slice(first, first + width) for first in range(0, k, width)):
        own, scale = targets[some], model.coordinates.columns.scale[targets[some]]
        score = score_along(model, b, directions[:, some], refit.changes(own), clusters)
        rates = scale / np.where(score.derivative[0] > 0, score.derivative[0], np.nan)
        covariance = inflation * score.covariance * np.outer(rates, rates)
        slopes[some] = b[own] * scale - rates * score.gradient
        variances[some] = covariance.diagonal()
    return _Corrected(slopes, variances, covariance if width == k else None)


def _inflation(model: Model, n_fitted: int, clusters: Units | None) -> float:
    """Return the factor by which a fit with so many coefficients understates its own noise."""
    n = model.data.n_rows
    units = n if clusters is None else clusters.count
    return units / (units - 1) * (n - 1) / (n - n_fitted)
