"""Products of four columns with a few vectors, whose sums all stay in registers.

Columns are given by their *starts*: the places in an array at which they begin.
"""

from typing import Any

from mmcore.kernels._jit import Ints, prefetch, subroutine
from mmcore.kernels._lanes import IS_WIDE, part_loader, plus, sums_of, zeros

VECTORS = 4 if IS_WIDE else 2
"""The most that share a pass over the columns."""


@subroutine
def picked(indices: Ints, first: int, last: int) -> Any:
    """Return four entries from `first` on. Any past the `last` repeat that."""
    a, b = indices[min(first, last)], indices[min(first + 1, last)]
    return a, b, indices[min(first + 2, last)], indices[min(first + 3, last)]


@subroutine
def starts_of(columns: Any, length: int, offset: int) -> Any:
    j, k, m, n = columns
    return j * length + offset, k * length + offset, m * length + offset, n * length + offset


@subroutine
def _plus_each(sums: Any, factor: Any, four: Any) -> Any:
    (a, b, c, d), (w, x, y, z) = sums, four
    return plus(a, factor, w), plus(b, factor, x), plus(c, factor, y), plus(d, factor, z)


def dotter(lanes: int) -> Any:
    """Return a subroutine for the products, which takes so many entries at a time."""
    load = part_loader(lanes)

    @subroutine
    def step(
        sums: Any, A: Any, starts: Any, B: Any, place: int, count: int, i: int, left: int
    ) -> Any:
        (a, b, c, d), width = sums, B.shape[1]
        j, k, m, n = starts[0] + i, starts[1] + i, starts[2] + i, starts[3] + i
        four = load(A, j, left), load(A, k, left), load(A, m, left), load(A, n, left)
        a = _plus_each(a, load(B, place + i, left), four)
        if count > 1:
            b = _plus_each(b, load(B, place + i + width, left), four)
        if VECTORS > 2 and count > 2:
            c = _plus_each(c, load(B, place + i + 2 * width, left), four)
        if VECTORS > 2 and count > 3:
            d = _plus_each(d, load(B, place + i + 3 * width, left), four)
        return a, b, c, d

    @subroutine
    def run(A: Any, starts: Any, later: Any, B: Any, place: int, count: int, length: int) -> Any:
        zero = zeros(load(B, place, 0))
        none, even = (zero, zero, zero, zero), length - length % lanes
        sums = none, none, none, none
        for i in range(0, even, lanes):
            for start in later:
                prefetch(A, start + i)
            sums = step(sums, A, starts, B, place, count, i, 0 * i + lanes)
        if even < length:
            sums = step(sums, A, starts, B, place, count, even, length - even)
        return sums_of(sums[0]), sums_of(sums[1]), sums_of(sums[2]), sums_of(sums[3])

    @subroutine
    def dots(A: Any, starts: Any, later: Any, B: Any, place: int, count: int, length: int) -> Any:
        """Return four lanes for each of `count` rows of B, of which the first starts at `place`.

        Meanwhile, fetch the columns that are wanted `later`.
        """
        # In each branch the compiler knows the count, and so makes a loop with no tests in it.
        if count == 1:
            return run(A, starts, later, B, place, count, length)
        if VECTORS == 2 or count == 2:
            return run(A, starts, later, B, place, 0 * count + 2, length)
        if count == 3:
            return run(A, starts, later, B, place, count, length)
        return run(A, starts, later, B, place, 0 * count + 4, length)

    return dots
