"""Finds plugins, through entry points and `register`, and keeps them by kind and name."""

import inspect
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any

import pluggy

from mmcore.registry import hooks

HOOKS = {
    "loss": "mmcore_losses",
    "penalty": "mmcore_penalties",
    "majorizer": "mmcore_majorizers",
    "accelerator": "mmcore_accelerators",
}


@dataclass(frozen=True)
class Entry:
    """One package's claim to a name."""

    kind: str
    name: str
    factory: Callable[..., Any]
    package: str

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(self.factory).parameters)

    @property
    def description(self) -> str:
        text = (self.factory.__doc__ or "").strip().partition("\n")[0]
        # A dataclass with no docstring is given its signature for one.
        return "" if text.startswith(f"{getattr(self.factory, '__name__', '')}(") else text


class Catalogue:
    """Every claim to every name. A contested name is an error only for those who use it."""

    def __init__(self) -> None:
        self._manager = pluggy.PluginManager("mmcore")
        self._manager.add_hookspecs(hooks)
        self.claims: dict[str, dict[str, list[Entry]]] = {kind: {} for kind in HOOKS}

    def discover(self) -> list[str]:
        """Add every installed plugin, and return a complaint for each that is broken."""
        complaints = []
        for point in entry_points(group="mmcore"):
            package = point.dist.name if point.dist else point.module
            try:
                self.add(point.load(), package, contest=True)
            except Exception as error:
                complaints.append(
                    f"the mmcore plugin {point.value!r} of package {package!r} failed to load and "
                    f"is left out: {type(error).__name__}: {error}"
                )
        return complaints

    def add(self, plugin: object, package: str, *, contest: bool = False) -> None:
        """Add all of a plugin's names or none; a taken name is an error unless `contest`."""
        if self._manager.is_registered(plugin):
            return
        try:
            self._manager.register(plugin, name=f"{package}@{id(plugin)}")
            self._manager.check_pending()
            entries = self._entries(plugin, package)
            for entry in entries:
                if not contest and (rivals := self.claims[entry.kind].get(entry.name)):
                    raise conflict([*rivals, entry])
        except Exception:
            if self._manager.is_registered(plugin):
                self._manager.unregister(plugin)
            raise
        for entry in entries:
            self.claims[entry.kind].setdefault(entry.name, []).append(entry)

    def _entries(self, plugin: object, package: str) -> list[Entry]:
        if not self._manager.get_hookcallers(plugin):
            raise ValueError(
                f"{package} offers no plugin: mark one of {', '.join(HOOKS.values())} "
                "with @mmcore.hookimpl"
            )
        entries = []
        for kind, hook in HOOKS.items():
            makers = getattr(self._manager.hook, hook).get_hookimpls()
            for offer in (maker.function() for maker in makers if maker.plugin is plugin):
                if not isinstance(offer, Mapping) or not all(
                    isinstance(name, str) and callable(factory) for name, factory in offer.items()
                ):
                    raise TypeError(f"{hook} of {package} must return a dict of names to classes")
                for name, factory in offer.items():
                    known = self.claims[kind].get(name, [])
                    if all(entry.factory is not factory for entry in known):
                        entries.append(Entry(kind, name, factory, package))
        return entries


def conflict(entries: list[Entry]) -> ValueError:
    """Return the error for a name that more than one package claims."""
    rivals = " and ".join(
        f"{entry.package} ({getattr(entry.factory, '__module__', '?')}."
        f"{getattr(entry.factory, '__qualname__', '?')})"
        for entry in entries
    )
    return ValueError(
        f"the {entries[0].kind} {entries[0].name!r} is claimed by both {rivals}; "
        "rename or uninstall one, or pass an instance"
    )


_lock = threading.RLock()
_catalogue: Catalogue | None = None


def catalogue() -> Catalogue:
    """Return the process's catalogue, discovering installed plugins on first use."""
    global _catalogue
    with _lock:
        if _catalogue is None:
            # Set first, since a plugin may look another up while it is being imported.
            _catalogue = Catalogue()
            for complaint in _catalogue.discover():
                warnings.warn(complaint, stacklevel=2)
        return _catalogue


def register(module: object) -> None:
    """Add the plugins of a module, or of any object with hooks, without packaging it."""
    with _lock:
        catalogue().add(module, getattr(module, "__name__", type(module).__name__))
