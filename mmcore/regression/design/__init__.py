"""Design matrices: the only code that knows how X is stored in memory."""

from typing import Any

import numpy as np

from mmcore.regression.design.base import CHUNK, Design, Moments, Sweeper
from mmcore.regression.design.dense import DenseDesign

__all__ = ["CHUNK", "Design", "Moments", "Sweeper", "design_class"]


def design_class(X: Any) -> type[Design]:
    """Return the class that handles a checked X."""
    if isinstance(X, np.ndarray):
        return DenseDesign
    from mmcore.regression.design.sparse import SparseDesign  # SciPy's is slow to import.

    return SparseDesign
