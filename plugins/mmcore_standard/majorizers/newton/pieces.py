"""A piecewise-quadratic stand-in for a penalty that gives no knots."""

import numpy as np

from mmcore.contracts import PenaltyTerm, Vector
from mmcore.kernels import Pieces


def local_pieces(penalty: PenaltyTerm, at: Vector) -> Pieces:
    """Return the penalty's own pieces, or else ones that match its slope and bend at `at`.

    The slope is continued along its tangent, but kept between its value at 0 and 0, as that of a
    concave penalty must be. Near the answer this makes the step Newton's for the penalty too.
    """
    if (exact := penalty.pieces()) is not None:
        return exact
    t = np.abs(at)
    slope, steepest = penalty.slopes(at), penalty.entry_slopes()
    gap = 1e-6 * (t + (t.max() if t.any() else 1.0) * (t == 0) * 1e-3)
    bend = (penalty.slopes(t + gap) - slope) / gap
    # A fall that is steeper than this is a jump, or the infinite slope at 0.
    curved = (bend < 0) & (slope > 0) & (-bend * gap < 1e-3 * slope)
    bend = np.where(curved, bend, 0.0)
    level = slope - bend * t
    ends, levels, bends = np.zeros((3, len(t), 3))
    ends[:, 2] = np.inf
    np.divide(np.minimum(steepest - level, 0.0), bend, out=ends[:, 0], where=curved)
    np.divide(level, -bend, out=ends[:, 1], where=curved)
    levels[:, 0], levels[:, 1], levels[:, 2] = steepest, level, np.where(curved, 0.0, slope)
    bends[:, 1] = bend
    return Pieces(ends, levels, bends + penalty.ridge[:, None])
