"""The models for groups: of columns, or of a column's outputs."""

import math

from mmcore.kernels import RoughSparseColumns
from mmcore.model import Model, Penalties
from mmcore.solver.following.choice.kinds import Choice, can_sweep, most_members
from mmcore.solver.following.contrasted import contrasts_at
from mmcore.solver.following.iterated import Grouped
from mmcore.solver.following.swept import MOST_EXACT, Swept, SweptGram, by_row

# A swept group keeps its block of the Hessian. Past this size, that must not outweigh its columns.
_SMALL_GROUP = 64
# Sweeps read every row, so on tall data they lose to a Hessian, unless X has so few entries that
# the cost of setting up each of the majorizer's steps would rule.
_FEW_ENTRIES = 2**20
# Least squares is swept while a column has up to so many entries for each column.
TALLEST_SWEPT = 5
# Past so many columns, sweeps beat the majorizer's conjugate gradients on any other loss.
_MANY_COLUMNS = 300

# A Hessian of groups beats sweeps from so many rows, in all and for each column.
_LONG_COLUMN, _ROWS_PER_COLUMN = 2500, 8
# It may finish a path on which it can have so many entries for each row; with several outputs, on
# no more than so many coordinates, and on so many in any case.
_KEPT_PER_ROW, _MOST_KEPT, _FEW_KEPT = 170, 1300, 800
# Other paths are handed over at half of that, but not before so many members.
_HANDED_OVER = 500

# Sweeps repay a Gram matrix of so many dense columns for each output, and of no more than so many.
_MOST_SWEPT, _LARGEST_SWEPT = 2500, 6000


def for_groups(model: Model, penalties: Penalties) -> list[Choice]:
    # A penalty with no knots is bent to fit only the groups.
    if penalties.group_ratio < 1 and penalties.function.knots is None:
        return []
    is_swept = has_short_columns(model) and _can_sweep(model, penalties)
    if _suits_grouped(model, is_swept):
        return _from_grouped(model, penalties)
    if is_swept or _may_end_in_sweeps(model, penalties):
        return [*grams(model), (Swept, math.inf)]
    return []


def has_short_columns(model: Model) -> bool:
    """Say whether it would pay to sweep them from the start."""
    loss, p = model.loss, model.size / model.loss.outputs
    if not loss.quadratic:
        return loss.column_cost <= max(2 * p, _FEW_ENTRIES / p)
    has_gram = loss.outputs == 1 and MOST_EXACT < p <= _MOST_SWEPT
    return has_gram or loss.column_cost <= TALLEST_SWEPT * p


def _can_sweep(model: Model, penalties: Penalties) -> bool:
    loss, partition = model.loss, penalties.partition
    assert partition is not None
    is_small = partition.counts.max() <= max(_SMALL_GROUP, loss.column_cost / loss.outputs)
    return is_small and can_sweep(model)


def _may_end_in_sweeps(model: Model, penalties: Penalties) -> bool:
    """Say whether they would beat the majorizer, however long the columns."""
    is_many = model.size > _MANY_COLUMNS * model.loss.outputs
    return is_many and not model.loss.quadratic and _can_sweep(model, penalties)


def _suits_grouped(model: Model, is_swept: bool) -> bool:
    loss, p = model.loss, model.size / model.loss.outputs
    # Least squares does better with one exact Gram matrix, unless that would be large.
    if loss.quadratic and (is_swept or loss.outputs > 1 or p <= MOST_EXACT):
        return False
    return loss.column_cost >= (max(_LONG_COLUMN, _ROWS_PER_COLUMN * p) if is_swept else p)


def _from_grouped(model: Model, penalties: Penalties) -> list[Choice]:
    """Return `Grouped`, and any sweeps that are to take over once its solves cost more.

    A path that can outgrow it only a little is better finished than handed over.
    """
    is_one, most = model.loss.outputs == 1, most_members(model)
    kept = min(math.sqrt(_KEPT_PER_ROW * model.loss.column_cost), most if is_one else _MOST_KEPT)
    if model.size > kept and _may_end_in_sweeps(model, penalties):
        return [(Grouped, max(kept / 2, _HANDED_OVER)), (Swept, math.inf)]
    return [(Grouped, most if is_one or model.size <= max(kept, _FEW_KEPT) else _HANDED_OVER)]


def grams(model: Model) -> list[Choice]:
    """Return `SweptGram`, if a loss that can be swept has one fixed Hessian for all its outputs."""
    loss, K = model.loss.local(), model.loss.outputs
    length = min(RoughSparseColumns.entry_cost * loss.column_cost, n := loss.design.n // K)
    # Unless it is small, it must take no more memory than X.
    roomy = max(math.sqrt(3 * loss.column_cost * (p := model.size / K)), MOST_EXACT)
    most = min(2 * length, _MOST_SWEPT * K * n / max(length, 1), _LARGEST_SWEPT, roomy)
    # Only outputs that share dense columns gain from one that cannot finish the path.
    is_shared = K > 1 and loss.column_cost == n
    if not loss.quadratic or not (is_shared or p <= min(length + 1, most)):
        return []
    if contrasts_at(loss, loss.offsets) is not None or by_row(loss, loss.offsets)[0].ndim > 1:
        return []
    return [(SweptGram, most * K)]
