"""Turns columns of text into numbers wherever every cell is one, however it is spelt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from mmcore.io.cells import MISSING, has_leading_zero
from mmcore.io.overrides import Overrides

LITERAL = "\ue000"
"""Put before a cell that the file marks as text, so that an NA there may be Namibia."""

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


def stripped(cells: pl.Series) -> pl.Series:
    return cells.str.strip_chars(" \t\n\u00a0\u200b\u202f")


@dataclass
class Parser:
    """Reads the text of one file. It learns the decimal mark from the first cells that show it."""

    said: Overrides
    sep: str
    place: Callable[[int], str]
    notes: list[str]
    mark: str | None = None

    codes: set[str] = field(default_factory=set)
    """The columns of digits that were taken for labels because the file stores them as text."""

    def columns(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Return a frame of strings with its numeric columns parsed, and its missing cells null."""
        # All cells as one long column, since a wide table makes any work for each column slow.
        n, names = frame.height, frame.columns
        known = [self.said.levels_of(name) for name in names]
        cells = stripped(pl.concat(frame.get_columns(), rechunk=True))
        is_quoted = cells.str.starts_with('"') & cells.str.ends_with('"')
        if is_quoted.any():  # A space before a quote hides it from the reader.
            cells = cells.str.strip_chars('"').str.strip_chars().zip_with(is_quoted, cells)
        is_literal = cells.str.starts_with(LITERAL).fill_null(False)
        written = cells.str.strip_prefix(LITERAL)
        lower = written.str.to_lowercase()
        cells = written.set(lower.is_in(MISSING).fill_null(True), None)
        is_label = pl.Series(np.repeat([levels is not None for levels in known], n))
        parsed = self._parse(cells.set(is_label, None), names)
        values = parsed.to_numpy().reshape(len(names), n)
        missing = cells.is_null().to_numpy().reshape(len(names), n)
        truths = lower.is_in(["true", "false"]).fill_null(True).to_numpy().reshape(len(names), n)
        is_numeric = (np.isfinite(values) | missing).all(axis=1)
        is_truth, columns = (truths | missing).all(axis=1), []
        for j, (name, levels) in enumerate(zip(names, known, strict=True)):
            if levels is None and is_numeric[j]:
                column = parsed.slice(j * n, n)
            elif levels is None and is_truth[j]:
                column = cells.slice(j * n, n).str.to_lowercase() == "true"
            elif levels is None and 2 * np.isfinite(values[j]).sum() >= (~missing[j]).sum():
                column = _with_plain_numbers(cells.slice(j * n, n), values[j])
            else:
                parts = (each.slice(j * n, n) for each in (cells, written, is_literal))
                column = self._labels(name, levels or (), *parts)
            columns.append(column.alias(name))
        return pl.DataFrame(columns)

    def numbers(self, series: pl.Series) -> pl.Series:
        """Parse a column that was kept as text. It stays text if some cell is no number."""
        parser = replace(self, said=replace(self.said, labels={}))
        return parser.columns(series.cast(pl.String).to_frame()).to_series()

    def note_codes(self, names: list[str], rows: list[list[str]]) -> None:
        """Point out numeric columns that are written as labels are, given some of their rows."""
        for name, cells in zip(names, zip(*rows, strict=True), strict=False):
            if name and (code := next(filter(has_leading_zero, cells), None)):
                self.notes.append(
                    f"read {name!r} as numbers, though {code.strip()!r} looks like a label (see "
                    "--categorical)"
                )

    def _labels(
        self, name: str, levels: Sequence[str], cells: pl.Series, written: pl.Series,
        is_literal: pl.Series,
    ) -> pl.Series:  # fmt: skip
        """A spelling of "missing" is a label if it is marked as text, or is a known level."""
        is_known = written.is_in(list(levels)).fill_null(False) if levels else is_literal & False
        if len(doubtful := written.filter(is_literal & ~is_known & cells.is_null())):
            self.notes.append(f"took the text {doubtful[0]!r} in {name!r} for a label, not a gap")
        return written.zip_with(is_literal | is_known, cells).str.normalize("NFC")

    def _parse(self, cells: pl.Series, names: list[str]) -> pl.Series:
        mark = self.said.decimal or self.mark or self._find_mark(cells, names)
        gaps = f"{_OTHER[mark]}'’ \u00a0\u202f"
        grouped = cells.str.contains(rf"^[-+−]?[1-9]\d{{0,2}}([{gaps}]\d{{3}})+([{mark}]\d+)?$")
        plain = cells.str.replace_all(rf"[{gaps}]", "").zip_with(grouped, cells)
        # The other mark, where it does not group digits, must not pass for a decimal one.
        plain = plain.str.replace_many(["−", _OTHER[mark], mark], ["-", "_", "."])
        return plain.cast(pl.Float64, strict=False)

    def _find_mark(self, cells: pl.Series, names: list[str]) -> str:
        marks = ".," if self.sep == ";" else ","
        doubtful = cells.str.contains(rf"^[+-]?[1-9]\d{{0,2}}[{marks}]\d{{3}}$")
        mark = decimal_mark(cells, None if doubtful.any() else ".")
        if mark is None:
            first = int(doubtful.arg_true()[0])
            column, row = divmod(first, len(cells) // len(names))
            raise ValueError(
                f"column {names[column]!r} has {cells[first]!r} on {self.place(row)}, whose mark "
                "may be decimal or may group thousands; pass --decimal , or --decimal ."
            )
        if mark == ",":
            self.notes.append("decimal comma")
        self.mark = mark or None
        return mark or "."


def _with_plain_numbers(column: pl.Series, values: np.ndarray) -> pl.Series:
    """Respell a mostly numeric column's numbers, so that only its typos look like text."""
    plain = pl.Series(values).cast(pl.String).zip_with(pl.Series(np.isfinite(values)), column)
    return plain.str.normalize("NFC")
