"""Figures, axes and labels in one style."""

from collections.abc import Sequence
from typing import Any

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need matplotlib; install the extra 'plot'") from error

from mmcore.results import printable

__all__ = ["Axes", "label", "legend", "new_axes", "new_figure", "plain"]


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
