"""Fits every column, or group, by itself, all at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mmcore.contracts import STEEPEST, Curvature, Indices, Matrix, Vector
from mmcore.engine import Status
from mmcore.fidelity import RowFidelity
from mmcore.model import Model
from mmcore.solver import PILOT_RIDGE, solve_convex
from mmcore.workers import together

T = TypeVar("T")

OfRows = Callable[[RowFidelity], T]
"""Something that can be worked out on any block of the rows."""

# Entries of η in one batch of fits, which then stays in the cache.
_BATCH = 2**16
# On a cluster, the columns in a batch, and the batches that share a pass.
_REMOTE_BATCH, _WAVE = 16, 512


def marginal_gains(model: Model, kept: Indices) -> Vector:
    """Return the fall in the loss that each coordinate brings to the unpenalised fit on `kept`.

    Each new column is first cleared of what the kept ones explain, in the loss's own metric, so
    that they need not be refitted. That is exact for least squares, and to first order otherwise.
    A group is fitted along Newton's direction, and its gain shared among its coordinates. What
    would go against a bound at 0 gains nothing.
    """
    b = model.origin
    if len(kept) > model.lead and model.divisor:
        slopes = np.where(np.isin(np.arange(model.n_free, model.size), kept), 0.0, STEEPEST)
        b, _, status = solve_convex(model, model.null.b, slopes)
        if status is Status.UNBOUNDED:
            b = solve_convex(model, model.null.b, slopes, PILOT_RIDGE * model.curvature)[0]
    is_local, batches = model.loss.is_local, []
    width = max(1, _BATCH // model.data.n_rows) if is_local else _REMOTE_BATCH
    for members in _stacks(model):
        count = max(1, width // members.shape[1])
        batches += np.split(members, range(count, len(members), count))
    gains, fits, step = np.zeros(model.size), _Marginal(model, b, kept), 1 if is_local else _WAVE
    for wave in (batches[first : first + step] for first in range(0, len(batches), step)):
        for batch, fallen in zip(wave, together(fits.falls, [*zip(wave)]), strict=True):
            gains[batch] = fallen[:, None] / batch.shape[1]
    return gains


class _Marginal:
    """Fits that each add a column to the fit at b. All that they need of the rows are means."""

    def __init__(self, model: Model, b: Vector, kept: Indices) -> None:
        self._model, self._b, self._mean = model, b, model.loss.average
        self._metric = metric = self._held(partial(_metric, b))
        self._basis = basis = self._held(lambda rows: rows.design.dense(kept))
        self._weighted = weighted = self._held(lambda rows: _times(metric(rows), basis(rows)))
        gram = self._mean(lambda rows: basis(rows).T @ weighted(rows))
        self._inverse = np.linalg.pinv(gram, hermitian=True)

    def falls(self, batch: Indices) -> Vector:
        """Return the fall in the loss for each row of coordinates."""
        b, lead, lines = self._b, self._model.lead, self._lines(batch)

        def evaluate(x: Matrix, rows: RowFidelity) -> Matrix:
            Z = lines(rows)
            values, slopes = rows.bound.many(rows.at(b).eta + x[:, :1] + x[:, 1:] * Z)
            return np.column_stack([values, lead * slopes.sum(axis=1), (slopes * Z).sum(axis=1)])

        curvature = self._model.curvature
        return _fit_each(lambda x: self._mean(partial(evaluate, x)), len(batch), curvature)

    def _lines(self, batch: Indices) -> OfRows[Matrix]:
        """Return the way in which η moves for each fit, with a root mean square of 1 or 0."""
        b, basis, weighted, metric = self._b, self._basis, self._weighted, self._metric
        given = self._held(lambda rows: rows.design.dense(batch.ravel()).T)
        explained = self._mean(lambda rows: given(rows) @ weighted(rows)) @ self._inverse
        cleared = self._held(
            lambda rows: (given(rows) - explained @ basis(rows).T).reshape(*batch.shape, -1)
        )
        ways, box = np.ones(batch.shape), self._model.coordinates.box
        if box is not None or batch.shape[1] > 1:
            slopes = self._mean(lambda rows: cleared(rows) @ rows.at(b).row_gradient)
            if box is not None:
                ways *= box[1 * (slopes < 0), batch] != 0
            if batch.shape[1] > 1:
                grams = self._mean(lambda rows: _grams(metric(rows), cleared(rows)))
                ways = _newton_ways(grams * ways[:, None] * ways[:, :, None], slopes * ways)
        mixed = self._held(lambda rows: np.einsum("mk,mkn->mn", ways, cleared(rows)))
        sizes = np.sqrt(self._mean(lambda rows: (mixed(rows) ** 2).mean(axis=1, keepdims=True)))
        scales = np.where(sizes > 1e-7, 1 / sizes, 0.0)
        return self._held(lambda rows: scales * mixed(rows))

    def _held(self, work_out: OfRows[T]) -> OfRows[T]:
        """In memory, work something out once. A worker does so in each pass, and keeps nothing."""
        if not self._model.loss.is_local:
            return work_out
        found = work_out(self._model.loss.local())
        return lambda _: found


def _stacks(model: Model) -> list[Indices]:
    """Return the penalised groups of each size, as a row of coordinates each."""
    if (partition := model.coordinates.partition) is None:
        return [np.arange(model.n_free, model.size)[:, None]][: model.size - model.n_free]
    counts = partition.counts[model.n_free :]
    groups = {k: model.n_free + np.flatnonzero(counts == k) for k in np.unique(counts)}
    return [partition.members(each).reshape(-1, k) for k, each in groups.items()]


def _metric(b: Vector, rows: RowFidelity) -> Curvature:
    n = rows.design.n
    H = np.full(n, 1 / n) if rows.kinked else rows.bound.hessian(rows.at(b).eta)
    return H if callable(H) else np.fmax(H, 0)


def _times(H: Curvature, V: Matrix) -> Matrix:
    return V if V.size == 0 else H(V) if callable(H) else H[:, None] * V


def _grams(H: Curvature, Z: Matrix) -> Matrix:
    """Return each group's block of the Hessian, given a stack of their columns as rows."""
    return _times(H, Z.reshape(-1, Z.shape[-1]).T).T.reshape(Z.shape) @ Z.mT


def _newton_ways(grams: Matrix, slopes: Matrix) -> Matrix:
    """Return Newton's mixture of the columns of each group, with coefficients of length 1."""
    ways = (np.linalg.pinv(grams, 1e-12, hermitian=True) @ slopes[..., None])[..., 0]
    return np.nan_to_num(ways / np.linalg.norm(ways, axis=1, keepdims=True))


def _fit_each(measure: Callable[[Matrix], Any], count: int, curvature: float) -> Vector:
    """Return the fall in each of some losses of an intercept and a slope, by BFGS with halving.

    `measure` gives a row of the loss and its gradient for each row of x. This needs no curvature,
    and copes with kinks.
    """

    def evaluate(x: Matrix) -> tuple[Vector, Matrix]:
        found = measure(x)
        return found[:, 0], found[:, 1:]

    x, inverse = np.zeros((count, 2)), np.tile(np.eye(2) / curvature, (count, 1, 1))
    (level, gradient), length = evaluate(x), np.ones((count, 1))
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
