from . import (
    contracts,
    estimators as estimators,
    kernels,
    plot as plot,
    shrinkage,
    testing as testing,
)
from .contracts import (
    Accelerator,
    BoundLoss,
    CoupledLoss,
    CoupledPenalty,
    Loss,
    Majorizer,
    Memory,
    MultiLoss,
    Penalty,
    Problem,
    Surrogate,
)
from .engine.certificate import Certificate, ConvergenceWarning, DescentError, Status
from .engine.diagnose import Diagnosis, diagnose
from .engine.minimize import minimize
from .engine.result import Result
from .inference.api import infer
from .inference.deleted import deleted_std_errors
from .inference.discoveries import FalseDiscoveries, false_discoveries
from .inference.results import Inference
from .mixture.api import fit_mixture, tune_mixture
from .mixture.inference import MixtureInference, infer_mixture
from .mixture.loading import load
from .mixture.results import Mixture, MixtureTuning
from .registry.catalogue import register
from .registry.hooks import hookimpl
from .registry.lookup import available, get_accelerator, get_loss, get_majorizer, get_penalty
from .regression.api import fit, fit_path, lam_max
from .regression.arguments import adaptive
from .regression.concordance import concordance
from .regression.diagnose import diagnose_fit
from .results import Fit, Path
from .tuning.api import tune
from .tuning.results import Tuning
from .tuning.screening import Screening, screen

__version__: str
__all__ = [
    "Accelerator",
    "BoundLoss",
    "Certificate",
    "ConvergenceWarning",
    "CoupledLoss",
    "CoupledPenalty",
    "DescentError",
    "Diagnosis",
    "FalseDiscoveries",
    "Fit",
    "Inference",
    "Loss",
    "Majorizer",
    "Memory",
    "Mixture",
    "MixtureInference",
    "MixtureTuning",
    "MultiLoss",
    "Path",
    "Penalty",
    "Problem",
    "Result",
    "Screening",
    "Status",
    "Surrogate",
    "Tuning",
    "adaptive",
    "available",
    "concordance",
    "contracts",
    "deleted_std_errors",
    "diagnose",
    "diagnose_fit",
    "false_discoveries",
    "fit",
    "fit_mixture",
    "fit_path",
    "get_accelerator",
    "get_loss",
    "get_majorizer",
    "get_penalty",
    "hookimpl",
    "infer",
    "infer_mixture",
    "kernels",
    "lam_max",
    "load",
    "minimize",
    "register",
    "screen",
    "shrinkage",
    "tune",
    "tune_mixture",
]
