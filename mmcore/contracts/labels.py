"""The labels of a classifier's target, as numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.refusal import as_floats, require_rows


def sort_labels(y: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """Return the labels that y holds, which must be at least two, and each row's place in them."""
    if y.dtype.kind in "biuf":
        require_rows(np.isfinite(y), y, "y must be finite, with no NaN")
    else:
        present = [label is not None and (label == label) is True for label in y.tolist()]
        require_rows(np.array(present), y, "y must have no missing label")
    try:
        labels, codes = np.unique(y, return_inverse=True)
    except TypeError:
        raise TypeError("y mixes labels of different types; convert them to one") from None
    if len(labels) == 1:
        raise ValueError(
            f"y is constant, with only one class ({labels.tolist()[0]!r}); it needs two"
        )
    return labels, codes


def code_two_labels(
    y: NDArray[Any], codes: tuple[float, float], cure: str
) -> tuple[Vector, NDArray[Any]]:
    """Return y as `codes`, and its two labels. Under 0 and 1, shares are taken as they are."""
    takes_shares = codes == (0, 1)
    if takes_shares and y.dtype.kind in "biuf" and y.min() >= 0 and y.max() <= 1:
        return as_floats(y, "y"), np.array([0, 1], y.dtype)
    labels, places = sort_labels(y)
    if len(labels) > 2:
        first = np.sort(np.unique(places, return_index=True)[1])[:2]
        usual = (
            (y >= 0) & (y <= 1) if takes_shares and y.dtype.kind == "f" else np.isin(y, y[first])
        )
        rule = "lie in [0, 1] or have two labels" if takes_shares else "have two labels"
        require_rows(usual, y, f"y has {len(labels)} values{cure}: it must {rule}")
    return np.array(codes, float)[places], labels
