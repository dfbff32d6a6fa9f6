"""Steps on a quadratic plus penalties on single coordinates and on the norms of groups, in a box.

    minimise  g·(x − x₀) + (x − x₀)ᵀ(H ⊗ I)(x − x₀)/2 + Σ φ_j(|x_j|) + Σ ψ_g(‖unit·x_g‖)

I is K × K, so that K outputs can share one H; usually K is 1. `sweep` is block coordinate descent,
which finds the groups and coordinates that are at 0 or at a bound. On the rest, the *face*, all is
smooth, and `polish` takes Newton's step there, from a factor that may be old. Both descend.
"""

import math

from mmcore.kernels._jit import (
    Cube,
    Floats,
    Idx,
    IdxOut,
    Ints,
    Mat,
    MatOut,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.group_steps import (
    go_along,
    group_norm,
    group_violation,
    improve_group,
    slope_at,
)
from mmcore.kernels.triangles import backward, forward


@subroutine
def _spread(H: Floats, K: int, d: Floats, first: int, end: int, out: Floats) -> None:
    """Add the columns `first` to `end` of H ⊗ I, times d, to `out`, which is by output."""
    size = len(out) // K
    for f in range(first // K, end // K):
        for k in range(K):
            step, at = d[f * K + k], uint64(k * size)
            for c in range(uint64(size * (step != 0))):
                out[at + c] += step * H[f, c]


@subroutine
def _interleave(by_output: Floats, K: int, first: int, end: int, out: Floats) -> None:
    size = len(out) // K
    for f in range(uint64(first // K), uint64(end // K)):
        for k in range(uint64(K)):
            out[f * uint64(K) + k] = by_output[k * uint64(size) + f]


@kernel
def sweep(
    H: Mat, K: int, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, gradient: VecOut, work: MatOut, tol: float,
) -> float:  # fmt: skip
    """Improve each group in turn, and return the largest violation that was met on the way."""
    worst, by_output, size = 0.0, work[5], len(x) // K
    for k in range(K):
        for f in range(uint64(size)):
            by_output[uint64(k * size) + f] = gradient[f * uint64(K) + uint64(k)]
    for g in range(len(starts) - 1):
        first, end = starts[g], starts[g + 1]
        _interleave(by_output, K, first, end, gradient)
        violation = group_violation(g, first, end, unit, box, phi, psi, x, gradient)
        worst = max(worst, violation)
        if violation > 0.2 * tol:
            # A literal 0 would have it compiled twice.
            improve_group(H, 0 * g, K, g, first, end, unit, box, phi, psi, ridge, x, gradient, work)
            _spread(H, K, work[0], first, end, by_output)
    _interleave(by_output, K, 0 * K, len(x), gradient)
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
        t = group_norm(x, unit, starts[g], starts[g + 1])
        weight = slope_at(psi, g, t)[0]
        for j in range(starts[g], starts[g + 1]):
            level = slope_at(phi, j, abs(x[j]))[0]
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
    x: VecOut, gradient: VecOut, work: MatOut, concave: bool, out: VecOut, order: IdxOut,
    loads: VecOut,
) -> int:  # fmt: skip
    """Write the face's Hessian to `out`, flat, for k rows of H, listed in `order`; return k.

    Penalties bend downward in it only if `concave`. With several outputs it is the same for each,
    in that a norm is as curved along its group as across it. The true one is less uuᵀ for each
    group, where u is its part of `loads`; these are NaN off the face.
    """
    k, pull, bend = 0, work[0], work[1]
    _face(starts, unit, box, phi, psi, x, gradient, pull, bend)
    for j in range(len(x)):
        if bend[j] == bend[j] and (k == 0 or order[k - 1] != j // K):
            order[k], pull[k], k = j // K, bend[j] + ridge[j], k + 1
    for a in range(k):
        for b in range(k):
            out[a * k + b] = H[order[a], order[b]]
        out[a * k + a] += pull[a]
    low = 0
    for g in range(len(starts) - 1):
        high, t = low, group_norm(x, unit, starts[g], starts[g + 1])
        while high < k and order[high] < starts[g + 1]:
            high += 1
        weight, curve = slope_at(psi, g, t)
        radial = ((curve if concave else 0.0) - weight / t) / (t * t) if t > 0 else 0.0
        for j in range(starts[g], starts[g + 1]):
            load = math.sqrt(max(-radial, 0.0)) * unit[j] * unit[j] * x[j]
            loads[j] = math.nan if math.isnan(bend[j]) else load
        for a in range(low, high if K == 1 else low):
            i = order[a]
            for b in range(low, high):
                out[a * k + b] += radial * (unit[i] * unit[order[b]]) ** 2 * x[i] * x[order[b]]
            if concave:
                out[a * k + a] += slope_at(phi, i, abs(x[i]))[1] - ridge[i]
        low = high
    return k


@subroutine
def _add_along_loads(
    S: Floats, owners: Ints, loads: Floats, order: Ints, way: Floats, sums: Floats, out: Floats
) -> None:
    """Add U·(SᵀS)⁻¹·Uᵀ·way to `out`."""
    count, K = len(S), loads.shape[1]
    for g in range(count):
        sums[g] = 0.0
    for a in range(len(order)):
        for output in range(K):
            sums[owners[a]] += loads[a, output] * way[order[a] * K + output]
    forward(S, count, sums)
    backward(S, count, sums)
    for a in range(len(order)):
        for output in range(K):
            out[order[a] * K + output] += loads[a, output] * sums[owners[a]]


@kernel
def polish(
    H: Mat, K: int, starts: Idx, unit: Vec, box: Mat, phi: Cube, psi: Cube, ridge: Vec,
    x: VecOut, gradient: VecOut, work: MatOut, R: Mat, order: Idx, S: Mat, owners: Idx, loads: Mat,
) -> None:  # fmt: skip
    """Take the step that the factor of a `face_matrix` gives, or any share of it that descends.

    Unless it is empty, S is the factor of I − Uᵀ(RᵀR)⁻¹U, by which Woodbury's identity takes out
    UUᵀ. Each row of R has a row of the `loads` that make up U, and one of its columns as its owner.
    """
    m, k, way, image, new, d = len(x), len(R), work[0], work[1], work[2], work[3]
    _face(starts, unit, box, phi, psi, x, gradient, new, image)
    for j in range(m):
        way[j] = 0.0
    for turn in range(2 if len(S) else 1):
        if turn:
            _add_along_loads(S, owners, loads, order, way, d, new)
        for output in range(K):
            for a in range(k):
                d[a] = new[order[a] * K + output]
            forward(R, k, d)
            backward(R, k, d)
            for a in range(k):
                j = order[a] * K + output
                way[j] = d[a] if image[j] == image[j] else 0.0
    share = 1.0
    for _ in range(20):
        change, share = go_along(starts, unit, box, phi, psi, x, way, share, new)
        for j in range(m):
            d[j], work[5, j] = new[j] - x[j], 0.0
        _spread(H, K, d, 0 * m, m, work[5])
        _interleave(work[5], K, 0 * m, m, image)
        for j in range(m):
            change += d[j] * (gradient[j] + image[j] / 2)
        if change < 0:
            for j in range(m):
                x[j], gradient[j] = new[j], gradient[j] + image[j]
            return
