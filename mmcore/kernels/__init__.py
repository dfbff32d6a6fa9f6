"""The compiled routines that plugins may build on: arrays in, arrays out."""

from mmcore.kernels.active_set import ActiveSet, Pieces
from mmcore.kernels.pairs import HingeSums, hinge_sums
from mmcore.kernels.risk_sets import RiskSets, Softmax
from mmcore.kernels.separable import SeparableExponential
from mmcore.kernels.thresholds import knot_threshold, mcp_threshold, scad_threshold, soft_threshold

__all__ = [
    "ActiveSet",
    "HingeSums",
    "Pieces",
    "RiskSets",
    "SeparableExponential",
    "Softmax",
    "hinge_sums",
    "knot_threshold",
    "mcp_threshold",
    "scad_threshold",
    "soft_threshold",
]
