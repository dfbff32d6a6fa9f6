"""The options that every way of fitting shares, checked once."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty, Vector, as_floats
from mmcore.engine.minimize import check_limits
from mmcore.registry.lookup import get_accelerator, get_loss, get_majorizer, get_penalty, name_of
from mmcore.regression.data import check_data
from mmcore.regression.features import describe_column, is_lazy
from mmcore.regression.results import Fit
from mmcore.regression.source import Source


@dataclass(frozen=True)
class Adaptive:
    """Penalty factors that are to be worked out from the rows being fitted."""

    gamma: float


def adaptive(gamma: float = 1.0) -> Adaptive:
    """Return a `penalty_factor` of |pilot coefficient|^−gamma, as in the adaptive lasso.

    The pilot is fitted to the same rows as the model, so cross-validation never leaks. It is the
    unpenalised fit, or a ridge fit where p ≥ n or that one does not exist, and is measured in the
    units that the penalty sees. The factors leave the ridge part alone.
    """
    return Adaptive(check_number(gamma, "gamma", positive=True))


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that defines a fit, except the rows and lam."""

    loss: Loss
    penalty: Penalty
    l1_ratio: float
    penalty_factor: Vector
    adaptive: Adaptive | None
    fit_intercept: bool
    standardize: bool
    majorizer: Majorizer | None  # None is "auto"
    accelerator: Accelerator | str | None  # the string is "auto"
    lla_steps: int | None
    init: tuple[float | None, Vector] | None  # intercept and slopes, in the user's units
    tol: float
    max_iter: int | None


def check_arguments(given: Mapping[str, Any]) -> tuple[Source, Settings]:
    """Check the arguments of `fit`, or of any function that shares their names."""
    loss, penalty = get_loss(given["loss"]), get_penalty(given["penalty"])
    majorizer, accelerator, factor = (
        given["majorizer"],
        given["accelerator"],
        given["penalty_factor"],
    )
    if accelerator not in ("auto", None):
        accelerator = get_accelerator(accelerator)
    l1_ratio = check_ratio(given["l1_ratio"])
    check_limits(given["tol"], given["max_iter"])
    if given["lla_steps"] is not None:
        check_count(given["lla_steps"], "lla_steps")
    for name in ("fit_intercept", "standardize"):
        if given[name] not in (True, False):
            raise TypeError(f"{name} must be True or False; got {given[name]!r}")
    majorizer = None if majorizer == "auto" else get_majorizer(majorizer)
    if is_lazy(given["X"]) and majorizer and "rows" in majorizer.needs:
        raise ValueError(
            f"the majorizer {name_of('majorizer', majorizer)!r} needs the rows in memory, so it "
            "cannot take a Dask collection; use majorizer='auto', or call .compute() on the data"
        )
    rows = (given[name] for name in ("sample_weight", "offset", "strata"))
    data = check_rows(given["X"], given["y"], loss, *rows)
    settings = Settings(
        loss=loss,
        penalty=penalty,
        l1_ratio=l1_ratio,
        penalty_factor=_check_factors(factor, data),
        adaptive=factor if isinstance(factor, Adaptive) else None,
        fit_intercept=bool(given["fit_intercept"]) and loss.has_intercept,
        standardize=bool(given["standardize"]),
        majorizer=majorizer,
        accelerator=accelerator,
        lla_steps=given["lla_steps"],
        init=_check_init(given["init"], data),
        tol=float(given["tol"]),
        max_iter=given["max_iter"],
    )
    return data, settings


def check_rows(X: Any, y: Any, loss: Loss, *rest: Any) -> Source:
    """Check X and y, and then the weights, offset and strata, in memory or on a cluster."""
    if is_lazy(X):
        from mmcore.regression.cluster.data import check_cluster_data

        return check_cluster_data(X, y, loss, *rest)
    return check_data(X, y, loss, *rest)


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return a finite float that is at least 0, or above 0 if `positive`."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number; got {value!r}")
    number = float(value)
    if not 0 <= number < math.inf or (positive and number == 0):
        raise ValueError(
            f"{name} must be finite and {'above' if positive else 'at least'} 0; got {value}"
        )
    return number


def check_ratio(l1_ratio: Any) -> float:
    if check_number(l1_ratio, "l1_ratio") > 1:
        raise ValueError(f"l1_ratio must be from 0 to 1; got {l1_ratio}")
    return float(l1_ratio)


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
    return int(value)


def _per_feature(values: Any, name: str, data: Source) -> Vector:
    names, p = data.feature_names, data.shape[1]
    if hasattr(values, "items"):  # a dict or a pandas Series
        labelled = {str(label): value for label, value in values.items()}
        if (coding := data.coding) and set(labelled) == set(coding.columns):
            values = [
                labelled[column] for column in coding.columns for _ in coding.features_of(column)
            ]
        elif names is not None and set(labelled) == set(names):
            values = [labelled[feature] for feature in names]
        elif isinstance(values, Mapping) or (names and set(labelled) & set(names)):
            raise ValueError(f"the labels of {name} must be exactly the column names of X")
    vector = as_floats(np.asarray(values), name)
    if (coding := data.coding) and vector.shape == (len(coding.columns),) != (p,):
        vector = np.repeat(vector, [len(coding.features_of(column)) for column in coding.columns])
    if vector.shape != (p,):
        raise ValueError(
            f"{name} must have one entry for each of the {p} columns of X; "
            f"its shape is {vector.shape}"
        )
    return vector


def _check_factors(factor: Any, data: Source) -> Vector:
    if factor is None or isinstance(factor, Adaptive):
        return np.ones(data.shape[1])
    factors = _per_feature(factor, "penalty_factor", data)
    if not (factors >= 0).all():
        first = int((factors >= 0).argmin())
        column = describe_column(first, data.feature_names)
        raise ValueError(
            f"penalty_factor must be 0 or more, but for {column} it is {factors[first]}; "
            "use 0 to leave a feature free and inf to leave it out"
        )
    return factors


def _check_init(init: Any, data: Source) -> tuple[float | None, Vector] | None:
    if init is None:
        return None
    intercept = None
    if isinstance(init, Fit):
        intercept, names, init = init.intercept, init.feature_names, init.coef
        if names and data.feature_names:
            init = dict(zip(names, init, strict=True))
    slopes = _per_feature(init, "init", data)
    if not np.isfinite(slopes).all():
        raise ValueError(f"init must be finite, but entry {np.isfinite(slopes).argmin()} is not")
    return intercept, slopes
