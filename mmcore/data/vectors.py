"""Checks of the arguments that have one entry for each row."""

import numbers
from collections.abc import Sized
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Loss, Vector, as_floats, require_rows, unmapped
from mmcore.data.arrow import materialised
from mmcore.data.labels import is_present
from mmcore.design import is_sparse


def as_target(y: NDArray[Any], loss: Loss) -> tuple[Vector, tuple[Any, ...] | None]:
    """Return y as the loss takes it, with a classifier's labels."""
    target, classes = loss.encode_target(y)
    require_rows(np.isfinite(target), target, "y must be finite, with no NaN")
    target = _read_only(target)
    loss.check_target(target)
    return target, None if classes is None else tuple(classes.tolist())


def name_of_column(values: Any) -> str | None:
    """Return None for no column, and "" for one with no name. A Dask array's is only its tasks'."""
    if values is None:
        return None
    if hasattr(values, "chunks"):
        return ""
    names = getattr(materialised(values), "columns", None)
    return str((getattr(values, "name", None) if names is None else names[0]) or "")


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
    array = np.asarray(materialised(values))
    if array.dtype == object and array.size and all(isinstance(v, Decimal) for v in array.flat):
        array = array.astype(float)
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


def as_offset(values: Any, n: int, outputs: Sized | None = None) -> Vector | None:
    """Return n offsets, or n × K for K `outputs`, given those, or one number for all, or None."""
    if values is None:
        return None
    if outputs is None:
        return as_vector(np.full(n, values) if is_one_number(values) else values, "offset", n)
    shape = n, len(outputs)
    offset = np.full(shape, values) if is_one_number(values) else np.asarray(materialised(values))
    if offset.shape != shape and (offset.shape, len(outputs)) != ((n,), 1):
        raise ValueError(
            f"offset must have a column for each output: the shape {shape}, not {offset.shape}"
        )
    offset = as_floats(offset, "offset").reshape(shape)
    require_rows(np.isfinite(offset), offset, "offset must be finite, with no NaN")
    return _read_only(offset)


def is_one_number(values: Any) -> bool:
    return isinstance(values, numbers.Real) or getattr(values, "shape", None) == ()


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
    view = unmapped(np.ascontiguousarray(array)).view()
    view.setflags(write=False)
    return view
