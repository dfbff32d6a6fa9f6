"""A piecewise-quadratic stand-in for a penalty that gives no knots."""

import numpy as np

from mmcore.contracts import Indices, PenaltyTerm, Vector
from mmcore.kernels import GroupPieces, Pieces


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
    rising = bend * gap > 1e-12 * slope
    bend = np.where(curved | rising, bend, 0.0)
    level = slope - bend * t
    ends, levels, bends = np.zeros((3, len(t), 3))
    ends[:, 2] = np.inf
    np.divide(np.minimum(steepest - level, 0.0), bend, out=ends[:, 0], where=curved)
    np.divide(level, -bend, out=ends[:, 1], where=curved)
    # A convex penalty's slope has no ceiling, and near 0 it is no less than at 0.
    np.divide(np.maximum(steepest - level, 0.0), bend, out=ends[:, 0], where=rising)
    ends[rising, 1] = np.inf
    levels[:, 0], levels[:, 1], levels[:, 2] = steepest, level, np.where(curved, 0.0, slope)
    bends[:, 1] = bend
    return Pieces(ends, levels, bends + penalty.ridge[:, None])


def group_pieces(penalty: PenaltyTerm, at: Vector, members: Indices) -> GroupPieces:
    """Return the `local_pieces` of some whole groups, and those of their norms."""
    assert penalty.groups is not None
    whole, term = penalty.groups
    partition, groups = whole.take(members)
    singles, norms = local_pieces(penalty, at), local_pieces(term, whole.norms(at))
    parts = penalty.ridge[members], partition.starts, partition.unit
    return GroupPieces(singles.take(members), *parts, norms.take(groups))


def has_knots(penalty: PenaltyTerm) -> bool:
    """Say whether a penalty's pieces are the same at every point."""
    return bool(penalty.function.knots) and (not penalty.groups or has_knots(penalty.groups.term))


def is_straight(penalty: PenaltyTerm) -> bool:
    """Say whether a penalty is known to be its own tangent."""
    is_line = len(penalty.function.knots or ()) == 1
    return is_line and (not penalty.groups or is_straight(penalty.groups.term))
