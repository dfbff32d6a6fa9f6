"""Turns whatever the user calls X into a float64 matrix and its column names."""

import sys
from typing import Any

import numpy as np

from mmcore.contracts import as_floats
from mmcore.regression.frames import Coding, encode

Names = tuple[str, ...] | None


def is_sparse(X: Any) -> bool:
    """Say whether X is a SciPy sparse matrix, without the cost of importing that module."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def is_lazy(X: Any) -> bool:
    """Say whether X is a Dask collection."""
    return hasattr(type(X), "__dask_graph__")


def as_matrix(X: Any, coding: Coding | None = None) -> tuple[Any, Coding | None]:
    """Return X as a contiguous array or a canonical CSC array, with a frame's coding.

    Given a `coding`, a frame's columns are picked by name. X is shared where it can be and is never
    changed. Its entries are not yet known to be finite.
    """
    if is_sparse(X):
        return _as_sparse(X), None
    X, coding = encode(X, coding) if hasattr(X, "columns") else (_as_array(X), None)
    if X.ndim != 2:
        cure = "; for one feature, use X.reshape(-1, 1)" if X.ndim == 1 else ""
        raise ValueError(f"X must have rows and columns, but its shape is {X.shape}{cure}")
    X = as_floats(X, "X")
    return (X if X.flags.forc and X.flags.aligned else X.copy()), coding


def as_features(X: Any, coding: Coding | None, count: int) -> Any:
    """Return new rows of the `count` features that a model was fitted to, fully checked."""
    X, coding = as_matrix(X, coding)
    if X.shape[1] != count:
        raise ValueError(f"X has {X.shape[1]} columns but the model has {count}")
    require_finite(X, coding.names if coding else None)
    return X


def require_finite(X: Any, names: Names) -> None:
    """Refuse the first entry of X that is NaN or infinite."""
    if is_sparse(X):
        if np.isfinite(X.data).all():
            return
        entries = X.tocsr().tocoo()
        first = np.isfinite(entries.data).argmin()
        row, column, value = entries.row[first], entries.col[first], entries.data[first]
    else:
        finite = np.isfinite(X)
        if finite.all():
            return
        row, column = np.unravel_index(finite.argmin(), X.shape)
        value = X[row, column]
    raise ValueError(
        f"X must be finite, but row {row}, {describe_column(column, names)} is "
        f"{'NaN' if np.isnan(value) else value}; drop that row or fill it in"
    )


def describe_column(column: int, names: Names) -> str:
    return f"column {column}" if names is None else f"column {names[column]!r}"


def _as_array(X: Any) -> Any:
    if np.ma.isMaskedArray(X):
        return np.ma.filled(X.astype(float), np.nan)
    try:
        return np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X must have rows of one length: {error}") from None


def _as_sparse(X: Any) -> Any:
    from scipy import sparse

    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but its shape is {X.shape}")
    if X.dtype.kind not in "biuf":
        raise TypeError(f"X must hold real numbers, not {X.dtype}; convert it first")
    matrix = sparse.csc_array(X.astype(np.float64, copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
