"""`infer`: check, and hand over to a method."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Indices, explains_memory
from mmcore.data import (
    Schema,
    check_choice,
    check_flag,
    readmit,
    warn_if_misaligned,
)
from mmcore.inference.debiased import debias
from mmcore.inference.fitted import put_back
from mmcore.inference.results import Inference
from mmcore.inference.sandwiches import sandwich
from mmcore.results import Fit


@explains_memory
def infer(
    fit: Fit,
    X: Any,
    y: ArrayLike,
    *,
    method: Literal["fan_li", "hunter_li", "debiased"] = "fan_li",
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    columns: Sequence[int | str] | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Inference:
    """Return standard errors and intervals for a fit, given the very rows to which it was fitted.

    "debiased" is about the true slopes. It corrects each estimate, selected or not, for the
    penalty: on tall data by the whole Hessian, and on wide data by a lasso for each column.

    The sandwiches are about the fit's own estimates, shrunken as those may be. On the intercept and
    the non-zero slopes, the covariance is (H + Σ)⁻¹·C·(H + Σ)⁻¹. H is the Hessian of the loss, C
    the covariance of its gradient, and Σ the ridge part plus p′(|b|)/|b|. At lam 0 this is HC0, or
    Lin and Wei's robust variance for Cox. A slope that is held at a bound is taken as known.

    Each row is one observation whatever its weight, so the scale of the weights does not matter.

    Args:
        method: "debiased"; "fan_li", their (3.10); or "hunter_li", their (4.1), which has
            p′(|b|)/(ε + |b|).
        cluster: A label for each row. Rows with one label, as a subject's, may be dependent.
        columns: For "debiased", the names or places of the only features wanted. A text column's
            name stands for all its dummies. The answers do not depend on which are asked for.
        n_jobs: For "debiased" on wide data, the processes that share the lassos.
        progress: Whether to show a bar for those on stderr.

    Example:
        >>> import mmcore
        >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 3.0]
        >>> infer(mmcore.fit(X, y, lam=0.0), X, y).std_errors.round(3)
        array([0.18])
        >>> infer(mmcore.fit(X, y, lam=0.5), X, y, method="debiased").estimates.round(3)
        array([0.8])
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, such as tune(...).best; got {type(fit).__name__}")
    check_choice(method, "method", ("fan_li", "hunter_li", "debiased"))
    if fit.certificate.status == "unbounded":
        raise ValueError("the fit's coefficients run off, so they have no standard errors")
    if 0 < fit.relax < 1 and method != "debiased":
        raise ValueError(
            f"a blend of two fits (relax={fit.relax:g}) has no sandwich; use method='debiased', "
            "or a relax of 0 or 1"
        )
    if method == "debiased" and fit.coef.ndim == 2:
        raise ValueError("debiasing takes one output; for several, use a sandwich, with relax=1")
    if columns is not None and method != "debiased":
        raise ValueError("columns is for method='debiased'; a sandwich covers the selected slopes")
    wanted, progress = _check_columns(columns, fit._setup.schema), check_flag(progress, "progress")
    if cluster is not None:
        warn_if_misaligned(**{"X": X} if hasattr(X, "iloc") else {"y": y}, cluster=cluster)
    data = readmit(fit._setup.schema, X, y, fit.loss, sample_weight, offset, strata)
    clusters = None
    if cluster is not None:
        data, clusters = data.in_clusters(cluster, sample_weight)
        if clusters.count < 2:
            raise ValueError("cluster has only one label, and a variance needs at least two")
    with np.errstate(all="ignore"):
        fitted = put_back(fit, data, np.zeros(fit.coef.shape[-1], bool))
        if method == "debiased":
            return debias(fit, fitted, wanted, clusters, n_jobs, progress)
        return sandwich(fit, fitted, method, clusters)


def _check_columns(columns: Any, schema: Schema) -> Indices:
    """Return the places of the features that are asked for, in rising order."""
    p, coding = schema.n_features, schema.coding
    if columns is None:
        return np.arange(p)
    places, found = {schema.name(j): j for j in range(p)}, []
    for each in [columns] if np.isscalar(columns) else columns:
        if isinstance(each, str) and each in places:
            found.append(places[each])
        elif isinstance(each, str) and coding and each in coding.columns:
            found += [places[name] for name in coding.features_of(each)]
        elif isinstance(each, int | np.integer) and not isinstance(each, bool) and 0 <= each < p:
            found.append(int(each))
        else:
            raise ValueError(
                f"columns must hold names of X's columns, or places from 0 to {p - 1}; got {each!r}"
            )
    if not found:
        raise ValueError("columns is empty; name at least one, or omit it for all")
    return np.unique(found)
