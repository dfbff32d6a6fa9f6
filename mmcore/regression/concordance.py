"""Harrell's measure of how well risks order survival times."""

import numpy as np
from numpy.typing import ArrayLike

from mmcore.data import admit_risks
from mmcore.kernels import concordant_pairs


def concordance(
    y: ArrayLike,
    risk: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> float:
    """Return the share of comparable pairs in which the row with the higher risk fails first.

    A failure is compared with each row of its stratum that is then at risk, but for those that fail
    at the same time. Tied risks count a half, and a pair's weight is the product of its rows'. It
    takes O(n log n) time.

    Args:
        y: (time, event) or (start, stop, event), in any form that the Cox loss takes.
        risk: Higher for an earlier failure: a Cox fit's prediction, or minus a Gehan fit's.

    Example:
        >>> concordance([[1, 1], [2, 1], [3, 0]], risk=[0.9, 0.1, 0.1])
        0.8333333333333334
    """
    y, risk, weights, codes = admit_risks(y, risk, sample_weight, strata)
    # Each stratum gets a stretch of time of its own, so that no pair spans two.
    ranks = np.unique(y[:, :-1].ravel(), return_inverse=True)[1].reshape(len(y), -1) + 1.0
    origin = codes * (ranks.max(initial=0.0) + 1)
    start = origin + ranks[:, 0] * (y.shape[1] == 3)
    higher, equal, lower = concordant_pairs(
        start, origin + ranks[:, -1], y[:, -1].copy(), risk, weights
    )
    if not higher + equal + lower > 0:
        raise ValueError("y has no comparable pair: no row outlasts the failure of another")
    return (higher + equal / 2) / (higher + equal + lower)
