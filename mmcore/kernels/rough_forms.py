"""The products that a sweep needs, in whichever form Z is kept.

That is `dense`, as in `rough_products` or `gram_products`, or `sparse`, as in `rough_entries`; the
other is None.
"""

import math
from typing import Annotated, Any

from numba import types

from mmcore.kernels import gram_products, rough_entries, rough_products
from mmcore.kernels._jit import Floats, Ints, SingleMat, VecOut, kernel, subroutine, uint64
from mmcore.kernels.rough_panels import PANEL

# A kernel's variant is the sum of those that apply. Types are listed for all four.
SPARSE, SINGLES = 1, 2
_DENSE = types.Tuple((types.int16[:, ::1], types.float64[::1]))
_SPARSE = types.Tuple(
    (types.float32[::1], types.uint32[::1], types.int64[::1], types.boolean[:, ::1])
)
Dense = Annotated[Any, *[_DENSE, types.none] * 2]
Sparse = Annotated[Any, *[types.none, _SPARSE] * 2]
Box = Annotated[Floats | None, *[types.none] * 2, *[types.float64[:, ::1]] * 2]
Own = Annotated[Floats | None, *[types.none] * 2, *[types.float64[:, :, ::1]] * 2]


@subroutine
def _is_gram(dense: Any) -> bool:
    return bool(dense[0].size == 0)


@subroutine
def dots(
    dense: Any, sparse: Any, W: Any, K: int, first: int, end: int, rows: Any, out: Floats
) -> None:
    if dense is not None:
        if _is_gram(dense):
            rough_products.unscaled_dots(W, K, first, end, rows, out)
        else:
            rough_products.dots(dense, K, first, end, rows, out)
    if sparse is not None:
        rough_entries.dots(sparse, K, first, end, rows, out)


@subroutine
def add(
    dense: Any, sparse: Any, W: Any, K: int, d: Floats, first: int, end: int, rows: Any
) -> None:
    if dense is not None:
        if _is_gram(dense):
            gram_products.add(K, d, first, end, rows)
        else:
            rough_products.add(dense, W, K, d, first, end, rows)
    if sparse is not None:
        rough_entries.add(sparse, W, K, d, first, end, rows)


def _push(
    first: int, end: int, dense: Dense, sparse: Sparse, W: SingleMat, K: int, d: VecOut,
    rows: SingleMat,
) -> None:  # fmt: skip
    add(dense, sparse, W, K, d, first, end, rows)


def _pull(
    first: int, end: int, dense: Dense, sparse: Sparse, W: SingleMat, K: int, rows: SingleMat,
    out: VecOut,
) -> None:  # fmt: skip
    dots(dense, sparse, W, K, first, end, rows, out)


PUSH, PULL = ({v: kernel(each, v) for v in (0, SPARSE)} for each in (_push, _pull))
"""`add` and `dots`, as kernels of their own."""


@subroutine
def fill_block(
    dense: Any, sparse: Any, W: Any, K: int, rows: Any, first: int, end: int, blocks: Floats
) -> None:
    if dense is not None:
        if _is_gram(dense):
            gram_products.fill_block(W, K, first, end, blocks)
        else:
            rough_products.fill_block(dense, W, K, first, end, blocks)
    if sparse is not None:
        rough_entries.fill_block(sparse, W, K, rows, first, end, blocks)


@subroutine
def panel_width(dense: Any, W: Any, K: int, starts: Ints) -> int:
    """Return how many groups are to share their `dots` and `add`.

    Several can if each is one dense column, whose outputs all have the same Hessian.
    """
    if dense is not None:
        is_shared = K > 1 and (len(W) == 1 or _is_gram(dense))
        return PANEL if is_shared and starts[-1] == K * (len(starts) - 1) else 1
    return 1


@subroutine
def _shared_entry(dense: Any, W: Any, K: int, left: int, right: int) -> float:
    if _is_gram(dense):
        return float(W[left, right])
    return rough_products.shared_entry(dense, W, K, left, right)


@subroutine
def has_entries(dense: Any, W: Any, K: int, starts: Ints) -> bool:
    """Say whether the Hessian's products are cheaper by way of `between` than of `rows`."""
    if dense is not None:
        return _is_gram(dense) or panel_width(dense, W, K, starts) > 1
    return False


@subroutine
def between(dense: Any, W: Any, K: int, u: Floats, spans: Any) -> float:
    """Return uᵀHu with only one group of u on each side, given the first and the end of each."""
    total, (first, end, other, last) = 0.0, spans
    if dense is not None:
        for j in range(first // K, end // K):
            for c in range(other // K, last // K):
                overlap = 0.0
                for k in range(uint64(K)):
                    overlap += u[uint64(j * K) + k] * u[uint64(c * K) + k]
                total += overlap * _shared_entry(dense, W, K, j, c)
    return total


@subroutine
def catch_up(
    dense: Any, W: Any, K: int, earliest: int, column: int, moved: Floats, bounds: Floats,
    products: Floats,
) -> None:  # fmt: skip
    """Add to a column's products what those before it in its panel have `moved` them by.

    The Hessian's entries for that are kept in `bounds`.
    """
    for j in range(earliest, column):
        place = 1 + column - j
        if math.isnan(bounds[j, place]):
            bounds[j, place] = _shared_entry(dense, W, K, j, column)
        entry = bounds[j, place]
        for k in range(uint64(K)):
            products[uint64(column * K) + k] += entry * moved[uint64(j * K) + k]
