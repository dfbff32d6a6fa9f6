"""Builds a plugin from its name."""

import difflib
import re
from typing import Any

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty
from mmcore.registry.catalogue import HOOKS, Entry, catalogue, conflict

_CONTRACTS = {"loss": Loss, "penalty": Penalty, "majorizer": Majorizer, "accelerator": Accelerator}

# What other packages call things.
_ELSEWHERE = {
    (kind, name): cure
    for kind, names, cure in [
        ("penalty", "ridge l2", "For ridge, keep the lasso and set l1_ratio=0 (--l1-ratio 0)"),
        (
            "penalty",
            "elasticnet enet elastic l1l2",
            "For the elastic net, keep the lasso and set l1_ratio (--l1-ratio) between 0 and 1",
        ),
        ("penalty", "l1", "Use 'lasso'"),
        ("penalty", "none", "For no penalty, set lam=0 (--lam 0)"),
        ("loss", "binomial bernoulli logit logloss", "Use 'logistic'"),
        ("loss", "normal ols linear squarederror leastsquares", "Use 'gaussian'"),
        ("loss", "ridge", "For ridge, keep 'gaussian' and set l1_ratio=0 (--l1-ratio 0)"),
    ]
    for name in names.split()
}


def entries(kind: str) -> list[Entry]:
    """Return every claim to a name of this kind, in order of name."""
    if kind not in HOOKS:
        raise ValueError(f"kind must be one of {', '.join(HOOKS)}; got {kind!r}")
    claims = catalogue().claims[kind]
    return [entry for name in sorted(claims) for entry in claims[name]]


def available(kind: str) -> list[str]:
    """Return the names of every "loss", "penalty", "majorizer" or "accelerator"."""
    return list(dict.fromkeys(entry.name for entry in entries(kind)))


def name_of(kind: str, plugin: object) -> str:
    """Return the name under which a plugin's class is registered, or else the class's own."""
    for name, claims in catalogue().claims[kind].items():
        if any(each.factory is type(plugin) for each in claims):
            return name
    return type(plugin).__name__


def is_built_in(factory: object) -> bool:
    """Say whether a plugin's class comes with mmcore. No subclass of one does."""
    return str(getattr(factory, "__module__", "")).partition(".")[0] == "mmcore_standard"


def get_loss(name: str | Loss, /, **parameters: Any) -> Loss:
    """Return the loss of this name, as in `get_loss("cox", ties="breslow")`."""
    return _build("loss", name, parameters)


def get_penalty(name: str | Penalty, /, **parameters: Any) -> Penalty:
    """Return the penalty of this name, as in `get_penalty("scad", a=3.0)`."""
    return _build("penalty", name, parameters)


def get_majorizer(name: str | Majorizer, /, **parameters: Any) -> Majorizer:
    """Return the majorizer of this name."""
    return _build("majorizer", name, parameters)


def get_accelerator(name: str | Accelerator, /, **parameters: Any) -> Accelerator:
    """Return the accelerator of this name."""
    return _build("accelerator", name, parameters)


def _build(kind: str, plugin: object, parameters: dict[str, Any]) -> Any:
    contract = _CONTRACTS[kind]
    if isinstance(plugin, str):
        entry = _find(kind, plugin, parameters)
        try:
            plugin = entry.factory(**parameters)
        except SystemExit as error:
            raise RuntimeError(f"the {kind} {entry.name!r} tried to exit: {error}") from error
        except TypeError as error:
            known = ", ".join(entry.parameters) or "none"
            raise TypeError(
                f"cannot build the {kind} {entry.name!r} (its parameters: {known}): {error}"
            ) from error
    elif parameters:
        raise TypeError(f"parameters go with the name of a {kind}, not with an instance")
    if isinstance(plugin, type) and issubclass(plugin, contract):
        raise TypeError(f"{kind} must be an instance, not a class: write {plugin.__name__}()")
    if not isinstance(plugin, contract):
        raise TypeError(
            f"{kind} must be a name or an instance of mmcore.{contract.__name__}; got {plugin!r}"
        )
    return plugin


def _find(kind: str, name: str, parameters: dict[str, Any]) -> Entry:
    claims = catalogue().claims[kind].get(name)
    if not claims:
        names = available(kind)
        near = difflib.get_close_matches(name.lower(), names)
        guess = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
        if meant := _ELSEWHERE.get((kind, re.sub(r"[^a-z0-9]", "", name.lower()))):
            guess = f" {meant}."
        raise ValueError(f"unknown {kind} {name!r}.{guess} Available: {', '.join(names)}")
    if len(firm := [each for each in claims if not each.gives_way]) > 1:
        raise conflict(firm)
    # One that gives way is still meant by parameters that only it takes.
    able = (each for each in (*firm, *claims) if parameters.keys() <= each.parameters.keys())
    return claims[0] if len(claims) == 1 else next(able, (firm or claims)[0])
