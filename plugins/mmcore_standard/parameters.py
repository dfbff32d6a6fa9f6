"""Checks of plugins' parameters."""

import math
import numbers


def require_between(plugin: object, name: str, low: float, high: float = math.inf) -> None:
    """Refuse a parameter that is not a number strictly between `low` and `high`."""
    value = getattr(plugin, name)
    if not (isinstance(value, numbers.Real) and low < float(value) < high):
        allowed = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{type(plugin).__name__}'s {name} must be {allowed}; got {value!r}")
