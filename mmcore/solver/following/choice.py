"""Which models a follower may use for a problem."""

import math

import numpy as np

from mmcore.contracts import L1, RowBlocks
from mmcore.model import Model, Penalties
from mmcore.solver.following.contrasted import contrasts_at
from mmcore.solver.following.dual import Dual
from mmcore.solver.following.factored import Factored
from mmcore.solver.following.iterated import Grouped
from mmcore.solver.following.laned import Laned
from mmcore.solver.following.ranked import Ranked
from mmcore.solver.following.swept import Sweeping, Swept, SweptGram, by_row
from mmcore.solver.ranks import SortedNorm

Choice = tuple[type[Factored | Swept | SweptGram | Laned | Dual | Grouped | Ranked], float]
"""A kind of model, and the most members that it is to be used for."""

# A swept group keeps its block of the Hessian. Past this size, that must not outweigh its columns.
_SMALL_GROUP = 64
# The most outputs that may have a block for each row.
_LARGEST_BLOCK = 8
# Past so many sparse columns, sweeping them is quicker than keeping a factor. Half as many will
# do with so many rows, for the columns are then nearly orthogonal.
_MOST_SPARSE_FACTORED, _MANY_ROWS = 400, 5000
# Past so many rows, lanes take too much memory unless each row has so many entries.
_FEW_LANED, _LANED_ROW = 2**17, 16
# Under a ridge alone, even lanes are slow past so many columns for each row.
_MOST_RIDGED = 3
# So few columns are worth a factor however few the rows.
_FEW_COLUMNS = 300
# Sweeps read every row, so on tall data they lose to a Hessian, unless X has so few entries that
# the cost of setting up each of the majorizer's steps would rule.
_FEW_ENTRIES = 2**20
# An n × n system beats the members' factor past so many of them, in all and for each row.
_MOST_PRIMAL, _MOST_PER_ROW = 500, 2.5
# A sorted norm has many ties, and so more members than a lasso.
_MOST_RANKED = 3000
# Up to so many coordinates, the majorizer would keep their whole Hessian, in double precision.
_MOST_EXACT = 1000
# Past so many of several outputs' coordinates, their Hessian does not pay: in groups, and apart.
_MOST_STACKED, _MOST_APART = 500, 2500
# A Hessian of groups beats sweeps from so many rows, in all and for each column.
_LONG_COLUMN, _ROWS_PER_COLUMN = 2500, 8
# Least squares with groups is swept while a column has up to so many entries for each column.
TALLEST_SWEPT = 5
# A sparse entry costs a sweep as much as so many dense ones.
_JUMP = 8
# Sweeps repay a Gram matrix of so many dense columns for each output, and of no more than so many.
_MOST_SWEPT, _LARGEST_SWEPT = 2500, 6000
# Past so many rows, conjugate gradients beat it: for a ridge, and if each lam needs a new factor.
_MOST_RIDGE_ROWS, _MOST_NET_ROWS = 4000, 800

# Past a fall to this share, one solve beats following waypoints: on most data, and on tall.
_WIDEST, _WIDEST_TALL = 0.3, 0.5


def choices_for(model: Model, penalties: Penalties) -> list[Choice]:
    """Return the models to use in turn, as each is outgrown or fails."""
    loss = model.loss
    if not loss.is_local or loss.kinked or model.size == model.n_free:
        return []
    # A Hessian should be small next to the columns that it is made from.
    n, most = loss.local().design.n, max(1500, min(1.5 * loss.column_cost, 6000))
    if model.settings.is_coupled:
        return [(Ranked, max(most, _MOST_RANKED))]
    is_ridge = penalties.l1_ratio == 0  # Sweeps are slow under a weak one.
    can_sweep = not is_ridge and _can_sweep(model, penalties)
    if penalties.partition is not None or loss.outputs > 1:
        if _suits_grouped(model, penalties, can_sweep):
            # A path that can outgrow the limit only a little is better finished than handed over.
            is_kept = loss.outputs == 1 or model.size <= 1.6 * _MOST_STACKED
            return [(Grouped, most if is_kept else _MOST_STACKED)]
        factors: list[Choice] = [(Factored, math.inf)] * _suits_outputs(model, penalties)
        return [*factors, *_grams(model), (Swept, math.inf)] if can_sweep else factors
    lanes: list[Choice] = [(Laned, math.inf)] * _suits_lanes(model, penalties)
    if can_sweep:
        # A sweep reads every row, so a factor with no more entries than that is always the quicker.
        few = max(_MOST_SPARSE_FACTORED / (2 if n >= _MANY_ROWS else 1), math.sqrt(2 * n))
        return [(Factored, few), *lanes, (Swept, math.inf), (Factored, most)]
    if _suits_dual(model, penalties):
        few = min(max(_MOST_PRIMAL, _MOST_PER_ROW * n), most)
        dual: Choice = Dual, math.inf
        return [dual] if is_ridge else [(Factored, few), dual, (Factored, most)]
    if is_ridge:  # Every column is in play.
        is_tall = model.size <= max(_FEW_COLUMNS, min(2 * loss.column_cost, most))
        if is_tall:
            return [(Factored, math.inf)]
        return lanes if model.size <= _MOST_RIDGED * n and _can_sweep(model, penalties) else []
    return [(Factored, most)]


