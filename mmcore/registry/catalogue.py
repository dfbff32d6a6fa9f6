"""Finds plugins, through entry points and `register`, and keeps them by kind and name."""

import contextlib
import importlib
import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from types import ModuleType
from typing import Any

import pluggy

from mmcore.registry import hooks

HOOKS = {
    "loss": "mmcore_losses",
    "penalty": "mmcore_penalties",
    "majorizer": "mmcore_majorizers",
    "accelerator": "mmcore_accelerators",
}

BROKEN = Exception, SystemExit
"""All that a broken plugin may raise, none of which should reach those who do not use it."""

_EVERYWHERE = {"mmcore", "mmcore_standard", "__main__", *sys.stdlib_module_names}


@dataclass(frozen=True)
class Entry:
    """One package's claim to a name."""

    kind: str
    name: str
    factory: Callable[..., Any]
    package: str

    @property
    def gives_way(self) -> bool:
        """Whether another plugin may have its name, as one that was written before it might."""
        return bool(getattr(self.factory, "__dict__", {}).get("gives_way"))

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        try:
            return dict(inspect.signature(self.factory).parameters)
        except ValueError:  # A class that is built on one written in C may have no signature.
            return {}

    @property
    def description(self) -> str:
        text = (self.factory.__doc__ or "").strip().partition("\n")[0]
        # A dataclass with no docstring is given its signature for one.
        return "" if text.startswith(f"{getattr(self.factory, '__name__', '')}(") else text


class Catalogue:
    """Every claim to every name. A contested name is an error only for those who use it."""

    def __init__(self) -> None:
        self.claims: dict[str, dict[str, list[Entry]]] = {kind: {} for kind in HOOKS}
        self.registered: dict[Hashable, tuple[object, list[Entry]]] = {}
        """What each call of `register` brought, by its source."""

        self.adopted: dict[tuple[str, str], bytes] = {}
        """The names that came from another process, each with its pickled entry."""

    def discover(self) -> list[str]:
        """Add every installed plugin, and return a complaint for each that is broken."""
        complaints = []
        for point in entry_points(group="mmcore"):
            package = point.dist.name if point.dist else point.module
            try:
                self._claim(self._new(_offers(point.load(), package), []))
            except BROKEN as error:
                complaints.append(
                    f"the mmcore plugin {point.value!r} of package {package!r} failed to load and "
                    f"is left out: {type(error).__name__}: {error}"
                )
        return complaints

    def register(self, plugin: object) -> list[Entry]:
        """Add all of a plugin's names or none, in place of those that it had before."""
        source = _source_of(plugin)
        offers = _offers(plugin, getattr(plugin, "__name__", type(plugin).__name__))
        outdated = list(self.registered.get(source, (None, []))[1])
        for key in {(each.kind, each.name) for each in offers} & self.adopted.keys():
            outdated += self.claims[key[0]][key[1]]
        entries = self._new(offers, outdated)
        for entry in entries:
            rivals = self.claims[entry.kind].get(entry.name, [])
            if rivals := [each for each in rivals if each not in outdated and not each.gives_way]:
                raise conflict([*rivals, entry])
        self._withdraw(outdated)
        self._claim(entries)
        self.registered[source] = plugin, entries
        return entries

    def adopt(self, entry: Entry, pickled: bytes) -> None:
        """Take a name from another process, in place of any earlier one from there."""
        self._withdraw([e for e in self.claims[entry.kind].get(entry.name, []) if not e.gives_way])
        self._claim([entry])
        self.adopted[entry.kind, entry.name] = pickled

    def _new(self, offers: list[Entry], outdated: list[Entry]) -> list[Entry]:
        """Leave out what is already here under the same name, as a module imported twice is."""

        def is_known(offer: Entry) -> bool:
            claims = self.claims[offer.kind].get(offer.name, [])
            return any(each.factory is offer.factory and each not in outdated for each in claims)

        return [offer for offer in offers if not is_known(offer)]

    def _claim(self, entries: list[Entry]) -> None:
        for entry in entries:
            self.claims[entry.kind].setdefault(entry.name, []).append(entry)

    def _withdraw(self, entries: list[Entry]) -> None:
        for entry in entries:
            claims = self.claims[entry.kind]
            claims[entry.name].remove(entry)
            self.adopted.pop((entry.kind, entry.name), None)
            if not claims[entry.name]:
                del claims[entry.name]


def _offers(plugin: object, package: str) -> list[Entry]:
    """Return what a plugin's hooks offer."""
    manager = pluggy.PluginManager("mmcore")
    manager.add_hookspecs(hooks)
    manager.register(plugin, name=package)
    manager.check_pending()
    if not manager.get_hookcallers(plugin):
        raise ValueError(
            f"{package} offers no plugin: mark one of {', '.join(HOOKS.values())} "
            "with @mmcore.hookimpl"
        )
    entries = []
    for kind, hook in HOOKS.items():
        for offer in (maker.function() for maker in getattr(manager.hook, hook).get_hookimpls()):
            if not isinstance(offer, Mapping) or not all(
                isinstance(name, str) and callable(factory) for name, factory in offer.items()
            ):
                raise TypeError(f"{hook} of {package} must return a dict of names to classes")
            entries += [Entry(kind, name, factory, package) for name, factory in offer.items()]
    return entries


def _source_of(plugin: object) -> Hashable:
    """Return what stays the same when a module or a class of hooks is edited and run again."""
    if inspect.ismodule(plugin):
        return plugin.__name__, getattr(plugin, "__file__", None)
    if inspect.isclass(plugin) and "<locals>" not in plugin.__qualname__:
        return plugin.__module__, plugin.__qualname__
    return id(plugin)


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


LOCK = threading.RLock()
_catalogue: Catalogue | None = None


def catalogue() -> Catalogue:
    """Return the process's catalogue, discovering installed plugins on first use."""
    global _catalogue
    with LOCK:
        if _catalogue is None:
            # Set first, since a plugin may look another up while it is being imported.
            _catalogue = Catalogue()
            for complaint in _catalogue.discover():
                warnings.warn(complaint, stacklevel=2)
        return _catalogue


def register(module: object) -> None:
    """Add the plugins of a module, or of any object with hooks, without packaging it.

    Registering a module again replaces what it offered before. Its names reach the workers of
    joblib and Dask, which need not be able to import it.
    """
    with LOCK:
        for entry in catalogue().register(module):
            _pickle_by_value(entry)


def send_by_value(module: ModuleType, wanted: bool = True) -> None:
    """Have a module's code pickled, or only its name, by every cloudpickle that workers use."""
    for name in ("cloudpickle", "joblib.externals.cloudpickle"):  # joblib before 1.6 has its own.
        with contextlib.suppress(ImportError):
            pickler = importlib.import_module(name)
            pickler.register_pickle_by_value(module)
            if not wanted:
                pickler.unregister_pickle_by_value(module)


def _pickle_by_value(entry: Entry) -> None:
    """A worker may lack the module, or hold an older copy, so send its code if that can be done."""
    import cloudpickle

    name = str(getattr(entry.factory, "__module__", ""))
    if name in sys.modules and name.partition(".")[0] not in _EVERYWHERE:
        send_by_value(sys.modules[name])
        try:
            cloudpickle.dumps(entry)
        except BROKEN:
            send_by_value(sys.modules[name], wanted=False)
