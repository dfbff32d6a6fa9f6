"""The plot of false discovery rates."""

import numpy as np

from mmcore.inference import FalseDiscoveries
from mmcore.plot.canvas import Axes, label, lam_axis, legend, new_axes


def false_discoveries(
    result: FalseDiscoveries, *, rate: float | None = 0.1, ax: Axes | None = None
) -> Axes:
    """Draw the marginal false discovery rate against lam, and mark the last fit within `rate`."""
    ax, order = ax or new_axes(), np.argsort(-result.lams)
    ax.plot(result.lams[order], result.rates[order], linewidth=1.5)
    if rate is not None and (result.rates <= rate).any():
        chosen = result.within(rate)
        line = ax.axvline(chosen.lam, color="0.45", linestyle="--", linewidth=1.2)
        count = np.count_nonzero(chosen.coef)
        legend(ax, [line], [f"within {100 * rate:g}%: lam {chosen.lam:.3g}, {count} features"])
    lam_axis(ax, result.lams)
    ax.set_ylim(0, 1.02)
    return label(ax, "lam", "marginal false discovery rate")
