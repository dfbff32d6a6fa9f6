from . import contracts, kernels
from .contracts import (
    Accelerator,
    BoundLoss,
    CoupledLoss,
    Loss,
    Majorizer,
    Memory,
    Penalty,
    Problem,
    Surrogate,
)
from .engine.certificate import Certificate, ConvergenceWarning, DescentError, Status
from .engine.minimize import minimize
from .engine.result import Result
from .registry.catalogue import register
from .registry.hooks import hookimpl
from .registry.lookup import available, get_accelerator, get_loss, get_majorizer, get_penalty
from .regression.api import fit, fit_path, lam_max
from .regression.results import Fit, Path
from .regression.settings import adaptive

__version__: str
__all__ = [
    "Accelerator",
    "BoundLoss",
    "Certificate",
    "ConvergenceWarning",
    "CoupledLoss",
    "DescentError",
    "Fit",
    "Loss",
    "Majorizer",
    "Memory",
    "Path",
    "Penalty",
    "Problem",
    "Result",
    "Status",
    "Surrogate",
    "adaptive",
    "available",
    "contracts",
    "fit",
    "fit_path",
    "get_accelerator",
    "get_loss",
    "get_majorizer",
    "get_penalty",
    "hookimpl",
    "kernels",
    "lam_max",
    "minimize",
    "register",
]
