"""Results as JSON. A result is a tree of dataclasses, and their annotations are the schema.

Reading builds only the classes that those annotations name, and plugins that are already
registered. Nothing that a file says is imported or run.
"""

import dataclasses
import enum
import json
import math
import os
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mmcore.contracts import Loss, Penalty
from mmcore.io.atomic import replacing
from mmcore.registry.lookup import available, get_loss, get_penalty, name_of

FORMAT = "mmcore"
VERSION = 1
_PLUGINS: dict[type, tuple[str, Any]] = {
    Loss: ("loss", get_loss),
    Penalty: ("penalty", get_penalty),
}
# The most entries of one array, which a sparse array could otherwise claim at no cost.
_LARGEST = 2**31


class MissingPlugin(ValueError):
    """A file names a plugin that is not installed."""


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, atomically."""
    document = {"format": FORMAT, "version": VERSION, "kind": type(model).__name__.lower()}
    text = json.dumps(document | _encode(model), allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="ascii")


def load_model(path: str | os.PathLike[str], kinds: Mapping[str, type]) -> Any:
    """Read a result of one of these `kinds`."""
    text = Path(path).read_bytes()
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        ours = f'"format": "{FORMAT}"'.encode() in text[:100] or not text.strip()
        fault = "is truncated or damaged" if ours else "is not an mmcore model: it is not JSON"
        raise ValueError(f"{path} {fault}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not an mmcore model")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this mmcore's {VERSION}; "
            "upgrade mmcore to read it"
        )
    try:
        if version != VERSION:
            raise ValueError(f"its format version is {version!r}")
        model = _decode(kinds[document["kind"]], document)
        model._require_consistent()
    except MissingPlugin as error:
        raise ValueError(f"{path} {error}") from None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        MemoryError,
        TypeError,
        ValueError,
    ) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {detail}") from error
    return model


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    for contract, (kind, _) in _PLUGINS.items():
        if isinstance(value, contract):
            return _encode_plugin(kind, value)
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = typing.get_type_hints(type(value))
        return {name.lstrip("_"): _encode(getattr(value, name)) for name in names}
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
        return {key: _encode(each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return [_encode(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"cannot save {value!r}: labels and parameters must be text or numbers")


def _floats(values: Any) -> list[Any]:
    return values.tolist() if np.isfinite(values).all() else _encode(values.tolist())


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
        if isinstance(value, np.ndarray) or _encode(value) != (
            list(value) if isinstance(value, tuple) else value
        ):
            raise ValueError(f"cannot save {key}={value!r} of the {kind} {name!r} as plain JSON")
    return {"name": name, "parameters": _encode(parameters)}


def _decode(hint: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        if value is None and type(None) in arguments:
            return None
        options = [each for each in arguments if each is not type(None)]
        return _decode(options[-1 if isinstance(value, dict) else 0], value)
    if origin is tuple:
        return tuple(_decode(arguments[0], each) for each in _expect(list, value))
    if origin is Mapping:
        return {key: _decode(arguments[1], each) for key, each in value.items()}
    if origin is not None:
        return _decode_array(value)
    if hint in _PLUGINS:
        return _decode_plugin(hint, value)
    if dataclasses.is_dataclass(hint) or hasattr(hint, "_fields"):
        hints = typing.get_type_hints(hint)
        return hint(
            **{name: _decode(each, value[name.lstrip("_")]) for name, each in hints.items()}
        )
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
