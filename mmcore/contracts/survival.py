"""Survival targets, in the forms that users have them."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Matrix, Vector
from mmcore.contracts.refusal import as_floats, require_rows

_TIED = float(np.finfo(float).eps) ** 0.5


def as_survival(y: NDArray[Any]) -> Matrix:
    """Return checked columns (time, event) or (start, stop, event).

    In a structured array, such as scikit-survival's, a boolean field is the event wherever it is.
    Times that differ only by rounding are made equal.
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
    return Resolution.of(y).merged(y)


class Resolution(NamedTuple):
    """How near two times must be to differ only by rounding.

    The tolerance is that of R's `coxph`, but is wholly relative, so the unit of time is nothing to
    it. It is tighter for times that lie far below their mean, or close together far from 0.
    """

    spread: float
    median: float

    @classmethod
    def of(cls, y: Matrix) -> Self:
        if len(times := np.unique(y[:, :-1])) == 0:
            return cls(0.0, 0.0)
        return cls((times - times[0]).mean(), times[len(times) // 2])

    def reach(self, times: Vector) -> Vector:
        """Return how far below each time another may be, and yet be tied with it."""
        last_digits = 1e-13 * np.maximum(times, self.median)
        return np.maximum(_TIED * np.minimum(self.spread, 100 * times), last_digits)

    def merged(self, y: Matrix) -> Matrix:
        """Give tied times the least of their values, as `coxph` does."""
        times = np.unique(y[:, :-1])
        if (is_apart := np.diff(times) > self.reach(times[1:])).all():
            return y
        firsts, merged = times[np.append(True, is_apart)], y.copy()
        merged[:, :-1] = firsts[np.searchsorted(firsts, y[:, :-1], "right") - 1]
        if y.shape[1] == 3:  # No interval may shrink to nothing.
            merged[:, 1] = np.where(merged[:, 1] > merged[:, 0], merged[:, 1], y[:, 1])
        return merged
