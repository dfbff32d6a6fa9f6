"""Plots, with matplotlib. Each draws on the axes `ax`, or on new ones, and returns them."""

from mmcore.plot.canvas import new_figure
from mmcore.plot.discoveries import false_discoveries
from mmcore.plot.fits import mixture, path, survival, tuning
from mmcore.plot.methods import convergence, penalty, surrogates

__all__ = [
    "convergence",
    "false_discoveries",
    "mixture",
    "path",
    "penalty",
    "surrogates",
    "survival",
    "tuning",
]
