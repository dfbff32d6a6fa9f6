"""The two ways in which work is kept from being done twice."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Generic, TypeVar

from mmcore.contracts.arrays import Vector

T = TypeVar("T")


class Recent(Generic[T]):
    """What was worked out at the last few points, which are told apart by their bits.

    It lets a value, a gradient and a Hessian at one point share their work, though each is asked
    for by a call of its own.
    """

    __slots__ = ("_entries", "_older")

    def __init__(self, size: int = 1) -> None:
        self._older = size - 1
        self._entries: list[tuple[object, T]] = []

    def at(self, x: Vector, work_out: Callable[[Vector], T]) -> T:
        """Return what is kept for x, or else keep `work_out(x)`, which must not hold on to x."""
        key = x.tobytes() if x.ndim == 1 else (x.tobytes(), x.shape)
        for known, result in self._entries:
            if known == key:
                return result
        result = work_out(x)
        self._entries = [(key, result), *self._entries[: self._older]]
        return result

    def keep(self, x: Vector, result: T) -> None:
        """Remember a result that was found some other way, unless x already has one."""
        self.at(x, lambda _: result)

    def __iter__(self) -> Iterator[T]:
        return (result for _, result in self._entries)

    @property
    def latest(self) -> T | None:
        """The result that was kept last, if any."""
        return self._entries[0][1] if self._entries else None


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
