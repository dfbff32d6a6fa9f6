"""From the columns of a file that are the target to y."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mmcore.contracts import Loss, MultiLoss
from mmcore.data import classifies, match_labels
from mmcore.io import Table

_ALL_CLASSES = "--positive picks one class, but this loss fits them all; leave it out"


class Target(NamedTuple):
    y: Any

    classes: tuple[Any, Any] | None = None
    """The labels of 0 and 1, if they were coded here and not by the loss."""


def read_target(table: Table, names: Sequence[str], positive: str | None, labels: bool) -> Target:
    """Return y. `labels` says whether the loss classifies."""
    last = table.frame[names[-1]]
    coded = None
    if positive is not None:
        levels = last.unique().sort().to_list()
        chosen, classes = choose_positive(levels, positive, last.name, table.notes)
        coded = Target((last == chosen).to_numpy().astype(float), classes if labels else None)
    if len(names) > 1:
        times = [table.numbers(name).cast(float).to_numpy() for name in names[:-1]]
        return Target(np.column_stack([*times, coded.y if coded else _status(table, last)]))
    if coded:
        return coded
    if last.dtype.is_numeric() or last.dtype == pl.Boolean:
        return Target(last.to_numpy())
    text = last.cast(pl.String)
    parsed = table.parser.numbers(text)
    if labels and text.n_unique() <= 2 and not _is_plain(text, parsed):
        return _as_written(text, parsed)
    if parsed.dtype != pl.String or parsed.cast(float, strict=False).is_not_null().any():
        return Target(table.numbers(last.name).to_numpy())
    return Target(text.to_numpy())


def read_outputs(table: Table, names: Sequence[str], positive: str | None, labels: bool) -> Target:
    """Return y for a loss with several outputs: a column for each, or one of labels."""
    if positive is not None:
        raise ValueError(_ALL_CLASSES)
    if len(names) > 1 or not labels:
        return Target(pl.DataFrame([table.numbers(name).cast(float).alias(name) for name in names]))
    column = table.frame[names[0]]
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return Target(column.to_numpy())
    text = column.cast(pl.String)
    whole = text.cast(pl.Int64, strict=False)
    return Target((whole if whole.cast(pl.String).equals(text) else text).to_numpy())


def lazy_target(
    frame: Any, names: list[str], positive: str | None, loss: Loss, notes: list[str]
) -> Target:
    """Return y from a Dask frame."""
    classes, last = None, names[-1]
    if positive is not None:
        if isinstance(loss, MultiLoss):
            raise ValueError(_ALL_CLASSES)
        if (found := frame[last].unique().compute()).isna().any():
            raise ValueError(f"{last!r} has missing values; fill them, or pass --drop-missing")
        chosen, classes = choose_positive(sorted(found.tolist()), positive, last, notes)
        frame = frame.assign(**{last: (frame[last] == chosen).astype(float)})
    return Target(frame[names if names[1:] else last], classes if classifies(loss) else None)


def choose_positive(
    levels: Sequence[Any], positive: str, name: str, notes: list[str]
) -> tuple[Any, tuple[Any, Any]]:
    """Return the level that --positive names, and the labels for 0 and 1."""
    shown = ", ".join(map(repr, levels[:10])) + ", ..." * (len(levels) > 10)
    if (place := int(match_labels([positive], levels)[0])) < 0:
        raise ValueError(f"--positive {positive} is not in the column {name!r}, which has {shown}")
    chosen, rest = levels[place], [*levels[:place], *levels[place + 1 :]]
    if len(rest) == 1:
        return chosen, (rest[0], chosen)
    notes.append(f"of {shown} in {name!r}, {chosen!r} counts as 1 and the others as 0")
    return chosen, (f"not {chosen}", str(chosen))


def with_positive_named(message: str) -> str:
    """Add the cure to a loss's refusal of a status, or of a third class."""
    if "the event, must be 0 or 1" in message:
        return f"{message}; name the status that is an event with --positive"
    message = re.sub(r"loss='(\w+)'", r"--loss \1", message)
    if "have two labels" in message:
        return f"{message}; to set one class against the rest, name it with --positive"
    return message


def _status(table: Table, column: pl.Series) -> Any:
    try:
        return table.numbers(column.name).cast(float).to_numpy()
    except ValueError as error:
        raise ValueError(f"{error}; if it is a status, name the event with --positive") from None


def _is_plain(text: pl.Series, parsed: pl.Series) -> bool:
    """Say whether labels are numbers or truths that lose nothing by being read as such."""
    if parsed.dtype == pl.String or parsed.has_nulls() or parsed.n_unique() < text.n_unique():
        return False
    if parsed.dtype == pl.Boolean or (parsed.is_between(0, 1).all() and "00" not in text):
        return True
    pairs = zip(text.unique(maintain_order=True), parsed.unique(maintain_order=True), strict=True)
    return all(cell.replace(",", ".") in (repr(value), f"{value:.0f}") for cell, value in pairs)


def _as_written(text: pl.Series, parsed: pl.Series) -> Target:
    """Code two labels in the order of their values, if they have values, or else of their text."""
    if not parsed.dtype.is_numeric() or parsed.has_nulls() or text.n_unique() < 2:
        return Target(text.to_numpy())
    ordered = pl.DataFrame({"value": parsed, "text": text}).unique().sort("value", "text")
    low, high = ordered["text"]
    return Target((text == high).to_numpy().astype(float), (low, high))
