"""The loss's gradient at a point, how it moves, and how it varies from sample to sample.

A *unit* is what is drawn independently: a row, or a cluster of rows. Its score U is its part in the
gradient, and with w its share of the weight, the gradient's covariance is Σ(U − w·ΣU)(U − w·ΣU)ᵀ.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Curvature, Indices, Matrix, Vector
from mmcore.data import Data, RowScores, Units
from mmcore.design import Stacked
from mmcore.fidelity import ProfiledFidelity, RowFidelity, WindowedFidelity
from mmcore.model import Model


class Score(NamedTuple):
    gradient: Vector
    derivative: Matrix
    covariance: Matrix


def score_on(model: Model, b: Vector, support: Indices, clusters: Units | None) -> Score:
    """Return the gradient on some coordinates, whose `derivative` is their block of the Hessian."""
    return _pooled(
        model, _OnSupport(b, support, model.loss.expected_curvature(b)), clusters, len(support)
    )


def score_along(
    model: Model, b: Vector, directions: Any, changes: Any, clusters: Units | None
) -> Score:
    """Return the gradient along each column of the sparse `directions`.

    The `derivative` has one row: that of each, as b moves along the same column of `changes`.
    """
    return _pooled(model, _Along(b, directions, changes), clusters, changes.shape[1])


def is_invertible(hessian: Matrix) -> bool:
    """Say whether a Hessian is positive definite by more than rounding, at any scale."""
    roots = np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
    return bool((np.linalg.eigvalsh(hessian / roots / roots[:, None]) > 1e-11).all())


class _OnSupport(NamedTuple):
    b: Vector
    support: Indices
    curvature: Callable[[RowFidelity], Curvature]

    def scores(self, rows: RowFidelity) -> Matrix:
        eta, design = rows.at(self.b).eta, rows.design
        if isinstance(design, Stacked):
            return design.by_row(rows.bound.gradient(eta), self.support)
        return rows.bound._settled(eta).scores(eta, design.dense(self.support))

    def derivative(self, rows: RowFidelity) -> Matrix:
        H, gram = self.curvature(rows), rows.design.gram
        if callable(H):
            return gram(H, self.support)
        return gram(np.fmax(H, 0), self.support) - gram(np.fmax(-H, 0), self.support)

    def over_rows(self, rows: RowFidelity, weights: Vector) -> tuple[Vector, Matrix]:
        """Return `_sums` and the derivative; if it can be done, with no dense row of scores."""
        (b, support, _), design = self, rows.design
        if isinstance(design, Stacked) or not rows.bound._sums_over_rows:
            return _sums(weights, self.scores(rows)), self.derivative(rows)
        slopes = rows.bound._settled(eta := rows.at(b).eta).gradient(eta)
        gradient, tilted = design.tdot(slopes)[support], design.tdot(weights * slopes)[support]
        products = design.gram(slopes**2, support).ravel()
        return np.concatenate([gradient, [weights @ weights], tilted, products]), self.derivative(
            rows
        )

    def by_windows(self, loss: WindowedFidelity) -> tuple[RowScores, Matrix]:
        from scipy import sparse

        axes = sparse.eye_array(loss.size, format="csc")[:, self.support]
        return loss.scores(self.b, axes), loss.hessian(self.b).block(self.support)


class _Along(NamedTuple):
    b: Vector
    directions: Any
    changes: Any

    def scores(self, rows: RowFidelity) -> Matrix:
        return rows.bound.scores(rows.at(self.b).eta, rows.along(self.directions))

    def derivative(self, rows: RowFidelity) -> Matrix:
        return self._derivative(rows, rows.along(self.directions))

    def over_rows(self, rows: RowFidelity, weights: Vector) -> tuple[Vector, Matrix]:
        moves = rows.along(self.directions)
        scores = rows.bound.scores(rows.at(self.b).eta, moves)
        return _sums(weights, scores), self._derivative(rows, moves)

    def by_windows(self, loss: WindowedFidelity) -> tuple[RowScores, Matrix]:
        hessian = loss.hessian(self.b).block(np.arange(loss.size))
        derivative = self.directions.multiply(hessian @ self.changes).sum(axis=0)
        return loss.scores(self.b, self.directions), derivative

    def _derivative(self, rows: RowFidelity, moves: Matrix) -> Matrix:
        H, own = rows.bound.hessian(rows.at(self.b).eta), rows.along(self.changes)
        return (moves * (H(own) if callable(H) else H[:, None] * own)).sum(axis=0)


def _pooled(model: Model, statistic: _OnSupport | _Along, units: Units | None, k: int) -> Score:
    if k == 0:
        return Score(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))
    data, total = model.data, model.data.total
    plugin, loss = model.settings.loss, model.loss
    if isinstance(loss, ProfiledFidelity):  # The parameter counts as known, as it does in memory.
        at = loss.at(statistic.b)
        plugin, loss = plugin._with_nuisance(math.exp(at.log)), at.known
    join = partial(Data.fidelity, loss=plugin, columns=model.coordinates.columns)
    if (units := units or data.split_rows()) is None:
        flat = data.average(partial(_over_rows, join, statistic, total, k))
        sums, derivative = np.split(flat, [(k + 1) ** 2])
    else:
        if isinstance(loss, WindowedFidelity):
            scores, derivative = statistic.by_windows(loss)
        else:
            scores = partial(_row_scores, join, statistic, total)
            derivative = loss.average(statistic.derivative)
        sums = units.total(scores, lambda weights, scores: _sums(weights / total, scores))
    gradient, squares, tilted, products = np.split(sums, np.cumsum([k, 1, k]))
    centring = np.outer(tilted, gradient) + np.outer(gradient, tilted - squares * gradient)
    return Score(gradient, derivative.reshape(-1, k), products.reshape(k, k) - centring)


def _sums(weights: Vector, scores: Matrix) -> Vector:
    """Return ΣU, Σw², Σw·U and ΣUUᵀ over units, end to end."""
    squares = [weights @ weights], weights @ scores, (scores.T @ scores).ravel()
    return np.concatenate([scores.sum(axis=0), *squares])


def _over_rows(
    join: Any, statistic: _OnSupport | _Along, total: float, k: int, data: Data
) -> Vector:
    sums, derivative = statistic.over_rows(join(data), data.weights / data.total)
    # What is quadratic in the weights must be averaged over blocks with their shares squared.
    sums[k:] *= data.total / total
    return np.append(sums, derivative)


def _row_scores(join: Any, statistic: _OnSupport | _Along, total: float, data: Data) -> Matrix:
    return data.total / total * statistic.scores(join(data))
