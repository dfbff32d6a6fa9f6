"""The front door for mixtures."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, CoupledLoss, Loss, Majorizer, Penalty
from mmcore.engine.certificate import ConvergenceWarning, Status, advice
from mmcore.mixture.likelihood import Family, Parameters
from mmcore.mixture.results import Mixture, MixtureTuning, report
from mmcore.mixture.search import Budget, after_pilot, best_of_starts, descend, pilot_penalty
from mmcore.mixture.sweep import default_grid, pass_over_crowded, sweep
from mmcore.registry.lookup import get_loss
from mmcore.regression.features import is_lazy
from mmcore.regression.grid import check_grid
from mmcore.regression.model import Model
from mmcore.regression.reporting import progress_bar
from mmcore.regression.settings import Adaptive, check_arguments, check_count, check_number
from mmcore.tuning.parallel import run_jobs


def fit_mixture(
    X: Any,
    y: ArrayLike,
    *,
    n_components: int,
    lam: float,
    size_power: float = 1,
    variance: Literal["common", "separate"] = "common",
    n_starts: int = 10,
    seed: int | None = 0,
    n_jobs: int | None = None,
    loss: str | Loss = "gaussian",
    penalty: str | Penalty = "lasso",
    l1_ratio: float = 1.0,
    penalty_factor: ArrayLike | Adaptive | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    majorizer: str | Majorizer = "auto",
    accelerator: str | Accelerator | None = "squarem",
    init: Mixture | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> Mixture:
    """Fit a penalised mixture of regressions. See `fit` for the arguments that it shares.

        F = −Σ_i w_i·log Σ_r π_r·f(y_i; η_ir, σ_r) / Σ w_i + Σ_r π_r^v·penalty(b_r/σ_r)

    The penalty is that of `fit`. Its argument is divided by σ for the gaussian loss alone, so that
    there lam is free of y's units. A component that dies, or merges with another, is dropped with
    a warning. So is one whose variance collapses from every start.

    Args:
        size_power: v, which is 0, 0.5 or 1.
        variance: Whether components share one σ.
        n_starts: Each gets a short run, and the best two fifths go on to the end.
        n_jobs: The starts to run at once, through joblib. The answer does not depend on it.
        loss: Any with a `log_likelihood` for each row.
        penalty_factor: With `adaptive()`, each component gets factors of its own, from the lasso
            mixture at the same lam.
        init: A mixture to start from, in place of the starts.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 1))
        >>> y = np.where(np.arange(300) < 200, 2, -2) * X[:, 0] + 0.1 * rng.standard_normal(300)
        >>> fit_mixture(X, y, n_components=2, lam=0.0).coefs.round(1).tolist()
        [[2.0], [-2.0]]
    """
    given, lam = dict(locals()), check_number(lam, "lam")
    with np.errstate(all="ignore"):
        family, budget = _check(given, [n_components]), Budget(tol, max_iter)
        if init is not None:
            start = family.pack(_start(family, init, n_components))
            run = descend(family, [pilot_penalty(family, lam)] * n_components, start, budget)
        else:
            for k in range(n_components, 0, -1):
                seeds = np.random.SeedSequence(seed).spawn(n_starts)
                if not (run := best_of_starts(family, lam, k, seeds, budget, n_jobs)).has_collapsed:
                    break
        mixture = report(family, after_pilot(family, lam, run, budget), lam, n_components)
    if mixture.n_dropped:
        message = f"{mixture.n_dropped} of {n_components} components died, merged or collapsed"
        warnings.warn(f"{message}, and were dropped", UserWarning, stacklevel=2)
    _warn_unconverged(mixture)
    return mixture


def tune_mixture(
    X: Any,
    y: ArrayLike,
    *,
    n_components: int | Iterable[int] = range(1, 9),
    criterion: Literal["bic", "icl", "ebic"] = "bic",
    lams: ArrayLike | None = None,
    n_lams: int = 24,
    progress: bool = False,
    size_power: float = 1,
    variance: Literal["common", "separate"] = "common",
    n_starts: int = 10,
    seed: int | None = 0,
    n_jobs: int | None = None,
    loss: str | Loss = "gaussian",
    penalty: str | Penalty = "lasso",
    l1_ratio: float = 1.0,
    penalty_factor: ArrayLike | Adaptive | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    majorizer: str | Majorizer = "auto",
    accelerator: str | Accelerator | None = "squarem",
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> MixtureTuning:
    """Choose the number of components and lam. See `fit_mixture` for the other arguments.

    A fit that collapsed or is nearly saturated cannot win, and smaller lams are then not tried. One
    with slopes for over a fifth of a component's rows must still win once corrected for that.
    Only the fits that might win are taken all the way to `tol`. Numbers of components that the rows
    cannot carry are left out.

    Args:
        criterion: Use "ebic" where p is near or above n.
        lams: By default `n_lams` geometric points, from 0.7 down to 0.3/√n for the gaussian loss.
        n_jobs: The numbers of components to fit at once.
    """
    given = dict(locals())
    if criterion not in ("bic", "icl", "ebic"):
        raise ValueError(f"criterion must be 'bic', 'icl' or 'ebic'; got {criterion!r}")
    counts = list(n_components) if isinstance(n_components, Iterable) else [n_components]
    with np.errstate(all="ignore"):
        family = _check(given, counts)
        grid = (
            default_grid(family, check_count(n_lams, "n_lams"))
            if lams is None
            else check_grid(lams)
        )
        entropy = np.random.SeedSequence(seed).entropy
        jobs = [
            (
                family,
                k,
                np.unique(grid)[::-1],
                criterion,
                n_starts,
                Budget(tol, max_iter),
                np.random.SeedSequence(entropy, spawn_key=[k]),
            )
            for k in sorted(set(counts))
            if k <= _capacity(family)
        ]
        rows = []
        with progress_bar(progress, "tuning", len(jobs)) as advance:
            for found in run_jobs(sweep, jobs, n_jobs):
                rows += found
                if advance is not None:
                    advance(1)
    if min(row.candidate.score for row in rows) == np.inf:
        raise ValueError(
            "every fit collapsed or was nearly saturated; use larger lams, or more rows"
        )
    tuning = MixtureTuning(criterion, tuple(pass_over_crowded(rows)))
    _warn_unconverged(tuning.best)
    return tuning


def _check(given: Mapping[str, Any], counts: list[int]) -> Family:
    if is_lazy(given["X"]):
        raise TypeError("a mixture needs the rows in memory; call .compute() on the data")
    if isinstance(loss := get_loss(given["loss"]), CoupledLoss):
        raise ValueError(f"a mixture needs a log_likelihood for each row, which {loss} cannot have")
    if given["size_power"] not in (0, 0.5, 1):
        raise ValueError(f"size_power must be 0, 0.5 or 1; got {given['size_power']!r}")
    if given["variance"] not in ("common", "separate"):
        raise ValueError(f"variance must be 'common' or 'separate'; got {given['variance']!r}")
    check_count(given["n_starts"], "n_starts")
    check_count(given["max_iter"], "max_iter", 0)
    fewest = min((check_count(count, "n_components") for count in counts), default=0)
    check_count(fewest, "n_components")
    data, settings = check_arguments({**given, "strata": None, "lla_steps": None, "init": None})
    if settings.accelerator == "auto":
        raise ValueError("a mixture's accelerator must be named, as 'squarem' is, or be None")
    family = Family(
        Model(data, settings), float(given["size_power"]), given["variance"] == "separate"
    )
    if fewest > _capacity(family):
        raise ValueError(
            f"n_components is {fewest}, but {data.shape[0]} rows can carry at most "
            f"{_capacity(family)} components; ask for fewer"
        )
    return family


def _capacity(family: Family) -> int:
    """Return the most components whose proportions and unpenalised parameters the rows can fix."""
    own = 1 + max(family.model.n_free, 1) + family.separate
    return len(family.weights) // own


def _start(family: Family, init: Mixture, k: int) -> Parameters:
    shape = k, family.data.shape[1]
    if not isinstance(init, Mixture) or init.coefs.shape != shape:
        raise ValueError(
            f"init must be a Mixture with {shape[0]} components and {shape[1]} features"
        )
    names = init.feature_names, family.data.feature_names
    if all(names) and names[0] != names[1]:
        raise ValueError("init must have been fitted to the same columns, in the same order")
    dispersions = np.ones(k) * (1.0 if init.sigma is None else init.sigma) ** 2
    if not family.separate:
        dispersions[:] = init.proportions @ dispersions
    b = [
        family.model.to_coordinates(*pair) for pair in zip(init.intercepts, init.coefs, strict=True)
    ]
    return Parameters(init.proportions, dispersions, np.array(b))


def _warn_unconverged(mixture: Mixture) -> None:
    if not mixture.certificate.converged:
        message = f"no convergence: {advice(mixture.certificate)}"
        if mixture.certificate.status is Status.UNBOUNDED:
            message += (
                " The variance collapses, since the fit is exact; use the lasso or a larger lam."
            )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
