"""Figures, axes and labels in one style."""

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need matplotlib; install the extra 'plot'") from error

from mmcore.contracts import Vector
from mmcore.results import printable

__all__ = ["Axes", "label", "lam_axis", "legend", "new_axes", "new_figure", "plain"]


def new_figure(panels: int = 1) -> Figure:
    """Return a figure that needs no screen."""
    figure = Figure((5.8 * panels, 4.2), layout="constrained")
    figure.subplots(1, panels)
    return figure


def new_axes(panels: int = 1) -> Any:
    import matplotlib.pyplot as plt

    size = (6.4, 4.2) if panels == 1 else (3.9 * panels, 3.6)
    return plt.subplots(1, panels, figsize=size, layout="constrained")[1]


def plain(text: object) -> str:
    """Return a name that is short, and that matplotlib will not read as mathematics."""
    name = printable(str(text))
    return (name if len(name) <= 24 else f"{name[:23]}…").replace("$", r"\$")


def label(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def lam_axis(ax: Axes, lams: Vector) -> None:
    """Let lam fall from left to right, as the model grows."""
    from matplotlib.ticker import LogLocator

    if lams.min() > 0:
        ax.set_xscale("log")
        if lams.max() < 200 * lams.min():
            ticks = (1.0, 2.0, 5.0) if lams.max() > 8 * lams.min() else np.arange(1.0, 10.0)
            ax.xaxis.set_major_locator(LogLocator(subs=list(ticks)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    elif lams.max() > 0:
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
    ax.margins(x=0.01)
    ax.xaxis.set_inverted(True)


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    # The leading space keeps a name that starts with an underscore from being left out.
    ax.legend(
        handles,
        [f" {name}" for name in names],
        facecolor="white",
        edgecolor="none",
        framealpha=1,
        fontsize="small",
    )
