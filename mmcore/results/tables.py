"""Plain-text pieces of summaries."""

import dataclasses
import html
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mmcore.registry import name_of


class Summarised(ABC):
    """A result that shows its summary in a notebook, with real tables."""

    @abstractmethod
    def summary(self) -> str:
        """Return paragraphs of plain text, some of which are made by `table`."""

    def _repr_html_(self) -> str:
        # The class keeps a notebook from reading a name with dollar signs as mathematics.
        paragraphs = "".join(map(_as_html, self.summary().split("\n\n")))
        return f'<div class="tex2jax_ignore mathjax_ignore">{paragraphs}</div>'


def _as_html(paragraph: str) -> str:
    lines = [html.escape(line) for line in paragraph.splitlines()]
    cells = [re.split(r" {2,}", line) for line in lines]
    if not cells or len(cells[0]) == 1:
        return f"<p>{'<br>'.join(lines)}</p>"
    head = "".join(f"<th>{cell}</th>" for cell in cells[0])
    rows = ("".join(f"<td>{cell}</td>" for cell in row) for row in cells[1:])
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns, the first flush left and the others flush right."""
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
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


def printable(text: str) -> str:
    """Escape controls and close gaps, so that a name cannot act on a terminal or table."""
    return re.sub(" {2,}", " ", text if text.isprintable() else repr(text)[1:-1])
