"""The front ends of the laws: plain functions, and pytest."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore import registry
from mmcore.contracts import (
    Accelerator,
    CoupledLoss,
    CoupledPenalty,
    Loss,
    Majorizer,
    MultiLoss,
    Penalty,
)
from mmcore.registry import HOOKS
from mmcore.results import describe_plugin
from mmcore.testing import (
    accelerators,
    coupled,
    coupled_penalties,
    losses,
    majorizers,
    multi,
    pairs,
    penalties,
)
from mmcore.testing.law import Law

_BOOKS: tuple[tuple[type, str, list[Law]], ...] = (
    (CoupledLoss, "loss", coupled.LAWS),
    (MultiLoss, "loss", multi.LAWS),
    (Loss, "loss", losses.LAWS),
    (CoupledPenalty, "penalty", coupled_penalties.LAWS),
    (Penalty, "penalty", penalties.LAWS),
    (Majorizer, "majorizer", majorizers.LAWS),
    (Accelerator, "accelerator", accelerators.LAWS),
    (pairs.Pair, "pair", pairs.LAWS),
)


def check_loss(loss: str | Loss, *, seed: int = 0) -> None:
    """Check a loss's shapes, its derivatives, and whatever else it claims of itself.

    Targets that it accepts are found by trial, so `value` and `gradient` are enough.
    """
    plugin = registry.get_loss(loss)
    _verify(plugin._with_nuisance(1.5) if plugin._estimates else plugin, seed)


def check_penalty(penalty: str | Penalty, *, seed: int = 0) -> None:
    """Check condition P1, the derivative, any knots and the threshold, over many scales."""
    _verify(registry.get_penalty(penalty), seed)


def check_majorizer(majorizer: str | Majorizer, *, seed: int = 0) -> None:
    """Check tangency, domination or sufficient decrease, the step, and the fixed points."""
    _verify(registry.get_majorizer(majorizer), seed)


def check_accelerator(accelerator: str | Accelerator, *, seed: int = 0) -> None:
    """Check that it leaves its inputs and fixed points alone, and reaches the map's answer."""
    _verify(registry.get_accelerator(accelerator), seed)


def check_pair(loss: str | Loss, penalty: str | Penalty, *, seed: int = 0) -> None:
    """Fit small problems, and check descent, optimality and the invariances of every pair."""
    _verify(pairs.Pair(registry.get_loss(loss), registry.get_penalty(penalty)), seed)


def check_surrogate(
    objective: Callable[[Any], Any],
    surrogate: Callable[[Any, Any], Any],
    points: Iterable[ArrayLike],
) -> None:
    """Check that `surrogate(x, at)` touches the objective at each point, and lies above it.

    It is tried at every other point, and on the way there, so a convex domain is never left.
    """
    anchors = [np.array(point, float) for point in points]
    if not anchors:
        raise ValueError("points is empty; give at least one, and two to check domination")
    size = max(abs(np.asarray(objective(at.copy())).item()) for at in anchors)
    for share, at, towards in product((0, 1, 0.5, 0.1, 0.01, 0.001), anchors, anchors):
        x = at + share * (towards - at)
        above, below = (
            np.asarray(v).item() for v in (surrogate(x.copy(), at.copy()), objective(x.copy()))
        )
        if not (above - below if share else -abs(above - below)) >= -1e-11 * (size + abs(below)):
            law = "'domination': a surrogate lies above the objective (thesis condition R3)"
            if not share:
                law = "'tangency': a surrogate touches the objective (thesis condition R2)"
            raise AssertionError(
                f"The surrogate breaks the law {law}.\nHere it is {above:.12g}, and the objective "
                f"{below:.12g}.\nExample:\n    x = np.array({x.tolist()})\n"
                f"    at = np.array({at.tolist()})"
            )


def parametrize_with_checks(plugins: Iterable[Any]) -> Any:
    """Return a pytest mark that gives one test for each law of each plugin, or (loss, penalty).

    Example:
        ```python
        @parametrize_with_checks([Cauchy(), "scad", (Cauchy(), "scad")])
        def test_law(plugin, check):
            check(plugin)
        ```
    """
    import pytest

    cases = [
        pytest.param(plugin, law, id=f"{_describe(plugin)}-{law.name.replace(' ', '_')}")
        for given in plugins
        for plugin in _resolve(given)
        for law in laws_for(plugin)
        if law.applies(plugin)
    ]
    return pytest.mark.parametrize(("plugin", "check"), cases)


def laws_for(plugin: object) -> list[Law]:
    return _book(plugin)[1]


def _book(plugin: object) -> tuple[str, list[Law]]:
    for contract, kind, laws in _BOOKS:
        if isinstance(plugin, contract):
            return kind, laws
    raise TypeError(f"{plugin!r} is not an instance of a loss, penalty, majorizer or accelerator")


def _verify(plugin: object, seed: int) -> None:
    __tracebackhide__ = True
    for law in laws_for(plugin):
        law(plugin, seed)


def _resolve(given: Any) -> list[Any]:
    if isinstance(given, tuple):
        return [pairs.Pair(registry.get_loss(given[0]), registry.get_penalty(given[1]))]
    if not isinstance(given, str):
        return [given]
    if not (kinds := [kind for kind in HOOKS if given in registry.available(kind)]):
        raise ValueError(f"there is no plugin named {given!r}")
    return [getattr(registry, f"get_{kind}")(given) for kind in kinds]


def _describe(plugin: Any) -> str:
    kind = _book(plugin)[0]
    return "+".join(map(_describe, plugin)) if kind == "pair" else describe_plugin(kind, plugin)
