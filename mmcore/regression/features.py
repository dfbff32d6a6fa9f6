"""Turns whatever the user calls X into a float64 matrix and its column names."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mmcore.contracts import as_floats

Names = tuple[str, ...] | None


def as_matrix(X: Any, names: Names = None) -> tuple[Any, Names]:
    """Return X as a contiguous array or a canonical CSC array, with a frame's column names.

    Given `names`, a frame's columns are picked by name. X is shared where it can be and is never
    changed. Its entries are not yet known to be finite.
    """
    if sparse.issparse(X):
        return _as_sparse(X), None
    if hasattr(X, "columns"):
        X, names = _from_frame(X, names)
    else:
        X, names = _as_array(X), None
    if X.ndim != 2:
        cure = "; for one feature, use X.reshape(-1, 1)" if X.ndim == 1 else ""
        raise ValueError(f"X must have rows and columns, but its shape is {X.shape}{cure}")
    X = as_floats(X, "X")
    return (X if X.flags.forc and X.flags.aligned else X.copy()), names


def require_finite(X: Any, names: Names) -> None:
    """Refuse the first entry of X that is NaN or infinite."""
    if sparse.issparse(X):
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
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, but its shape is {X.shape}")
    if X.dtype.kind not in "biuf":
        raise TypeError(f"X must hold real numbers, not {X.dtype}; convert it first")
    matrix = sparse.csc_array(X.astype(np.float64, copy=False))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _from_frame(frame: Any, wanted: Sequence[str] | None) -> tuple[Any, Names]:
    labels = {str(label): label for label in frame.columns}
    if len(labels) < len(frame.columns):
        name = Counter(map(str, frame.columns)).most_common(1)[0][0]
        raise ValueError(f"X has more than one column named {name!r}; rename or drop one")
    if wanted is not None and tuple(wanted) != tuple(labels):
        if missing := [name for name in wanted if name not in labels]:
            raise ValueError(f"X lacks the column {missing[0]!r}, on which the model was fitted")
        labels = {name: labels[name] for name in wanted}
        frame = frame[list(labels.values())]
    for (name, label), dtype in zip(labels.items(), frame.dtypes, strict=True):
        if not _is_numeric(dtype):
            cell = np.asarray(frame[label])[:1].tolist()
            if str(dtype) == "object" and all(isinstance(c, int | float) for c in cell):
                continue
            raise TypeError(
                f"X must hold numbers, but column {name!r} has type {dtype}; "
                "convert it, code it as dummies, or drop it"
            )
    if hasattr(frame, "iloc"):  # pandas, whose missing values need not be NaN
        if any(str(dtype) == "object" for dtype in frame.dtypes):
            return frame.to_numpy(), tuple(labels)
        return frame.to_numpy(dtype=float, na_value=np.nan), tuple(labels)
    return frame.to_numpy(), tuple(labels)


def _is_numeric(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):  # polars
        return bool(dtype.is_numeric()) or str(dtype) == "Boolean"
    return dtype.kind in "biuf"
