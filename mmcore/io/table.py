"""A table that has been read, and the columns that a command takes from it."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from mmcore.io.cells import is_number, require_categories, require_few_levels
from mmcore.io.numbers import Parser


class NoRows(ValueError):
    """A file has nothing below its header."""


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
    parser: Parser

    index: Sequence[str] = ()
    """Columns that label the rows, and so are no features unless they are asked for."""

    hint: str = ""
    """What to add to a complaint that a column is not there."""

    whole: "Table | None" = None
    kept: Any = None
    """If rows were dropped, the table before the last such drop, and the places of those left."""

    @property
    def notes(self) -> list[str]:
        """What was guessed or skipped."""
        return self.parser.notes

    def place(self, row: int) -> str:
        """Say where a row of `frame` stands in the file, as "line 7"."""
        return self.parser.place(row)

    def where(self, keep: Any) -> "Table":
        """Return the rows at which a boolean array is true."""
        rows = np.flatnonzero(keep)
        parser = replace(self.parser, place=lambda row: self.place(int(rows[row])))
        return replace(self, frame=self.frame[rows], parser=parser, whole=self, kept=rows)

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
        is_label = self.parser.said.levels_of(name) is not None or series.dtype == pl.Categorical
        if is_label and not holds_numbers(series):
            parsed = self.parser.numbers(series)
            series = series if parsed.has_nulls() else parsed
        if not holds_numbers(series):
            table = self._with_typos(name)
            cells = (series if table is self else table.frame[name]).cast(pl.String).to_list()
            row = next((i for i, cell in enumerate(cells) if cell and not is_number(cell)), 0)
            raise ValueError(
                f"column {name!r} must hold numbers, but {table.place(row)} has {cells[row]!r}"
            )
        return series

    def features(self, columns: Sequence[str], declared: Sequence[str] = ()) -> pl.DataFrame:
        """Return columns as numbers and categories, refusing text that should be neither."""
        frame, changed = self.frame[list(columns)], []
        for series in frame.get_columns():
            if (name := series.name) in declared and not isinstance(series.dtype, pl.Enum):
                changed.append(series.cast(pl.String).cast(pl.Categorical))
            elif series.dtype == pl.String:
                changed.append(self._undeclared(series))
            elif series.dtype == pl.Categorical and name in self.parser.codes:
                with _naming_the_flags():
                    require_few_levels(name, series.n_unique(), len(series))
        return frame.with_columns(changed) if changed else frame

    def note_twins(self, series: pl.Series) -> None:
        """Point out two labels that may be one, but for a slip of typing."""
        if twins := _near_twins(series.cast(pl.String).unique().sort()):
            self.notes.append(f"{series.name!r} has both {twins}, as separate levels")

    def _undeclared(self, series: pl.Series) -> pl.Series:
        # It may have been kept as text only because it has another role, as the strata.
        is_label = self.parser.said.levels_of(series.name) is not None
        if is_label and holds_numbers(parsed := self.parser.numbers(series)):
            return parsed
        table = self._with_typos(series.name)
        table = table.where(table.frame[series.name].is_not_null()) if table is not self else self
        with _naming_the_flags():
            cells = table.frame[series.name].to_list()
            require_categories(
                series.name, Counter(cells), lambda cell: table.place(cells.index(cell))
            )
        self.note_twins(series)
        return series.cast(pl.Categorical)

    def _with_typos(self, name: str) -> "Table":
        """Return the table that holds whatever made a column text, which may have been dropped."""
        cells = self.frame[name].cast(pl.String).drop_nulls()
        if self.whole is None or not all(map(is_number, cells)):
            return self
        return self.whole._with_typos(name)


@contextmanager
def _naming_the_flags() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{error} (see --drop and --categorical)") from None


def holds_numbers(series: pl.Series) -> bool:
    return series.dtype.is_numeric() or series.dtype == pl.Boolean


def _near_twins(levels: pl.Series) -> str | None:
    """Name two levels that differ only in case, width, a final stop or a number's spelling."""
    seen: dict[object, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".,")
        key = Decimal(plain.replace(",", ".")) if is_number(plain) else plain
        if seen.setdefault(key, level) != level:
            return f"{seen[key]!r} and {level!r}"
    return None
