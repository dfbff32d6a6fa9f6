"""How a whole path is to be followed."""

from mmcore.contracts import L1
from mmcore.model import Model, Penalties
from mmcore.solver.following.choice.apart import for_apart
from mmcore.solver.following.choice.groups import for_groups
from mmcore.solver.following.choice.kinds import Choice, most_members
from mmcore.solver.following.choice.ridges import for_ridges
from mmcore.solver.following.choice.singles import for_singles
from mmcore.solver.following.ranked import Ranked
from mmcore.solver.following.swept import Sweeping
from mmcore.solver.ranks import SortedNorm

# A sorted norm has many ties, and so more members than a lasso.
_MOST_RANKED = 3000
# Past a fall to this share, one solve beats following waypoints: on most data, and on tall.
_WIDEST, _WIDEST_TALL = 0.3, 0.5


def choices_for(model: Model, penalties: Penalties) -> list[Choice]:
    """Return the models to use in turn, as each is outgrown or fails."""
    loss = model.loss
    if not loss.is_local or loss.kinked or model.size == model.n_free:
        return []
    if model.settings.is_coupled:
        return [(Ranked, max(most_members(model), _MOST_RANKED))]
    if not _is_plain(model):
        return []
    if penalties.partition is not None:
        return for_groups(model, penalties)
    others = (for_singles if loss.outputs == 1 else for_apart)(model, penalties)
    return for_ridges(model, penalties, others)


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


def _is_plain(model: Model) -> bool:
    """Say whether the columns are dense, or else not mixed, so that a lookout can watch them."""
    loss = model.loss.local()
    is_dense = loss.column_cost == loss.design.n // loss.outputs
    return is_dense or model.coordinates.columns.mixing is None
