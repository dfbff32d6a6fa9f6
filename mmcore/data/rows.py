"""Checked rows in memory: all of a problem's, a fold's, a block's, or new ones to predict."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mmcore.contracts import BoundLoss, Indices, Loss, Matrix, MultiBound, PointwiseLoss, Vector
from mmcore.data.features import require_finite
from mmcore.data.schema import Schema
from mmcore.design import Columns, Moments, Stacked, Stored, pick
from mmcore.fidelity import RowFidelity, join
from mmcore.registry import is_built_in


@dataclass(frozen=True, eq=False)
class Data:
    """Checked rows to fit. X's own check, for NaN, waits for `moments`, the first pass over it."""

    schema: Schema
    X: Stored
    y: Vector
    weights: Vector
    offset: Vector | None = None
    strata: Indices | None = None

    @property
    def total(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    @property
    def features(self) -> set[str]:
        """What a majorizer must support to work on these rows."""
        present = {
            "weights": np.count_nonzero(self.weights != self.weights[0]),
            "offset": self.offset is not None,
            "strata": self.strata is not None,
            "sparse": self.X.is_sparse,
            "outputs": self.schema.outputs,
        }
        return {feature for feature, there in present.items() if there}

    def moments(self) -> Moments:
        moments = self.X.moments(self.weights / self.total)
        if not np.isfinite(moments.variance).all():
            require_finite(self.X, self.schema.feature_names)
        return moments

    def bind(self, loss: Loss) -> BoundLoss:
        bound = loss.bind(self.y, self.weights, self.strata)
        if type(bound) is PointwiseLoss or type(bound) is MultiBound:
            bound.is_divisible = is_built_in(type(loss))
        return bound

    def fidelity(self, loss: Loss, columns: Columns) -> RowFidelity:
        if columns.outputs is None:
            return join(self.X.design(columns), self.bind(loss), self.offset, loss.quadratic)
        design = Stacked(self.X.design(columns.once()), columns.outputs)
        offset = None if self.offset is None else self.offset.ravel()
        return join(design, self.bind(loss), offset, loss.quadratic)

    def require_every_class(self) -> None:
        """Refuse a class that has no row, for its intercept would run off."""
        if self.schema.outputs and self.schema.classes and not (seen := self.y.any(axis=0)).all():
            raise ValueError(
                f"y has no row of the class {self.schema.classes[seen.argmin()]!r}; a class needs "
                "one to be fitted, and two to be cross-validated, so merge it or drop it"
            )

    def predictors(self, intercepts: Vector, coefs: Matrix) -> Matrix:
        """Return η for each row of `coefs`, as a row; with several outputs, a flattened one."""
        if coefs.ndim == 3:
            (count, K, p), bare = coefs.shape, replace(self, offset=None)
            eta = bare.predictors(intercepts.ravel(), coefs.reshape(-1, p)).reshape(count, K, -1).mT
            return (eta if self.offset is None else eta + self.offset).reshape(count, -1)
        X, used = self.X.array, np.flatnonzero(coefs.any(axis=0))
        if 2 * len(used) < coefs.shape[1]:
            X, coefs = X[:, used], coefs[:, used]
        eta = np.ascontiguousarray(coefs @ X.T)
        eta += intercepts[:, None]
        return eta if self.offset is None else eta + self.offset

    def take(self, rows: Indices) -> "Data":
        """Return a copy of some rows."""
        return self._part(rows, self.X.take(rows))

    def pick(self, rows: Indices) -> "Data":
        """`take` most of the rows, sharing X and what is known of it where that can be done."""
        return self._part(rows, pick(self.X, rows))

    def _part(self, rows: Indices, X: Stored) -> "Data":
        schema, strata = self.schema, self.strata
        if strata is not None and (levels := schema.strata_levels) is not None:
            present, strata = np.unique(strata[rows], return_inverse=True)
            schema = replace(schema, strata_levels=tuple(levels[code] for code in present))
        offset = None if self.offset is None else self.offset[rows]
        return Data(schema, X, self.y[rows], self.weights[rows], offset, strata)

    def select(self, columns: Indices) -> "Data":
        """Return a copy of some features, without their names."""
        return self._unnamed(self.X.select(columns))

    def block(self, rows: Indices, columns: Indices) -> "Data":
        """`take` and `select` at once."""
        return self._part(rows, X := self.X.block(rows, columns))._unnamed(X)

    def _unnamed(self, X: Stored) -> "Data":
        return replace(self, schema=replace(self.schema, n_features=X.shape[1], coding=None), X=X)


class NewRows(NamedTuple):
    """Rows to predict, with those `features` of a model's `Schema` that it needs."""

    X: Stored
    offset: Vector | None
    features: Indices | slice = slice(None)

    def predictor(self, intercept: float | Vector, coef: Vector) -> Vector:
        """Return η."""
        eta = self.X.array @ coef[..., self.features].T + intercept
        return eta if self.offset is None else eta + self.offset
