"""Plots, with matplotlib. Each draws on the axes `ax`, or on new ones, and returns them."""

from mmcore.plot.canvas import new_figure
from mmcore.plot.discoveries import false_discoveries
from mmcore.plot.fits import path, survival, tuning
from mmcore.plot.methods import convergence, penalty, surrogates
from mmcore.plot.mixtures import components, mixture, partial_residuals, posteriors

__all__ = [
    "components",
    "convergence",
    "false_discoveries",
    "mixture",
    "partial_residuals",
    "path",
    "penalty",
    "posteriors",
    "surrogates",
    "survival",
    "tuning",
]
