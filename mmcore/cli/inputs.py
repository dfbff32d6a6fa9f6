"""From a file and the roles of its columns to the arguments of a fit."""

import glob
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mmcore.cli.options import File, Roles
from mmcore.cli.output import say
from mmcore.cli.recoding import lazy_log_exposure, log_exposure, read_bases, with_bases
from mmcore.cli.targets import choose_positive, read_outputs, read_target, with_positive_named
from mmcore.contracts import Loss, MultiLoss
from mmcore.data import Coding, classifies
from mmcore.io import FORMATS, Overrides, SparseTable, Table, read_table, resolve, tidy

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass
class Inputs:
    """X, y, and whichever of `sample_weight`, `offset` and `strata` there are."""

    X: Any
    y: Any
    rows: dict[str, Any] = field(default_factory=dict)
    names: tuple[str, ...] | None = None
    """For an X that cannot carry its own."""

    classes: tuple[Any, Any] | None = None
    """For a y that is already coded."""

    labels: dict[str, Any] = field(default_factory=dict)
    """Whichever of `cv_groups` and `cluster` there are."""

    exposure_name: str | None = None

    def named(self, result: Any) -> Any:
        """Return a fit, path or mixture with the file's names for its features and classes."""
        schema, grouping = result._setup.schema, result._setup.grouping
        if self.names is not None:
            if grouping is not None:  # A column by itself is named for its place.
                renamed = {
                    (grouping.owners[j], schema.name(j)): name for j, name in enumerate(self.names)
                }
                labels = (renamed.get(each, each[1]) for each in enumerate(grouping.names))
                grouping = replace(grouping, names=tuple(labels))
            schema = replace(schema, coding=Coding(self.names, {}))
        if self.classes is not None:
            schema = replace(schema, classes=self.classes)
        schema = replace(schema, exposure_name=self.exposure_name)
        return replace(result, _setup=replace(result._setup, schema=schema, grouping=grouping))


def is_parts(path: str) -> bool:
    return Path(path).is_dir() or (not Path(path).exists() and any(c in path for c in "*?["))


def read(file: File, labels: Mapping[str, Sequence[str]]) -> Table | SparseTable:
    """Read a file, given its columns of labels and any levels that those are known to have."""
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
    return read_table(file.file, Overrides(*said, file.keep_totals, labels))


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
def open_inputs(
    file: File, roles: Roles, loss: Loss, scheduler: str | None = None, **labels: str | None
) -> Iterator[Inputs]:
    """Yield the rows to fit. They may be used only inside, where any cluster is connected.

    `labels` name the columns of any other arguments that hold a label for each row.
    """
    if roles.offset is not None and roles.exposure is not None:
        raise ValueError("the log of --exposure is the offset, so it cannot go with --offset")
    given = {key: name for key, name in labels.items() if name is not None}
    with ExitStack() as stack:
        if is_parts(file.file) or scheduler:
            inputs = _from_parts(file, roles, given, loss, scheduler, stack)
        else:
            inputs = _from_file(file, roles, given, loss, stack)
        inputs.labels = {key: inputs.rows.pop(key) for key in given}
        try:
            yield inputs
        except ValueError as error:
            raise ValueError(with_positive_named(str(error))) from error


def _from_file(
    file: File, roles: Roles, more: dict[str, str], loss: Loss, stack: ExitStack
) -> Inputs:
    if (roles.offset or roles.exposure) and isinstance(loss, MultiLoss):
        raise ValueError(
            "--offset is one column, but this loss needs one for each output; use Python"
        )
    has_labels, bases = classifies(loss), read_bases(roles.base)
    categorical = [*(roles.categorical or []), *bases]
    labels = [*categorical, roles.strata or "", *more.values()]
    labels += [part for each in labels for part in each.split(",")]
    if roles.target and (has_labels or roles.positive is not None):
        labels += [roles.target, roles.target.split(",")[-1]]
    known: dict[str, list[str]] = {tidy(name): [] for name in labels}
    if roles.target and roles.positive is not None:
        known[tidy(labels[-1])] = [roles.positive]
    table = read(file, known)
    if isinstance(table, SparseTable):
        if more or replace(roles, target=None, positive=None) != Roles():
            raise ValueError("an svmlight file has only a label and features; name no other column")
        return _from_sparse(file, table, roles, has_labels)
    try:
        target, features, others = _assign(
            roles, more, table.frame.columns, table.notes, table.index
        )
    except ValueError as error:
        raise ValueError(f"{error}{table.hint}") from None
    declared = _names(categorical, table.frame.columns, table.notes)
    table = table.complete(
        list(dict.fromkeys([*features, *target, *others.values()])), file.drop_missing
    )
    rows = {
        key: table.frame[name] if key in ("strata", *more) else table.numbers(name)
        for key, name in others.items()
    }
    if exposure := roles.exposure and others["offset"]:
        rows["offset"] = log_exposure(table, exposure)
    if "strata" in rows:
        table.note_twins(rows["strata"])
    y, classes = (read_outputs if isinstance(loss, MultiLoss) else read_target)(
        table, target, roles.positive, has_labels
    )
    X = with_bases(table.features(features, declared), bases, table.notes)
    tell(file, table.notes)
    stack.enter_context(with_lines(table))
    return Inputs(X, y, rows, classes=classes, exposure_name=exposure)


