"""Writes a table as CSV in which text stays text."""

import csv
import sys
from collections.abc import Iterable, Sequence
from typing import IO, Any

from mmcore.io.atomic import replacing
from mmcore.io.cells import is_number


def write_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], path: str | None) -> None:
    """Write to a file, atomically, or to standard output."""
    if path is None:
        _write(sys.stdout, header, rows)
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        _write(file, header, rows)


def _write(file: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    """Escape what a terminal would act on, and mark as text what a spreadsheet would run."""
    if not isinstance(cell, str):
        return cell
    text = cell if cell.isprintable() else repr(cell)[1:-1]
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) and not is_number(text) else text
