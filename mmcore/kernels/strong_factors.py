"""The few strong factors that columns may share, which `rough_columns` lets act with a lag."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats
from mmcore.kernels.rough_columns import Factors
from mmcore.kernels.rough_groups import padded

# So many are looked for, and so many over all the outputs unless those share them.
_MOST_FACTORS, _MOST_LAGS = 16, 64
# Looking is dear, so it waits until there are so many times the columns: if it found any, or none.
_GROWTH, _GROWTH_WITHOUT = 1.5, 2


class Factorable(ABC):
    """A Hessian whose product with some blends V of the columns is about `lines`·`blend`(V)ᵀ.

    It is exactly that if the rows have no weights.
    """

    @property
    @abstractmethod
    def is_shared(self) -> bool:
        """Whether the Hessian is the same for each output, and joins none to another."""

    @abstractmethod
    def lines(self, first: int) -> Any:
        """Return a row for each column from `first` on, in single precision."""

    @abstractmethod
    def blend(self, lines: Any, V: Any) -> Any:
        """Return a row for each column of V, given all the `lines`."""

    @abstractmethod
    def between(self, lines: Any, blends: Any) -> Floats:
        """Return the Hessian's block for some `lines` and blends, with any outputs that differ."""

    @abstractmethod
    def typical(self, lines: Any) -> float:
        """Return about the mean of the Hessian's diagonal, given all the `lines`."""


class StrongFactors:
    """They are blends of the first columns, and so they can serve for those that come later."""

    def __init__(self, n: int, outputs: int) -> None:
        self._n, self._outputs, self._sought, self._due = n, outputs, _MOST_FACTORS, 0.0
        self._blends: Any = np.empty((0, 0), np.float32)
        self._found = Factors.none(0)

    def outdate(self) -> None:
        """Take note of new weights, which seldom bring factors where there were none."""
        if len(self._found.decay):
            self._due = 0.0

    def renew(self, hessian: Factorable, y: Floats) -> bool:
        """Look for them again if that is due, going by the columns that y uses; say if it was."""
        if len(y) <= self._due:
            return False
        self._search(hessian, y.reshape(-1, self._outputs).any(axis=1))
        self._due = len(y) * (_GROWTH if len(self._found.decay) else _GROWTH_WITHOUT)
        return True

    def on(self, hessian: Factorable, unit: Floats) -> Factors:
        """Return them on all the coordinates so far."""
        A, reach, decay = self._found
        if len(decay) == 0:
            return Factors.none(len(unit))
        sharing = self._outputs if hessian.is_shared else 1
        if (known := A.shape[1] * sharing) < len(unit):
            new = hessian.between(hessian.lines(known // self._outputs), self._blends)
            A = np.hstack([A, self._axes @ new.T])
        if known < len(unit) or not len(reach):
            reach = np.abs(A * unit[::sharing]).max(axis=1).repeat(len(decay) // len(A))
            self._found = Factors(A, reach, decay)
        return self._found

    def _search(self, hessian: Factorable, is_used: Any) -> None:
        lines, self._found = hessian.lines(0), Factors.none(0)
        K = 1 if hessian.is_shared else self._outputs
        count = max(1, min(self._sought, _MOST_FACTORS, _MOST_LAGS // K, len(lines)))
        V, blends = self._leading(hessian, lines, is_used[:, None], count)
        HV = hessian.between(lines, blends)
        if not np.isfinite(HV.sum() + V.sum()):  # The columns are too large for single precision.
            return
        sizes, axes = np.linalg.eigh((V.T @ HV.reshape(len(V), -1)).reshape(HV.shape[1], -1))
        # About the largest eigenvalue that independent columns would have, by Marchenko and Pastur.
        level = hessian.typical(lines) * (1 + math.sqrt(np.count_nonzero(is_used) / self._n)) ** 2
        strong = sizes > 2 * level
        self._sought = 2 * math.ceil(np.count_nonzero(strong) / K) + 1
        self._blends = blends if strong.any() else blends[:0]
        decay = 1 - level / sizes[strong]
        self._axes = (axes[:, strong] * np.sqrt(decay / sizes[strong])).T
        lags = padded(self._outputs) if self._outputs > K else 1
        self._found = Factors(self._axes @ HV.T, np.empty(0), decay.repeat(lags))

    def _leading(
        self, hessian: Factorable, lines: Any, is_used: Any, count: int
    ) -> tuple[Any, Any]:
        """Return about the leading eigenvectors for the used columns, and their blends.

        Strong factors last, so where there were some, one power step from those will do.
        """
        blends, steps = self._blends[:count], 1
        if len(blends) < count:
            start = np.random.default_rng(0).standard_normal((len(lines), count), np.float32)
            blends, steps = hessian.blend(lines, start * is_used), 2
        for _ in range(steps):
            V = np.linalg.qr(lines[:, : blends.shape[1]] @ blends.T * is_used)[0]
            blends = hessian.blend(lines, V)
        return V, blends
