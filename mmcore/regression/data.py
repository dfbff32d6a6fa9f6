"""The rows of a problem, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Loss, Vector, as_floats, require_rows
from mmcore.regression.design import Moments, design_class
from mmcore.regression.features import as_matrix, is_sparse, require_finite
from mmcore.regression.fidelity import RowFidelity
from mmcore.regression.frames import Coding, is_present
from mmcore.regression.kinks import KinkedFidelity
from mmcore.regression.source import Columns, Source


@dataclass(frozen=True, eq=False)
class Data(Source):
    """Rows in memory. X is checked for NaN by the first pass over it, and all else already is."""

    X: Any
    y: Vector
    weights: Vector
    offset: Vector | None = None
    strata: Indices | None = None
    strata_levels: tuple[Any, ...] | None = None
    classes: NDArray[Any] | None = None
    coding: Coding | None = None
    offset_name: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    @property
    def features(self) -> set[str]:
        present = {
            "weights": np.count_nonzero(self.weights != self.weights[0]),
            "offset": self.offset is not None,
            "strata": self.strata is not None,
            "sparse": is_sparse(self.X),
        }
        return {feature for feature, there in present.items() if there}

    def moments(self) -> Moments:
        moments = design_class(self.X).moments(self.X, self.weights / self.total)
        if not np.isfinite(moments.variance).all():
            require_finite(self.X, self.feature_names)
        return moments

    def fidelity(self, loss: Loss, columns: Columns) -> RowFidelity:
        kind, bound = design_class(self.X), loss.bind(self.y, self.weights, self.strata)
        X = kind.shifted(self.X, columns.shift) if columns.shift.any() else self.X
        fidelity = KinkedFidelity if bound.kinked else RowFidelity
        return fidelity(kind(X, *columns[:3]), bound, self.offset, loss.quadratic)

    def average(self, statistic: Callable[["Data"], Any]) -> Any:
        return statistic(self)

    def predictors(self, intercepts: Vector, coefs: Vector) -> Vector:
        """Return η for each row of `coefs`, as a row."""
        used = np.flatnonzero(coefs.any(axis=0))
        X, coefs = (
            (self.X[:, used], coefs[:, used]) if 2 * len(used) < coefs.shape[1] else (self.X, coefs)
        )
        eta = np.ascontiguousarray(coefs @ X.T)
        eta += intercepts[:, None]
        return eta if self.offset is None else eta + self.offset

    def take(self, rows: Indices) -> "Data":
        """Return a copy of some rows."""
        strata, levels = self.strata, self.strata_levels
        if strata is not None and levels is not None:
            present, strata = np.unique(strata[rows], return_inverse=True)
            levels = tuple(levels[code] for code in present)
        return replace(
            self,
            X=design_class(self.X).take(self.X, rows),
            y=self.y[rows],
            weights=self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            strata=strata,
            strata_levels=levels,
        )

    def weighted(self, loss: Loss) -> "Data":
        if self.weights.all():
            return self
        require_finite(self.X, self.feature_names)
        kept = self.take(np.flatnonzero(self.weights))
        try:
            loss.check_target(kept.y)
        except ValueError as error:
            raise ValueError(f"among the rows whose sample_weight is not 0, {error}") from None
        return kept


def check_data(X: Any, y: Any, loss: Loss, sample_weight: Any, offset: Any, strata: Any) -> Data:
    """Convert and check the user's arrays, none of which is changed."""
    X, coding = as_matrix(X)
    n, p = X.shape
    if n == 0 or p == 0:
        raise ValueError(f"X has no {'rows' if n == 0 else 'columns'}; there is nothing to fit")
    y, classes = loss.encode_target(as_column(y, "y", n, several=True))
    require_rows(np.isfinite(y), y, "y must be finite, with no NaN")
    y = _read_only(y)
    loss.check_target(y)
    weights = as_weights(sample_weight, n)
    if not 0 < weights.sum() < np.inf:
        raise ValueError("sample_weight must not be all zero, and its sum must be finite")
    levels, codes = None, None
    if strata is not None:
        if not loss.takes_strata:
            raise ValueError(f"strata mean nothing to the loss {type(loss).__name__}; omit them")
        levels, codes = as_codes(strata, "strata", n)
    shifts = None if offset is None else as_vector(offset, "offset", n)
    return Data(X, y, weights, shifts, codes, levels, classes, coding, name_of_offset(offset))


def name_of_offset(offset: Any) -> str | None:
    return None if offset is None else str(getattr(offset, "name", None) or "")


def as_weights(values: Any, n: int) -> Vector:
    """Return n weights, none negative."""
    if values is None:
        return np.ones(n)
    weights = as_vector(values, "sample_weight", n)
    require_rows(weights >= 0, weights, "sample_weight must not be negative")
    return weights


def as_column(values: Any, name: str, n: int, *, several: bool = False) -> NDArray[Any]:
    """Return an array with one entry for each of n rows, or one row each if `several`."""
    if is_sparse(values) or values is None:
        raise TypeError(f"{name} must be a dense array, not {type(values).__name__}")
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 0 or array.ndim > 1 + several:
        raise ValueError(f"{name} must have one entry for each row; its shape is {array.shape}")
    if len(array) != n:
        raise ValueError(f"{name} has {len(array)} rows but X has {n}; they must match")
    return array


def as_vector(values: Any, name: str, n: int) -> Vector:
    """Return n finite floats."""
    vector = as_floats(as_column(values, name, n), name)
    require_rows(np.isfinite(vector), vector, f"{name} must be finite, with no NaN")
    return _read_only(vector)


def as_codes(values: Any, name: str, n: int) -> tuple[tuple[Any, ...], Indices]:
    """Return the sorted levels of n labels, and each row's place among them."""
    labels = as_column(values, name, n)
    present = np.array([is_present(label) for label in labels.tolist()])
    require_rows(present, labels, f"{name} must have no missing label")
    try:
        levels, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} mixes labels of different types; convert them to one") from None
    return tuple(levels.tolist()), codes.astype(np.int64)


def _read_only(array: Vector) -> Vector:
    """Return a contiguous view through which no plugin can change the user's array."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
