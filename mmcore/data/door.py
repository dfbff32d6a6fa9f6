"""Where rows come in: to be fitted, to be looked at again, or to be predicted.

No argument is ever changed. Everything behind these functions trusts what they return.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Loss, Matrix, MultiLoss, Vector, as_survival
from mmcore.data.arrow import materialised
from mmcore.data.features import as_matrix, is_lazy, require_finite
from mmcore.data.frames import Coding
from mmcore.data.labels import warn_if_reversed
from mmcore.data.memory import InMemory
from mmcore.data.outputs import name_outputs
from mmcore.data.pairing import warn_if_misaligned
from mmcore.data.rows import Data, NewRows
from mmcore.data.schema import Schema
from mmcore.data.source import Source
from mmcore.data.vectors import (
    as_codes,
    as_column,
    as_offset,
    as_target,
    as_vector,
    as_weights,
    is_one_number,
    name_of_column,
)

if TYPE_CHECKING:
    from mmcore.data.spread import Spread


def admit(
    X: Any,
    y: Any,
    loss: Loss,
    sample_weight: Any = None,
    offset: Any = None,
    strata: Any = None,
    coding: Coding | None = None,
) -> Source:
    """Return rows to fit. A frame's `coding` is found from the frame, unless it is given."""
    if is_one_number(offset) and offset == 0:
        offset = None
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, offset=offset, strata=strata)
    if strata is not None and not loss.takes_strata:
        raise ValueError(f"strata mean nothing to the loss {type(loss).__name__}; omit them")
    if is_lazy(X):
        from mmcore.data.lazy import admit_blocks  # It needs Dask.

        return admit_blocks(X, y, loss, sample_weight, offset, strata, coding)
    matrix, coding = as_matrix(X, coding)
    n, p = matrix.shape
    if n == 0 or p == 0:
        raise ValueError(f"X has no {'rows' if n == 0 else 'columns'}; there is nothing to fit")
    target, classes = as_target(as_column(y, "y", n, several=True), loss)
    weights = as_weights(sample_weight, n)
    if not 0 < weights.sum() < np.inf:
        raise ValueError("sample_weight must not be all zero, and its sum must be finite")
    levels, codes = (None, None) if strata is None else as_codes(strata, "strata", n)
    outputs = None
    if isinstance(loss, MultiLoss):
        outputs, classes = name_outputs(loss, y, target, classes)
    shifts = as_offset(offset, n, outputs)
    warn_if_reversed(y, classes)
    schema = Schema(
        p, coding, classes, levels, name_of_column(offset), name_of_column(strata), outputs
    )
    data = Data(schema, matrix, target, weights, shifts, codes)
    data.require_every_class()
    return InMemory(data)


def readmit(
    schema: Schema, X: Any, y: Any, loss: Loss, sample_weight: Any, offset: Any, strata: Any
) -> Source:
    """Return the rows with weight that a model was fitted to, given them again."""
    source = admit(X, y, loss, sample_weight, offset, strata, schema.coding)
    _require_width(source.schema.n_features, schema)
    return source.weighted(loss)


def with_features(source: Source, features: Indices) -> Source:
    """Return the same rows with only some features, and without their names."""
    if isinstance(source, InMemory):
        return InMemory(source.data.select(features))
    return cast("Spread", source).select(features)


def admit_new(schema: Schema, needed: Indices, X: Any, offset: Any, **others: Any) -> NewRows:
    """Return rows to predict, in which only the `needed` features have to be there, or be sound.

    A frame's columns are matched by name. `others` are any more arguments about the same rows.
    """
    if hasattr(X, "map_partitions"):
        require_memory(X, "this kind of prediction", "map it over the frame's partitions, or ")
    warn_if_misaligned(X=X, offset=offset, **others)
    rows = _new_rows(schema, needed, X, offset)
    schema.warn_if_forgotten(offset)
    return rows


def over_new_rows(
    function: Callable[[NewRows], NDArray[Any]],
    schema: Schema,
    needed: Indices,
    X: Any,
    offset: Any,
) -> Any:
    """Return a function of each of some new rows. For a Dask collection it is a Dask array."""
    if not is_lazy(X):
        return function(admit_new(schema, needed, X, offset))
    from mmcore.workers import map_rows

    apply = partial(_apply, function, schema, needed)
    sample = apply(np.empty((0, schema.n_features)), None)
    schema.warn_if_forgotten(offset)
    return map_rows(apply, X, offset, sample)


def admit_risks(
    y: Any, risk: Any, sample_weight: Any, strata: Any
) -> tuple[Matrix, Vector, Vector, Indices]:
    """Return survival data with a risk, a weight and a stratum's code for each row."""
    warn_if_misaligned(y=y, risk=risk, sample_weight=sample_weight, strata=strata)
    times = as_survival(np.asarray(materialised(y)))
    n = len(times)
    risks, weights = as_vector(risk, "risk", n), as_weights(sample_weight, n)
    codes = np.zeros(n, np.int64) if strata is None else as_codes(strata, "strata", n)[1]
    return times, risks, weights, codes


def require_memory(X: Any, who: str, cure: str = "") -> None:
    """Refuse a Dask collection, before any pass over it."""
    if is_lazy(X):
        raise TypeError(f"{who} needs the rows in memory; {cure}call .compute() on the data")


def _new_rows(schema: Schema, needed: Indices, X: Any, offset: Any) -> NewRows:
    features: Indices | slice = slice(None)
    if schema.coding and hasattr(X := materialised(X), "columns"):
        coding, features = schema.coding.narrowed(needed)
        matrix = as_matrix(X, coding)[0]
        require_finite(matrix, coding.names)
    else:
        matrix, coding_found = as_matrix(X)
        _require_width(matrix.shape[1], schema)
        if matrix.first_not_finite():
            features, matrix = needed, matrix.select(needed)
            require_finite(matrix, coding_found.names if coding_found else None, needed)
    return NewRows(matrix, as_offset(offset, matrix.shape[0], schema.outputs), features)


def _apply(
    function: Callable[[NewRows], Any], schema: Schema, needed: Indices, X: Any, offset: Any
) -> Any:
    return function(_new_rows(schema, needed, X, offset))


def _require_width(p: int, schema: Schema) -> None:
    if p != schema.n_features:
        raise ValueError(f"X has {p} columns but the model has {schema.n_features}")
