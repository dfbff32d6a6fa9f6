from .jobs import run_jobs as run_jobs, threads_for as threads_for
from .layout import Aligned as Aligned, align as align, map_rows as map_rows
from .lockstep import together as together
from .regrouping import keep as keep, regroup as regroup
from .rounds import (
    Question as Question,
    Rounds as Rounds,
    apply_each as apply_each,
    numbered as numbered,
)
from .threads import stop_if_abandoned as stop_if_abandoned
