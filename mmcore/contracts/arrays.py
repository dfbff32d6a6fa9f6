"""The arrays that cross the contracts."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Indices = NDArray[np.int64]


def unmapped(array: NDArray[Any]) -> NDArray[Any]:
    """Return the same memory, with no link to any file behind it.

    joblib sends a view of a memory map by naming the file, and its workers then read other
    numbers if the view was transposed or the map is copy-on-write.
    """
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return np.asarray(array.data) if isinstance(owner, mmap.mmap) else array
