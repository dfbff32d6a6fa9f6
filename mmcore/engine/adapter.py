"""A user's functions, on parameters of any shape, as an algorithm on flat vectors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine.algorithm import Algorithm, Block, Function
from mmcore.engine.layout import Layout, Mismatch, layout_of, leaves

Step = Callable[[Any], Any]
Steps = Step | Sequence[Step]
Measure = Callable[[Any], Any]
SurrogateFunction = Callable[[Any, Any], Any]
Surrogates = SurrogateFunction | Sequence[SurrogateFunction | None] | None


def describe(
    step: Steps,
    x0: Any,
    *,
    objective: Measure | None,
    surrogate: Surrogates,
    stationarity: Measure | None,
    feasible: Measure | None,
    project: Step | None,
) -> tuple[Algorithm, Layout]:
    """Check a user's functions and start, and adapt the functions to flat vectors."""
    layout = layout_of(x0)
    steps = list(step) if isinstance(step, Sequence) else [step]
    if not steps or not all(map(callable, steps)):
        raise TypeError("step must be a function, or a list of at least one function")
    surrogates = list(surrogate) if isinstance(surrogate, Sequence) else [surrogate] * len(steps)
    if len(surrogates) != len(steps):
        raise ValueError(f"there are {len(steps)} steps but {len(surrogates)} surrogates")
    if objective is None and any(surrogates):
        raise ValueError("a surrogate can be checked only against an objective; pass objective=")
    require_functions(
        objective=objective, stationarity=stationarity, feasible=feasible, project=project
    )
    for each in surrogates:
        require_functions(surrogate=each)
    labels = ["the step"] if len(steps) == 1 else [f"block {k}" for k in range(len(steps))]
    algorithm = Algorithm(
        [_block(layout, *each) for each in zip(labels, steps, surrogates, strict=True)],
        _scalar(layout, "objective", objective) if objective else None,
        _scalar(layout, "stationarity", stationarity) if stationarity else None,
        _predicate(layout, feasible) if feasible else None,
        project=_map(layout, "project", project) if project else None,
        opaque=True,
    )
    if algorithm.feasible is not None and not algorithm.feasible(layout.pack(x0)):
        raise ValueError("x0 is not feasible; begin at a point that `feasible` accepts")
    if algorithm.project is not None:  # Later, what it raises is put down to a wild proposal.
        algorithm.project(layout.pack(x0))
    return algorithm, layout


def require_functions(**optional: object) -> None:
    for name, function in optional.items():
        if not (function is None or callable(function)):
            raise TypeError(f"{name} must be a function or None; got {function!r}")


def _block(layout: Layout, label: str, step: Step, surrogate: SurrogateFunction | None) -> Block:
    name = f"{label} ({getattr(step, '__name__', type(step).__name__)})"
    move = _map(layout, name, step)

    def advance(x: Vector) -> tuple[Vector, Function | None]:
        return move(x), _scalar(layout, "surrogate", surrogate, x) if surrogate else None

    return Block(name, advance)


def _map(layout: Layout, name: str, function: Step) -> Callable[[Vector], Vector]:
    def call(x: Vector) -> Vector:
        returned = function(layout.unpack(x.copy()))
        try:
            return layout.pack(returned)
        except Mismatch as error:
            raise Mismatch(f"{name} must return all of x, shaped as x0 is: {error}") from None

    return call


def _scalar(layout: Layout, name: str, function: Callable[..., Any], *rest: Vector) -> Function:
    def call(x: Vector) -> float:
        value = function(layout.unpack(x.copy()), *[layout.unpack(each.copy()) for each in rest])
        if isinstance(value, float):
            return float(value)
        if (array := np.asarray(value, dtype=float)).size != 1:
            raise ValueError(f"{name} must return one number, not shape {array.shape}")
        return array.item()

    return call


def _predicate(layout: Layout, feasible: Measure) -> Callable[[Vector], bool]:
    def call(x: Vector) -> bool:
        answer = feasible(layout.unpack(x.copy()))
        if isinstance(answer, bool | np.bool_):
            return bool(answer)
        return all(np.asarray(part).all() for part in leaves(answer))

    return call
