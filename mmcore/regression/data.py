"""The rows of a problem, checked once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mmcore.contracts import Indices, Loss, Vector, as_floats, require_rows
from mmcore.regression.features import Names, as_matrix, require_finite


@dataclass(frozen=True, eq=False)
class Data:
    """Aligned rows. X is checked for NaN by the first pass over it, and all else already is."""

    X: Any
    y: Vector
    weights: Vector
    offset: Vector | None
    strata: Indices | None
    strata_levels: tuple[Any, ...] | None
    classes: NDArray[Any] | None
    feature_names: Names

    def take(self, rows: Indices) -> "Data":
        """Return a copy of some rows."""
        strata, levels = self.strata, self.strata_levels
        if strata is not None and levels is not None:
            present, strata = np.unique(strata[rows], return_inverse=True)
            levels = tuple(levels[code] for code in present)
        return replace(
            self,
            X=sparse.csc_array(self.X[rows]) if sparse.issparse(self.X) else self.X[rows],
            y=self.y[rows],
            weights=self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            strata=strata,
            strata_levels=levels,
        )

    def without_weightless_rows(self, loss: Loss) -> "Data":
        """Drop the rows of weight 0, which must not even decide whether a column is constant."""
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
    X, names = as_matrix(X)
    n, p = X.shape
    if n == 0 or p == 0:
        raise ValueError(f"X has no {'rows' if n == 0 else 'columns'}; there is nothing to fit")
    y, classes = loss.encode_target(as_column(y, "y", n, several=True))
    require_rows(np.isfinite(y), y, "y must be finite, with no NaN")
    y = _read_only(y)
    loss.check_target(y)
    weights = np.ones(n) if sample_weight is None else as_vector(sample_weight, "sample_weight", n)
    require_rows(weights >= 0, weights, "sample_weight must not be negative")
    if not 0 < weights.sum() < np.inf:
        raise ValueError(f"sample_weight must have a positive, finite sum, not {weights.sum()}")
    levels, codes = None, None
    if strata is not None:
        if not loss.takes_strata:
            raise ValueError(f"strata mean nothing to the loss {type(loss).__name__}; omit them")
        levels, codes = as_codes(strata, "strata", n)
    offset = None if offset is None else as_vector(offset, "offset", n)
    return Data(X, y, weights, offset, codes, levels, classes, names)


def as_column(values: Any, name: str, n: int, *, several: bool = False) -> NDArray[Any]:
    """Return an array with one entry for each of n rows, or one row each if `several`."""
    if sparse.issparse(values) or values is None:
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
    present = np.array([_is_present(label) for label in labels.tolist()])
    require_rows(present, labels, f"{name} must have no missing label")
    try:
        levels, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} mixes labels of different types; convert them to one") from None
    return tuple(levels.tolist()), codes.astype(np.int64)


def _is_present(label: Any) -> bool:
    return label is not None and (label == label) is True


def _read_only(array: Vector) -> Vector:
    """Return a contiguous view through which no plugin can change the user's array."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