def _from_sparse(file: File, table: SparseTable, roles: Roles, has_labels: bool) -> Inputs:
    names = tuple(f"x{j}" for j in range(table.first, table.X.shape[1]))
    inputs = Inputs(table.X[:, table.first :], table.y, names=names)
    if roles.positive is not None:
        levels = sorted(set(table.y.tolist()))
        chosen, classes = choose_positive(levels, roles.positive, "label", table.notes)
        inputs.y, inputs.classes = 1.0 * (table.y == chosen), classes if has_labels else None
    tell(file, table.notes)
    return inputs


def _names(given: Sequence[str] | None, columns: list[str], notes: list[str]) -> list[str]:
    """Resolve options that each hold a name, or several between commas."""
    parts = (
        part for each in given or [] for part in ([each] if each in columns else each.split(","))
    )
    return [resolve(part, columns, notes) for part in parts]


def _assign(
    roles: Roles,
    more: dict[str, str],
    columns: list[str],
    notes: list[str],
    index: Sequence[str] = (),
) -> tuple[list[str], list[str], dict[str, str]]:
    """Return the columns of the target, of the features, and of the other arguments."""
    if roles.target is None:
        raise ValueError(f"say which column to model with --target, such as {columns[-1]!r}")
    target = _names([roles.target], columns, notes)
    offset = roles.offset if roles.exposure is None else roles.exposure
    asked = {"sample_weight": roles.weights, "offset": offset, "strata": roles.strata, **more}
    others = {key: resolve(name, columns, notes) for key, name in asked.items() if name is not None}
    kept = list(dict.fromkeys(_names(roles.features, columns, notes)))
    if both := set(kept) & set(target):
        raise ValueError(f"{both.pop()!r} cannot be both the target and a feature")
    left_out = {*_names(roles.drop, columns, notes), *(() if kept else (*target, *others.values()))}
    named = {*kept, *left_out, *_names(roles.categorical, columns, notes)}
    if skipped := [name for name in index if name not in named and not kept]:
        notes.append(f"skipped the index {', '.join(map(repr, skipped))} (see --keep-index)")
        left_out.update(skipped)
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


def _from_parts(
    file: File,
    roles: Roles,
    more: dict[str, str],
    loss: Loss,
    scheduler: str | None,
    stack: ExitStack,
) -> Inputs:
    if roles.categorical or roles.base:
        flag = "--categorical" if roles.categorical else "--base"
        raise ValueError(f"{flag} needs the table in memory; code the parts as dummies first")
    if "cluster" in more:
        raise ValueError("--cluster needs the table in memory, as one file")
    frame, notes = _read_parts(file), list[str]()
    target, features, others = _assign(roles, more, list(frame.columns), notes)
    if scheduler:
        from distributed import Client

        stack.enter_context(Client(scheduler))
    if file.drop_missing:
        before, frame = len(frame), frame.dropna(subset=[*features, *target, *others.values()])
        notes.append(f"dropped {before - len(frame)} of {before} rows for missing values")
    y, classes = frame[target if len(target) > 1 else target[0]], None
    if roles.positive is not None and len(target) == 1:
        found = y.unique().compute()
        if found.isna().any():
            raise ValueError(f"{target[0]!r} has missing values; fill them, or pass --drop-missing")
        chosen, classes = choose_positive(sorted(found.tolist()), roles.positive, target[0], notes)
        y = (y == chosen).astype(float)
    tell(file, notes)
    rows = {key: frame[name] for key, name in others.items()}
    if exposure := roles.exposure and others["offset"]:
        rows["offset"] = lazy_log_exposure(frame, exposure)
    classes = classes if classifies(loss) else None
    return Inputs(frame[features], y, rows, classes=classes, exposure_name=exposure)
