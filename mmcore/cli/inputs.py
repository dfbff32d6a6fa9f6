"""From a file and the roles of its columns to the arguments of a fit."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from mmcore.cli.options import File, Roles
from mmcore.cli.output import say
from mmcore.cli.parts import Parts, is_parts
from mmcore.cli.recoding import lazy_log_exposure, log_exposure, read_bases, with_bases
from mmcore.cli.targets import (
    choose_positive,
    lazy_target,
    read_outputs,
    read_target,
    with_positive_named,
)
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


def read(file: File, labels: Mapping[str, Sequence[str]]) -> Table | SparseTable:
    """Read a file, given its columns of labels and any levels that those are known to have."""
    return read_table(file.file, _overrides(file, labels))


def _overrides(file: File, labels: Mapping[str, Sequence[str]]) -> Overrides:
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
    return Overrides(*said, file.keep_totals, labels)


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
    if (roles.offset or roles.exposure) and isinstance(loss, MultiLoss):
        raise ValueError(
            "--offset is one column, but this loss needs one for each output; use Python"
        )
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
    has_labels, bases = classifies(loss), read_bases(roles.base)
    categorical = [*(roles.categorical or []), *bases]
    labels = _labels(categorical, roles, more)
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


def _labels(categorical: list[str], roles: Roles, more: dict[str, str]) -> list[str]:
    """Return all that may name a column of labels, other than the target."""
    labels = [*categorical, roles.strata or "", *more.values()]
    return labels + [part for each in labels for part in each.split(",")]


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


def _from_parts(
    file: File,
    roles: Roles,
    more: dict[str, str],
    loss: Loss,
    scheduler: str | None,
    stack: ExitStack,
) -> Inputs:
    bases = read_bases(roles.base)
    categorical = [*(roles.categorical or []), *bases]
    known: dict[str, list[str]] = {tidy(name): [] for name in _labels(categorical, roles, more)}
    parts = Parts(file.file, _overrides(file, known))
    columns, notes = parts.columns, parts.notes
    target, features, others = _assign(roles, more, columns, notes)
    if scheduler:
        from distributed import Client

        stack.enter_context(Client(scheduler))
    used = list(dict.fromkeys([*features, *target, *others.values()]))
    frame = parts.frame(used, allows_gaps=file.drop_missing)
    if file.drop_missing:
        before, frame = len(frame), frame.dropna()
        notes.append(f"dropped {before - len(frame)} of {before} rows for missing values")
    y, classes = lazy_target(frame, target, roles.positive, loss, notes)
    try:
        bases = {resolve(name, features, notes): level for name, level in bases.items()}
    except ValueError as error:
        raise ValueError(f"among the features, {error}") from None
    X = parts.with_levels(frame[features], _names(categorical, columns, notes), bases)
    tell(file, notes)
    rows = {key: frame[name] for key, name in others.items()}
    if exposure := roles.exposure and others["offset"]:
        rows["offset"] = lazy_log_exposure(frame, exposure)
    return Inputs(X, y, rows, classes=classes, exposure_name=exposure)
