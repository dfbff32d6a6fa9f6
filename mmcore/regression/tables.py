"""Plain-text pieces of summaries."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mmcore.registry.lookup import name_of


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns, the first flush left and the others flush right."""
    lines = [[_printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in lines
    )


def spread(count: int, most: int) -> list[int]:
    """Return at most `most` indices spread evenly over range(count), with both ends."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def describe_plugin(kind: str, plugin: object) -> str:
    """Return a plugin's name with its parameters, as in "scad(a=3.7)"."""
    fields = dataclasses.fields(plugin) if dataclasses.is_dataclass(plugin) else ()
    parameters = ", ".join(f"{field.name}={getattr(plugin, field.name)}" for field in fields)
    return name_of(kind, plugin) + (f"({parameters})" if parameters else "")


def _printable(text: str) -> str:
    """Escape control characters, so that a column's name cannot act on a terminal."""
    return text if text.isprintable() else repr(text)[1:-1]
