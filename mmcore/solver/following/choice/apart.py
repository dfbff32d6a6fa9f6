"""The models for several outputs that are each penalised apart."""

import math

from mmcore.contracts import L1
from mmcore.model import Model, Penalties
from mmcore.solver.following.choice.groups import grams, has_short_columns
from mmcore.solver.following.choice.kinds import Choice, can_sweep
from mmcore.solver.following.factored import Factored
from mmcore.solver.following.swept import BrieflyApart, Swept, SweptApart

# A factor beats sweeps up to so many members, or as many as have so many entries each.
_FEW, _ENTRIES_PER_MEMBER = 200, 5
# It does not pay past so many: where sweeps are quick, and where they are not.
_MOST, _MOST_IF_SLOW = 2500, 4000
# Under a ridge alone, it does for so many however short the columns.
_FEW_RIDGED = 1000
# A Gram matrix is small with so many entries in a column, for each column.
_ROWS_PER_COLUMN = 1.5


def for_apart(model: Model, penalties: Penalties) -> list[Choice]:
    loss, p = model.loss, model.size / model.loss.outputs
    if loss.quadratic and not has_short_columns(model):
        return []
    if penalties.l1_ratio == 0:  # Every coordinate is in play.
        most = max(_FEW_RIDGED, min(1.5 * loss.column_cost, _MOST))
        return [(Factored, math.inf)] if model.size <= most and not loss.quadratic else []
    if not can_sweep(model):
        return [(Factored, _MOST)]
    # Least squares is better swept by whole columns if they can share a small Gram matrix; and
    # under a concave penalty, of which such sweeps tend to find lower minima.
    if loss.quadratic and (knots := penalties.function.knots):
        shared = grams(model)
        if knots != L1.knots or (shared and _ROWS_PER_COLUMN * p <= loss.column_cost):
            return [*shared, (Swept, math.inf)]
    few = min(max(_FEW, loss.column_cost / _ENTRIES_PER_MEMBER), _MOST)
    if model.size <= 2 * few:
        few = math.inf  # A path that can outgrow it only a little is better finished.
    slow: list[Choice] = [(Factored, _MOST_IF_SLOW), (SweptApart, math.inf)]
    return [(Factored, few), (BrieflyApart, math.inf), *slow]
