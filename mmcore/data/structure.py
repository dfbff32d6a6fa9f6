"""Groups and bounds, from the ways in which users name columns to one entry for each feature."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.data.features import describe_column
from mmcore.data.labels import is_present
from mmcore.data.schema import Schema


@dataclass(frozen=True)
class Grouping:
    """The group of each feature, as a place among the groups' names."""

    owners: tuple[int, ...]
    names: tuple[str, ...]

    def take(self, features: Indices) -> Self:
        """Return the grouping of some features."""
        return replace(self, owners=tuple(self.owners[j] for j in features))

    def name_of(self, feature: int) -> str:
        return self.names[self.owners[feature]]

    def count(self, coef: Vector | None = None) -> int:
        """Return the number of groups, or of those with a slope that is not 0."""
        return len(
            np.unique(
                self.owners
                if coef is None
                else np.array(self.owners)[np.atleast_2d(coef).any(axis=0)]
            )
        )


class _Places:
    """Finds X's columns, and the features that they became, by name or by place."""

    def __init__(self, schema: Schema, argument: str) -> None:
        self._schema, self._argument, coding = schema, argument, schema.coding
        self.owners = coding.owners if coding else np.arange(schema.n_features)
        self.count = len(coding.columns) if coding else schema.n_features
        self._by_name: dict[str, tuple[int, int | None]] = {}

    def name(self, column: int) -> str:
        return self._schema.coding.columns[column] if self._schema.coding else f"x{column}"

    def describe(self, column: int) -> str:
        return describe_column(column, self._schema.coding.columns if self._schema.coding else None)

    def find(self, key: Any) -> tuple[int, int | None]:
        """Return a column, and the one feature of it that is meant, if the key names a dummy."""
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            if 0 <= int(key) < self.count:
                return int(key), None
            raise ValueError(f"{self._argument} names column {key}, but X has {self.count} columns")
        if not self._by_name:
            self._by_name = {self._schema.name(j): (k, j) for j, k in enumerate(self.owners)}
            self._by_name |= {self.name(k): (k, None) for k in range(self.count)}
        if not isinstance(key, str) or key not in self._by_name:
            shown = ", ".join(repr(self.name(k)) for k in range(min(self.count, 8)))
            raise ValueError(
                f"{self._argument} names the column {key!r}, which X does not have; give a place "
                f"from 0, or one of {shown}{', ...' * (self.count > 8)}"
            )
        return self._by_name[key]


def check_groups(groups: Any, schema: Schema) -> Grouping | None:
    """Return the grouping for a label for each column, a dict of columns, or "columns"."""
    if groups is None:
        return None
    places = _Places(schema, "groups")
    if isinstance(groups, str) and groups != "columns":
        raise ValueError(
            f"groups must be 'columns', a dict, or a label for each column; got {groups!r}"
        )
    is_numbered = type(groups) is np.ndarray and groups.dtype.kind in "iu"
    if is_numbered and groups.shape == (places.count,):  # It may be long, so it stays an array.
        given, firsts, owners = np.unique(groups, return_index=True, return_inverse=True)
        order = firsts.argsort()
        owners = order.argsort()[owners[places.owners]]
        return Grouping(tuple(owners.tolist()), tuple(map(str, given[order].tolist())))
    if isinstance(groups, str | Mapping):
        labels = _listed_labels({} if isinstance(groups, str) else groups, places)
    else:
        labels = _given_labels(groups, places)
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    owners = np.array([*map(codes.get, labels)])
    names = (places.name(each.column) if isinstance(each, _Alone) else str(each) for each in codes)
    return Grouping(tuple(owners[places.owners].tolist()), tuple(names))


@dataclass(frozen=True)
class _Alone:
    """The label of a column that no group lists."""

    column: int


