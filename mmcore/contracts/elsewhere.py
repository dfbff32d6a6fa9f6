"""Asks a pointwise loss about other rows than those of the fit, where that gives the same answer.

A loss may hold a number for each row, take a scale from all of y, or insist on y's length. So what
it says of repeated, merged or fewer rows is first compared with what it says of y itself.
"""

from collections.abc import Callable

import numpy as np

from mmcore.contracts.arrays import Indices, Matrix, Vector

# Up to so many values of η, one call to a loss is quicker than several.
AT_ONCE = 2**16

Pointwise = Callable[[Vector, Vector], Vector]


class Repeated:
    """A method of a loss at several η in one call, on as many copies of y.

    It `is_sure` if the loss is known to treat each row by itself.
    """

    def __init__(self, method: Pointwise, y: Vector, is_sure: bool = False) -> None:
        self._method, self._y, self._copies, self._is_sure = method, y, y, is_sure
        self._agrees: dict[int, bool] = {}  # by the number of copies

    def at(self, etas: Matrix) -> Matrix | None:
        """Return a row of its entries for each of some η, or None if it must be called for each."""
        if not (self._is_sure or all(self._agrees.values())):
            return None
        count, copies = len(etas), self._copies
        if len(copies) < count * len(self._y):
            copies = self._copies = np.concatenate([self._y] * count)
            copies.setflags(write=False)
        y, every = copies[: count * len(self._y)], etas.reshape(-1, *etas.shape[2:])
        if self._is_sure or count in self._agrees:
            return np.asarray(self._method(y, every)).reshape(count, -1)
        own = np.array(self._method(self._y, etas[-1])).ravel()
        try:
            found = np.reshape(self._method(y, every), (count, len(own)))
        except Exception:
            self._agrees[count] = False
            return None
        self._agrees[count] = _are_same(found[-1], own)
        return found if self._agrees[count] else None


def distinct_rows(y: Vector, *methods: Pointwise) -> tuple[Vector, Indices]:
    """Return y without repeats, and the place of each row there, if some methods allow that."""
    levels, places = np.unique(y, axis=0, return_inverse=True)
    places, eta = places.ravel(), 0.5 + np.cos(np.arange(len(levels))) ** 2
    try:
        if all(_are_same(f(levels, eta)[places], f(y, eta[places])) for f in methods):
            return levels, places
    except Exception:
        pass
    return y, np.arange(len(y))


def is_same_in_parts(method: Pointwise, y: Vector, eta: Vector, parts: list[slice]) -> bool:
    """Say whether a method may be asked about consecutive parts of the rows, one at a time."""
    try:
        found = np.concatenate([method(y[own], eta[own]) for own in parts])
    except Exception:
        return False
    return _are_same(found, method(y, eta))


def _are_same(found: Vector, own: Vector) -> bool:
    """Vectorised arithmetic may round an entry differently in another place."""
    return bool((found == own).all() or np.allclose(found, own, 1e-14, 0.0, equal_nan=True))
