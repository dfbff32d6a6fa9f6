"""Rows are paired by position. This notices when their own labels say otherwise."""

from typing import Any

import numpy as np

from mmcore.contracts import warn


def warn_if_misaligned(**arguments: Any) -> None:
    """Warn if two pandas arguments have the same row labels in different orders."""
    indexes = [
        (name, values.index)
        for name, values in arguments.items()
        if hasattr(values, "iloc") and not hasattr(type(values), "__dask_graph__")
    ]
    for place, (name, index) in enumerate(indexes):
        for first, known in indexes[:place]:
            if _is_reordered(index, known):
                warn(
                    f"the index of {name} holds the same labels as that of {first}, in another "
                    f"order, and rows are paired by position; pass {name}.loc[{first}.index] to "
                    f"pair them by label, or {name}.to_numpy() if position is what you mean"
                )
                return


def without_index(values: Any) -> Any:
    """Return a pandas series as a column that keeps its name, but has no labels to compare."""
    if not hasattr(values, "iloc") or values.ndim != 1 or hasattr(values, "compute"):
        return values
    column = np.asarray(values).view(_NamedColumn)
    column.name = values.name
    return column


class _NamedColumn(np.ndarray):
    name: Any = None


def _is_reordered(index: Any, other: Any) -> bool:
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    return bool(index.isin(other).all() and other.isin(index).all())
