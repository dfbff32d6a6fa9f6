"""Fits every column, or group, by itself, all at once."""

import numpy as np

from mmcore.contracts import STEEPEST, BoundLoss, Curvature, Indices, Matrix, Vector
from mmcore.engine import Status
from mmcore.model import Model
from mmcore.solver import PILOT_RIDGE, solve_convex

# Entries of η in one batch of fits, which then stays in the cache.
_BATCH = 2**16


def marginal_gains(model: Model, kept: Indices) -> Vector:
    """Return the fall in the loss that each coordinate brings to the unpenalised fit on `kept`.

    Each new column is first cleared of what the kept ones explain, in the loss's own metric, so
    that they need not be refitted. That is exact for least squares, and to first order otherwise.
    A group is fitted along Newton's direction, and its gain shared among its coordinates. What
    would go against a bound at 0 gains nothing.
    """
    loss, b = model.loss.local(), model.origin
    if len(kept) > model.lead and model.divisor:
        slopes = np.where(np.isin(np.arange(model.n_free, model.size), kept), 0.0, STEEPEST)
        b, _, status = solve_convex(model, model.null.b, slopes)
        if status is Status.UNBOUNDED:
            b = solve_convex(model, model.null.b, slopes, PILOT_RIDGE * model.curvature)[0]
    eta, basis = loss.at(b).eta, loss.design.dense(kept)
    H = np.ones(len(eta)) if loss.kinked else loss.bound.hessian(eta)
    weighted = (H(basis) if callable(H) else np.fmax(H, 0)[:, None] * basis) if len(kept) else basis
    projection = weighted @ np.linalg.pinv(basis.T @ weighted, hermitian=True)
    gains, width = np.zeros(model.size), max(1, _BATCH // len(eta))
    slope, box = loss.at(b).row_gradient, model.coordinates.box
    for members in _stacks(model):
        count = max(1, width // members.shape[1])
        for batch in np.split(members, range(count, len(members), count)):
            Z = loss.design.dense(batch.ravel()).T
            Z = Z - Z @ projection @ basis.T
            if box is not None:
                Z *= (box[1 * (Z @ slope < 0), batch.ravel()] != 0)[:, None]
            if batch.shape[1] > 1:
                Z = _combined(Z.reshape(*batch.shape, -1), slope, H)
            sizes = np.sqrt((Z * Z).mean(axis=1, keepdims=True))
            Z = np.where(sizes > 1e-7, Z / sizes, 0.0)
            fallen = _fit_each(loss.bound, eta, Z, model.lead, model.curvature)
            gains[batch] = fallen[:, None] / batch.shape[1]
    return gains


def _stacks(model: Model) -> list[Indices]:
    """Return the penalised groups of each size, as a row of coordinates each."""
    if (partition := model.coordinates.partition) is None:
        return [np.arange(model.n_free, model.size)[:, None]][: model.size - model.n_free]
    counts = partition.counts[model.n_free :]
    groups = {k: model.n_free + np.flatnonzero(counts == k) for k in np.unique(counts)}
    return [partition.members(each).reshape(-1, k) for k, each in groups.items()]


def _combined(Z: Matrix, slope: Vector, H: Curvature) -> Matrix:
    """Return Newton's mixture of the columns of each group, with coefficients of length 1."""
    flat = Z.reshape(-1, Z.shape[-1])
    weighted = (H(flat.T).T if callable(H) else flat * np.fmax(H, 0)).reshape(Z.shape)
    way = np.linalg.pinv(weighted @ Z.mT, 1e-12, hermitian=True) @ (Z @ slope)[..., None]
    return np.nan_to_num(way.mT @ Z / np.linalg.norm(way, axis=1, keepdims=True))[:, 0]


def _fit_each(bound: BoundLoss, eta: Vector, Z: Matrix, lead: int, curvature: float) -> Vector:
    """Return the fall in L(η + c + b·z) for each row z of Z, by BFGS with step halving.

    It needs no curvature, and copes with kinks. The intercept c is fitted only if `lead`.
    """

    def evaluate(x: Matrix) -> tuple[Vector, Matrix]:
        values, slopes = bound.many(eta + x[:, :1] + x[:, 1:] * Z)
        return values, np.column_stack([lead * slopes.sum(axis=1), (slopes * Z).sum(axis=1)])

    x, inverse = np.zeros((len(Z), 2)), np.tile(np.eye(2) / curvature, (len(Z), 1, 1))
    (level, gradient), length = evaluate(x), np.ones((len(Z), 1))
    value = level
    for _ in range(40):
        step = -length * np.einsum("mij,mj->mi", inverse, gradient)
        promised = -(step * gradient).sum(axis=1)
        if (promised <= 1e-9 * (level - value).max() + 1e-15 * np.abs(level)).all():
            break
        trial, slope = evaluate(x + step)
        good, change = trial <= value - 1e-4 * promised, slope - gradient
        bend = (step * change).sum(axis=1)[:, None, None]
        keep = np.eye(2) - step[:, :, None] * change[:, None, :] / bend
        update = keep @ inverse @ keep.transpose(0, 2, 1) + step[:, :, None] * step[:, None] / bend
        # Where the slope did not rise, the minimum is further off than the model thought.
        update = np.where(bend > 0, update, 2 * inverse)
        x[good], gradient[good], inverse[good] = (x + step)[good], slope[good], update[good]
        value, length = np.where(good, trial, value), np.where(good[:, None], 1.0, length / 2)
    return level - value
