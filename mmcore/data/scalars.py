"""Checks of the arguments that are not rows: numbers, counts, flags and grids."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmcore.contracts import Vector, as_floats


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return a finite float that is at least 0, or above 0 if `positive`."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number; got {value!r}")
    number = float(value)
    if not 0 <= number < math.inf or (positive and number == 0):
        raise ValueError(
            f"{name} must be finite and {'above' if positive else 'at least'} 0; got {value}"
        )
    return number


def check_ratio(value: Any, name: str = "l1_ratio") -> float:
    if check_number(value, name) > 1:
        raise ValueError(f"{name} must be from 0 to 1; got {value}")
    return float(value)


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
    return int(value)


def check_flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def check_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    if value not in choices:
        *most, last = map(repr, choices)
        raise ValueError(f"{name} must be {', '.join(most)} or {last}; got {value!r}")


def check_grid(lams: Any) -> Vector:
    """Return the user's lams."""
    grid = as_floats(np.asarray(lams), "lams")
    if grid.ndim != 1 or len(grid) == 0:
        raise ValueError(f"lams must be a list of at least one lam; its shape is {grid.shape}")
    place = ((grid >= 0) & (grid < np.inf)).argmin()  # that of the first fault, if there is one
    check_number(grid[place], f"lams[{place}]")
    return grid
