"""Turns `cv` into training and test rows."""

import numbers
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Loss, Vector
from mmcore.data import BlockFolds, Data, as_codes, canonical, check_count

Fold = tuple[Indices, Indices]


@dataclass(frozen=True)
class Folds:
    """The user's `cv`, `cv_groups` and `seed`, as a `FoldPlan`."""

    loss: Loss
    cv: Any
    groups: Any
    seed: int | None

    def at_once(self, data: Data) -> list[Fold]:
        """Return each fold's rows, leaving out those of weight 0."""
        cv, classes = self.cv, self.loss.fold_classes(data.y)
        codes = None if self.groups is None else as_codes(self.groups, "cv_groups", len(data.y))[1]
        if isinstance(cv, numbers.Number | str):
            live = np.flatnonzero(data.weights)
            labels = deal(
                check_count(cv, "cv", 2),
                np.zeros(len(live)) if classes is None else classes[live],
                None if codes is None else codes[live],
                np.random.default_rng(self.seed),
            )
            return [(live[labels != k], live[labels == k]) for k in range(labels.max() + 1)]
        if hasattr(cv, "split"):
            target = data.y if data.y.ndim == 1 or classes is None else classes
            cv = cv.split(data.X.array, target, **({} if codes is None else {"groups": codes}))
        return _check_folds(cv, data.weights, codes)

    def by_block(self, count_rows: Callable[[], int]) -> BlockFolds:
        """Return folds that each block of a Dask collection can find by itself."""
        if isinstance(self.cv, numbers.Number):
            count, labels, name = check_count(self.cv, "cv", 2), self.groups, "cv_groups"
            entropy = int(np.random.default_rng(self.seed).integers(2**32))
            select = partial(_dealt, self.loss, count, entropy)
        elif hasattr(self.cv, "split") or self.groups is not None:
            raise TypeError(
                "with Dask data, cv must be a number (with or without cv_groups), or a list of "
                "(train, test) row indices, because a splitter would need every row"
            )
        else:
            pairs = _check_folds(self.cv, np.ones(n := count_rows()), None)
            count, labels, name = len(pairs), np.zeros((n, len(pairs), 2), bool), "cv"
            for k, (train, test) in enumerate(pairs):
                labels[train, k, 0] = labels[test, k, 1] = True
            select = partial(_listed)
        return BlockFolds(
            [(partial(select, k, 0), partial(select, k, 1)) for k in range(count)], labels, name
        )


def deal(count: int, classes: Any, groups: Indices | None, rng: np.random.Generator) -> Indices:
    """Return each row's fold, with every class spread evenly and every group kept whole."""
    n, kinds = len(classes), np.unique(classes, return_inverse=True)[1]
    members = np.arange(n) if groups is None else np.unique(groups, return_inverse=True)[1]
    if count > (size := members.max() + 1):
        what = "rows" if groups is None else "groups in cv_groups"
        raise ValueError(f"cv asks for {count} folds, but there are only {size} {what}")
    order, labels = rng.permutation(size), np.empty(size, np.int64)
    if groups is None:
        labels[order[np.argsort(kinds[order], kind="stable")]] = np.arange(n) % count
        return labels
    # Weightiest group first, each goes to the fold that is shortest of the classes that it brings.
    shares, loads = np.zeros((size, kinds.max() + 1)), np.zeros((count, kinds.max() + 1))
    np.add.at(shares, (members, kinds), 1 / np.bincount(kinds)[kinds])
    for group in order[np.argsort(-shares.sum(axis=1)[order], kind="stable")]:
        labels[group] = np.argmin(loads @ (shares[group] + 1e-9 / n))
        loads[labels[group]] += shares[group]
    return labels[members]


def _check_folds(cv: Any, weights: Vector, groups: Indices | None) -> list[Fold]:
    if not (folds := [_check_fold(k, pair, weights, groups) for k, pair in enumerate(cv)]):
        raise ValueError("cv gave no folds; pass a number, a splitter, or (train, test) pairs")
    return folds


def _check_fold(number: int, pair: Any, weights: Vector, groups: Indices | None) -> Fold:
    """Return a user's (train, test) pair as indices of rows with some weight."""
    n, parts = len(weights), []
    if np.isscalar(pair):
        raise TypeError(
            "cv must hold (train, test) pairs of row indices, not a fold for each row; for k such "
            "folds, as glmnet's foldid gives, pass them as cv_groups, with cv=k"
        )
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise TypeError(
            f"cv must hold (train, test) pairs of row indices, but item {number} is not"
        )
    for name, given in zip(("training", "test"), pair, strict=True):
        rows = np.asarray(given)
        if rows.dtype == bool and rows.shape == (n,):
            rows = np.flatnonzero(rows)
        where = f"the {name} rows of cv's fold {number}"
        if rows.ndim != 1 or (len(rows) and rows.dtype.kind not in "iu"):
            raise TypeError(f"{where} must be a list of row indices")
        if len(outside := rows[(rows < 0) | (rows >= n)]):
            raise ValueError(f"{where} include {outside[0]}, but X has rows 0 to {n - 1}")
        rows = rows.astype(np.int64)
        if not weights[rows].any():
            raise ValueError(f"{where} are none, or have no weight")
        parts.append(rows[weights[rows] > 0])
    train, test = parts
    if groups is not None and np.isin(groups[test], groups[train]).any():
        raise ValueError(f"cv's fold {number} has a group of cv_groups on both sides")
    return train, test


def _dealt(
    loss: Loss, count: int, seed: int, fold: int, side: int, number: int, data: Data, groups: Any
) -> Indices:
    """Deal each block by itself; or send each group, wherever its rows are, where it hashes to."""
    n, rng = len(data.y), np.random.default_rng([seed, number])
    if groups is None:
        classes = loss.fold_classes(data.y)
        labels = deal(min(count, n), np.zeros(n) if classes is None else classes, None, rng)
        labels = rng.permutation(count)[labels]
    else:
        levels, codes = as_codes(groups, "cv_groups", n)
        hashes = [zlib.crc32(canonical(each).encode(), seed) * 0x9E3779B1 >> 32 for each in levels]
        labels = np.array(hashes)[codes] % count
    return np.flatnonzero((labels == fold) == side)


def _listed(fold: int, side: int, number: int, data: Data, roles: Any) -> Indices:
    return np.flatnonzero(roles[:, fold, side])
