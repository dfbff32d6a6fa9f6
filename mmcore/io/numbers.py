"""Turns columns of text into numbers wherever every cell is one, however it is spelt."""

from collections.abc import Callable

import numpy as np
import polars as pl

from mmcore.io.cells import MISSING
from mmcore.io.table import Overrides

_OTHER = {".": ",", ",": "."}


def decimal_mark(cells: pl.Series, default: str | None) -> str | None:
    """Return the mark that some cell shows beyond doubt, "" if none has any, or else `default`.

    A cell such as 1,234 shows nothing, since its mark may only group digits.
    """
    votes, doubtful = {}, cells.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    for mark, other in _OTHER.items():
        plain = cells.str.contains(
            rf"^[+-]?(\d*|\d{{1,3}}([{other}]\d{{3}})+)[{mark}]\d+([eE][+-]?\d+)?$"
        )
        votes[mark] = int((plain & ~doubtful).sum())
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return default if doubtful.any() else ""


def from_text(
    frame: pl.DataFrame, said: Overrides, sep: str, place: Callable[[int], str], notes: list[str]
) -> pl.DataFrame:
    """Return a frame of strings with its numeric columns parsed, and its missing cells null."""
    # All cells as one long column, since a wide table makes any work for each column slow.
    n, names = frame.height, frame.columns
    cells = pl.concat(frame.get_columns(), rechunk=True).str.strip_chars(" \t\n\u00a0\u200b\u202f")
    is_quoted = cells.str.starts_with('"') & cells.str.ends_with('"')
    if is_quoted.any():  # A space before a quote hides it from the reader.
        cells = cells.str.strip_chars('"').str.strip_chars().zip_with(is_quoted, cells)
    lower = cells.str.to_lowercase()
    cells = cells.set(lower.is_in(MISSING).fill_null(True), None)
    mark = said.decimal or _require_mark(cells, sep, names, n, place, notes)
    grouped = cells.str.contains(
        rf"^[-+−]?[1-9]\d{{0,2}}([{_OTHER[mark]}'’ \u00a0\u202f]\d{{3}})+([{mark}]\d+)?$"
    )
    plain = cells.str.replace_all(rf"[{_OTHER[mark]}'’ \u00a0\u202f]", "").zip_with(grouped, cells)
    # The other mark, where it does not group digits, must not pass for a decimal one.
    plain = plain.str.replace_many(["−", _OTHER[mark], mark], ["-", "_", "."])
    parsed = plain.cast(pl.Float64, strict=False)
    values = parsed.to_numpy().reshape(len(names), n)
    missing = cells.is_null().to_numpy().reshape(len(names), n)
    truths = lower.is_in(["true", "false"]).fill_null(True).to_numpy().reshape(len(names), n)
    is_numeric, is_truth = (
        (np.isfinite(values) | missing).all(axis=1),
        (truths | missing).all(axis=1),
    )
    columns = []
    for j, name in enumerate(names):
        if said.is_text(name) or not (is_numeric[j] or is_truth[j]):
            column = cells.slice(j * n, n)
            column = column if said.is_text(name) else _with_plain_numbers(column, values[j])
            columns.append(column.str.normalize("NFC").alias(name))
        elif is_numeric[j]:
            columns.append(parsed.slice(j * n, n).alias(name))
        else:
            columns.append((cells.slice(j * n, n).str.to_lowercase() == "true").alias(name))
    return pl.DataFrame(columns)


def _with_plain_numbers(column: pl.Series, values: np.ndarray) -> pl.Series:
    """Respell a mostly numeric column's numbers, so that only its typos look like text."""
    good = np.isfinite(values)
    if 2 * good.sum() < len(values) - column.null_count():
        return column
    return pl.Series(values).cast(pl.String).zip_with(pl.Series(good), column)


def _require_mark(
    cells: pl.Series,
    sep: str,
    names: list[str],
    n: int,
    place: Callable[[int], str],
    notes: list[str],
) -> str:
    doubtful = cells.str.contains(rf"^[+-]?[1-9]\d{{0,2}}[{'.,' if sep == ';' else ','}]\d{{3}}$")
    mark = decimal_mark(cells, None if doubtful.any() else ".")
    if mark is None:
        first = int(doubtful.arg_true()[0])
        raise ValueError(
            f"column {names[first // n]!r} has {cells[first]!r} on {place(first % n)}, whose mark "
            "may be decimal or may group thousands; pass --decimal , or --decimal ."
        )
    if mark == ",":
        notes.append("decimal comma")
    return mark or "."
