"""Columns that a file stores as text. They stay text, unless they can only be numbers."""

from dataclasses import replace

import polars as pl

from mmcore.io.cells import MISSING, has_leading_zero, most_levels
from mmcore.io.numbers import LITERAL, Parser, stripped


def from_stored_text(column: pl.Series, parser: Parser) -> pl.Series:
    """Return a column as text; as categories, if it is codes such as 007; or else as numbers."""
    name, cells = column.name, stripped(column)
    cells = cells.set((cells == "").fill_null(True), None)
    levels = parser.said.levels_of(name)
    as_labels = replace(parser, said=replace(parser.said, labels={name: levels or ()}))
    present = cells.filter(~cells.str.to_lowercase().is_in(MISSING))
    is_digits = present.str.contains(r"^[-+−]?[\d.,'’\s]*\d[.,]?([eE][-+]?\d+)?$")
    if levels is not None or not len(present) or 2 * is_digits.sum() < len(present):
        if levels is None and present.str.to_lowercase().is_in(["true", "false"]).all():
            return parser.numbers(cells) if len(present) else cells
        return as_labels.columns((LITERAL + cells).alias(name).to_frame()).to_series()
    distinct = present.unique()
    is_few = len(distinct) <= most_levels(len(present))
    if is_few or any(map(has_leading_zero, distinct)):
        parser.notes.append(f"{name!r} is stored as text, so its numbers are labels")
        parser.codes.add(name)
        return as_labels.columns(cells.to_frame()).to_series().cast(pl.Categorical)
    numbers = replace(parser, mark=None).numbers(cells)
    if numbers.dtype.is_numeric():
        parser.notes.append(f"read the text of {name!r} as numbers (see --categorical)")
    return numbers
