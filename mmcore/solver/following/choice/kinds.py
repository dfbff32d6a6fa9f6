"""The kinds of model, and what they need of a loss whatever its penalty."""

from mmcore.contracts import RowBlocks
from mmcore.model import Model
from mmcore.solver.following.contrasted import contrasts_at
from mmcore.solver.following.dual import Dual
from mmcore.solver.following.factored import Factored
from mmcore.solver.following.iterated import Grouped
from mmcore.solver.following.laned import Laned
from mmcore.solver.following.ranked import Ranked
from mmcore.solver.following.ridged import Ridged
from mmcore.solver.following.swept import Swept, SweptApart, SweptGram

_Kind = Factored | Swept | SweptApart | SweptGram | Laned | Dual | Ridged | Grouped | Ranked
Choice = tuple[type[_Kind], float]
"""A kind of model, and the most members that it is to be used for.

With several outputs in no groups, all the kinds in a list must agree on `is_by_column`.
"""

# A Hessian of so many members is small however short their columns, and one of so many is huge.
SMALL_HESSIAN, HUGE_HESSIAN = 1500, 6000
# The most outputs that may have a block for each row.
_LARGEST_BLOCK = 8


def most_members(model: Model) -> float:
    """Return how many have a Hessian that is small next to their columns."""
    return max(SMALL_HESSIAN, min(1.5 * model.loss.column_cost, HUGE_HESSIAN))


def can_sweep(model: Model) -> bool:
    """Say whether the loss's Hessian in η has a form that `Swept` takes."""
    loss = model.loss.local()
    H = loss.bound.hessian(loss.at(model.origin).eta)
    if isinstance(H, RowBlocks):
        return loss.outputs <= _LARGEST_BLOCK or H.is_softmax
    return not callable(H) or contrasts_at(loss, loss.offsets) is not None
