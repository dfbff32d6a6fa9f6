"""The loss's gradient at a point, how it moves, and how it varies from sample to sample.

A *unit* is what is drawn independently: a row, or a cluster of rows. Its score U is its part in the
gradient, and with w its share of the weight, the gradient's covariance is Σ(U − w·ΣU)(U − w·ΣU)ᵀ.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.data import Data
from mmcore.design import Stacked
from mmcore.fidelity import RowFidelity
from mmcore.model import Model


class Score(NamedTuple):
    gradient: Vector
    derivative: Matrix
    covariance: Matrix


class _Sums(NamedTuple):
    """Σw², ΣU, Σw·U and ΣUUᵀ over units."""

    squares: Any
    gradient: Vector
    tilted: Vector
    products: Matrix


def score_on(model: Model, b: Vector, support: Indices, clusters: Indices | None) -> Score:
    """Return the gradient on some coordinates, whose `derivative` is their block of the Hessian."""
    return _pooled(model, partial(_on_support, b, support, clusters), len(support))


def score_along(
    model: Model, b: Vector, directions: Any, changes: Any, clusters: Indices | None
) -> Score:
    """Return the gradient along each column of the sparse `directions`.

    The `derivative` has one row: that of each, as b moves along the same column of `changes`.
    """
    return _pooled(model, partial(_along, b, directions, changes, clusters), changes.shape[1])


def is_invertible(hessian: Matrix) -> bool:
    """Say whether a Hessian is positive definite by more than rounding, at any scale."""
    roots = np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
    return bool((np.linalg.eigvalsh(hessian / roots / roots[:, None]) > 1e-11).all())


Statistic = Callable[[RowFidelity, Vector], tuple[_Sums, Matrix]]


def _pooled(model: Model, statistic: Statistic, k: int) -> Score:
    if k == 0:
        return Score(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))
    fidelity = partial(Data.fidelity, loss=model.settings.loss, columns=model.coordinates.columns)
    flat = model.data.average(partial(_flat, fidelity, statistic, model.data.total))
    squares, gradient, tilted, products, derivative = np.split(flat, np.cumsum([1, k, k, k * k]))
    centring = np.outer(tilted, gradient) + np.outer(gradient, tilted - squares * gradient)
    return Score(gradient, derivative.reshape(-1, k), products.reshape(k, k) - centring)


def _flat(
    fidelity: Callable[[Data], RowFidelity], statistic: Statistic, total: float, data: Data
) -> Vector:
    sums, derivative = statistic(fidelity(data), data.weights / data.total)
    # What is quadratic in the weights must be averaged over blocks with their shares squared.
    share = data.total / total
    parts = share * sums.squares, sums.gradient, share * sums.tilted, share * sums.products
    return np.concatenate([np.ravel(part) for part in (*parts, derivative)])


def _on_support(
    b: Vector, support: Indices, clusters: Indices | None, rows: RowFidelity, weights: Vector
) -> tuple[_Sums, Matrix]:
    eta, design, bound = rows.at(b).eta, rows.design, rows.bound
    H, settled = bound.expected_hessian(eta), bound._settled(eta)
    if callable(H):
        hessian = design.gram(H, support)
    else:
        hessian = design.gram(np.fmax(H, 0), support) - design.gram(np.fmax(-H, 0), support)
    if isinstance(design, Stacked):
        return _over_units(design.by_row(bound.gradient(eta), support), weights, clusters), hessian
    if clusters is not None or callable(H) or not bound._sums_over_rows:
        return _over_units(settled.scores(eta, design.dense(support)), weights, clusters), hessian
    slopes = settled.gradient(eta)
    gradient, tilted = design.tdot(slopes)[support], design.tdot(weights * slopes)[support]
    return _Sums(weights @ weights, gradient, tilted, design.gram(slopes**2, support)), hessian


def _along(
    b: Vector,
    directions: Any,
    changes: Any,
    clusters: Indices | None,
    rows: RowFidelity,
    weights: Vector,
) -> tuple[_Sums, Matrix]:
    eta, (A, shift) = rows.at(b).eta, rows.design.explicit()

    def in_eta(V: Any) -> Matrix:
        product = A @ V
        return (product if isinstance(product, np.ndarray) else product.toarray()) - shift @ V

    H, moves, own = rows.bound.hessian(eta), in_eta(directions), in_eta(changes)
    derivative = (moves * (H(own) if callable(H) else H[:, None] * own)).sum(axis=0)
    return _over_units(rows.bound.scores(eta, moves), weights, clusters), derivative


def _over_units(scores: Matrix, weights: Vector, clusters: Indices | None) -> _Sums:
    if clusters is not None:
        from scipy import sparse

        members = sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))
        scores, weights = members @ scores, members @ weights
    return _Sums(weights @ weights, scores.sum(axis=0), weights @ scores, scores.T @ scores)
