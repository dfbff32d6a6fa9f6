"""The simplex method for a sum of hinges, with weighted L1 and ridge penalties, in a box.

    minimise  Σ_i max(low_i·u_i, high_i·u_i) + Σ_j (weights_j·|b_j| + ridge_j·b_j²/2)

u_i is η[first_i] − η[second_i] less a constant, η = Zb, and row n stands for none. Each step goes
along an edge to its lowest point, past any number of kinks (Barrodale and Roberts, 1973).

The columns of E are m directions, and `label[r]` says what direction r is for:
- i < N: hinge i is held on its kink, and this is the only direction that moves it;
- N + j: the same of coordinate j, which is *pinned*, usually at 0 or a bound; `pin[j]` is then r;
- FREE: it moves nothing that is held. There are such only with a ridge part, in whose inner product
  they are orthonormal, so that Newton's step is a sum over them (Best and Ritter, 1988).

`side` holds the sign of each u_i and then of each b_j, or 0 for one that is held. `gradient` is
that of all terms but those that are held, and without the ridge part.
"""

import math

from mmcore.kernels._jit import (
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

FREE = -1
_RELEASED = -2  # the label of the edge that is being followed
TOO_FAR = -2
# A rate below this share of its direction's length is taken for rounding error.
_SMALLEST_RATE = 1e-12


@subroutine
def _times(a: Floats, E: Floats, pin: Ints, out: Floats) -> None:
    """Set out = aᵀE."""
    m = len(a)
    for r in range(m):
        out[r] = 0.0
    for j in range(m):
        entry = a[j]
        if pin[j] >= 0:
            out[pin[j]] += entry
        elif entry != 0:
            for r in range(uint64(m)):
                out[r] += entry * E[j, r]


@subroutine
def _subtract(E: Floats, column: Floats, row: Floats) -> None:
    """Take an outer product from E."""
    for j in range(len(column)):
        entry = column[j]
        if entry != 0:
            for r in range(uint64(len(row))):
                E[j, r] -= entry * row[r]


@subroutine
def _add_hinge(Zt: Floats, first: int, second: int, factor: float, out: Floats) -> None:
    """Add a multiple of a hinge's normal to `out`."""
    for j in range(len(out)):
        out[j] += factor * (Zt[j, first] - (Zt[j, second] if second < Zt.shape[1] else 0.0))


@subroutine
def _exchange(E: Floats, r: int, products: Floats, v: Floats) -> None:
    """Make direction r the only one that moves a normal, given its `products` with them all."""
    for j in range(len(v)):
        v[j] = E[j, r] / products[r]
    _subtract(E, v, products)
    for j in range(len(v)):
        E[j, r] = v[j]


@subroutine
def _gather(E: Floats, label: Ints, products: Floats, v: Floats, w: Floats) -> int:
    """Reflect the free directions so that at most one moves a normal; return it, or −1."""
    m, chosen, square = len(v), -1, 0.0
    for r in range(m):
        w[r] = products[r] if label[r] == FREE else 0.0
        if w[r] != 0:
            square, products[r] = square + w[r] * w[r], 0.0
            chosen = r if chosen < 0 or abs(w[r]) > abs(w[chosen]) else chosen
    if chosen >= 0:
        products[chosen] = -math.copysign(math.sqrt(square), w[chosen])
        w[chosen] -= products[chosen]
        for j in range(m):
            total = 0.0
            for r in range(uint64(m)):
                total += E[j, r] * w[r]
            v[j] = -total / (products[chosen] * w[chosen])
        _subtract(E, v, w)
    return chosen


@subroutine
def _normalise(E: Floats, r: int, ridge: Floats) -> None:
    square = 0.0
    for j in range(len(ridge)):
        square += ridge[j] * E[j, r] * E[j, r]
    for j in range(len(ridge)):
        E[j, r] /= math.sqrt(square)


@subroutine
def _sink(times: Floats, who: Ints, count: int, place: int) -> None:
    """Restore the order of a heap, below a place."""
    time, owner = times[place], who[place]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += int(child + 1 < count and times[child + 1] < times[child])
        if times[child] >= time:
            break
        times[place], who[place], place = times[child], who[child], child
    times[place], who[place] = time, owner


@kernel
def hold_kinks(
    Zt: Mat, first: Idx, second: Idx, kinks: Idx, loose: IdxOut,
    E: MatOut, label: IdxOut, pin: IdxOut, a: VecOut, products: VecOut, v: VecOut,
) -> None:  # fmt: skip
    """From E = I, hold independent `kinks` in place of the `loose` coordinates, while any last."""
    count = len(loose)
    for i in kinks:
        if count == 0:
            break
        size = 0.0
        for j in range(len(a)):
            a[j] = 0.0
        _add_hinge(Zt, first[i], second[i], 1.0, a)
        _times(a, E, pin, products)
        best = 0
        for k in range(count):
            best = k if abs(products[loose[k]]) > abs(products[loose[best]]) else best
        r = loose[best]
        for j in range(len(a)):
            size += abs(a[j] * E[j, r])
        if abs(products[r]) > 1e-9 * size + _SMALLEST_RATE:
            _exchange(E, r, products, v)
            count -= 1
            label[r], pin[r], loose[best] = i, -1, loose[count]


@kernel
def pivot(
    Zt: Mat, first: Idx, second: Idx, low: Vec, high: Vec, weights: Vec, ridge: Vec, box: Mat,
    tol: float, most: int, stride: float, radius: float,
    b: VecOut, u: VecOut, side: VecOut, gradient: VecOut,
    E: MatOut, label: IdxOut, pin: IdxOut,
    a: VecOut, products: VecOut, v: VecOut, d: VecOut,
    drift: VecOut, change: VecOut, rates: VecOut, times: VecOut, who: IdxOut,
) -> int:  # fmt: skip
    """Step until no direction falls more steeply than `tol`, or `most` times; return how many.

    `stride` is a guess at the length of a step. Where some η has moved by `radius`, it stops and
    returns TOO_FAR. `drift` is how far each has moved.
    """
    (m, n), N = Zt.shape, len(u)
    for steps in range(most):
        # Price the directions: `products` gets the slope along each, and v its squared length.
        for j in range(m):
            a[j], v[j] = gradient[j] + ridge[j] * b[j], int(label[j] >= N)
        _times(a, E, pin, products)
        for j in range(m):
            if pin[j] < 0:
                for r in range(uint64(m)):
                    v[r] += E[j, r] * E[j, r]
        chosen, way, slope, steepest, is_settled = -1, 0.0, 0.0, tol, True
        for r in range(m):
            i, left, right = label[r], 0.0, 0.0
            if i >= N:
                j = i - N
                left = -math.inf if b[j] <= box[0, j] else weights[j] * (1 if b[j] > 0 else -1)
                right = math.inf if b[j] >= box[1, j] else weights[j] * (-1 if b[j] < 0 else 1)
            elif i >= 0:
                left, right = low[i], high[i]
            fall = max(-products[r] - right, products[r] + left)
            if i == FREE:
                is_settled = is_settled and not fall > tol * math.sqrt(v[r])
            elif fall > steepest * math.sqrt(v[r]):
                chosen, slope, steepest = r, -fall, fall / math.sqrt(v[r])
                way = 1.0 if products[r] + right < 0 else -1.0
        if is_settled and chosen < 0:
            return steps

        # The direction is Newton's among the free ones, or else an edge, made conjugate to them.
        if not is_settled:
            chosen, way, slope = -1, 1.0, 0.0
        for _ in range(2):
            if is_settled:
                for j in range(m):
                    a[j] = ridge[j] * E[j, chosen]
                _times(a, E, pin, v)
            removed = bend = length = 0.0
            for r in range(m):
                v[r] = 0.0 if label[r] != FREE else v[r] if is_settled else products[r]
                slope, removed = slope - way * v[r] * products[r], removed + v[r] * v[r]
            for j in range(m):
                total = E[j, chosen] if is_settled else 0.0
                if pin[j] < 0:
                    for r in range(uint64(m)):
                        total -= E[j, r] * v[r]
                if is_settled:
                    E[j, chosen] = total
                d[j] = way * total
                bend, length = bend + ridge[j] * total * total, length + total * total
            # Where most of an edge cancels, it takes a second pass. Else errors would compound.
            if not is_settled or removed <= bend:
                break
        length = math.sqrt(length)
        if not slope < 0:
            return steps
        if is_settled:
            i, label[chosen] = label[chosen], _RELEASED
            if i < N:
                side[i] = way
                _add_hinge(Zt, first[i], second[i], high[i] if way > 0 else low[i], gradient)
            else:
                side[i], pin[i - N] = way if b[i - N] == 0 else math.copysign(1.0, b[i - N]), -1
                gradient[i - N] += side[i] * weights[i - N]

        # Find the first bound, and how fast each hinge moves.
        for row in range(n + 1):
            change[row] = 0.0
        wall, limit, least = -1, math.inf, _SMALLEST_RATE * length
        for j in range(m):
            rate = d[j]
            if rate != 0:
                for row in range(uint64(n)):
                    change[row] += rate * Zt[j, row]
            room = (box[int(rate > 0), j] - b[j]) / rate
            if abs(rate) > least and room < limit:
                wall, limit = N + j, room
        for row in range(n if radius < math.inf else 0):
            room = (math.copysign(radius, change[row]) - drift[row]) / change[row]
            if change[row] != 0 and room < limit:
                wall, limit = N + m, room
        for i in range(uint64(N)):
            rates[i] = change[uint64(first[i])] - change[uint64(second[i])]

        # Pass kinks until the slope turns, at one of them or between two. Few are ever reached, so
        # only those within a horizon are put in order.
        stop, count, t, horizon = -1, 0, 0.0, 0.0
        while stop < 0:
            if count == 0 and horizon < limit:
                horizon = min(max(16 * horizon, stride / length), limit)
                horizon = horizon if horizon * length < 1e12 * stride else limit
                for i in range(uint64(N)):
                    if side[i] * (u[i] + horizon * rates[i]) < 0 and side[i] * rates[i] < -least:
                        times[count], who[count], count = -u[i] / rates[i], i, count + 1
                for j in range(m):
                    if side[N + j] * d[j] < -least < 0 < weights[j] and -b[j] / d[j] < horizon:
                        times[count], who[count], count = -b[j] / d[j], N + j, count + 1
                for place in range(count // 2 - 1, -1, -1):
                    _sink(times, who, count, place)
            is_kink = count > 0
            t = max(times[0] if is_kink else horizon, t)
            if bend > 0 and slope + bend * t >= 0:
                t = -slope / bend
                break
            if t == math.inf:  # The loss has a floor, so the slope was only rounding.
                return -1
            if not is_kink:
                stop = wall if horizon >= limit else -1
                continue
            i, count = who[0], count - 1
            times[0], who[0] = times[count], who[count]
            _sink(times, who, count, count * 0)  # A literal would have it compiled twice.
            jump = high[i] - low[i] if i < N else 2 * weights[i - N]
            slope += jump * abs(rates[i] if i < N else d[i - N])
            if slope + bend * t >= -tol * length:
                stop = i
            elif i < N:
                _add_hinge(Zt, first[i], second[i], -side[i] * jump, gradient)
                side[i] = -side[i]
            else:
                gradient[i - N] -= side[i] * jump
                side[i] = -side[i]
        stride = max(4 * t * length, 0.9 * stride)
        for j in range(m):
            b[j] = min(max(b[j] + t * d[j], box[0, j]), box[1, j])
        for i in range(uint64(N)):
            u[i] += t * rates[i] * abs(side[i])
        for row in range(uint64(n)):
            drift[row] += t * change[row]
        if stop == N + m:
            return TOO_FAR
        if stop < 0:
            if is_settled:
                label[chosen] = FREE
                _normalise(E, chosen, ridge)
            continue

        # Hold what stopped the step.
        j = stop - N
        for k in range(m):
            a[k] = int(k == j)
        if j < 0:
            _add_hinge(Zt, first[stop], second[stop], 1.0, a)
            u[stop], level = 0.0, high[stop] if side[stop] > 0 else low[stop]
        else:
            b[j] = 0.0 if is_kink else box[int(d[j] > 0), j]
            level = side[stop] * weights[j]
        for k in range(m):
            gradient[k] -= level * a[k]
        _times(a, E, pin, products)
        moving = _gather(E, label, products, v, d)
        chosen = chosen if is_settled else moving
        if chosen < 0 or products[chosen] == 0:
            return -1
        _exchange(E, chosen, products, v)
        if 0 <= moving != chosen:
            _normalise(E, moving, ridge)
        label[chosen], side[stop] = stop, 0.0
        if j >= 0:
            pin[j] = chosen
            for r in range(m):
                E[j, r] = int(r == chosen)
    return most
