"""The forms in which X can be stored. A new one is named here and nowhere else."""

import sys
from typing import Any

from mmcore.design.base import Stored
from mmcore.design.dense import Dense


def is_sparse(X: Any) -> bool:
    """Say whether X is a SciPy sparse matrix, without the cost of importing that module."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def store(X: Any) -> Stored:
    """Return a matrix of real numbers in float64, shared where it can be and never changed."""
    if not is_sparse(X):
        return Dense(X)
    from mmcore.design.sparse import Sparse

    return Sparse(X)
