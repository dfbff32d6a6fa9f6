"""`tune`: fit a path, and choose its lam."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mmcore.regression import takes_options
from mmcore.tuning.options import TuneOptions
from mmcore.tuning.results import Tuning
from mmcore.tuning.search import check_search, warn_about


@takes_options
def tune(X: Any, y: ArrayLike, **options: Unpack[TuneOptions]) -> Tuning:
    """Fit a path, and choose its lam. See `fit` for X and y.

    A lam is passed over if its fit did not converge, or if that of any fold ran off. A choice at
    the edge of the grid gives a warning.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 20))
        >>> y = 2 * X[:, 3] + rng.standard_normal(100)
        >>> np.flatnonzero(tune(X, y, penalty="mcp", criterion="ebic").best.coef)
        array([3])
    """
    data, search = check_search(X, y, options)
    with np.errstate(all="ignore"):
        tuning, folds = search.run(data, search.candidates[0].n_choices)
    warn_about(tuning, folds)
    return tuning
