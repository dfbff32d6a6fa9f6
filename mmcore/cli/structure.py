"""The flags for groups and bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from mmcore.cli.options import text
from mmcore.cli.output import say


@dataclass
class Structure:
    group: Annotated[
        list[str] | None,
        text("--group", "NAME=A,B", "Columns that enter together. May be repeated."),
    ] = None
    group_dummies: Annotated[
        bool, Option("--group-dummies", help="Make each text column's dummies a group.")
    ] = False
    group_ratio: Annotated[
        float, text("--group-ratio", "X", "Below 1, a group's slopes are penalised singly too.")
    ] = 1.0
    standardize_groups: Annotated[
        bool, Option("--standardize-groups", help="Measure a group by its part in the predictor.")
    ] = False
    bound: Annotated[
        list[str] | None,
        text(
            "--bound", "NAME=LOW:HIGH", "Bound a slope; either end may be empty. May be repeated."
        ),
    ] = None
    nonnegative: Annotated[
        bool, Option("--nonnegative", help="Keep slopes at 0 or more, but as --bound says.")
    ] = False

    def arguments(self, X: Any, names: Sequence[str] | None) -> dict[str, Any]:
        """Return the options of `fit` for a frame, or for a matrix whose columns have `names`."""
        columns = list(X.columns if names is None else names)
        chosen: dict[str, Any] = {"group_ratio": self.group_ratio}
        if self.group or self.group_dummies:
            chosen["groups"] = self._groups(columns)
        if self.bound or self.nonnegative:
            chosen["bounds"] = self._bounds(columns)
        return chosen | ({"standardize": "groups"} if self.standardize_groups else {})

    def _groups(self, columns: list[str]) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for spec in self.group or []:
            label, _, members = spec.partition("=")
            if not (label and members):
                raise ValueError(f"write a group as --group NAME=a,b,c; got {spec!r}")
            groups.setdefault(label, []).extend(places_of(members, columns))
        return groups

    def _bounds(self, columns: list[str]) -> dict[int | str, tuple[float | None, float | None]]:
        floor, given = 0.0 if self.nonnegative else None, dict[int | str, Any]()
        for spec in self.bound or []:
            name, _, ends = spec.rpartition("=")
            try:
                low, high = (float(end) if end.strip() else None for end in ends.split(":"))
            except ValueError:
                name = ""
            if not name:
                raise ValueError(
                    f"write a bound as --bound NAME=LOW:HIGH, such as age=0:; got {spec!r}"
                )
            is_dummy = name not in columns and name.partition("=")[0] in columns
            if (key := name if is_dummy else _place(name, columns)) in given:
                raise ValueError(f"--bound is given twice for {name!r}")
            given[key] = floor if low is None else low, high
        return dict.fromkeys(range(len(columns) * self.nonnegative), (floor, None)) | given


def places_of(listed: str, columns: list[str]) -> list[int]:
    """Return the places of a column's name, or of several between commas."""
    return [
        _place(name, columns) for name in ([listed] if listed in columns else listed.split(","))
    ]


def _place(name: str, columns: list[str]) -> int:
    from mmcore.io import resolve

    notes: list[str] = []
    try:
        found = resolve(name, columns, notes)
    except ValueError as error:
        raise ValueError(f"among the features, {error}") from None
    for note in notes:
        say(note)
    return columns.index(found)
