"""A fit put back on its rows, as the solver saw it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import CoupledPenalty, Indices, Matrix, Vector
from mmcore.data import Source
from mmcore.model import Model, Penalties, Settings
from mmcore.results import Fit


class Fitted(NamedTuple):
    model: Model
    penalties: Penalties
    b: Vector


def put_back(fit: Fit, data: Source, wanted: NDArray[np.bool_]) -> Fitted:
    """Return the model on the `wanted` features, the selected ones and the rest of their groups.

    Rows on which the fit does not have its objective are refused.
    """
    setup, wanted = fit._setup, wanted | np.atleast_2d(fit.coef).any(axis=0)
    if isinstance(fit.penalty, CoupledPenalty):
        raise ValueError("this needs a penalty on single slopes or groups, not a coupled one")
    if data.n_rows != setup.n_rows:
        raise ValueError(
            f"this needs the {setup.n_rows} rows that were fitted, but X has {data.n_rows}"
        )
    factors, ridge_factors, scales = setup.factors
    if setup.grouping is not None:
        owners = np.array(setup.grouping.owners)
        wanted |= np.isin(owners, owners[wanted & (ridge_factors > 0)]) & (ridge_factors > 0)
    settings = Settings(
        loss=fit.loss,
        penalty=fit.penalty,
        l1_ratio=setup.l1_ratio,
        penalty_factor=np.where(wanted, ridge_factors, np.inf),
        adaptive=None,
        fit_intercept=setup.has_intercept,
        standardize=not np.allclose(scales[ridge_factors > 0], 1.0, rtol=1e-12, atol=0.0),
        majorizer=None,
        accelerator=None,
        lla_steps=None,
        init=None,
        tol=fit.certificate.tol,
        max_iter=None,
        grouping=setup.grouping,
        group_ratio=setup.group_ratio,
        orthonormal=setup.orthonormal,
        bounds=setup.bounds,
    )
    model = Model.of(data, settings)
    penalised = model.coordinates.columns.source[model.n_free :]
    penalties = replace(Penalties.on(model.coordinates, settings), factors=factors[penalised])
    penalty, b = penalties.at(fit.lam), model.to_coordinates(fit.intercept, fit.coef)
    value, cost = model.loss.value(b), penalty.value(b)
    if not abs(value + cost - fit.objective) <= 1e-6 * (abs(value) + cost) + 1e-12 * (1 + b @ b):
        raise ValueError(
            f"on these data the objective is {value + cost:.8g}, but the fit's is "
            f"{fit.objective:.8g}; pass the X, y, sample_weight, offset and strata that were fitted"
        )
    return Fitted(model, penalties, b)


def to_user(model: Model, support: Indices, features: Indices) -> Matrix:
    """Return how far each coordinate of a support moves the intercept and some features' slopes."""
    axes = np.eye(model.size)[support]
    intercepts, columns, slopes = model.coordinates.linear_map(np.arange(model.size), axes)
    if model.loss.bound.ignores_shifts:
        intercepts -= intercepts.mean(axis=1, keepdims=True)
    order = np.argsort(columns)
    return np.column_stack(
        [intercepts, slopes[:, order[np.searchsorted(columns[order], features)]]]
    )
