"""Checks of this package's arrays."""

from typing import Any

import numpy as np

from mmcore.contracts import Vector, as_floats


def finite(values: Any, name: str) -> Vector:
    """Return a non-empty array of finite floats."""
    array = as_floats(np.asarray(values), name)
    if array.size == 0:
        raise ValueError(f"{name} is empty; it needs at least one value")
    if not (good := np.isfinite(array).ravel()).all():
        value = array.flat[good.argmin()]
        shown = "NaN" if np.isnan(value) else value
        raise ValueError(f"{name} must be finite, but entry {good.argmin()} is {shown}")
    return array


def strength(lam: Any) -> Vector:
    if ((lam := finite(lam, "lam")) < 0).any():
        raise ValueError(f"lam must be 0 or more; got {lam.min()}")
    return lam


def noise(sigma: Any) -> Vector:
    if ((sigma := finite(sigma, "sigma")) <= 0).any():
        raise ValueError(f"sigma must be above 0; got {sigma.min()}")
    return sigma
