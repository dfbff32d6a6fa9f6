"""A table that has been read, and the columns that a command takes from it."""

import difflib
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from mmcore.io.cells import is_number, require_categories


@dataclass(frozen=True)
class Overrides:
    """What the user has said of a file. Whatever is None is guessed."""

    format: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    keep_index: bool = False
    text: Sequence[str] = ()
    """Columns to keep as text, even if they look like numbers."""

    def is_text(self, name: str) -> bool:
        return bool(self.text) and name.casefold() in {each.casefold() for each in self.text}


def tidy(name: str) -> str:
    """Return a name without stray spaces, and with its accents in one form."""
    return unicodedata.normalize("NFC", name).strip().strip("\u200b\ufeff")


def resolve(name: str, columns: Sequence[str], notes: list[str]) -> str:
    """Return the column that `name` means: itself, or else the only one in another case."""
    if (name := tidy(name)) in columns:
        return name
    found = [column for column in columns if column.casefold() == name.casefold()]
    if len(found) > 1:
        raise ValueError(f"the column {name!r} could be {found[0]!r} or {found[1]!r}; say which")
    if not found:
        near = difflib.get_close_matches(name, columns[:5000], 3) or columns[:12]
        more = ", ..." * (len(near) < len(columns))
        raise ValueError(
            f"there is no column {name!r}; there is {', '.join(map(repr, near))}{more}"
        )
    notes.append(f"took {found[0]!r} for {name!r}")
    return found[0]


@dataclass(frozen=True)
class Table:
    """Columns of numbers or of text, with null where a value is missing."""

    frame: pl.DataFrame
    place: Callable[[int], str]
    """Says where a row of `frame` stands in the file, as "line 7"."""

    notes: list[str] = field(default_factory=list)
    """What was guessed or skipped."""

    kept: Any = None
    """If rows were dropped, the places of those that are left, before the last such drop."""

    def where(self, keep: Any) -> "Table":
        """Return the rows at which a boolean array is true."""
        rows = np.flatnonzero(keep)
        return Table(self.frame[rows], lambda row: self.place(int(rows[row])), self.notes, rows)

    def complete(self, columns: Sequence[str], drop_missing: bool) -> "Table":
        """Return these columns, refusing missing values or else dropping their rows."""
        whole = list(columns) == self.frame.columns
        table = replace(self, frame=self.frame if whole else self.frame[list(columns)])
        gaps = [series for series in table.frame.get_columns() if series.has_nulls()]
        if gaps:
            counts = ", ".join(f"{series.null_count()} in {series.name!r}" for series in gaps[:10])
            counts += f" and more in {len(gaps) - 10} other columns" * (len(gaps) > 10)
            bad = np.logical_or.reduce([series.is_null().to_numpy() for series in gaps])
            if not drop_missing:
                raise ValueError(
                    f"missing values: {counts}; the first is on {self.place(int(bad.argmax()))}. "
                    "Fill them in, or pass --drop-missing"
                )
            if bad.all():
                raise ValueError(f"every row has a missing value ({counts}); --drop some columns")
            self.notes.append(
                f"dropped {bad.sum()} of {len(bad)} rows for missing values: {counts}"
            )
            table = table.where(~bad)
        return table

    def numbers(self, name: str) -> pl.Series:
        """Return a column that must hold numbers."""
        series = self.frame[name]
        if not (series.dtype.is_numeric() or series.dtype == pl.Boolean):
            cells = series.cast(pl.String).to_list()
            row = next((i for i, cell in enumerate(cells) if not is_number(cell)), 0)
            raise ValueError(
                f"column {name!r} must hold numbers, but {self.place(row)} has {cells[row]!r}"
            )
        return series

    def features(self, columns: Sequence[str], declared: Sequence[str] = ()) -> pl.DataFrame:
        """Return columns as numbers and categories, refusing text that should be neither."""
        frame, changed = self.frame[list(columns)], []
        for series in frame.get_columns():
            if series.name in declared and not isinstance(series.dtype, pl.Enum):
                changed.append(series.cast(pl.String).cast(pl.Categorical))
            elif series.dtype == pl.String:
                try:
                    require_categories(series.name, series.to_list(), self.place)
                except ValueError as error:
                    raise ValueError(f"{error} (see --drop and --categorical)") from None
                changed.append(series.cast(pl.Categorical))
                if twins := _near_twins(series.unique().sort()):
                    self.notes.append(f"{series.name!r} has both {twins}, as separate levels")
        return frame.with_columns(changed) if changed else frame


def _near_twins(levels: pl.Series) -> str | None:
    """Name two levels that differ only in case, width or a final stop, as slips of typing do."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".,")
        if seen.setdefault(plain, level) != level:
            return f"{seen[plain]!r} and {level!r}"
    return None
