"""The two ways in which work is kept from being done twice."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from mmcore.contracts.arrays import Vector

T = TypeVar("T")


class Recent(Generic[T]):
    """What was worked out at the last few points, which are told apart by their bits.

    It lets a value, a gradient and a Hessian at one point share their work, though each is asked
    for by a call of its own.
    """

    __slots__ = ("_entries", "_size")

    def __init__(self, size: int = 1) -> None:
        self._size = size
        self._entries: list[tuple[bytes, tuple[int, ...], T]] = []

    def at(self, x: Vector, work_out: Callable[[Vector], T]) -> T:
        """Return what is kept for x, or else keep `work_out` of a read-only copy of it."""
        bits = x.tobytes()
        for known, shape, result in self._entries:
            if known == bits and shape == x.shape:
                return result
        result = work_out(np.ndarray(x.shape, x.dtype, bits))
        self._entries = [(bits, x.shape, result), *self._entries[: self._size - 1]]
        return result

    def get(self, x: Vector) -> T | None:
        """Return what is kept for x, if anything is."""
        key = x.tobytes(), x.shape
        return next((entry[2] for entry in self._entries if entry[:2] == key), None)

    def keep(self, x: Vector, result: T) -> None:
        """Remember a result that was found some other way."""
        self._entries = [(x.tobytes(), x.shape, result), *self._entries[: self._size - 1]]

    @property
    def latest(self) -> T | None:
        """The result that was kept last, if any."""
        return self._entries[0][2] if self._entries else None


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """The standard one, without the lock that Python 3.11 shares among a class's instances.

        Folds on a cluster wait for each other inside such properties, and it would stop them.
        """

        def __init__(self, function):
            self.function, self.name, self.__doc__ = function, function.__name__, function.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self.name] = self.function(instance)
            return value
