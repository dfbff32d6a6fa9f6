"""Errors about data that name the first bad place, and warnings that name the caller's line."""

import functools
import re
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Vector, unmapped

F = TypeVar("F", bound=Callable[..., Any])


class RowError(ValueError):
    """One row breaks a rule, whatever the others hold."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def require_rows(good: NDArray[np.bool_], values: NDArray[Any], rule: str) -> None:
    """Raise "`rule`, but row i is …" for the first row that is not `good`."""
    if not good.all():
        row = int(np.argwhere(~good)[0, 0])
        raise RowError(f"{rule}, but row {row} is {values[row : row + 1].tolist()[0]!r}", row)


def as_floats(values: NDArray[Any], name: str) -> Vector:
    """Return real numbers as float64, and refuse anything else."""
    if values.dtype.kind in "biuf":
        return unmapped(values.astype(np.float64, copy=False))
    if values.dtype.kind not in "OUST":
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}; convert it first")
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError):
        for place, cell in np.ndenumerate(values.astype(object)):
            try:
                float(cell)
            except (TypeError, ValueError):
                where = f"row {place[0]}" + "".join(f", column {j}" for j in place[1:])
                raise RowError(
                    f"{name} must hold numbers, but {where} is {cell!r}; recode or drop it",
                    place[0],
                ) from None
        raise


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line that called into mmcore, however deep this is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mmcore":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def explains_memory(function: F) -> F:
    """Make running out of memory an error that says so, and says what to try."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except MemoryError as error:
            wanted = out_of_memory(error)
        # Raised outside the handler, so that the frames which hold the large arrays are freed.
        raise MemoryError(wanted)

    return cast(F, call)


def out_of_memory(error: MemoryError) -> str:
    """Return one line about any `MemoryError`, of which NumPy's alone says how much was wanted."""
    size = re.search(r"(?:allocate|asking for) ([\d.]+ \w+)", str(error))
    return (
        f"ran out of memory{f', asking for {size[1]} more' if size else ''}; use fewer rows, "
        "columns, lams or jobs, a sparse X, or Dask, which works out of core"
    )
