"""How a step of `faces` is taken, and what it does to the gradient. The names are those there."""

import math

from mmcore.kernels._jit import Floats, Ints, subroutine, uint64


@subroutine
def _edge(
    j: int, rate: float, x: Floats, sign: Floats, piece: Ints, ends: Floats, levels: Floats,
    box: Floats,
) -> tuple[float, float, int]:  # fmt: skip
    """Return when x[j] would meet a bound or an edge, where that is, and the change of piece."""
    here, outward = piece[j], sign[j] * rate
    when, end, turn = math.inf, box[1, j] if rate > 0 else box[0, j], 0
    if outward != 0:
        when = (end - x[j]) / rate
        inner = ends[j, here - 1] if here > 0 else 0.0
        goal = ends[j, here] if outward > 0 else inner
        smooth_at_zero = inner == 0 and levels[j, here] == 0 and ends[j, here] == math.inf
        if not smooth_at_zero and (goal - sign[j] * x[j]) / outward < when:
            when = (goal - sign[j] * x[j]) / outward
            end, turn = sign[j] * goal, 1 if outward > 0 else -1
    return when, end, turn


@subroutine
def _land(j: int, end: float, turn: int, x: Floats, sign: Floats, piece: Ints) -> None:
    if end != 0:
        x[j], piece[j] = end, piece[j] + turn
    else:
        x[j] = sign[j] = 0.0


@subroutine
def move(
    order: Ints, k: int, rates: Floats, length: float,
    x: Floats, sign: Floats, piece: Ints, ends: Floats, levels: Floats, box: Floats,
) -> tuple[float, int]:  # fmt: skip
    """Move x[order[:k]] for `length`, or onto the first bound, or edge and into the piece beyond.

    Return the length moved, and the coordinate that cut it short, or −1.
    """
    blocker, end, turn = 0 * k - 1, 0.0, 0 * k  # Literals would compile `_land` twice.
    for i in range(k):
        when, where, change = _edge(order[i], rates[i], x, sign, piece, ends, levels, box)
        if when < length or (when == length < math.inf and change == 0):
            length, blocker, end, turn = when, order[i], where, change
    if length < 0:
        length = 0.0
    for i in range(k):
        j = order[i]
        new, lower, upper = x[j] + length * rates[i], box[0, j], box[1, j]
        x[j] = lower if new < lower else upper if new > upper else new
    if blocker >= 0:
        _land(blocker, end, turn, x, sign, piece)
    return length, blocker


@subroutine
def leap(
    H: Floats, held: Floats, order: Ints, k: int, step: Floats, pull: Floats,
    x: Floats, sign: Floats, piece: Ints, ends: Floats, levels: Floats, box: Floats,
    gradient: Floats, cut: Floats, image: Floats,
) -> bool:  # fmt: skip
    """Take Newton's whole step, cut back to the face, if that descends more than `move` would.

    Several coordinates then leave for the price of one solve. `gradient` gains the cut's part.
    """
    m, first, gain, count = len(x), 1.0, 0.0, 0
    for i in range(k):
        j = order[i]
        when, end, _ = _edge(j, step[i], x, sign, piece, ends, levels, box)
        cut[i] = end - x[j] - step[i] if when < 1 else 0.0
        first, gain, count = min(first, when), gain + step[i] * pull[j], count + (when < 1)
    if count < 2:
        return False
    for c in range(uint64(m)):
        image[c] = 0.0
    for i in range(k):
        j, amount = order[i], image.dtype.type(cut[i])
        for c in range(uint64(m if amount != 0 else 0)):
            image[c] += amount * H[j, c]
    harm = 0.0
    for i in range(k):
        harm += cut[i] * (image[order[i]] + held[order[i]] * cut[i])
    # These are twice the heights of the two points above the step's end.
    if not harm < (1 - max(first, 0.0)) ** 2 * gain:
        return False
    for i in range(k):
        j = order[i]
        if cut[i] != 0:
            _, end, turn = _edge(j, step[i], x, sign, piece, ends, levels, box)
            _land(j, end, turn, x, sign, piece)
        else:
            x[j] = min(max(x[j] + step[i], box[0, j]), box[1, j])
    for c in range(uint64(m)):
        gradient[c] += image[c]
    return True


@subroutine
def spread(H: Floats, held: Floats, moved: Floats, k: int, gradient: Floats, v: Floats) -> None:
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
    for c in range(m):
        gradient[c] += v[c] if 2 * k < m and held[c] != held[c] else 0.0
        moved[c] = 0.0
