"""Survival targets, in the forms that users have them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Matrix
from mmcore.contracts.refusal import as_floats, require_rows


def as_survival(y: NDArray[Any]) -> Matrix:
    """Return checked columns (time, event) or (start, stop, event).

    In a structured array, such as scikit-survival's, a boolean field is the event wherever it is.
    """
    if y.dtype.names:
        fields = sorted((y[name] for name in y.dtype.names), key=lambda f: f.dtype.kind == "b")
        y = np.column_stack([as_floats(field, "y") for field in fields])
    if y.ndim != 2 or y.shape[1] not in (2, 3):
        raise ValueError(
            "y must have the columns (time, event) or (start, stop, event) for survival data, "
            f"but its shape is {y.shape}"
        )
    y = as_floats(y, "y")
    require_rows(np.isfinite(y), y, "y must be finite, with no NaN")
    event = y[:, -1]
    require_rows((event == 0) | (event == 1), y, "y's last column, the event, must be 0 or 1")
    require_rows(y[:, :-1] >= 0, y, "y's times must not be negative")
    if y.shape[1] == 3:
        require_rows(y[:, 1] > y[:, 0], y, "y's stop must be later than its start")
    return y
