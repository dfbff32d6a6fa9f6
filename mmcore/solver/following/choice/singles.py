"""The models for one output and a penalty on single coefficients."""

import math

import numpy as np

from mmcore.contracts import L1
from mmcore.model import Model, Penalties
from mmcore.solver.following.choice.kinds import (
    HUGE_HESSIAN,
    SMALL_HESSIAN,
    Choice,
    can_sweep,
    most_members,
)
from mmcore.solver.following.dual import Dual
from mmcore.solver.following.factored import Factored
from mmcore.solver.following.laned import BrieflyLaned, Laned, length_of_lanes
from mmcore.solver.following.swept import BrieflyApart, BrieflySwept, Swept, SweptApart

# A factor whose Hessian changes beats sweeps up to so many members, without a ridge and with one;
# or as many as have so many rows each.
_MOST_RENEWED, _ROWS_PER_MEMBER = (700, 400), 5
# The change pays only if there is room for so many times as many, without a ridge and with one.
_ROOM = 2.5, 1.5
# Columns are thin if under this share of their entries are stored.
_THIN = 0.05
# Past so many thin columns, sweeping them is quicker than keeping a factor. Half as many will do
# with so many rows, for the columns are then nearly orthogonal.
_MOST_THIN_FACTORED, _MANY_ROWS = 400, 5000
# With so many rows, lanes are tried first if the factor would often be made afresh.
_SOME_ROWS = 1000
# Lanes pay on fuller columns too, up to this share. But a factor that never changes is then kept
# for so many members, and to the end if no more than twice as many can be in use.
_LANED, _MOST_FIXED = 0.3, 1000
# Where there are no quick sweeps, a factor is kept for at least so many. Else lams would go singly.
_MOST_NEEDED = 3000
# Past so many rows, lanes take too much memory unless each row has so many entries.
_FEW_LANED, _LANED_ROW = 2**17, 16
# Under a ridge alone, even lanes are slow past so many columns for each row.
_MOST_RIDGED = 3
# So few columns are worth a factor however few the rows.
_FEW_COLUMNS = 300
# An n × n system beats the members' factor past so many of them, in all and for each row.
_MOST_PRIMAL, _MOST_PER_ROW = 500, 2.5
# It pays up to so many rows: for a ridge, and if each lam needs a new factor.
_MOST_RIDGE_ROWS, _MOST_NET_ROWS = 4000, 800
# It must be small next to X, unless both have under so many entries.
_FEW_ENTRIES = 2**20


def for_singles(model: Model, penalties: Penalties) -> list[Choice]:
    """Plain sweeps are tried first where a factor would be large, and often made afresh."""
    loss, is_net, sure = model.loss.local(), penalties.l1_ratio < 1, _sure(model, penalties)
    few = max(_MOST_RENEWED[is_net], (n := loss.design.n) / _ROWS_PER_MEMBER)
    # Without a ridge, no more columns are in use than there are rows.
    is_large = min(model.size, math.inf if is_net else n) > _ROOM[is_net] * few
    is_renewed = penalties.l1_ratio > 0 and (is_net or not loss.quadratic)
    is_plain = loss.column_cost == n and penalties.function.knots == L1.knots
    if is_large and is_renewed and is_plain and not callable(loss.bound.hessian(loss.offsets)):
        return [(Factored, few), (BrieflyApart, math.inf), *sure, (SweptApart, math.inf)]
    return sure


def _sure(model: Model, penalties: Penalties) -> list[Choice]:
    """Return those that do well even if the columns are much alike."""
    loss, n, most = model.loss, model.loss.local().design.n, most_members(model)
    is_thin, is_ridge = loss.column_cost < _THIN * n, penalties.l1_ratio == 0
    lanes: list[Choice] = [(Laned, math.inf)] * _suits_lanes(model, penalties)
    tried = lanes and [(BrieflyLaned, math.inf), (Factored, max(most, _MOST_NEEDED)), *lanes]
    swept: list[Choice] = [(Swept, math.inf)] * (is_thin and can_sweep(model))
    if is_thin and not is_ridge and (lanes or swept):  # Sweeps are slow under a weak ridge.
        # A sweep reads every row, so a factor with no more entries than that is always the quicker.
        few = max(_MOST_THIN_FACTORED / (2 if n >= _MANY_ROWS else 1), math.sqrt(2 * n))
        is_renewed = not loss.quadratic and n >= _SOME_ROWS and model.size > math.sqrt(2 * n)
        return [*tried[:is_renewed], (Factored, few), *tried, *swept, (Factored, most)]
    is_wide_net = penalties.l1_ratio < 1 and penalties.function.knots == L1.knots and model.size > n
    if is_wide_net and _suits_dual(model, penalties):
        few = min(max(_MOST_PRIMAL, _MOST_PER_ROW * n), most)
        dual: Choice = Dual, math.inf
        return [dual] if is_ridge else [(Factored, few), dual, (Factored, most)]
    if is_ridge:  # Every column is in play.
        if model.size <= max(_FEW_COLUMNS, min(2 * loss.column_cost, most)):
            return [(Factored, math.inf)]
        return lanes if is_thin and model.size <= _MOST_RIDGED * n else []
    if lanes:
        few = _MOST_THIN_FACTORED
        if loss.quadratic and penalties.l1_ratio == 1:
            is_near = min(model.size, n) <= 2 * _MOST_FIXED
            few = max(_MOST_NEEDED if is_near else _MOST_FIXED, loss.column_cost)
        return [(Factored, few), *tried]
    if is_wide_net and can_sweep(model):
        # A strong ridge keeps sweeps quick, and would have a factor made afresh at each lam.
        few = max(SMALL_HESSIAN, most / 2)
        return [(Factored, few), (BrieflySwept, math.inf), (Factored, HUGE_HESSIAN)]
    return [(Factored, max(most, _MOST_NEEDED))]


def _suits_lanes(model: Model, penalties: Penalties) -> bool:
    """Say whether this is an elastic net on sparse columns, with room for lanes on each row."""
    loss = model.loss.local()
    if penalties.function.knots != L1.knots or loss.column_cost >= _LANED * loss.design.n:
        return False
    return length_of_lanes(loss) <= max(_FEW_LANED, loss.column_cost * model.size / _LANED_ROW)


def _suits_dual(model: Model, penalties: Penalties) -> bool:
    """Say whether a wide elastic net has few rows, and a ridge on all but a few columns."""
    n, n_free, box = model.loss.local().design.n, model.n_free, penalties.box
    if model.size <= _FEW_COLUMNS or 2 * n_free > n:
        return False
    has_one_face = penalties.l1_ratio == 0 and box is None
    entries = model.loss.column_cost * model.size
    is_small = n**2 <= max(entries / 2, min(entries, _FEW_ENTRIES))
    is_quick = n <= (_MOST_RIDGE_ROWS if has_one_face else _MOST_NET_ROWS)
    is_free = box is None or not np.isfinite(box[:, :n_free]).any()
    return is_small and is_quick and is_free and bool(penalties.ridge_factors[n_free:].all())
