"""Turns to an inverse of the Hessian under a ridge, where conjugate gradients prove slow."""

import math

from mmcore.contracts import Hessian, Vector
from mmcore_standard.majorizers.conjugate import Operator

# A round of conjugate gradients cuts the violation by about so many times.
_GAIN = 30


class Inverter:
    """It outlives each Hessian, since an old inverse is still a good preconditioner."""

    products = 0
    """Those with the Hessian in the last round, which the solver counts."""

    def __init__(self) -> None:
        self._inverse: Operator | None = None
        self._size = 0

    def inverse(self, hessian: Hessian, ridge: Vector, excess: float) -> Operator | None:
        """Return any for the next round, given the violation over the tolerance.

        One is made if that costs less than the rounds to come would, were they like the last.
        """
        last, self.products = self.products, 0
        if self._size != len(ridge):
            self._inverse, self._size = None, len(ridge)
        if last > 1:
            expected = last * max(math.log(excess, _GAIN), 1.0)
            self._inverse = hessian.inverse(ridge, expected, self._inverse) or self._inverse
        return self._inverse