def widest_gap(model: Model, penalties: Penalties, first: Choice) -> float:
    """Return the least share of the last lam that is worth reaching by waypoints; 1 for none.

    They could change the answers unless every local minimum is a global one.
    """
    loss, (kind, _) = model.loss.local(), first
    is_norm = isinstance(penalties.function, SortedNorm) or penalties.function.knots == L1.knots
    is_convex = model.settings.loss.convex and is_norm
    # Sparse groups have a cheap Gram matrix, on which fewer, longer solves are the quicker.
    is_slow = issubclass(kind, Sweeping) and loss.column_cost < loss.design.n // loss.outputs
    widest = _WIDEST_TALL if loss.design.is_tall else _WIDEST
    return widest if is_convex and not is_slow and kind.coarsest > widest else 1.0


def _suits_grouped(model: Model, penalties: Penalties, can_sweep: bool) -> bool:
    loss, p = model.loss, model.size / model.loss.outputs
    if penalties.partition is None or not _takes_groups(model, penalties):
        return False
    # Least squares does better with one exact Gram matrix, unless that would be large.
    if loss.quadratic and (can_sweep or loss.outputs > 1 or p <= _MOST_EXACT):
        return False
    return loss.column_cost >= (max(_LONG_COLUMN, _ROWS_PER_COLUMN * p) if can_sweep else p)


def _grams(model: Model) -> list[Choice]:
    """Return `SweptGram`, if a loss that can be swept has one fixed Hessian for all its outputs."""
    loss, K = model.loss.local(), model.loss.outputs
    length = min(_JUMP * loss.column_cost, n := loss.design.n // K)
    # Unless it is small, it must take no more memory than X.
    roomy = max(math.sqrt(3 * loss.column_cost * (p := model.size / K)), _MOST_EXACT)
    most = min(2 * length, _MOST_SWEPT * K * n / max(length, 1), _LARGEST_SWEPT, roomy)
    # Only outputs that share dense columns gain from one that cannot finish the path.
    is_shared = K > 1 and loss.column_cost == n
    if not loss.quadratic or not (is_shared or p <= min(length + 1, most)):
        return []
    if contrasts_at(loss, loss.offsets) is not None or by_row(loss, loss.offsets)[0].ndim > 1:
        return []
    return [(SweptGram, most * K)]


def _suits_outputs(model: Model, penalties: Penalties) -> bool:
    """Say whether several outputs that are in no groups can share one factor."""
    loss = model.loss
    if penalties.partition is not None or loss.quadratic or not _takes_groups(model, penalties):
        return False
    if penalties.l1_ratio == 0:  # Every coordinate is in play.
        return model.size <= max(_MOST_EXACT, min(1.5 * loss.column_cost, _MOST_APART))
    return model.size <= min(loss.outputs * loss.column_cost / 2, _MOST_APART)


def _takes_groups(model: Model, penalties: Penalties) -> bool:
    """Say whether a lookout can watch these groups, and a model take their penalty."""
    loss = model.loss.local()
    is_dense = loss.column_cost == loss.design.n // loss.outputs
    is_plain = is_dense or model.coordinates.columns.mixing is None
    # A penalty with no knots is bent to fit only the groups.
    return is_plain and (penalties.group_ratio == 1 or penalties.function.knots is not None)


def _suits_lanes(model: Model, penalties: Penalties) -> bool:
    """Say whether this is an elastic net, with room for lanes on each row."""
    n, entries = model.loss.local().design.n, model.loss.column_cost * model.size
    is_small = n <= _FEW_LANED or entries >= _LANED_ROW * n
    return is_small and penalties.function.knots == L1.knots


def _suits_dual(model: Model, penalties: Penalties) -> bool:
    """Say whether this is an elastic net on wide data, with a ridge on all but a few columns."""
    n, n_free, box = model.loss.local().design.n, model.n_free, penalties.box
    is_net = penalties.l1_ratio < 1 and penalties.function.knots == L1.knots
    if not is_net or model.size <= _FEW_COLUMNS or 2 * n_free > n:
        return False
    has_one_face = penalties.l1_ratio == 0 and box is None
    # The system must be small next to X, unless both are small.
    entries = model.loss.column_cost * model.size
    is_small = n**2 <= max(entries / 2, min(entries, _FEW_ENTRIES))
    is_quick = n <= (_MOST_RIDGE_ROWS if has_one_face else _MOST_NET_ROWS)
    is_free = box is None or not np.isfinite(box[:, :n_free]).any()
    return is_small and is_quick and is_free and bool(penalties.ridge_factors[n_free:].all())


def _can_sweep(model: Model, penalties: Penalties) -> bool:
    loss, partition = model.loss.local(), penalties.partition
    n = loss.design.n // loss.outputs
    if partition is None and loss.outputs == 1:
        is_suited = loss.column_cost < n / 20
    else:
        p = model.size / loss.outputs
        if loss.quadratic:
            has_gram = loss.outputs == 1 and _MOST_EXACT < p <= _MOST_SWEPT
            is_cheap = has_gram or loss.column_cost <= TALLEST_SWEPT * p
        else:
            is_cheap = loss.column_cost <= max(2 * p, _FEW_ENTRIES / p)
        largest = loss.outputs if partition is None else partition.counts.max()
        is_small = largest <= max(_SMALL_GROUP, loss.column_cost / loss.outputs)
        is_suited = is_cheap and is_small and _takes_groups(model, penalties)
    if not is_suited:
        return False
    H = loss.bound.hessian(loss.at(model.origin).eta)
    if isinstance(H, RowBlocks):
        return loss.outputs <= _LARGEST_BLOCK or H.is_softmax
    return not callable(H) or contrasts_at(loss, loss.offsets) is not None
