"""Shortens a step that has raised the objective.

A model sees almost no curvature on a row that lies far out in a loss's flat tail. So a column of a
few such rows may be sent far past its minimum, and Newton's steps from there need never return.
"""

import numpy as np

from mmcore.contracts import PenaltyTerm
from mmcore.fidelity import RowFidelity
from mmcore.solver.following.quadratic import Site

# A step from one lam to the next seldom leaves a violation of this share of the gradient.
_WILD = 0.2
_MOST_HALVINGS = 40
# A rise by this share may be rounding error.
_ROUNDING = 1e-12


def is_wild(before: Site, violation: float) -> bool:
    """Say whether the violation that a step left is large enough to be worth a look."""
    return not violation <= _WILD * np.abs(before.gradient).max()


def shortened(loss: RowFidelity, term: PenaltyTerm, before: Site, site: Site) -> Site | None:
    """Return the lowest point that halving finds, if the whole step went up and that is down.

    The loss and the term are those of the members at `site`, which may be more than `before`.
    """
    x = np.pad(before.x, (0, len(site.x) - len(before.x)))
    step, change = site.x - x, site.eta - before.eta

    def height(t: float) -> float:
        return loss.bound.value(before.eta + t * change) + term.value(x + t * step)

    level, last, t = height(0.0), height(1.0), 1.0
    if last <= level + _ROUNDING * abs(level):
        return None
    for _ in range(_MOST_HALVINGS):
        half = height(t / 2)
        if last < level and last <= half:
            eta = before.eta + t * change
            return Site(site.lam, x + t * step, eta, loss.design.tdot(loss.bound.gradient(eta)))
        last, t = half, t / 2
    return None
