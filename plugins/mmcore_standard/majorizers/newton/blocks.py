"""Square blocks of one Hessian, on coordinates that change little from each to the next."""

from functools import partial

import numpy as np

from mmcore.contracts import Hessian, Indices, Matrix
from mmcore_standard.majorizers.conjugate import Operator


class Blocks:
    """The last `block` is kept, with its `members`."""

    def __init__(self, hessian: Hessian) -> None:
        self.hessian = hessian
        self.members: Indices = np.empty(0, np.int64)
        self.block: Matrix = np.empty((0, 0))

    def of(self, members: Indices) -> Matrix:
        """Return the block of some coordinates in rising order."""
        if not np.array_equal(members, self.members):
            self.members, self.block = members, self._from_last(members)
        return self.block

    def multiplier(self, members: Indices) -> Operator:
        """Return the product with that block. Memory is the limit, so it reads one triangle."""
        from scipy.linalg.blas import dsymv

        return partial(dsymv, 1.0, np.asfortranarray(self.of(members).T))

    def _from_last(self, members: Indices) -> Matrix:
        new = np.flatnonzero(~np.isin(members, self.members, kind="table"))
        if 2 * len(new) >= len(members):
            return self.hessian.block(members)
        places = np.searchsorted(self.members, members)
        block = self.block.take(places, 0, mode="clip").take(places, 1, mode="clip")
        block[new] = rows = self.hessian.block(members[new], members)
        block[:, new] = rows.T
        return block
