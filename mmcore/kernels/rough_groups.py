"""Proximal steps on one group of `rough_sweeps`, which is coordinates `first` to `end` of y.

Groups are mostly so short that a plain loop would be all overhead. So they are taken in lanes, and
held in the rows of `local`, padded with zeros. Their own blocks of the Hessian are padded too.

A has a row for each strong factor, and `lag` an entry. If the outputs share their factors, A has an
entry only for each column of Z, and `lag` a padded run of them, one for each output.
"""

import math
from typing import Any

from mmcore.kernels._jit import Floats, subroutine, uint64
from mmcore.kernels._lanes import (
    clipped,
    is_any,
    largest_of,
    loader,
    part_loader,
    plus,
    sizes_of,
    store,
    store_part,
    sum_of,
    times,
    zeros,
)
from mmcore.kernels.rough_steps import own_slope, shrunk, slope_of

LANES = 8
# The rows of `local`: the group's y and gradient; its last step, or the pull towards the next; and
# the slopes of its coordinates' own penalties, upward and downward.
POINT, GRADIENT, STEP, UP, DOWN, FIELDS = range(6)
# A block loses only this share of AAᵀ, since that may be all of it but for rounding.
TAKEN = 0.999
# Gershgorin's lower bound is loose, so it is taken to be at least this share of his upper one.
_LEAST = 0.2
# A step shows less than the violation, by about this factor, where the norm's own bend damps it.
_CAUTION = 1.5
# Steps end once the square of the next is sure to be under this share of the longest's.
_LEFT = 0.03
_load, _part = loader(LANES), part_loader(LANES)


@subroutine
def _get(local: Floats, field: int, c: int) -> Any:
    return _load(local, field * local.shape[1] + c)


@subroutine
def _put(local: Floats, field: int, c: int, lanes: Any) -> None:
    store(local, field * local.shape[1] + c, lanes)


