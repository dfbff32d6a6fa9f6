"""Turns the options of a fit into checked rows and settings."""

from typing import Any

import numpy as np

from mmcore.contracts import CoupledPenalty, Matrix, Vector
from mmcore.data import (
    Schema,
    Source,
    admit,
    check_bounds,
    check_count,
    check_flag,
    check_groups,
    check_number,
    check_ratio,
    describe_column,
    is_lazy,
)
from mmcore.engine import check_limits
from mmcore.model import Adaptive, Settings
from mmcore.registry import get_accelerator, get_loss, get_majorizer, get_penalty, name_of
from mmcore.regression.options import FitOptions
from mmcore.results import Fit


def adaptive(gamma: float = 1.0) -> Adaptive:
    """Return a `penalty_factor` of |pilot coefficient|^−gamma, as in the adaptive lasso.

    The pilot is fitted to the same rows as the model, so cross-validation never leaks. It is the
    unpenalised fit, or a ridge fit where p ≥ n or that one does not exist, and is measured in the
    units that the penalty sees. A group's features share the factor of its norm. The factors leave
    the ridge part alone.
    """
    return Adaptive(check_number(gamma, "gamma", positive=True))


def check_problem(X: Any, y: Any, options: FitOptions) -> tuple[Source, Settings]:
    """Check all the options of a fit, and those that need no pass over the rows first."""
    loss, penalty = get_loss(options["loss"]), get_penalty(options["penalty"])
    accelerator, factor, steps = (
        options["accelerator"],
        options["penalty_factor"],
        options["lla_steps"],
    )
    if accelerator is not None and accelerator != "auto":
        accelerator = get_accelerator(accelerator)
    l1_ratio = check_ratio(options["l1_ratio"])
    check_limits(options["tol"], options["max_iter"])
    steps = steps if steps is None or steps == "quadratic" else check_count(steps, "lla_steps")
    fit_intercept = check_flag(options["fit_intercept"], "fit_intercept")
    group_ratio = check_ratio(options["group_ratio"], "group_ratio")
    if orthonormal := isinstance(options["standardize"], str):
        _require_whole_groups(options["standardize"], l1_ratio, group_ratio)
    standardize = orthonormal or check_flag(options["standardize"], "standardize")
    majorizer = None if options["majorizer"] == "auto" else get_majorizer(options["majorizer"])
    if is_lazy(X) and majorizer and "rows" in majorizer.needs:
        raise ValueError(
            f"the majorizer {name_of('majorizer', majorizer)!r} needs the rows in memory, so it "
            "cannot take a Dask collection; use majorizer='auto', or call .compute() on the data"
        )
    data = admit(X, y, loss, options["sample_weight"], options["offset"], options["strata"])
    factors, bounds = (
        _check_factors(factor, data.schema),
        check_bounds(options["bounds"], data.schema),
    )
    if isinstance(penalty, CoupledPenalty):
        _require_plain(name_of("penalty", penalty), options, factors, bounds)
    if bounds is not None:
        _require_room(bounds, factors, orthonormal, data.schema)
    return data, Settings(
        loss=loss,
        penalty=penalty,
        l1_ratio=l1_ratio,
        penalty_factor=factors,
        adaptive=factor if isinstance(factor, Adaptive) else None,
        fit_intercept=fit_intercept and loss.has_intercept,
        standardize=standardize,
        majorizer=majorizer,
        accelerator=accelerator,
        lla_steps=steps,
        init=_check_init(options["init"], data.schema),
        tol=float(options["tol"]),
        max_iter=options["max_iter"],
        grouping=check_groups(options["groups"], data.schema),
        group_ratio=group_ratio,
        orthonormal=orthonormal,
        bounds=bounds,
        relax=check_ratio(options["relax"], "relax"),
    )


def _require_whole_groups(standardize: object, l1_ratio: float, group_ratio: float) -> None:
    if standardize != "groups":
        raise TypeError(f"standardize must be True or False, or 'groups'; got {standardize!r}")
    if l1_ratio < 1 or group_ratio < 1:
        raise ValueError(
            "standardize='groups' is blind to single slopes, so it needs l1_ratio=1 and "
            "group_ratio=1; use standardize=True for a ridge part or sparse groups"
        )


def _require_plain(name: str, options: FitOptions, factors: Vector, bounds: Matrix | None) -> None:
    given = {
        "groups": options["groups"] is not None or options["standardize"] == "groups",
        "bounds": bounds is not None,
        "penalty_factor but 0, 1 and inf": isinstance(options["penalty_factor"], Adaptive)
        or not np.isin(factors, [0, 1, np.inf]).all(),
    }
    for what in filter(given.get, given):
        raise ValueError(f"the penalty {name!r} is coupled, so it takes no {what}")


def _require_room(bounds: Matrix, factors: Vector, orthonormal: bool, schema: Schema) -> None:
    if orthonormal:
        raise ValueError(
            "standardize='groups' is blind to single slopes, so it takes no bounds; use "
            "standardize=True"
        )
    if (clash := np.isinf(factors) & ((bounds[0] > 0) | (bounds[1] < 0))).any():
        raise ValueError(
            f"{describe_column(int(clash.argmax()), schema.feature_names)} is left out by a "
            "penalty_factor of inf, but its bounds exclude 0; change one of the two"
        )


def _check_factors(factor: Any, schema: Schema) -> Vector:
    if factor is None or isinstance(factor, Adaptive):
        return np.ones(schema.n_features)
    factors = schema.per_feature(factor, "penalty_factor")
    if not (factors >= 0).all():
        first = int((factors >= 0).argmin())
        column = describe_column(first, schema.feature_names)
        raise ValueError(
            f"penalty_factor must be 0 or more, but for {column} it is {factors[first]}; "
            "use 0 to leave a feature free and inf to leave it out"
        )
    return factors


def _check_init(init: Any, schema: Schema) -> tuple[Any, Vector] | None:
    if init is None:
        return None
    intercept, names = None, None
    if isinstance(init, Fit):
        intercept, names, init = (
            init.intercept,
            schema.feature_names and init.feature_names,
            init.coef,
        )
    if schema.outputs is not None and np.shape(init)[:-1] != schema.shape[:-1]:
        raise ValueError(f"init must have a row for each output, and so the shape {schema.shape}")
    rows = [init] if schema.outputs is None else init
    named = (dict(zip(names, row, strict=True)) if names else row for row in rows)
    slopes = np.reshape([schema.per_feature(row, "init") for row in named], schema.shape)
    if not np.isfinite(slopes).all():
        raise ValueError(f"init must be finite, but entry {np.isfinite(slopes).argmin()} is not")
    return intercept, slopes
