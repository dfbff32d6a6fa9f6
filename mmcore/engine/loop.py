"""The MM loop. Every fit in the library is made, or checked, here."""

import math
from collections.abc import Callable

import numpy as np

from mmcore.contracts import Accelerator, Matrix, Vector
from mmcore.engine.acceleration import Acceleration
from mmcore.engine.algorithm import Algorithm
from mmcore.engine.certificate import (
    FIXED_POINT,
    STATIONARY,
    Certificate,
    DescentError,
    Evidence,
    Status,
)
from mmcore.engine.checks import ROUNDING, CheckedMap, Overflow
from mmcore.engine.result import Result, Trace
from mmcore.engine.watch import Tolerance, Watch


def run(
    algorithm: Algorithm,
    start: Vector,
    *,
    accelerator: Accelerator | None,
    tol: float,
    max_iter: int,
    rtol: float = 0.0,
    callback: Callable[[Vector], object] | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Iterate from `start` until the run has a status. Arguments are trusted; nothing is warned.

    `progress` is told, before each iteration, the share of the run that seems to be done.
    """
    mm, tolerance = CheckedMap(algorithm), Tolerance(tol, rtol)
    here = mm.point(start.copy())
    if algorithm.objective is not None and not math.isfinite(here.value):
        raise ValueError(f"the objective is {here.value} at the start; begin where it is finite")
    watch = Watch(mm, here, tolerance, max_iter)
    faster = None if accelerator is None else Acceleration(mm, accelerator, here, tolerance)
    values, counts = [here.value], [0, mm.n_objective_evals]
    try:
        while True:
            if (status := watch.status(here)) is None:
                if progress is not None:
                    progress(watch.share_done(here))
                new = faster.after(here) if faster else mm.image(here)
            elif faster and status is Status.CONVERGED and (beside := faster.way_out(here)):
                if mm.n_iter == max_iter:
                    status = Status.MAX_ITER
                    break
                new = beside
            else:
                break
            mm.n_iter += 1
            watch.record(here, new)
            here = new
            values.append(here.value)
            counts += mm.n_map_evals, mm.n_objective_evals
            if callback is not None and _stops(callback, here.x):
                status = Status.STOPPED
                mm.stationarity(here)
                break
    except Overflow:
        status = Status.UNBOUNDED
    except DescentError as error:
        if faster is not None:
            faster.share_blame(error)
        raise
    certificate = Certificate(
        status,
        math.inf if here.stationarity is None else here.stationarity,
        tolerance.at(here.x),
        mm.n_iter,
        mm.n_map_evals,
        FIXED_POINT if algorithm.stationarity is None else STATIONARY,
        watch.evidence(),
    )
    spent = np.array(counts[::2]), np.array(counts[1::2])
    if algorithm.objective is None:
        return Result(here.x, None, certificate, Trace(np.empty(0), *spent))
    return Result(here.x, here.value, certificate, Trace(np.array(values), *spent))


def _stops(callback: Callable[[Vector], object], x: Vector) -> bool:
    try:
        callback(x)
    except StopIteration:
        return True
    return False


def audit(
    values: Matrix, stationarity: Vector, radius: Vector, *, rounding: Vector, tol: float
) -> list[Certificate]:
    """Check many one-step runs that a kernel made, and certify them up to the first that fails.

    Each row of `values` is a run's objective before and after. The caller measures these and
    `stationarity` itself, and gives a run that fails to `run`, which says what is wrong with it.
    """
    before, after = values.T
    sound = (after - before <= ROUNDING * np.abs(before) + rounding) & (stationarity <= tol)
    count = [*sound.tolist(), False].index(False)
    evidence = Evidence(True, max(radius[:count].tolist(), default=0.0))
    passed = Certificate(Status.CONVERGED, 0.0, tol, 1, 1, STATIONARY, evidence)
    return passed._copies(stationarity[:count].tolist())
