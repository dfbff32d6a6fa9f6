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
allocation, deep calls, `min` and `max`. Inner loops count in unsigned integers, which vectorise.
"""

import math
from typing import Annotated

from numba import types

from mmcore.kernels._jit import (
    Cube,
    Floats,
    IdxOut,
    Mat,
    MatOut,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.factor import fill_panel, from_panel, remove, strongest
from mmcore.kernels.moves import leap, move, spread
from mmcore.kernels.triangles import backward, backward_by_fours, forward, forward_by_fours

# A pivot below this share of its diagonal entry is taken for rounding error.
SMALLEST_PIVOT = 1e-12
# A step for pulls below this share of the tolerance is skipped. Its direction is mere rounding, and
# could throw a coordinate back and forth across an edge.
_NEGLIGIBLE = 1e-3

# The code for panels is compiled only in the variant that is given room for one.
Panel = Annotated[Floats | None, types.none, types.float64[::1]]


def _descend(
    H: MatOut, R: MatOut, order: IdxOut, held: VecOut, k: int, x: VecOut, gradient: VecOut,
    all_ends: Cube, all_levels: Cube, all_bends: Cube, box: Mat, tol: float,
    smallest_pivot: float, most: int, out: MatOut,
    sign: VecOut, piece: IdxOut, pull: VecOut, moved: VecOut, cut: VecOut, v: VecOut,
    panel: Panel,
) -> tuple[int, int]:  # fmt: skip
    """Solve under each penalty in turn, in `most` moves each; return how many were, and k."""
    m = len(x)
    for number in range(len(out)):
        ends, levels, bends = all_ends[number], all_levels[number], all_bends[number]
        for j in range(m):
            sign[j], piece[j], moved[j] = 1.0 * (x[j] > 0) - (x[j] < 0), 0, 0.0
            while abs(x[j]) >= ends[j, piece[j]] and piece[j] < ends.shape[1] - 1:
                piece[j] += 1
        # A pull within the rounding of the moves so far is not heeded. Else the copies of a column
        # would take turns to displace it, and each turn would leave enough for the next.
        settled, blocker, is_behind, heeded, longest = False, -1, False, tol, 0.0
        for _ in range(most):
            for i in range(k - 1, -1, -1):
                j = order[i]
                bounded = (j == blocker or blocker == m) and not box[0, j] < x[j] < box[1, j]
                changed = abs(held[j] - bends[j, piece[j]]) > 1e-7 * abs(held[j])
                if sign[j] == 0 or bounded or changed:
                    remove(R, order, k, i, v)
                    k, held[j] = k - 1, math.nan
                    for c in range(uint64(m if is_behind else 0)):
                        gradient[j] -= H[j, c] * moved[c]
            # Outside the factor the gradient lags by H·moved, until it is needed.
            is_needed = settled
            for j in range(m if is_behind and not settled else 0):
                is_needed |= held[j] != held[j] and sign[j] != 0 and box[0, j] < x[j] < box[1, j]
            if is_behind and is_needed:
                spread(H, held, moved, k, gradient, v)
                is_behind = False
            # `pull` is minus the least subgradient.
            for j in range(m):
                level = levels[j, piece[j]]
                if sign[j] != 0:
                    pull[j] = -gradient[j] - sign[j] * level - bends[j, piece[j]] * x[j]
                else:
                    excess = abs(gradient[j]) - level
                    pull[j] = -math.copysign(excess, gradient[j]) if excess > 0 else 0.0
                # Those at rest, on 0 or a bound, wait until the factor's own have settled.
                rests = held[j] != held[j] and (sign[j] == 0 or not box[0, j] < x[j] < box[1, j])
                if rests and (not settled or x[j] == box[1 if pull[j] > 0 else 0, j]):
                    pull[j] = 0.0
            # Admit a block, strongest first. The rest may be satisfied once these have moved.
            before, least, slider, pivot = k, heeded if settled else 0.0, -1, 0.0
            base = ready = refused = 0
            while not settled or k < before + 8 + before // 8:
                j = strongest(pull, held)
                if j < 0 or abs(pull[j]) <= least:
                    break
                if settled and k == before and 0.1 * abs(pull[j]) > heeded:
                    least = 0.1 * abs(pull[j])
                bend = bends[j, piece[j]]
                if panel is None:
                    for i in range(k):
                        v[i] = H[j, order[i]]
                    pivot = H[j, j] + bend - forward(R, k, v)
                else:
                    if k >= ready or order[k] != j:
                        base, ready = k, k + fill_panel(H, R, order, k, pull, held, least, panel)
                    pivot = H[j, j] + bend - from_panel(H, R, order, k, base, panel, v)
                is_sound = pivot > smallest_pivot * (H[j, j] + abs(bend)) and k < len(R)
                if not is_sound and not (settled and k == before):
                    # Each trial costs a pass over the factor, so it stops once they mostly fail.
                    pull[j], refused = 0.0, refused + 1
                    if settled or refused > 2 + k - before:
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
                count, length, is_pulled = k, 1.0, False
                for i in range(k):
                    v[i] = 0.0 if settled and i < before else pull[order[i]]
                    is_pulled |= abs(v[i]) > _NEGLIGIBLE * tol
                if not is_pulled:
                    settled = True
                    continue
                if panel is None:
                    forward(R, k, v)
                else:
                    forward_by_fours(R, k, v)
            if panel is None:
                backward(R, k, v)
            else:
                backward_by_fours(R, k, v)
            if panel is not None and slider < 0 and leap(
                H, held, order, k, v, pull, x, sign, piece, ends, levels, box, gradient, cut, panel
            ):  # fmt: skip
                blocker = m  # Any of them may have met a bound.
            else:
                length, blocker = move(order, count, v, length, x, sign, piece, ends, levels, box)
            settled, is_behind = blocker < 0, True
            if length == math.inf:
                return number, 0
            for i in range(count):
                j, step = order[i], length * v[i]
                moved[j] += step
                if abs(step) > longest:
                    longest, rounding = abs(step), smallest_pivot * abs(step) * H[j, j]
                    heeded = rounding if rounding > heeded else heeded
                if i < k:  # The system just solved says how the gradient has changed here.
                    gradient[j] += (length * pull[j] if slider < 0 else 0) - held[j] * step
        else:
            return number, 0
        for j in range(m):
            out[number, j] = x[j]
    return len(out), k


descend, descend_in_panels = kernel(_descend), kernel(_descend, 1)
descend_within = subroutine(_descend)
