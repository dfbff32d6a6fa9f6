"""Criteria that score a path on the rows to which it was fitted."""

from functools import partial

import numpy as np

from mmcore.contracts import (
    BoundLoss,
    Indices,
    Loss,
    Matrix,
    PenaltyTerm,
    Vector,
    least_log,
    looking_ahead,
    warn,
)
from mmcore.data import Data, Source, each_predictor
from mmcore.fidelity import RowFidelity
from mmcore.model import Model, Settings
from mmcore.results import Path
from mmcore.solver import Solver, side_by_side
from mmcore.workers import together

CRITERIA = ("cv", "cv_1se", "gcv", "aic", "bic", "ebic")


def require_likelihood(model: Model) -> None:
    """Let a loss with no likelihood say so, before any path is fitted."""
    try:
        model.loss.average_without_columns(lambda rows: rows.bound.log_likelihood(rows.offsets))
    except NotImplementedError as error:
        raise ValueError(f"{error}. Without one, use criterion='cv' or 'gcv'") from None


def warn_unless_frequencies(
    data: Source,
    criterion: str,
    cure: str = ", or use cross-validation, to which their scale is nothing",
) -> None:
    """A criterion takes the sum of the weights for n, so say if that cannot be a count of rows."""
    mean = data.total / data.n_rows
    # Weights that are scaled to a mean of about 1 give about the right n, whole or not.
    if mean < 0.8 or (mean > 10 and data.average_without_columns(_has_fractions)):
        warn(
            f"{criterion} reads sample_weight as frequencies, and so takes these {data.n_rows} "
            f"rows for {data.total:.6g} observations; scale the weights to a mean of 1{cure}"
        )


def _has_fractions(data: Data) -> float:
    return float((data.weights % 1).any())


def log_choose(p: int, k: Vector) -> Vector:
    """Return the logarithm of the number of ways to choose k of p features."""
    from scipy.special import gammaln

    return gammaln(p + 1) - gammaln(k + 1) - gammaln(p - k + 1)


def _log_supports(settings: Settings, coefs: Matrix, p: int) -> Vector:
    """Return the logarithm of the number of supports of each fit's size."""
    if settings.whole_groups:
        return log_choose(p, np.array([*map(settings.whole_groups.count, coefs)]))
    if coefs.ndim == 3 and settings.group_ratio < 1:
        return log_choose(p * coefs.shape[1], np.count_nonzero(coefs, axis=(1, 2)))
    return log_choose(p, np.count_nonzero(coefs if coefs.ndim == 2 else coefs.any(axis=1), axis=1))


def score_path(criterion: str, solver: Solver, path: Path, p: int) -> Vector:
    """Return gcv, aic, bic or ebic at each lam. With n the sum of the weights, they are

        gcv = deviance/(n·(1 − e/n)²),  aic = −2ℓ + 2k,  bic = −2ℓ + k·log n,

    and ebic adds twice the log of the number of such supports among p features (Chen and Chen), or
    among p groups if they enter whole. A slope that is held at a bound is no parameter.
    """
    model = solver.model
    settings, n = model.settings, model.data.total
    loss, estimated = settings.loss, path.coefs * (path._setup.sides(path.coefs) == "")
    selected = np.count_nonzero(estimated.reshape(len(path), -1), axis=1)
    cells, fits = n * model.loss.outputs, (path.intercepts, path.coefs)
    is_count = settings.l1_ratio == 1 and model.coordinates.partition is None
    is_count &= not model.loss.bound.ignores_shifts
    if criterion == "gcv":
        size = effective_sizes(solver, path, shrunk=True)
        deviance = 2 * np.maximum(model.data.at_fits(loss, _excess_loss, *fits), 0.0)
        scores = np.where(size < cells, deviance / (1 - size / cells) ** 2, np.inf)
    else:
        size = selected + model.lead
        if not is_count:
            size = effective_sizes(solver, path, shrunk=False)
        dispersions = _likeliest_dispersions(model, *fits)
        scores = -2 * n * model.data.at_fits(loss, partial(_likelihood, dispersions), *fits)
        scores += (size + loss.has_dispersion + loss._estimates) * (
            2 if criterion == "aic" else np.log(n)
        )
        if criterion == "ebic":
            scores += 2 * _log_supports(settings, estimated, p)
    # Wide data can be fitted perfectly, and these criteria all fail on the way there.
    if is_count:
        size = selected + model.lead
    return scores if model.is_tall else np.where(size > max(cells / 2, size.min()), np.inf, scores)


