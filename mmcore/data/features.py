"""Turns whatever the user calls X into a stored matrix and its coding."""

from typing import Any

import numpy as np

from mmcore.contracts import Indices, as_floats
from mmcore.data.arrow import materialised
from mmcore.data.frames import Coding, encode
from mmcore.data.schema import Names
from mmcore.design import Stored, is_sparse, store


def is_lazy(X: Any) -> bool:
    """Say whether X is a Dask collection."""
    return hasattr(type(X), "__dask_graph__")


def as_matrix(X: Any, coding: Coding | None = None) -> tuple[Stored, Coding | None]:
    """Return X, which is not yet known to be finite, with a frame's coding.

    Given a `coding`, a frame's columns are picked by name.
    """
    if hasattr(X := materialised(X), "columns"):
        X, coding = encode(X, coding)
    else:
        X, coding = X if is_sparse(X) else _as_array(X), None
    if X.ndim != 2:
        cure = "; for one feature, use X.reshape(-1, 1)" if X.ndim == 1 else ""
        raise ValueError(f"X must have rows and columns, but its shape is {X.shape}{cure}")
    return store(X if X.dtype.kind in "biuf" else as_floats(X, "X")), coding


def require_finite(X: Stored, names: Names, places: Indices | None = None) -> None:
    """Refuse the first entry that is NaN or infinite. X may be the user's columns at `places`."""
    if found := X.first_not_finite():
        row, column, value = found
        column = column if places is None else int(places[column])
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
