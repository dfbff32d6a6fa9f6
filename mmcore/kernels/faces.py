"""The active-set iteration for a quadratic plus a separable, piecewise-quadratic penalty.

    minimise  g·(x − x₀) + (x − x₀)ᵀH(x − x₀)/2 + Σ φ_j(|x_j|)  in a box

With every sign and every piece of φ fixed (a *face*), this is a linear system. One Cholesky factor
RᵀR of that system is kept as coordinates enter, leave and change piece, at O(k²) a change. A
coordinate whose pivot is not positive, because its column depends on the others or φ is too concave
there, stays outside the factor. The objective has no positive curvature along the direction that
such a coordinate opens, so the method slides down it to the next face. Every move descends.

`order[:k]` are the coordinates in the factor, and `held[j]` is what φ_j added to its diagonal, or
NaN for one outside. `sign[j]` and `piece[j]` say where x_j is; at rest on 0 its sign is 0. The rows
of `box` are the lower and the upper bounds, and a coordinate that meets one leaves the factor.

Every fit waits for this file to compile once, so it shuns what numba is slow to compile: slices,
allocation and deep calls. Inner loops count in unsigned integers, which is what vectorises.
"""

import math
from typing import Annotated

from numba import types

from mmcore.kernels._jit import (
    SINGLE,
    Cube,
    Floats,
    IdxOut,
    Ints,
    Mat,
    MatOut,
    RoughMat,
    RoughVec,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.factor import fill_panel, from_panel, remove, strongest
from mmcore.kernels.triangles import backward, backward_by_fours, forward, forward_many

# A pivot below this share of its diagonal entry is taken for rounding error.
SMALLEST_PIVOT = 1e-12
# A step for pulls below this share of the tolerance is skipped. Its direction is mere rounding, and
# could throw a coordinate back and forth across an edge.
_NEGLIGIBLE = 1e-3
# The most entrants that share one pass over the factor.
PANEL = 16

# The code for panels is compiled only in the variant that is given room for one.
Panel = Annotated[Floats | None, types.none, types.float64[::1], types.float32[::1]]


@subroutine
def _move(
    order: Ints, k: int, rates: Floats, length: float,
    x: Floats, sign: Floats, piece: Ints, ends: Floats, levels: Floats, box: Floats,
) -> tuple[float, int]:  # fmt: skip
    """Move x[order[:k]] for `length`, or onto the first bound, or edge and into the piece beyond.

    Return the length moved, and the coordinate that cut it short, or −1.
    """
    blocker, end, turn = -1, 0.0, 0
    for i in range(k):
        j = order[i]
        here, outward = piece[j], sign[j] * rates[i]
        if outward == 0:
            continue
        inner = ends[j, here - 1] if here > 0 else 0.0
        goal = ends[j, here] if outward > 0 else inner
        smooth_at_zero = inner == 0 and levels[j, here] == 0 and ends[j, here] == math.inf
        if not smooth_at_zero and (goal - sign[j] * x[j]) / outward < length:
            length = (goal - sign[j] * x[j]) / outward
            blocker, end, turn = j, sign[j] * goal, 1 if outward > 0 else -1
        bound = box[1, j] if rates[i] > 0 else box[0, j]
        if abs(bound) < math.inf and (bound - x[j]) / rates[i] <= length:
            length, blocker, end, turn = (bound - x[j]) / rates[i], j, bound, 0
    if length < 0:
        length = 0.0
    for i in range(k):
        j = order[i]
        x[j] = min(max(x[j] + length * rates[i], box[0, j]), box[1, j])
    if blocker >= 0:
        if end != 0:
            x[blocker], piece[blocker] = end, piece[blocker] + turn
        else:
            x[blocker] = sign[blocker] = 0.0
    return length, blocker


@subroutine
def _spread(H: Floats, held: Floats, moved: Floats, k: int, gradient: Floats, v: Floats) -> None:
    """Add H·moved to the gradient outside the factor, by whichever rows of H are fewer."""
    m = len(moved)
    for c in range(uint64(m)):
        v[c] = 0.0 if 2 * k < m else moved[c]
    for j in range(m):
        if 2 * k < m and moved[j] != 0:
            step = v.dtype.type(moved[j])
            for c in range(uint64(m)):
                v[c] += step * H[j, c]
        elif 2 * k >= m and held[j] != held[j]:
            change = v.dtype.type(0)
            for c in range(uint64(m)):
                change += H[j, c] * v[c]
            gradient[j] += change
    for c in range(uint64(m if 2 * k < m else 0)):
        gradient[c] += v[c]


def _descend(
    H: RoughMat, R: RoughMat, order: IdxOut, held: VecOut, k: int, x: VecOut, gradient: VecOut,
    all_ends: Cube, all_levels: Cube, all_bends: Cube, box: Mat, tol: float,
    smallest_pivot: float, out: MatOut,
    sign: VecOut, piece: IdxOut, pull: VecOut, moved: VecOut, v: RoughVec, panel: Panel,
) -> tuple[int, int]:  # fmt: skip
    """Solve under each penalty in turn, up to any that has no minimum; return how many, and k."""
    m = len(x)
    for number in range(len(out)):
        ends, levels, bends = all_ends[number], all_levels[number], all_bends[number]
        for j in range(m):
            sign[j], piece[j] = int(x[j] > 0) - int(x[j] < 0), 0
            while abs(x[j]) >= ends[j, piece[j]] and piece[j] < ends.shape[1] - 1:
                piece[j] += 1
        settled, blocker = False, -1
        for _ in range(12 * ends.size + 100):
            for i in range(k - 1, -1, -1):
                j = order[i]
                bounded = j == blocker and not box[0, j] < x[j] < box[1, j]
                changed = abs(held[j] - bends[j, piece[j]]) > 1e-7 * abs(held[j])
                if sign[j] == 0 or bounded or changed:
                    remove(R, order, k, i, v)
                    k, held[j] = k - 1, math.nan
            # `pull` is minus the least subgradient.
            for j in range(m):
                level, moved[j] = levels[j, piece[j]], 0.0
                if sign[j] != 0:
                    pull[j] = -gradient[j] - sign[j] * level - bends[j, piece[j]] * x[j]
                else:
                    excess = abs(gradient[j]) - level
                    pull[j] = -math.copysign(excess, gradient[j]) if excess > 0 else 0.0
                # Those at rest, on 0 or a bound, wait until the factor's own have settled.
                rests = held[j] != held[j] and (sign[j] == 0 or not box[0, j] < x[j] < box[1, j])
                if rests and (not settled or x[j] == box[int(pull[j] > 0), j]):
                    pull[j] = 0.0
            # Admit a block, strongest first. The rest may be satisfied once these have moved.
            before, least, slider, pivot = k, tol if settled else 0.0, -1, 0.0
            base = ready = 0
            while not settled or k < before + 8 + before // 8:
                j = strongest(pull, held)
                if j < 0 or abs(pull[j]) <= least:
                    break
                if settled and k == before and 0.1 * abs(pull[j]) > tol:
                    least = 0.1 * abs(pull[j])
                bend = bends[j, piece[j]]
                if panel is None:
                    for i in range(k):
                        v[i] = H[j, order[i]]
                    pivot = H[j, j] + bend - forward(R, k, v)
                else:
                    if k >= ready or order[k] != j:
                        most = min(PANEL, before + 8 + before // 8 - k) if settled else PANEL
                        base, ready = (
                            k,
                            k + fill_panel(H, R, order, k, pull, held, least, most, panel),
                        )
                    pivot = H[j, j] + bend - from_panel(H, R, order, k, base, panel, v)
                is_sound = pivot > smallest_pivot * (H[j, j] + abs(bend))
                if not is_sound and not (settled and k == before):
                    pull[j] = 0.0
                    if settled:
                        break
                    continue
                order[k] = j
                if sign[j] == 0:
                    sign[j] = math.copysign(1.0, pull[j])
                if not is_sound:
                    slider = j
                    break
                for i in range(k):
                    R[i, k] = v[i]
                R[k, k], held[j], k = math.sqrt(pivot), bend, k + 1
            if slider >= 0:  # It moves, and the others follow so as to stay at their minimum.
                v[k], count = math.copysign(1.0, pull[slider]), k + 1
                length = abs(pull[slider]) / pivot if pivot > 0 else math.inf
                for i in range(k):
                    v[i] *= -v[k]
            elif settled and k == before:
                break
            else:  # Newton's step on this face.
                count, length, force = k, 1.0, 0.0
                for i in range(k):
                    v[i] = 0.0 if settled and i < before else pull[order[i]]
                    force = max(force, abs(v[i]))
                if force <= _NEGLIGIBLE * tol:
                    settled = True
                    continue
                if panel is None:
                    forward(R, k, v)
                else:
                    forward_many(R, k, v, 1)
            if panel is None:
                backward(R, k, v)
            else:
                backward_by_fours(R, k, v)
            length, blocker = _move(order, count, v, length, x, sign, piece, ends, levels, box)
            settled = blocker < 0
            if length == math.inf:
                return number, 0
            for i in range(count):
                moved[order[i]] = length * v[i]
            # Inside the factor, the system just solved says how the gradient has changed.
            for i in range(k):
                j = order[i]
                pull[j] = gradient[j] - held[j] * moved[j] + (length * pull[j] if slider < 0 else 0)
            _spread(H, held, moved, k, gradient, v)
            for i in range(k):
                gradient[order[i]] = pull[order[i]]
        else:
            return number, 0
        for j in range(m):
            out[number, j] = x[j]
    return len(out), k


descend, descend_in_panels, descend_roughly = (kernel(_descend, k) for k in (0, 1, SINGLE))


@kernel
def violation(
    first: int, x: Vec, gradient: Vec, ends: Cube, levels: Cube, bends: Cube, box: Mat
) -> float:
    """Return the largest entry of the least subgradient from `first` on, under one penalty."""
    worst = 0.0
    for j in range(first, len(x)):
        piece = 0
        while abs(x[j]) >= ends[0, j, piece] and piece < ends.shape[2] - 1:
            piece += 1
        slope = levels[0, j, piece] + bends[0, j, piece] * abs(x[j])
        if x[j] != 0:
            least = gradient[j] + math.copysign(1.0, x[j]) * slope
        else:
            least = gradient[j] - min(max(gradient[j], -slope), slope)
        if least != least:
            return least
        if x[j] != box[int(least < 0), j]:
            worst = max(worst, abs(least))
    return worst