def effective_sizes(solver: Solver, path: Path, *, shrunk: bool) -> Vector:
    """Return tr[(H + Σ)⁻¹H] on each support, Fan and Li's effective number of parameters.

    Σ is the ridge part, plus p′(t)/t if the penalty's own shrinkage is to count. Otherwise a
    group's norm still bends across its direction, as in Vaiter and others' degrees of freedom.
    """
    model = solver.model
    points = [*map(model.to_coordinates, path.intercepts, path.coefs)]

    def size(own: Model, i: int) -> float:
        return _effective_size(own, solver.penalties.at(path.lams[i]), points[i], shrunk)

    sizes = np.array(side_by_side(model, size, points))
    if share := path._setup.relax:  # The refit's share of each slope is not shrunk at all.
        loose = (path.coefs != 0) & (path._setup.sides(path.coefs) == "")
        counts = np.minimum(loose.sum(axis=1) + model.lead, model.data.n_rows)
        sizes += share * (counts - sizes)
    return sizes


def _effective_size(model: Model, penalty: PenaltyTerm, b: Vector, shrunk: bool) -> float:
    if len(support := model.coordinates.estimated(b)) == 0:
        return 0.0
    loss, is_diagonal = model.loss, shrunk or penalty.groups is None
    weights = (penalty.quadratic_weights(b) if shrunk else penalty.ridge)[support]
    is_wide = loss.is_local and len(support) > model.data.n_rows * loss.outputs
    if is_diagonal and is_wide and weights[support >= model.n_free].all():
        return _size_by_rows(b, support, weights, loss.local())
    if loss.kinked:
        curvature = loss.expected_curvature(b)
        hessian = loss.average(lambda rows: rows.design.gram(curvature(rows), support))
    else:
        hessian = model.quickest_loss.hessian(b).block(support)
    floor = 1e-8 if loss.bound.ignores_shifts else 1e-13  # above the error of a true 0
    system = hessian + np.diag(weights + floor * (hessian.diagonal().max() or 1))
    if not is_diagonal:
        system += _norms_hessian(penalty, b, support)
    return float(np.trace(np.linalg.solve(system, hessian)))


def _norms_hessian(penalty: PenaltyTerm, b: Vector, support: Indices) -> Matrix:
    assert penalty.groups is not None
    partition, term = penalty.groups
    norms, owners, squares = (
        partition.norms(b),
        partition.owner[support],
        partition.unit[support] ** 2,
    )
    inverse = 1 / np.where(norms, norms, np.inf)[owners]
    normal = squares * b[support] * inverse
    across = np.diag(squares) - np.outer(normal, normal) * (owners[:, None] == owners)
    return (term.slopes(norms)[owners] * inverse)[:, None] * across


def _size_by_rows(b: Vector, support: Indices, weights: Vector, rows: RowFidelity) -> float:
    """Return the same trace from n × n matrices, for a support that is wider than that."""
    floor = 1e-9 * weights.max()
    Z = rows.design.dense(support) / np.sqrt(np.maximum(weights, floor))
    H = rows.bound.expected_hessian(rows.at(b).eta)
    kernel = H(Z @ Z.T) if callable(H) else np.fmax(H, 0)[:, None] * (Z @ Z.T)
    return float(np.trace(np.linalg.solve(kernel + np.eye(len(Z)), kernel)))


def _excess_loss(bound: BoundLoss, eta: Vector, place: int) -> float:
    return bound.value(eta) - bound.saturated()


def _likeliest_dispersions(model: Model, intercepts: Vector, coefs: Matrix) -> Vector:
    loss, data = model.settings.loss, model.data
    if not loss.has_dispersion:
        return np.ones(len(coefs))
    found = data.average(partial(_dispersions, loss, intercepts, coefs))
    if model.loss.is_local or loss.quadratic:
        return found

    def likeliest(i: int) -> float:
        """The mean of the blocks' own is only a start."""
        misfits = partial(_misfits, loss, intercepts[i : i + 1], coefs[i : i + 1])
        losses = looking_ahead(lambda logs: data.average(partial(misfits, logs)))
        return np.exp(least_log(losses, np.log(found[i]))[0])

    inexact = np.flatnonzero(found)
    found[inexact] = together(likeliest, [*zip(inexact)])
    return found


def _misfits(loss: Loss, intercepts: Vector, coefs: Matrix, logs: Vector, data: Data) -> Vector:
    bound, (eta,) = data.bind(loss), data.predictors(intercepts, coefs)
    return -np.array([bound.log_likelihood(eta, dispersion) for dispersion in np.exp(logs)])


def _dispersions(loss: Loss, intercepts: Vector, coefs: Matrix, data: Data) -> Vector:
    etas, shape = each_predictor(data, intercepts, coefs), (-1, *data.schema.shape[:-1])
    return np.array([loss.dispersion(data.y, eta.reshape(shape), data.weights) for eta in etas])


def _likelihood(dispersions: Vector, bound: BoundLoss, eta: Vector, place: int) -> float:
    return bound.log_likelihood(eta, dispersions[place]) if dispersions[place] else np.inf
