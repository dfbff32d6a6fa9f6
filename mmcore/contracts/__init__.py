"""What a plugin implements, and what it is given. Names outside `__all__` are for mmcore alone."""

from mmcore.contracts.accelerator import Accelerator, Memory
from mmcore.contracts.arrays import Indices, Matrix, Vector, unmapped
from mmcore.contracts.bound import Baseline, BoundLoss, Curvature, Recession
from mmcore.contracts.coupled_penalty import CoupledPenalty, CoupledTerm
from mmcore.contracts.grouped_term import with_groups
from mmcore.contracts.loss import CoupledLoss, Loss, gives_chances, likeliest
from mmcore.contracts.majorizer import SUFFICIENT_DECREASE, Majorizer, Surrogate
from mmcore.contracts.memo import Recent, cached_property
from mmcore.contracts.multi_loss import MultiBound, MultiLoss, RowBlocks
from mmcore.contracts.partition import Partition
from mmcore.contracts.penalty import Penalty, bends_upward, unit_slopes
from mmcore.contracts.penalty_term import L1, STEEPEST, Groups, PenaltyTerm
from mmcore.contracts.pointwise import PointwiseLoss, powell_window
from mmcore.contracts.problem import Fidelity, Hessian, Majorizes, Problem, Rows, Shared
from mmcore.contracts.profiled import ProfiledLoss, least_log, least_nuisance, looking_ahead
from mmcore.contracts.refusal import (
    RowError,
    as_floats,
    explains_memory,
    out_of_memory,
    require_rows,
    warn,
)
from mmcore.contracts.survival import Resolution, as_survival
from mmcore.kernels import Hinges, Knots

__all__ = [
    "SUFFICIENT_DECREASE",
    "Accelerator",
    "Baseline",
    "BoundLoss",
    "CoupledLoss",
    "CoupledPenalty",
    "Curvature",
    "Fidelity",
    "Hessian",
    "Hinges",
    "Indices",
    "Knots",
    "Loss",
    "Majorizer",
    "Matrix",
    "Memory",
    "MultiLoss",
    "Penalty",
    "PenaltyTerm",
    "Problem",
    "Recent",
    "Recession",
    "Rows",
    "Surrogate",
    "Vector",
    "as_floats",
    "as_survival",
    "require_rows",
]
