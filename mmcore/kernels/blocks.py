"""Steps on a quadratic plus penalties on single coordinates and on the norms of groups, in a box.

    minimise  g·(x − x₀) + (x − x₀)ᵀ(H ⊗ I)(x − x₀)/2 + Σ φ_j(|x_j|) + Σ ψ_g(‖unit·x_g‖)

I is K × K, so that K outputs can share one H; usually K is 1. `sweep` is block coordinate descent,
which finds the groups and coordinates that are at 0 or at a bound. On the rest, the *face*, all is
smooth, and `polish` takes Newton's step there, from a factor that may be old. Both descend.

`phi` and `psi` stack the ends, levels and bends of `Pieces`. Those of `phi` include the `ridge`.
"""

import math

from mmcore.kernels._jit import (
    Cube,
    Floats,
    Idx,
    IdxOut,
    Ints,
    Mat,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.norms import shrink_group
from mmcore.kernels.triangles import backward, forward

_INNER_STEPS = 6


@subroutine
def _slope(pieces: Floats, j: int, t: float) -> tuple[float, float]:
    """Return the slope and the bend of a penalty at t."""
    k = 0
    while t >= pieces[0, j, k] and k < pieces.shape[2] - 1:
        k += 1
    return pieces[1, j, k] + pieces[2, j, k] * t, pieces[2, j, k]


@subroutine
def _rise(pieces: Floats, j: int, t: float, change: float) -> float:
    """Return what a penalty gains from t to t + change, without cancellation."""
    total = start = 0.0
    for k in range(pieces.shape[2]):
        a = min(max(0.0, start - t), pieces[0, j, k] - t)
        b = min(max(change, start - t), pieces[0, j, k] - t)
        if a != b:
            total += (b - a) * (pieces[1, j, k] + pieces[2, j, k] * (t + (a + b) / 2))
        start = pieces[0, j, k]
    return total


@subroutine
def _norm(x: Floats, unit: Floats, first: int, end: int) -> float:
    square = 0.0
    for j in range(first, end):
        square += (unit[j] * x[j]) ** 2
    return math.sqrt(square)


@subroutine
def _spread(
    H: Floats, K: int, d: Floats, first: int, end: int, start: int, stop: int, out: Floats
) -> None:
    """Add the columns `first` to `end` of H ⊗ I, times d, to the rows `start` to `stop` of out."""
    for f in range(first // K, end // K):
        if K > 1:
            for c in range(uint64(start // K), uint64(stop // K)):
                entry = H[f, c]
                for k in range(uint64(K)):
                    out[c * uint64(K) + k] += entry * d[uint64(f * K) + k]
        elif d[f] != 0:
            step = d[f]
            for c in range(uint64(start), uint64(stop)):
                out[c] += step * H[f, c]


@kernel
def sweep(
    H: Mat, K: int, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, gradient: VecOut, tol: float,
    old: VecOut, local: VecOut, pull: VecOut, bend: VecOut, d: VecOut,
) -> float:  # fmt: skip
    """Improve each group in turn, and return the largest violation that was met on the way."""
    worst = 0.0
    for g in range(len(starts) - 1):
        first, end = starts[g], starts[g + 1]
        t = _norm(x, unit, first, end)
        weight, largest, square = _slope(psi, g, t)[0], 0.0, 0.0
        for j in range(first, end):
            slope, level = gradient[j], _slope(phi, j, abs(x[j]))[0]
            if x[j] != 0:
                slope += math.copysign(level, x[j]) + weight * unit[j] * unit[j] * x[j] / t
            else:
                slope = math.copysign(max(abs(slope) - level, 0.0), slope)
            if x[j] != box[int(slope < 0), j]:
                largest, square = max(largest, abs(slope)), square + (slope / unit[j]) ** 2
        if t == 0 < square:
            largest *= max(1 - weight / math.sqrt(square), 0.0)
        worst = max(worst, largest)
        if largest <= 0.2 * tol:
            continue
        # A few proximal steps, under Gershgorin's bound on the group's own curvature.
        bound = reach = 0.0
        for f in range(first // K, end // K):
            total = 0.0
            for c in range(first // K, end // K):
                total += abs(H[f, c])
            bound = max(bound, total)
        for j in range(first, end):
            old[j], local[j], bend[j] = x[j], gradient[j], bound + ridge[j]
        for _ in range(_INNER_STEPS):
            for j in range(first, end):
                free = bound * x[j] - local[j]
                level = _slope(phi, j, abs(x[j]))[0] - ridge[j] * abs(x[j])
                pull[j], d[j] = math.copysign(max(abs(free) - level, 0.0), free), x[j]
            weight = _slope(psi, g, _norm(x, unit, first, end))[0]
            shrink_group(first, end, pull, bend, unit, weight, box, x)
            length = 0.0
            for j in range(first, end):
                d[j] = x[j] - d[j]
                length = max(length, abs(d[j]))
            reach = max(reach, length)
            if length <= 0.1 * reach:
                break
            _spread(H, K, d, first, end, first, end, local)
        for j in range(first, end):
            d[j] = x[j] - old[j]
        _spread(H, K, d, first, end, first * 0, len(x), gradient)  # A literal would compile twice.
    return worst


@subroutine
def _face(
    starts: Ints, unit: Floats, box: Floats, phi: Floats, psi: Floats, x: Floats,
    gradient: Floats, pull: Floats, bend: Floats,
) -> None:  # fmt: skip
    """Set `pull` to minus the slope, and `bend` to what the norms add to each diagonal entry.

    Off the face they are 0 and NaN.
    """
    for g in range(len(starts) - 1):
        t = _norm(x, unit, starts[g], starts[g + 1])
        weight = _slope(psi, g, t)[0]
        for j in range(starts[g], starts[g + 1]):
            level = _slope(phi, j, abs(x[j]))[0]
            pull[j], bend[j] = 0.0, math.nan
            if (
                (t > 0 or weight == 0)
                and (x[j] != 0 or level == 0)
                and box[0, j] < x[j] < box[1, j]
            ):
                bend[j] = weight * unit[j] * unit[j] / t if t > 0 else 0.0
                pull[j] = -gradient[j] - math.copysign(level, x[j]) - bend[j] * x[j]


@kernel
def face_matrix(
    H: Mat, K: int, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, gradient: VecOut, concave: bool, out: VecOut, order: IdxOut, pull: VecOut,
    bend: VecOut,
) -> int:  # fmt: skip
    """Write the face's Hessian to `out`, flat, for k rows of H, listed in `order`; return k.

    Penalties bend downward in it only if `concave`. With several outputs it is a bound on that
    Hessian which is the same for each, in that a norm is as curved along its group as across it.
    """
    _face(starts, unit, box, phi, psi, x, gradient, pull, bend)
    k = 0
    for j in range(len(x)):
        if bend[j] == bend[j] and (k == 0 or order[k - 1] != j // K):
            order[k], pull[k], k = j // K, bend[j] + ridge[j], k + 1
    for a in range(k):
        for b in range(k):
            out[a * k + b] = H[order[a], order[b]]
        out[a * k + a] += pull[a]
    low = 0
    for g in range(len(starts) - 1 if K == 1 else 0):
        high, t = low, _norm(x, unit, starts[g], starts[g + 1])
        while high < k and order[high] < starts[g + 1]:
            high += 1
        weight, curve = _slope(psi, g, t)
        radial = ((curve if concave else 0.0) - weight / t) / (t * t) if t > 0 else 0.0
        for a in range(low, high):
            i = order[a]
            for b in range(low, high):
                out[a * k + b] += radial * (unit[i] * unit[order[b]]) ** 2 * x[i] * x[order[b]]
            if concave:
                out[a * k + a] += _slope(phi, i, abs(x[i]))[1] - ridge[i]
        low = high
    return k


@kernel
def polish(
    H: Mat, K: int, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, gradient: VecOut, R: Mat, order: Idx,
    way: VecOut, image: VecOut, pull: VecOut, bend: VecOut, d: VecOut,
) -> float:  # fmt: skip
    """Take the step that the factor of a `face_matrix` gives, or a share of it; return the share.

    What would cross 0 or a bound stops there. If that does not descend, the step is halved, down to
    where the first does so.
    """
    m, k = len(x), len(R)
    _face(starts, unit, box, phi, psi, x, gradient, pull, bend)
    for j in range(m):
        way[j] = 0.0
    for output in range(K):
        for a in range(k):
            d[a] = pull[order[a] * K + output]
        forward(R, k, d)
        backward(R, k, d)
        for a in range(k):
            j = order[a] * K + output
            way[j] = d[a] if bend[j] == bend[j] else 0.0
    share = 1.0
    for _ in range(12):
        change, earliest = 0.0, math.inf
        for g in range(len(starts) - 1):
            t, outward, growth = _norm(x, unit, starts[g], starts[g + 1]), 0.0, 0.0
            for j in range(starts[g], starts[g + 1]):
                outward += unit[j] * unit[j] * x[j] * way[j]
            vanishes = psi[1, g, 0] > 0 and t * t + share * outward < 0
            earliest = min(earliest, -t * t / outward) if vanishes else earliest
            for j in range(starts[g], starts[g + 1]):
                new = x[j] + share * way[j]
                if vanishes or (new * x[j] < 0 < phi[1, j, 0]):
                    new, earliest = 0.0, earliest if vanishes else min(earliest, -x[j] / way[j])
                pull[j] = min(max(new, box[0, j]), box[1, j])
                if pull[j] != new and not vanishes:
                    earliest = min(earliest, (pull[j] - x[j]) / way[j])
                d[j], image[j] = pull[j] - x[j], 0.0
                growth += unit[j] * unit[j] * d[j] * (pull[j] + x[j])
                change += _rise(phi, j, abs(x[j]), abs(pull[j]) - abs(x[j]))
            if growth != 0:
                change += _rise(
                    psi, g, t, growth / (t + _norm(pull, unit, starts[g], starts[g + 1]))
                )
        _spread(H, K, d, m * 0, m, m * 0, m, image)
        for j in range(m):
            change += d[j] * (gradient[j] + image[j] / 2)
        if change < 0:
            for j in range(m):
                x[j], gradient[j] = pull[j], gradient[j] + image[j]
            return share
        earliest *= 1 + 1e-9
        share = earliest if earliest < 0.99 * share and share < 0.3 else share / 2
    return 0.0
