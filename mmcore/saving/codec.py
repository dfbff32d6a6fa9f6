"""Results as plain data. A result is a tree of dataclasses, and their annotations are the schema.

Reading builds only the classes that those annotations name, and plugins that are already
registered. Nothing that a file says is imported or run.
"""

import dataclasses
import enum
import inspect
import math
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmcore.contracts import Loss, Penalty
from mmcore.registry import available, get_loss, get_penalty, name_of

_PLUGINS: dict[type, tuple[str, Any]] = {
    Loss: ("loss", get_loss),
    Penalty: ("penalty", get_penalty),
}
# The most entries of one array, which a sparse array could otherwise claim at no cost.
_LARGEST = 2**31


class MissingPlugin(ValueError):
    """A file names a plugin that is not installed."""


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    for contract, (kind, _) in _PLUGINS.items():
        if isinstance(value, contract):
            return _encode_plugin(kind, value)
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = typing.get_type_hints(type(value))
        return {name.lstrip("_"): encode(getattr(value, name)) for name in names}
    if isinstance(value, np.ndarray):
        flat = value.ravel()
        places = np.flatnonzero(flat)
        if 2 * len(places) < len(flat):
            return {
                "shape": value.shape,
                "places": places.tolist(),
                "values": _floats(flat[places]),
            }
        return {"shape": value.shape, "values": _floats(flat)}
    if isinstance(value, Mapping):
        return {key: encode(each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return [encode(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"cannot save {value!r}: labels and parameters must be text or numbers")


def _floats(values: Any) -> list[Any]:
    return values.tolist() if np.isfinite(values).all() else encode(values.tolist())


def _encode_plugin(kind: str, plugin: Any) -> dict[str, Any]:
    name = name_of(kind, plugin)
    fields = dataclasses.fields(plugin) if dataclasses.is_dataclass(plugin) else ()
    parameters = {field.name: getattr(plugin, field.name) for field in fields if field.init}
    build = get_loss if kind == "loss" else get_penalty
    rebuilt = build(name, **parameters) if name in available(kind) else None
    if type(rebuilt) is not type(plugin):
        raise ValueError(
            f"cannot save the {kind} {type(plugin).__name__}, because it is not registered and so "
            "could not be loaded; install it as a plugin, or call mmcore.register first"
        )
    if not fields and vars(rebuilt) != vars(plugin):
        raise ValueError(f"cannot save the parameters of the {kind} {name!r}; make it a dataclass")
    for key, value in parameters.items():
        if isinstance(value, np.ndarray) or encode(value) != (
            list(value) if isinstance(value, tuple) else value
        ):
            raise ValueError(f"cannot save {key}={value!r} of the {kind} {name!r} as plain JSON")
    return {"name": name, "parameters": encode(parameters)}


def decode(hint: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        if value is None and type(None) in arguments:
            return None
        options = [each for each in arguments if each is not type(None)]
        return decode(options[-1 if isinstance(value, dict) else 0], value)
    if origin is tuple:
        return tuple(decode(arguments[0], each) for each in _expect(list, value))
    if origin is Mapping:
        return {key: decode(arguments[1], each) for key, each in value.items()}
    if origin is not None:
        return _decode_array(value)
    if hint in _PLUGINS:
        return _decode_plugin(hint, value)
    if dataclasses.is_dataclass(hint) or hasattr(hint, "_fields"):
        hints = typing.get_type_hints(hint)
        # A field that was added with a default may be absent from an older file.
        optional = {
            n for n, p in inspect.signature(hint).parameters.items() if p.default is not p.empty
        }
        names = [name for name in hints if name.lstrip("_") in value or name not in optional]
        return hint(**{name: decode(hints[name], value[name.lstrip("_")]) for name in names})
    if hint is float or (isinstance(hint, type) and issubclass(hint, enum.Enum)):
        return hint(value)
    return _expect(str | int | float if hint is Any else hint, value)


def _expect(kind: Any, value: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{str(value)[:40]!r} is not of the type that belongs there")
    return value


def _decode_array(value: Any) -> Any:
    values, shape = np.array(list(map(float, value["values"]))), value["shape"]
    if "places" not in value:
        return values.reshape(shape)
    if math.prod(shape) > _LARGEST or len(values) != len(value["places"]):
        raise ValueError(f"an array of shape {shape} does not match its entries")
    array = np.zeros(shape)
    array.ravel()[np.array(value["places"], np.int64)] = values
    return array


def _decode_plugin(contract: type, value: Any) -> Any:
    (kind, build), name = _PLUGINS[contract], _expect(str, value["name"])
    if name not in available(kind):
        raise MissingPlugin(
            f"needs the {kind} {name!r}, which is not installed; install or register it"
        )
    parameters = {k: tuple(v) if isinstance(v, list) else v for k, v in value["parameters"].items()}
    return build(name, **parameters)
