"""Parameters as people write them, and as the one vector that the engine works on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore.contracts import Vector, as_floats


class Mismatch(ValueError):
    """Parameters are not laid out as the start was."""


@dataclass(frozen=True)
class Layout(ABC):
    """Where a part of the parameters lies in the vector. `path` names it, as "['mu'][0]" does."""

    path: str
    span: slice

    def pack(self, value: Any) -> Vector:
        """Return parameters as a new vector."""
        vector = np.empty(self.span.stop)
        self.write(value, vector)
        return vector

    @abstractmethod
    def unpack(self, vector: Vector) -> Any:
        """Return this part, with arrays that are views of `vector`."""

    @abstractmethod
    def write(self, value: Any, vector: Vector) -> None:
        """Copy this part into its place, or raise a `Mismatch`."""

    def _mismatch(self, wanted: str, got: str) -> Mismatch:
        return Mismatch(f"x{self.path} must {wanted}; got {got}")


@dataclass(frozen=True)
class Array(Layout):
    shape: tuple[int, ...]

    def unpack(self, vector: Vector) -> Any:
        if not self.path:
            return vector.reshape(self.shape)
        return vector[self.span].reshape(self.shape) if self.shape else vector[self.span.start]

    def pack(self, value: Any) -> Vector:
        return self._array(value).flatten()

    def write(self, value: Any, vector: Vector) -> None:
        vector[self.span] = self._array(value).ravel()

    def _array(self, value: Any) -> Vector:
        try:
            array = None if value is None else np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            array = None
        if array is None:
            raise self._mismatch(f"have the shape {self.shape}", _kind(value))
        # Axes of length 1 may come and go, since they cannot reorder the entries.
        if array.shape != self.shape and array.squeeze().shape != tuple(
            length for length in self.shape if length != 1
        ):
            raise self._mismatch(f"have the shape {self.shape}", f"shape {array.shape}")
        return array


@dataclass(frozen=True)
class Keyed(Layout):
    parts: Mapping[Any, Layout]

    def unpack(self, vector: Vector) -> Any:
        return {key: part.unpack(vector) for key, part in self.parts.items()}

    def write(self, value: Any, vector: Vector) -> None:
        if not isinstance(value, Mapping) or value.keys() != self.parts.keys():
            got = f"the keys {list(value)}" if isinstance(value, Mapping) else _kind(value)
            raise self._mismatch(f"be a dict with the keys {list(self.parts)}", got)
        for key, part in self.parts.items():
            part.write(value[key], vector)


@dataclass(frozen=True)
class Ordered(Layout):
    parts: Sequence[Layout]
    kind: type[Any]

    def unpack(self, vector: Vector) -> Any:
        return getattr(self.kind, "_make", self.kind)([part.unpack(vector) for part in self.parts])

    def write(self, value: Any, vector: Vector) -> None:
        is_ordered = isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0
        if not is_ordered or len(value) != len(self.parts):
            got = f"{len(value)}" if is_ordered else _kind(value)
            raise self._mismatch(f"be a {self.kind.__name__} of {len(self.parts)} parts", got)
        for part, each in zip(self.parts, value, strict=True):
            part.write(each, vector)


def layout_of(value: Any, path: str = "", first: int = 0) -> Layout:
    """Return the layout of a start, and refuse one that is not made of finite numbers."""
    if isinstance(value, Mapping):
        parts, span = _in_turn(value, path, first)
        return Keyed(path, span, parts)
    if isinstance(value, tuple | list) and not _is_one_array(value, at_top=not path):
        parts, span = _in_turn(dict(enumerate(value)), path, first)
        return Ordered(path, span, list(parts.values()), type(value))
    name, array = f"x0{path}", np.asarray(value)
    if array.ndim == 0 and array.dtype.kind in "OUS" and not _is_number(value):
        raise TypeError(
            f"{name} must be a number, an array, or a dict, tuple or list of them; got {value!r}"
        )
    finite = np.isfinite(as_floats(array, name))
    if not finite.all():
        raise ValueError(f"{name} must be finite, but entry {finite.argmin()} is not")
    return Array(path, slice(first, first + array.size), array.shape)


def leaves(value: Any) -> Iterator[Any]:
    """Yield whatever lies at the bottom of nested dicts, tuples and lists."""
    if isinstance(value, np.ndarray) or not isinstance(value, tuple | list | Mapping):
        yield value
    else:
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(part)


def show(value: Any, show_array: Callable[[Vector], str]) -> str:
    """Return parameters as text, given how to write one array."""
    if isinstance(value, Mapping):
        parts = (f"{key!r}: {show(part, show_array)}" for key, part in value.items())
        return f"{{{', '.join(parts)}}}"
    if not isinstance(value, tuple | list):
        return show_array(np.asarray(value))
    text = ", ".join(show(part, show_array) for part in value)
    if isinstance(value, list):
        return f"[{text}]"
    if hasattr(value, "_fields"):
        return f"{type(value).__name__}({text})"
    return f"({text},)" if len(value) == 1 else f"({text})"


def _in_turn(values: Mapping[Any, Any], path: str, first: int) -> tuple[dict[Any, Layout], slice]:
    parts, stop = {}, first
    for key, value in values.items():
        parts[key] = layout_of(value, f"{path}[{key!r}]", stop)
        stop = parts[key].span.stop
    return parts, slice(first, stop)


def _is_one_array(parts: Sequence[Any], at_top: bool) -> bool:
    """At the top, whatever NumPy can stack is an array. Below it, only a table of numbers is."""
    if not at_top and (hasattr(parts, "_fields") or any(map(np.ndim, leaves(parts)))):
        return False
    try:
        array = np.asarray(parts)
    except ValueError:
        return False
    return array.dtype != object or not any(isinstance(cell, Mapping) for cell in array.flat)


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _kind(value: Any) -> str:
    return "None" if value is None else f"a {type(value).__name__}"