def padded(count: int) -> int:
    """Return the room that so many entries take, in whole lanes."""
    return -(-count // LANES) * LANES


_padded = subroutine(padded)


@subroutine
def _sharing(A: Floats, size: int) -> int:
    """Return how many of so many coordinates share each entry of a factor."""
    return 1 if A.shape[1] == size else size // A.shape[1]


@subroutine
def enter(
    first: int, end: int, box: Any, own: Any, y: Floats, products: Floats, origin: Floats,
    ridge: Floats, A: Floats, lag: Floats, local: Floats,
) -> None:  # fmt: skip
    """Fill in `local`. The gradient leaves out A·lag, and a bound at 0 is an infinite slope."""
    sharing = _sharing(A, len(y))
    if own is not None:
        for j in range(first, end):
            slope = own_slope(j, own, 1.0, y[j])
            local[UP, j - first] = slope if box[1, j] != 0 else math.inf
            local[DOWN, j - first] = -slope if box[0, j] != 0 else -math.inf
    for j in range(first, end, LANES):
        point, left = _part(y, j, end - j), end - j
        gradient = plus(_part(origin, j, left), 1.0, _part(products, j, left))
        gradient = plus(gradient, _part(ridge, j, left), point)
        for f in range(len(A) * (sharing == 1)):
            gradient = plus(gradient, -lag[f], _part(A, f * len(y) + j, left))
        _put(local, POINT, j - first, point)
        _put(local, GRADIENT, j - first, gradient)
    for j in range(first, end if sharing > 1 else first, sharing):
        column = j // sharing
        for k in range(0, sharing, LANES):
            gradient = _get(local, GRADIENT, j - first + k)
            for f in range(len(A)):
                gradient = plus(gradient, -A[f, column], _load(lag, f * _padded(sharing) + k))
            _put(local, GRADIENT, j - first + k, gradient)


@subroutine
def curvatures_of(
    first: int, end: int, bends: Floats, A: Floats, blocks: Floats
) -> tuple[float, float]:
    """Take AAᵀ from a group's block. Return a curvature to step by, and a bound on its least.

    Steps are quickest midway between that and the largest. But they descend only at half of the
    largest or more, plus half of any downward bend of the group's penalty.
    """
    most, least, (size, width) = 1e-300, math.inf, blocks.shape
    sharing = _sharing(A, size)
    for j in range(first, end):
        for k in range(first + j % sharing, end if sharing > 1 else first, sharing):
            for f in range(len(A)):
                blocks[j, k - first] -= TAKEN * A[f, j // sharing] * A[f, k // sharing]
        total = zeros(_load(blocks, 0))
        for k in range(first, end, LANES):
            entries = _part(blocks, j * width + k - first, end - k)
            for f in range(len(A) * (sharing == 1)):
                entries = plus(entries, -TAKEN * A[f, j], _part(A, f * size + k, end - k))
            store(blocks, j * width + k - first, entries)
            total = plus(total, 1.0, sizes_of(entries))
        radius = sum_of(total)
        most, least = max(most, radius), min(least, 2 * blocks[j, j - first] - radius)
    downward = 0.0
    for bend in bends:
        downward = max(downward, -bend)
    return min((most + max(least, _LEAST * most) + downward) / 2, most), least


@subroutine
def _propose(
    g: int, first: int, end: int, penalty: Any, box: Any, bound: float, local: Floats
) -> float:
    """Find the pulls at a curvature of `bound`, and return the share of them that is the new y.

    Slopes of the coordinates' own commute with the norm's shrinking. Where a bound other than 0
    binds, the norm is majorized by the parabola that touches it at y.
    """
    (ends, levels, bends), squares = penalty, zeros(_get(local, POINT, 0))
    for c in range(0, end - first, LANES):
        pull = plus(times(bound, _get(local, POINT, c)), -1.0, _get(local, GRADIENT, c))
        if box is not None:
            pull = plus(pull, -1.0, clipped(pull, _get(local, DOWN, c), _get(local, UP, c)))
        _put(local, STEP, c, pull)
        squares = plus(squares, pull, pull)
    size = math.sqrt(sum_of(squares))
    share = shrunk(g, ends, levels, bends, size, bound) / size if size > 0 else 0.0
    if box is not None:
        norm, is_outside = zeros(squares), False
        for c in range(0, end - first, LANES):
            point, new = _get(local, POINT, c), times(share, _get(local, STEP, c))
            is_outside |= is_any(plus(new, -1.0, _within(first + c, end, box, new)))
            norm = plus(norm, point, point)
        t = math.sqrt(sum_of(norm))
        if is_outside and t > 0:
            return 1 / (bound + slope_of(g, ends, levels, bends, 1.0, t) / t)
    return share


@subroutine
def _within(j: int, end: int, box: Any, lanes: Any) -> Any:
    if box is None:
        return lanes
    return clipped(lanes, _part(box, j, end - j), _part(box, box.shape[1] + j, end - j))


@subroutine
def _accept(
    first: int, end: int, unit: Floats, box: Any, share: float, local: Floats
) -> tuple[float, Any]:
    """Take the step that was proposed. Return its squared length, and lanes of its sizes·unit."""
    squares = largest = zeros(_get(local, POINT, 0))
    for c in range(0, end - first, LANES):
        new = _within(first + c, end, box, times(share, _get(local, STEP, c)))
        step = plus(new, -1.0, _get(local, POINT, c))
        _put(local, POINT, c, new)
        _put(local, STEP, c, step)
        squares, sizes = plus(squares, step, step), sizes_of(step)
        largest = clipped(largest, times(sizes, _part(unit, first + c, end - first - c)), math.inf)
    return sum_of(squares), largest


@subroutine
def _update(first: int, end: int, ridge: Floats, blocks: Floats, local: Floats) -> None:
    """Bring the gradient up to date with the last step."""
    for c in range(0, end - first, LANES):
        stiffness = _part(ridge, first + c, end - first - c)
        total = plus(_get(local, GRADIENT, c), stiffness, _get(local, STEP, c))
        a = b = zeros(total)
        for k in range(uint64(end - first)):  # Sums take turns, so none waits.
            row = _load(blocks, (first + int(k)) * blocks.shape[1] + c)
            total, a, b = a, b, plus(total, local[STEP, k], row)
        _put(local, GRADIENT, c, plus(total, 1.0, plus(a, 1.0, b)))


@subroutine
def descend(
    g: int, first: int, end: int, unit: Floats, penalty: Any, box: Any, ridge: Floats,
    blocks: Floats, bound: float, least: float, most: int, local: Floats,
) -> float:  # fmt: skip
    """Take up to `most` steps, and return about the violation before them: 0 only if none moved."""
    violation = longest = 0.0
    for count in range(most):
        share = _propose(g, first, end, penalty, box, bound, local)
        length, sizes = _accept(first, end, unit, box, share, local)
        if count == 0:
            violation = _CAUTION * bound * largest_of(sizes) if length < math.inf else math.inf
        longest, rate = max(longest, length), min(share * (bound - least), 1.0)
        if count + 1 == most or not length * rate * rate > _LEFT * longest:
            break
        _update(first, end, ridge, blocks, local)
    return violation


@subroutine
def leave(
    first: int, end: int, y: Floats, moved: Floats, A: Floats, lag: Floats, local: Floats
) -> None:
    """Write the new y and how far it `moved`, which is padded. `lag` gains Aᵀ times that."""
    sharing = _sharing(A, len(y))
    for j in range(first, end, LANES):
        point = _get(local, POINT, j - first)
        move = plus(point, -1.0, _part(y, j, end - j))
        store_part(y, j, end - j, point)
        store(moved, j, move)
        for f in range(len(A) * (sharing == 1)):
            lag[f] += sum_of(times(move, _part(A, f * len(y) + j, end - j)))
    for j in range(first, end if sharing > 1 else first, sharing):
        column = j // sharing
        for k in range(0, sharing, LANES):
            move = _part(moved, j + k, sharing - k)
            for f in range(len(A)):
                place = f * _padded(sharing) + k
                store(lag, place, plus(_load(lag, place), A[f, column], move))
