"""The engine's front door, for any MM or EM map."""

import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mmcore.contracts import Accelerator
from mmcore.engine.adapter import Measure, Step, Steps, Surrogates, describe, require_functions
from mmcore.engine.certificate import ConvergenceWarning, Status, advice
from mmcore.engine.loop import run
from mmcore.engine.progress import share_bar
from mmcore.engine.result import Result
from mmcore.registry import get_accelerator


def minimize(
    step: Steps,
    x0: Any,
    *,
    objective: Measure | None = None,
    surrogate: Surrogates = None,
    stationarity: Measure | None = None,
    feasible: Measure | None = None,
    project: Step | None = None,
    accelerator: str | Accelerator | None = None,
    tol: float = 1e-8,
    rtol: float = 0.0,
    max_iter: int = 10_000,
    callback: Callable[[Any], object] | None = None,
    progress: bool = False,
) -> Result:
    """Iterate x ← step(x) from `x0`, checking each step, and certify where it ends.

    Every function gets its own copy of x, in the shape of `x0`, and the result has that shape.

    Args:
        step: The MM map, or a list of maps to run in turn as cyclic block descent.
        x0: A number or an array; or dicts, tuples and lists of them, nested at will. A tuple or
            list that NumPy can stack into one array becomes that array.
        objective: F(x). Descent is asserted after every block; without it, it is not checked.
        surrogate: S(x, at), or a list with one for each block. Each step must then satisfy
            F(new) ≤ S(new, at) ≤ S(at, at) = F(at).
        stationarity: A measure that is 0 exactly where F is stationary. Without it the run
            measures ‖step(x) − x‖₂, and certifies only a fixed point.
        feasible: Whether x is in the domain. An accelerator's other proposals are shortened.
        project: Returns a point of the domain near x. It acts on an accelerator's proposals.
        accelerator: A name or an instance. It acts on the whole cycle of blocks.
        tol: The run has converged when the measure is at most tol + rtol·‖x‖₂.
        rtol: The part of that tolerance which is relative to the size of x.
        callback: Called with x after each iteration. If it raises `StopIteration`, the run ends
            there with the status `stopped`.
        progress: Whether to show a bar on stderr.

    Raises:
        DescentError: A step broke descent or majorization by more than rounding explains.

    Example:
        >>> result = minimize(lambda x: (x + 2 / x) / 2, 1.0)
        >>> print(result.certificate.status, result.x.round(6))
        converged 1.414214
    """
    check_run(tol, max_iter, rtol)
    require_functions(callback=callback)
    algorithm, layout = describe(
        step,
        x0,
        objective=objective,
        surrogate=surrogate,
        stationarity=stationarity,
        feasible=feasible,
        project=project,
    )
    with share_bar(progress, "minimize") as show:
        result = run(
            algorithm,
            layout.pack(x0),
            accelerator=None if accelerator is None else get_accelerator(accelerator),
            tol=tol,
            rtol=rtol,
            max_iter=max_iter,
            callback=None if callback is None else lambda x: callback(layout.unpack(x.copy())),
            progress=show,
        )
    if result.certificate.status not in (Status.CONVERGED, Status.STOPPED):
        warnings.warn(advice(result.certificate), ConvergenceWarning, stacklevel=2)
    return replace(result, x=layout.unpack(result.x))


def check_run(tol: float, max_iter: int, rtol: float = 0.0) -> None:
    """Refuse bad limits on a user's map, for which there is no default that None could mean."""
    if max_iter is None:
        raise TypeError("max_iter must be a whole number, 0 or more; got None")
    check_limits(tol, max_iter, rtol)


def check_limits(tol: float, max_iter: int | None, rtol: float = 0.0) -> None:
    """Refuse stopping rules that make no sense."""
    for name, value in (("tol", tol), ("rtol", rtol)):
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(f"{name} must be a finite number, 0 or more; got {value!r}")
    if max_iter is not None and not (isinstance(max_iter, numbers.Integral) and max_iter >= 0):
        raise ValueError(f"max_iter must be a whole number, 0 or more; got {max_iter!r}")
