"""The one MM loop, its checks and its certificate. It knows nothing of regression."""

from mmcore.engine.adapter import Measure, Step, Steps, Surrogates, describe
from mmcore.engine.algorithm import Algorithm, Block, Function
from mmcore.engine.certificate import (
    Certificate,
    ConvergenceWarning,
    DescentError,
    Status,
    Verdict,
    advice,
)
from mmcore.engine.checks import CheckedMap, Point
from mmcore.engine.diagnose import Diagnosis, examine
from mmcore.engine.layout import Layout, show
from mmcore.engine.loop import audit, run
from mmcore.engine.minimize import check_limits, check_run
from mmcore.engine.progress import progress_bar
from mmcore.engine.result import Immutable, Result, Trace, chain
from mmcore.engine.slopes import stationary_at
