"""Turns `cv` into training and test rows."""

import numbers
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Loss, Vector
from mmcore.regression.data import Data, as_codes
from mmcore.regression.settings import check_count

Fold = tuple[Indices, Indices]


def make_folds(data: Data, loss: Loss, cv: Any, groups: Any, seed: int | None) -> list[Fold]:
    """Return each fold's rows, leaving out those of weight 0."""
    n, classes = len(data.y), loss.fold_classes(data.y)
    codes = None if groups is None else as_codes(groups, "cv_groups", n)[1]
    if isinstance(cv, numbers.Number | str | None):
        live = np.flatnonzero(data.weights)
        labels = deal(
            check_count(cv, "cv", 2),
            np.zeros(len(live)) if classes is None else classes[live],
            None if codes is None else codes[live],
            np.random.default_rng(seed),
        )
        return [(live[labels != k], live[labels == k]) for k in range(labels.max() + 1)]
    if hasattr(cv, "split"):
        target = data.y if data.y.ndim == 1 or classes is None else classes
        cv = cv.split(data.X, target, **({} if codes is None else {"groups": codes}))
    folds = [check_fold(k, pair, data.weights, codes) for k, pair in enumerate(cv)]
    if not folds:
        raise ValueError("cv gave no folds; pass a number, a splitter, or (train, test) pairs")
    return folds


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


def check_fold(number: int, pair: Any, weights: Vector, groups: Indices | None) -> Fold:
    """Return a user's (train, test) pair as indices of rows with some weight."""
    n, parts = len(weights), []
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
