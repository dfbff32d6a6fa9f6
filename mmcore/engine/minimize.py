"""The engine's front door, for any MM or EM map."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, Vector, as_floats
from mmcore.engine.algorithm import Algorithm, Block, Function
from mmcore.engine.certificate import ConvergenceWarning, advice
from mmcore.engine.loop import run
from mmcore.engine.result import Result
from mmcore.registry import get_accelerator

Step = Callable[[Vector], ArrayLike]
Measure = Callable[[Vector], Any]
SurrogateFunction = Callable[[Vector, Vector], Any]


def minimize(
    step: Step | Sequence[Step],
    x0: ArrayLike,
    *,
    objective: Measure | None = None,
    surrogate: SurrogateFunction | Sequence[SurrogateFunction | None] | None = None,
    stationarity: Measure | None = None,
    feasible: Measure | None = None,
    accelerator: str | Accelerator | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    callback: Callable[[Vector], object] | None = None,
) -> Result:
    """Iterate x ← step(x) from `x0`, checking each step, and certify where it ends.

    Every function gets its own copy of x, in the shape of `x0`.

    Args:
        step: The MM map, or a list of maps to run in turn as cyclic block descent.
        objective: F(x). Descent is asserted after every block; without it, it is not checked.
        surrogate: S(x, at), or a list with one for each block. Each step must then satisfy
            F(new) ≤ S(new, at) ≤ S(at, at) = F(at).
        stationarity: A measure that is 0 exactly where F is stationary. Without it the run
            measures ‖step(x) − x‖₂, and certifies only a fixed point.
        feasible: Whether x is in the domain. An accelerator's other proposals are dropped.
        accelerator: A name or an instance. It acts on the whole cycle of blocks.
        tol: The run has converged when the measure is at most this.
        callback: Called with x after each iteration.

    Raises:
        DescentError: A step broke descent or majorization by more than rounding explains.

    Example:
        >>> result = minimize(lambda x: (x + 2 / x) / 2, 1.0)
        >>> print(result.certificate.status, result.x.round(6))
        converged 1.414214
    """
    check_limits(tol, max_iter)
    algorithm, start = describe(step, x0, objective, surrogate, stationarity, feasible)
    result = run(
        algorithm,
        start.ravel(),
        accelerator=None if accelerator is None else get_accelerator(accelerator),
        tol=tol,
        max_iter=max_iter,
        callback=None if callback is None else lambda x: callback(x.reshape(start.shape).copy()),
    )
    if not result.certificate.converged:
        warnings.warn(advice(result.certificate), ConvergenceWarning, stacklevel=2)
    return replace(result, x=result.x.reshape(start.shape))


def check_limits(tol: float, max_iter: int | None) -> None:
    """Refuse stopping rules that make no sense."""
    if not (isinstance(tol, numbers.Real) and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a finite number, 0 or more; got {tol!r}")
    if max_iter is not None and not (isinstance(max_iter, numbers.Integral) and max_iter >= 0):
        raise ValueError(f"max_iter must be a whole number, 0 or more; got {max_iter!r}")


def describe(
    step: Step | Sequence[Step],
    x0: ArrayLike,
    objective: Measure | None,
    surrogate: SurrogateFunction | Sequence[SurrogateFunction | None] | None,
    stationarity: Measure | None,
    feasible: Measure | None,
) -> tuple[Algorithm, Vector]:
    """Check a user's functions and start, and adapt the functions to flat vectors."""
    start = as_floats(np.asarray(x0), "x0")
    if not np.isfinite(start).all():
        raise ValueError(f"x0 must be finite, but entry {np.isfinite(start).argmin()} is not")
    steps = list(step) if isinstance(step, Sequence) else [step]
    if not steps or not all(map(callable, steps)):
        raise TypeError("step must be a function, or a list of at least one function")
    surrogates = list(surrogate) if isinstance(surrogate, Sequence) else [surrogate] * len(steps)
    if len(surrogates) != len(steps):
        raise ValueError(f"there are {len(steps)} steps but {len(surrogates)} surrogates")
    if objective is None and any(surrogates):
        raise ValueError("a surrogate can be checked only against an objective; pass objective=")

    def shaped(x: Vector) -> Vector:
        return x.reshape(start.shape).copy()

    def scalar(function: Callable[..., Any], name: str, *rest: Vector) -> Function:
        def call(x: Vector) -> float:
            value = np.asarray(function(shaped(x), *map(shaped, rest)), dtype=float)
            if value.size != 1:
                raise ValueError(f"{name} must return one number, not shape {value.shape}")
            return value.item()

        return call

    def block(index: int, step: Step, surrogate: SurrogateFunction | None) -> Block:
        label = "the step" if len(steps) == 1 else f"block {index}"
        name = f"{label} ({getattr(step, '__name__', type(step).__name__)})"

        def advance(x: Vector) -> tuple[Vector, Function | None]:
            returned = step(shaped(x))
            new = np.array(returned, dtype=float)
            if (
                returned is None
                or new.size != x.size
                or new.squeeze().shape != start.squeeze().shape
            ):
                got = "None" if returned is None else f"shape {new.shape}"
                raise ValueError(f"{name} must return all of x, of shape {start.shape}; got {got}")
            return new.ravel(), scalar(surrogate, "surrogate", x) if surrogate else None

        return Block(name, advance)

    if feasible is not None and not np.all(feasible(start.copy())):
        raise ValueError("x0 is not feasible; begin at a point that `feasible` accepts")
    algorithm = Algorithm(
        [block(k, *pair) for k, pair in enumerate(zip(steps, surrogates, strict=True))],
        scalar(objective, "objective") if objective else None,
        scalar(stationarity, "stationarity") if stationarity else None,
        (lambda x: bool(np.all(feasible(shaped(x))))) if feasible else None,
    )
    return algorithm, start
