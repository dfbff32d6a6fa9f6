"""Design matrices: the only code that knows how X is stored."""

from typing import Any

from scipy.sparse import issparse

from mmcore.regression.design.base import Design, Sweeper
from mmcore.regression.design.dense import DenseDesign
from mmcore.regression.design.sparse import SparseDesign

__all__ = ["Design", "Sweeper", "design_class"]


def design_class(X: Any) -> type[Design]:
    """Return the class that handles a checked X."""
    return SparseDesign if issparse(X) else DenseDesign
