"""The models for a ridge alone. Its path is interpolated, or swept if bounds give it corners."""

import math

import numpy as np

from mmcore.design import has_room_for_square
from mmcore.model import Model, Penalties
from mmcore.solver.following.by_rows import ByRows
from mmcore.solver.following.choice.kinds import Choice, can_sweep
from mmcore.solver.following.contrasted import contrasts_at
from mmcore.solver.following.dual import Dual
from mmcore.solver.following.factored import Factored
from mmcore.solver.following.ridged import (
    BrieflySpectral,
    PatientlyRidged,
    Ridged,
    Spectral,
    reach_of,
)
from mmcore.solver.following.swept import BrieflyApart, BrieflySwept

# An orthogonal basis takes a few square arrays on X's shorter side. Up to this side, those are
# quick to find.
_QUICK = 1000
# A product costs a sparse entry as much as so many in such a square.
_JUMP = 4
# Beside Newton's steps, which suit any weights, one pays only with so few entries for each line on
# X's longer side.
_CHEAP = 100
# Rounds of fewer lams leave too few to interpolate.
_FEWEST_LAMS = 12
# So few coordinates are quicker with a factor.
_FEW = 16
# With bounds, sweeps beat a new factor for each lam past so many.
_MOST_FACTORED = 900
# Least squares is quicker with its Gram matrix past so many entries in a column, for each column.
_TALLEST = 3
# `ByRows` pays past so many columns for each row, if those are under this share full and no more
# than so many are unpenalised.
_WIDE, _THIN, _MOST_FREE = 3, 0.05, 32


def for_ridges(model: Model, penalties: Penalties, others: list[Choice]) -> list[Choice]:
    """Return them, where they suit, ahead of some `others`."""
    loss, K = model.loss.local(), model.loss.outputs
    if penalties.l1_ratio > 0 or not model.settings.loss.convex:
        return others
    if penalties.box is not None:
        return _bounded(model, others)
    n, p = loss.design.n // K, model.size // K
    if reach_of(loss) < _FEWEST_LAMS or model.size <= _FEW or not penalties.ridge_factors.any():
        return others
    side, entries = min(n, p), loss.column_cost * p
    has_room = has_room_for_square(side, entries)
    is_quick = side <= _QUICK and side**2 <= _JUMP * entries
    alone = Ridged if others else PatientlyRidged
    kinds: list[type[Ridged]]
    kinds = [Spectral] if is_quick else [Ridged, Spectral] if has_room else [alone]
    if K == 1 and not loss.quadratic and others and others[0][0] in (Dual, Factored):
        kinds = [BrieflySpectral if is_quick and side**2 <= _CHEAP * max(n, p) else Ridged]
    if Spectral not in kinds[:1] and _suits_rows(model, penalties):
        kinds = [ByRows, *kinds]
    return [*((kind, math.inf) for kind in kinds), *others]


def _suits_rows(model: Model, penalties: Penalties) -> bool:
    loss, n_free = model.loss.local(), int(np.count_nonzero(penalties.ridge_factors == 0))
    is_wide = model.size > _WIDE * (n := loss.design.n) and loss.column_cost < _THIN * n
    is_plain = loss.quadratic and loss.outputs == 1 and n_free <= _MOST_FREE
    return is_wide and is_plain and not callable(loss.bound.hessian(loss.offsets))


def _bounded(model: Model, others: list[Choice]) -> list[Choice]:
    loss = model.loss.local()
    is_slow = not others or (others[0][0] is Factored and model.size > _MOST_FACTORED)
    if not is_slow or not can_sweep(model):
        return others
    if loss.quadratic and loss.column_cost > _TALLEST * model.size / loss.outputs:
        return others
    has_risk_sets = contrasts_at(loss, loss.offsets) is not None
    return [(BrieflySwept if has_risk_sets else BrieflyApart, math.inf), *others]
