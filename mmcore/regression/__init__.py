"""`fit`, `fit_path` and `lam_max`: check, solve, report. Their options are declared here."""

from mmcore.regression.api import fit
from mmcore.regression.arguments import check_problem
from mmcore.regression.concordance import concordance
from mmcore.regression.declaring import Option, declared, pick, takes_options
from mmcore.regression.options import (
    FitOptions,
    GridOptions,
    ModelOptions,
    OnePenalty,
    Progress,
    Relax,
    RowOptions,
    RunOptions,
    SharedOptions,
    StrataOptions,
)
from mmcore.regression.reporting import describe, report_path, solve_path, warn_unconverged
