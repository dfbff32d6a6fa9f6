"""The observed information of a mixture, by Louis's formula.

With a_r = log π_r + log f_r for one row, and τ its responsibilities, that row's information is

    Σ_r τ_r·(−∇²a_r − ∇a_r·∇a_rᵀ) + s·sᵀ,    where s = Σ_r τ_r·∇a_r.
"""

import numpy as np

from mmcore.contracts import Matrix
from mmcore.mixture.likelihood import Components, State

# The step in log φ. A loss gives no derivatives in its dispersion, so differences stand in.
_STEP = 1e-3
# Entries in a temporary of scores.
_CHUNK = 2**19


class Layout:
    """Where each parameter is: log(π_r/π_1), then log φ, then each component's coefficients."""

    def __init__(self, at: Components) -> None:
        family, k = at.family, len(at.b)
        is_intercept = np.arange(family.model.size) < family.model.lead
        self.supports = [np.flatnonzero(is_intercept | (b != 0)) for b in at.b]
        self.logits = np.arange(k - 1)
        self.dispersions = k - 1 + np.arange(k) * family.separate
        """The place of each component's, if the loss has one."""
        self.size, self.coefficients = at.n_parameters - sum(map(len, self.supports)), []
        for support in self.supports:
            self.coefficients.append(self.size + np.arange(len(support)))
            self.size += len(support)


def information(state: State, layout: Layout) -> Matrix:
    """Return minus the Hessian of the mean log-likelihood."""
    at, family, pi = state.components, state.family, state.proportions
    (k, n), out = at.etas.shape, np.zeros((layout.size, layout.size))
    in_eta, bends = (-part / at.dispersions[:, None] for part in (at.slopes, at.loss("curvature")))
    in_scale, scale_bends, mixed = _in_dispersion(at)
    design = family.rows.design.dense(np.arange(family.model.size))
    out[: k - 1, : k - 1] = (np.diag(pi) - np.outer(pi, pi))[1:, 1:]
    height = max(256, _CHUNK // max(layout.size, 1))
    for rows in (slice(first, first + height) for first in range(0, n, height)):
        mean = np.zeros((len(design[rows]), layout.size))
        for r, own in enumerate(layout.coefficients):
            Z, shares = design[rows][:, layout.supports[r]], state.shares[r, rows]
            scores = np.zeros_like(mean)
            scores[:, layout.logits] = ((np.arange(k) == r) - pi)[1:]
            scores[:, own] = in_eta[r, rows, None] * Z
            out[np.ix_(own, own)] -= (Z.T * (shares * bends[r, rows])) @ Z
            if family.loss.has_dispersion:
                place, cross = layout.dispersions[r], (shares * mixed[r, rows]) @ Z
                scores[:, place] = in_scale[r, rows]
                out[place, place] -= shares @ scale_bends[r, rows]
                out[place, own] -= cross
                out[own, place] -= cross
            out -= (scores.T * shares) @ scores
            mean += state.responsibilities[r, rows, None] * scores
        out += (mean.T * family.weights[rows]) @ mean
    return out


def _in_dispersion(at: Components) -> tuple[Matrix, Matrix, Matrix]:
    """Return the derivatives of each log f in log φ, in log φ twice, and in log φ and η."""
    step = _STEP * at.family.loss.has_dispersion
    above, below = at.dispersed(step), at.dispersed(-step)
    up, down = (-each.slopes / each.dispersions[:, None] for each in (above, below))
    return (
        (above.logs - below.logs) / (2 * _STEP),
        (above.logs - 2 * at.logs + below.logs) / _STEP**2,
        (up - down) / (2 * _STEP),
    )
