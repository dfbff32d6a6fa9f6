"""What a fit hands back: its results, and its warnings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mmcore.contracts import Majorizer, Matrix, ProfiledLoss, Vector, warn
from mmcore.data import Data
from mmcore.engine import Certificate, ConvergenceWarning, Status, advice
from mmcore.model import Model, Penalties
from mmcore.registry import name_of
from mmcore.regression.deviance import deviance_explained
from mmcore.results import Path, Setup
from mmcore.solver import Relaxing, Solver

_SEPARATION = (
    " The usual cause is separation: some features predict part of y perfectly. Use a larger lam, "
    "the lasso, or a ridge part (l1_ratio < 1), on every feature."
)


def solve_path(
    solver: Solver, lams: Vector, advance: Callable[[int], object] | None = None
) -> Path:
    """Return the fits at some lams, relaxed as the settings say."""
    return report_path(solver, Relaxing(solver, solver.path(lams, advance)), solver.settings.relax)


def report_path(solver: Solver, fits: Relaxing, relax: float) -> Path:
    """Return fits with all that they need to predict and to be saved."""
    model, found = solver.model, fits.at(relax)
    baselines = model.data.baselines(model.loss.bound, found.intercepts, found.coefs)
    setup = describe(model, solver.penalties, solver.method.majorizer, relax)
    if setup.schema.outputs and setup.schema.classes and (ran_off := _ran_off(found.certificates)):
        last = found.intercepts[ran_off[-1:]], found.coefs[ran_off[-1:]]
        leads = model.data.reduce(partial(_leads, *last), np.minimum)
        setup = replace(setup, separated=_separated(setup.schema.outputs, leads))
    if not isinstance(bound := model.loss.bound, ProfiledLoss):
        return Path(*found[:-1], baselines, setup, deviance_explained(model, found.losses))
    nuisances = model.data.nuisances(bound, found.intercepts, found.coefs)
    return Path(*found[:-1], baselines, setup, None, nuisances)


def _ran_off(certificates: tuple[Certificate, ...]) -> list[int]:
    return [i for i, each in enumerate(certificates) if each.status is Status.UNBOUNDED]


def _leads(intercepts: Matrix, coefs: Matrix, data: Data) -> Matrix:
    """Return the least by which each class's rows prefer it to each other, under one fit."""
    eta = data.predictors(intercepts, coefs).reshape(data.y.shape)
    members = [eta[rows > 0] for rows in data.y.T]
    return np.array([(own[:, [k]] - own).min(0, initial=np.inf) for k, own in enumerate(members)])


def _separated(names: tuple[str, ...], leads: Matrix) -> tuple[str, ...]:
    """Return the classes that a fit sets apart from all the others, or else from any one."""
    apart = (leads + leads.T > 0).sum(axis=1)
    chosen = apart == len(names) - 1 if (apart == len(names) - 1).any() else apart > 0
    return tuple(names[k] for k in np.flatnonzero(chosen))


def describe(model: Model, penalties: Penalties, majorizer: Majorizer, relax: float = 0.0) -> Setup:
    """Return what results keep of a model."""
    settings, schema, penalised = model.settings, model.data.schema, slice(model.n_free, None)
    (source, scale, *_), unit = model.coordinates.columns, penalties.unit
    factors, ridge = np.zeros((3, schema.n_features)), penalties.ridge_factors[penalised] / unit**2
    for row, own in zip(factors, (penalties.factors, ridge, unit / scale[penalised]), strict=True):
        row[source[penalised]] = own
    return Setup(
        settings.loss,
        settings.penalty,
        settings.l1_ratio,
        settings.fit_intercept,
        name_of("majorizer", majorizer),
        model.data.n_rows,
        schema,
        factors,
        None if settings.loss.has_intercept else model.coordinates.means,
        settings.grouping,
        settings.group_ratio,
        settings.orthonormal,
        settings.bounds,
        relax=relax,
        excluded=tuple(np.flatnonzero(np.isinf(settings.penalty_factor)).tolist()),
    )


def warn_unconverged(path: Path) -> None:
    """Give one warning for each way in which points of a path failed to converge."""
    for status in sorted({each.status for each in path.certificates} - {Status.CONVERGED}):
        failed = [i for i, each in enumerate(path.certificates) if each.status is status]
        first = max(failed, key=lambda i: path.lams[i])
        where = f"at lam {path.lams[first]:.4g}"
        if len(path) > 1:
            where = f"at {len(failed)} of {len(path)} lams; the first, {where}"
        cause = _SEPARATION if status is Status.UNBOUNDED else ""
        if cause and path._setup.separated:
            cause += f" Separated classes: {', '.join(map(repr, path._setup.separated))}."
        if cause and path._setup.relax:
            cause += " No penalty holds a refit, so that takes fewer features, or relax=0."
        message = f"no convergence {where}: {advice(path.certificates[first])}{cause}"
        warn(message, ConvergenceWarning)
