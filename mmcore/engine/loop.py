"""The MM loop. Every fit in the library is made, or checked, here."""

import math
from collections.abc import Callable

import numpy as np

from mmcore.contracts import Accelerator, Matrix, Memory, Vector
from mmcore.engine.acceleration import accelerate
from mmcore.engine.algorithm import Algorithm
from mmcore.engine.certificate import FIXED_POINT, STATIONARY, Certificate, Evidence, Status
from mmcore.engine.checks import ROUNDING, CheckedMap, Overflow
from mmcore.engine.result import Result, Trace
from mmcore.engine.watch import Watch


def run(
    algorithm: Algorithm,
    start: Vector,
    *,
    accelerator: Accelerator | None,
    tol: float,
    max_iter: int,
    callback: Callable[[Vector], object] | None = None,
) -> Result:
    """Iterate from `start` until the run has a status. Arguments are trusted; nothing is warned."""
    mm = CheckedMap(algorithm)
    here = mm.point(start.copy())
    if algorithm.objective is not None and not math.isfinite(here.value):
        raise ValueError(f"the objective is {here.value} at the start; begin where it is finite")
    watch, memory, values = Watch(mm, here, tol, max_iter), Memory(), [here.value]
    try:
        while (status := watch.status(here)) is None:
            new = accelerate(mm, accelerator, here, memory) if accelerator else mm.image(here)
            mm.n_iter += 1
            watch.record(here, new)
            here = new
            values.append(here.value)
            if callback is not None:
                callback(here.x)
    except Overflow:
        status = Status.UNBOUNDED
    stationarity = math.inf if here.stationarity is None else here.stationarity
    scope = FIXED_POINT if algorithm.stationarity is None else STATIONARY
    certificate = Certificate(
        status, stationarity, tol, mm.n_iter, mm.n_map_evals, scope, watch.evidence()
    )
    if algorithm.objective is None:
        return Result(here.x, None, certificate, Trace(np.empty(0)))
    return Result(here.x, here.value, certificate, Trace(np.array(values)))


def audit(
    values: Matrix, stationarity: Vector, radius: Vector, *, rounding: Vector, tol: float
) -> list[Certificate]:
    """Check many one-step runs that a kernel made, and certify them up to the first that fails.

    Each row of `values` is a run's objective before and after. The caller measures these and
    `stationarity` itself, and gives a run that fails to `run`, which says what is wrong with it.
    """
    before, after = values.T
    sound = (after - before <= ROUNDING * np.abs(before) + rounding) & (stationarity <= tol)
    count = len(sound) if sound.all() else int(sound.argmin())
    evidence = Evidence(True, float(radius[:count].max(initial=0.0)))
    passed = Certificate(Status.CONVERGED, 0.0, tol, 1, 1, STATIONARY, evidence)
    return [passed._with(stationarity=measure) for measure in stationarity[:count].tolist()]
