"""Sharpens rough products with Z, given the exact ones of a few vectors that are much like r.

A rough product errs in proportion to r. So only the part of r outside the span of those *anchors*
is multiplied roughly. That tells apart columns which differ by less than their rounding.
"""

import numpy as np

from mmcore.contracts import Indices, Matrix
from mmcore.design.base import Design, Sweeper


def anchored(sweeper: Sweeper, design: Design, anchors: Matrix) -> Sweeper:
    """Return a design's sweeper, sharpened near some rows. That takes one pass over X."""
    basis = np.ascontiguousarray(np.linalg.qr(anchors.T)[0].T)
    known = np.ascontiguousarray(design.tdot_rows(basis))

    def estimate(R: Matrix, which: Indices) -> tuple[Matrix, Matrix | float]:
        shares = R @ basis.T
        products, errors = sweeper.estimate(R - shares @ basis, which)
        return products + shares @ known.take(which, 1), errors

    return sweeper._replace(estimate=estimate)
