"""From a file and the roles of its columns to the arguments of a fit."""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from mmcore.cli.options import File, Roles
from mmcore.cli.output import say
from mmcore.data import Coding
from mmcore.io import FORMATS, Overrides, SparseTable, Table, read_table, resolve

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass
class Inputs:
    """X, y, and whichever of `sample_weight`, `offset` and `strata` there are."""

    X: Any
    y: Any
    rows: dict[str, Any] = field(default_factory=dict)
    names: tuple[str, ...] | None = None
    """For an X that cannot carry its own."""

    def named(self, result: Any) -> Any:
        """Return a fit, path or mixture with the file's names for its features."""
        if self.names is None:
            return result
        schema = replace(result._setup.schema, coding=Coding(self.names, {}))
        return replace(result, _setup=replace(result._setup, schema=schema))


def is_parts(path: str) -> bool:
    return Path(path).is_dir() or (not Path(path).exists() and any(c in path for c in "*?["))


def read(file: File, text: Sequence[str] = ()) -> Table | SparseTable:
    sep = _SEPARATORS.get(file.sep or "", file.sep)
    for flag, value, is_sound, allowed in (
        ("--format", file.format, file.format in FORMATS, ", ".join(FORMATS)),
        ("--decimal", file.decimal, file.decimal in (".", ","), "a point or a comma"),
        ("--sep", sep, len((sep or "").encode()) == 1 and sep not in '"\n', "one character"),  # type: ignore[operator]
        ("--header", file.header, (file.header or 0) >= 0, "a line number, or 0"),
    ):
        if value is not None and not is_sound:
            raise ValueError(f"{flag} must be {allowed}; got {value!r}")
    said = file.format, sep, file.decimal, file.encoding, file.header, file.sheet, file.keep_index
    return read_table(file.file, Overrides(*said, text))


def tell(file: File, notes: list[str]) -> None:
    """Say in one line what was guessed or skipped."""
    if notes:
        name = "standard input" if file.file == "-" else file.file
        say(f"{name}: {'; '.join(dict.fromkeys(notes))}")


@contextmanager
def with_lines(table: Table) -> Iterator[None]:
    """Reword any complaint about a row, counted from 0, so that it gives the place in the file."""
    try:
        yield
    except ValueError as error:
        text = re.sub(
            r"(?<=but )row (\d+)|(?<= in )row (\d+)",
            lambda m: table.place(int(m[1] or m[2])),
            str(error),
            count=1,
        )
        raise ValueError(text) from error


@contextmanager
def open_inputs(file: File, roles: Roles, scheduler: str | None = None) -> Iterator[Inputs]:
    """Yield the rows to fit. They may be used only inside, where any cluster is connected."""
    if is_parts(file.file) or scheduler:
        with ExitStack() as stack:
            yield _from_parts(file, roles, scheduler, stack)
        return
    table = read(
        file, [part for each in roles.categorical or [] for part in (each, *each.split(","))]
    )
    if isinstance(table, SparseTable):
        if replace(roles, target=None) != Roles():
            raise ValueError("an svmlight file has only a label and features; name no other column")
        tell(file, table.notes)
        names = tuple(f"x{j}" for j in range(table.first, table.X.shape[1]))
        yield Inputs(table.X[:, table.first :], table.y, names=names)
        return
    target, features, others = _assign(roles, table.frame.columns, table.notes)
    declared = _names(roles.categorical, table.frame.columns, table.notes)
    table = table.complete(
        list(dict.fromkeys([*features, *target, *others.values()])), file.drop_missing
    )
    rows = {
        key: table.frame[name] if key == "strata" else table.numbers(name)
        for key, name in others.items()
    }
    if len(target) > 1:
        y: Any = pl.DataFrame([table.numbers(name).cast(float) for name in target]).to_numpy()
    else:  # Text is for a classifier, and needs two values.
        y = table.frame[target[0]]
        y = (y if y.n_unique() <= 2 or y.dtype != pl.String else _labels(table, y)).to_numpy()
    X = table.features(features, declared)
    tell(file, table.notes)
    with with_lines(table):
        yield Inputs(X, y, rows)


def _labels(table: Table, target: pl.Series) -> pl.Series:
    if target.cast(float, strict=False).is_not_null().any():
        return table.numbers(target.name)
    return target


def _names(given: Sequence[str] | None, columns: list[str], notes: list[str]) -> list[str]:
    """Resolve options that each hold a name, or several between commas."""
    parts = (
        part for each in given or [] for part in ([each] if each in columns else each.split(","))
    )
    return [resolve(part, columns, notes) for part in parts]


def _assign(
    roles: Roles, columns: list[str], notes: list[str]
) -> tuple[list[str], list[str], dict[str, str]]:
    """Return the columns of the target, of the features, and of the other arguments."""
    if roles.target is None:
        raise ValueError(f"say which column to model with --target, such as {columns[-1]!r}")
    target = _names([roles.target], columns, notes)
    asked = {"sample_weight": roles.weights, "offset": roles.offset, "strata": roles.strata}
    others = {key: resolve(name, columns, notes) for key, name in asked.items() if name is not None}
    kept = list(dict.fromkeys(_names(roles.features, columns, notes)))
    if both := set(kept) & set(target):
        raise ValueError(f"{both.pop()!r} cannot be both the target and a feature")
    left_out = {*_names(roles.drop, columns, notes), *(() if kept else (*target, *others.values()))}
    if not (features := [name for name in kept or columns if name not in left_out]):
        raise ValueError("no column is left to be a feature")
    return target, features, others


def list_parts(path: str) -> list[str]:
    """Return the files of a pattern, or the Parquet files of a folder, part 10 after part 9."""
    pattern = str(Path(glob.escape(path), "*.parquet")) if Path(path).is_dir() else path
    if not (paths := glob.glob(pattern)):
        raise ValueError(f"no file matches {pattern}")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path))


def _read_parts(file: File) -> Any:
    """Return Parquet parts as a Dask frame."""
    try:
        import dask.dataframe as dd
    except ImportError as error:
        raise ImportError("fitting Parquet parts needs Dask; install the extra 'dask'") from error
    paths = list_parts(file.file)
    for path in paths:
        with open(path, "rb") as part:
            if part.read(4) != b"PAR1":
                raise ValueError(f"{path} is not Parquet, as the parts of a table must be")
    return dd.read_parquet([str(Path(path).resolve()) for path in paths])


def _from_parts(file: File, roles: Roles, scheduler: str | None, stack: ExitStack) -> Inputs:
    if roles.categorical:
        raise ValueError("--categorical needs the table in memory; code the parts as dummies first")
    frame, notes = _read_parts(file), list[str]()
    target, features, others = _assign(roles, list(frame.columns), notes)
    if scheduler:
        from distributed import Client

        stack.enter_context(Client(scheduler))
    if file.drop_missing:
        before, frame = len(frame), frame.dropna(subset=[*features, *target, *others.values()])
        notes.append(f"dropped {before - len(frame)} of {before} rows for missing values")
    tell(file, notes)
    y = frame[target if len(target) > 1 else target[0]]
    return Inputs(frame[features], y, {key: frame[name] for key, name in others.items()})
