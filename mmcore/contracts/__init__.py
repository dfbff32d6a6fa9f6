"""What a plugin implements, and what it is given."""

from mmcore.contracts.accelerator import Accelerator, Memory
from mmcore.contracts.arrays import Indices, Matrix, Vector
from mmcore.contracts.bound import Baseline, BoundLoss, Curvature
from mmcore.contracts.loss import CoupledLoss, Loss
from mmcore.contracts.majorizer import SUFFICIENT_DECREASE, Majorizer, Surrogate
from mmcore.contracts.penalty import Penalty
from mmcore.contracts.penalty_term import PenaltyTerm
from mmcore.contracts.problem import Fidelity, Hessian, Problem, Rows
from mmcore.contracts.refusal import as_floats, require_rows
from mmcore.contracts.survival import as_survival
from mmcore.kernels.thresholds import Knots

__all__ = [
    "SUFFICIENT_DECREASE",
    "Accelerator",
    "Baseline",
    "BoundLoss",
    "CoupledLoss",
    "Curvature",
    "Fidelity",
    "Hessian",
    "Indices",
    "Knots",
    "Loss",
    "Majorizer",
    "Matrix",
    "Memory",
    "Penalty",
    "PenaltyTerm",
    "Problem",
    "Rows",
    "Surrogate",
    "Vector",
    "as_floats",
    "as_survival",
    "require_rows",
]