def _listed_labels(groups: Mapping[Any, Any], places: _Places) -> list[Any]:
    found: dict[int, Any] = {}
    for label, members in groups.items():
        is_one = isinstance(members, str) or not hasattr(members, "__iter__")
        for column, _ in map(places.find, [members] if is_one else members):
            if found.setdefault(column, label) != label:
                raise ValueError(
                    f"groups must not overlap, but {places.describe(column)} is in both "
                    f"{found[column]!r} and {label!r}; a text column's dummies stay together"
                )
    return _for_each(found, places)


def _for_each(found: dict[int, Any], places: _Places) -> list[Any]:
    return [found[column] if column in found else _Alone(column) for column in range(places.count)]


def _given_labels(groups: Any, places: _Places) -> list[Any]:
    if not hasattr(groups, "__iter__") or getattr(groups, "ndim", 1) != 1:
        raise TypeError("groups must be 'columns', a dict, or a label for each column of X")
    labels = groups.tolist() if isinstance(groups, np.ndarray) else list(groups)
    if hasattr(groups, "items") and any(isinstance(key, str) for key in groups.index):
        named = {places.find(key)[0]: label for key, label in groups.items()}
        labels = [named.get(column) for column in range(places.count)]
    columns = range(places.count) if len(labels) == places.count else places.owners.tolist()
    if len(labels) != len(columns):
        raise ValueError(
            f"groups must have a label for each of the {places.count} columns of X, but it has "
            f"{len(labels)}; groups of rows, for cross-validation, go in cv_groups"
        )
    is_plain = len(labels) == places.count and set(map(type, labels)) <= {int, str}
    return labels if is_plain else _checked(columns, labels, places)


def _checked(columns: Sequence[int], labels: list[Any], places: _Places) -> list[Any]:
    found: dict[int, Any] = {}
    for column, label in zip(columns, labels, strict=True):
        if isinstance(label, list | set | np.ndarray):
            raise TypeError("groups lists columns; give it as a dict, such as {'name': [0, 1]}")
        if not is_present(label):
            raise ValueError(f"groups has no label for {places.describe(column)}")
        if found.setdefault(column, label) != label:
            raise ValueError(f"groups must give all dummies of {places.describe(column)} one label")
    return _for_each(found, places)


def check_bounds(bounds: Any, schema: Schema) -> Matrix | None:
    """Return two rows, each feature's lower and upper bound; or None if none is finite."""
    if bounds is None:
        return None
    box = np.repeat([[-np.inf], [np.inf]], schema.n_features, axis=1)
    if isinstance(bounds, Mapping):
        places = _Places(schema, "bounds")
        for key, pair in bounds.items():
            column, feature = places.find(key)
            which = places.owners == column if feature is None else feature
            lower, upper = _as_pair(pair, f"the bounds of {places.describe(column)}")
            for row, value, tighter in ((0, lower, np.maximum), (1, upper, np.minimum)):
                if not (value is None or _is_number(value)):
                    raise TypeError(
                        f"a bound of {places.describe(column)} is {value!r}, not a number"
                    )
                if value is not None:
                    box[row, which] = tighter(box[row, which], value)
    else:
        for row, side in enumerate(_as_pair(bounds, "bounds")):
            if isinstance(side, list | tuple):
                side = [box[row, 0] if value is None else value for value in side]
            if side is not None:
                name = f"the {('lower', 'upper')[row]} bounds"
                box[row] = side if _is_number(side) else schema.per_feature(side, name)
    if not (sound := (box[0] <= box[1]) & (box[0] < np.inf) & (box[1] > -np.inf)).all():
        j = int(sound.argmin())
        fault = (
            "must not be NaN, but may be None"
            if np.isnan(box[:, j]).any()
            else "leave no value, as lower is above upper"
        )
        raise ValueError(
            f"the bounds of {describe_column(j, schema.feature_names)} are {box[0, j]} and "
            f"{box[1, j]}: they {fault}"
        )
    return box if np.isfinite(box).any() else None


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _as_pair(pair: Any, name: str) -> tuple[Any, Any]:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), with None for no bound")
    lower, upper = pair
    return lower, upper
