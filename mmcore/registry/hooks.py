"""The hooks through which a package offers plugins. Each returns {name: class}."""

from collections.abc import Callable, Mapping

import pluggy

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty

hookimpl = pluggy.HookimplMarker("mmcore")
_hookspec = pluggy.HookspecMarker("mmcore")


@_hookspec
def mmcore_losses() -> Mapping[str, Callable[..., Loss]]:  # type: ignore[empty-body]
    """Return losses by name."""


@_hookspec
def mmcore_penalties() -> Mapping[str, Callable[..., Penalty]]:  # type: ignore[empty-body]
    """Return penalties by name."""


@_hookspec
def mmcore_majorizers() -> Mapping[str, Callable[..., Majorizer]]:  # type: ignore[empty-body]
    """Return majorizers by name."""


@_hookspec
def mmcore_accelerators() -> Mapping[str, Callable[..., Accelerator]]:  # type: ignore[empty-body]
    """Return accelerators by name."""
