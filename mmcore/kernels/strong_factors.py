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
# New weights call for a new look only once so many times the columns are in use.
_GROWTH_IN_USE = 1.1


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
        self._found, self._is_outdated = Factors.none(0), False
        self._used = 0  # the columns in use at the last search

    def outdate(self) -> None:
        """Take note of new weights, which seldom bring factors where there were none."""
        self._is_outdated = len(self._found.decay) > 0

    def renew(self, hessian: Factorable, y: Floats) -> bool:
        """Find them again if that is due, going by the columns that y uses; say if it was."""
        if len(y) <= self._due and not self._is_outdated:
            return False
        lines, is_used = hessian.lines(0), y.reshape(-1, self._outputs).any(axis=1)
        used, self._is_outdated = int(np.count_nonzero(is_used)), False
        if len(y) > self._due or used > _GROWTH_IN_USE * self._used:
            self._search(hessian, lines, is_used)
            self._used = used
        self._measure(hessian, lines, used)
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

    def _search(self, hessian: Factorable, lines: Any, is_used: Any) -> None:
        """Find the blends among which the factors are to be sought. The weights play no part."""
        K = 1 if hessian.is_shared else self._outputs
        count = max(1, min(self._sought, _MOST_FACTORS, _MOST_LAGS // K, len(lines)))
        self._V, self._blends = self._leading(hessian, lines, is_used[:, None], count)

    def _measure(self, hessian: Factorable, lines: Any, used: int) -> None:
        """Find the factors that are strong under the present weights."""
        V, blends, self._found = self._V, self._blends, Factors.none(0)
        K = 1 if hessian.is_shared else self._outputs
        HV = hessian.between(lines, blends)
        if not np.isfinite(HV.sum() + V.sum()):  # The columns are too large for single precision.
            return
        within = V.T @ HV.reshape(len(lines), -1)[: len(V)]
        sizes, axes = np.linalg.eigh(within.reshape(HV.shape[1], -1))
        # About the largest eigenvalue that independent columns would have, by Marchenko and Pastur.
        level = hessian.typical(lines) * (1 + math.sqrt(used / self._n)) ** 2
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
