"""Matches majorizers to a problem, before any work is done."""

from collections.abc import Callable, Iterator, Set
from operator import itemgetter

import numpy as np

from mmcore.contracts import Accelerator, CoupledPenalty, Majorizer
from mmcore.model import Model
from mmcore.registry import BROKEN, entries, get_accelerator, name_of

_NEEDS: dict[str, tuple[str, Callable[[Model], bool]]] = {
    "curvature_bound": (
        "a loss with a global curvature_bound",
        lambda model: model.loss.bound.curvature_bound() is not None,
    ),
    "exponential_form": (
        "a loss with an exponential_form, a·exp(k·η) + c·η",
        lambda model: model.loss.bound.exponential_form() is not None,
    ),
    "convex_loss": ("a convex loss", lambda model: model.settings.loss.convex),
    "finite_slope": ("a penalty with a finite slope at 0", lambda model: not absorbs(model)),
    "rows": ("the rows in memory", lambda model: model.loss.is_local),
}


def absorbs(model: Model) -> bool:
    """Say whether the penalty's slope at 0 is infinite, which makes 0 stationary at every lam."""
    settings = model.settings
    return (
        bool(settings.l1_ratio)
        and not settings.is_coupled
        and settings.penalty.knots is None
        and settings.penalty.derivative(np.zeros(1), np.ones(1))[0] == np.inf
    )


def require_tangents(model: Model) -> None:
    """Refuse the methods that rest on a penalty's tangent, where that does not lie above it."""
    settings = model.settings
    if isinstance(settings.penalty, CoupledPenalty) and (count := model.size - model.n_free):
        K = model.coordinates.columns.outputs
        settings.penalty.check_shape((count,) if K is None else (K, count // K))
    if settings.is_coupled or settings.is_convex:
        name = name_of("penalty", settings.penalty)
        kind = f"the penalty {name!r} is {'coupled' if settings.is_coupled else 'convex'}"
        if model.loss.kinked:
            raise ValueError(f"{kind}, which a kinked loss cannot take; use a smooth loss")
        if settings.lla_steps is not None:
            raise ValueError(f"{kind}, so it has no tangent for lla_steps to take; omit that")


def choose_majorizer(model: Model) -> Majorizer:
    """Return the user's majorizer if it can take the problem, or for "auto" the best that can."""
    asked = model.settings.majorizer
    if asked is None:
        return best_majorizer(model)
    if obstacle := obstacle_to(asked, model):
        able = [name for name, each in _candidates() if not obstacle_to(each, model)]
        raise ValueError(
            f"the majorizer {name_of('majorizer', asked)!r} {obstacle}; "
            f"these would do: {', '.join(able) or 'none that is installed'}"
        )
    return asked


def best_majorizer(model: Model) -> Majorizer:
    """Return the highest-ranked majorizer that can take the problem."""
    obstacles = []
    for name, majorizer in _candidates():
        if not (obstacle := obstacle_to(majorizer, model)):
            return majorizer
        obstacles.append(f"{name} {obstacle}")
    raise ValueError(f"no installed majorizer can take this problem: {'; '.join(obstacles)}")


def choose_accelerator(asked: Accelerator | str | None, majorizer: Majorizer) -> Accelerator | None:
    """Return the user's accelerator, or for "auto" the one that the majorizer recommends."""
    chosen = majorizer.accelerator if asked == "auto" else asked
    return None if chosen is None else get_accelerator(chosen)


def _candidates() -> Iterator[tuple[str, Majorizer]]:
    """Yield the majorizers from the highest rank down, building each only when it is reached."""
    ranked = []
    for entry in entries("majorizer"):
        # One that is broken, or has a parameter with no default, runs only if it is asked for.
        try:
            rank = getattr(entry.factory, "rank", None)
            rank = rank if isinstance(rank, (int, float)) else entry.factory().rank
            ranked.append((-float(rank), entry))
        except BROKEN:
            continue
    for _, entry in sorted(ranked, key=itemgetter(0)):
        try:
            each = entry.factory()
        except BROKEN:
            continue
        if isinstance(each, Majorizer) and all(map(_is_set, (each.needs, each.supports))):
            yield entry.name, each


def _is_set(names: object) -> bool:
    return isinstance(names, Set | list | tuple)


def obstacle_to(majorizer: Majorizer, model: Model) -> str | None:
    if majorizer.losses and name_of("loss", model.settings.loss) not in majorizer.losses:
        return f"is only for the loss {' or '.join(map(repr, majorizer.losses))}"
    for need in sorted(majorizer.needs):
        if need not in _NEEDS:
            return f"declares the unknown need {need!r} (known: {', '.join(_NEEDS)})"
        description, is_met = _NEEDS[need]
        if not is_met(model):
            return f"needs {description}"
    if unsupported := sorted(_features(model) - set(majorizer.supports)):
        return f"does not support {' or '.join(unsupported)}"
    return None


def _features(model: Model) -> set[str]:
    settings = model.settings
    present = {
        "penalty_factor": settings.adaptive or np.count_nonzero(settings.penalty_factor != 1),
        "ridge": settings.l1_ratio < 1,
        "kinks": model.loss.kinked,
        "groups": model.coordinates.partition is not None,
        "coupled": settings.is_coupled,
        "convex_penalty": settings.is_convex,
        "bounds": model.coordinates.box is not None,
    }
    return {feature for feature, there in present.items() if there} | model.data.features
