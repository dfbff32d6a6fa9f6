"""The front door for mixtures."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, CoupledLoss, warn
from mmcore.data import check_choice, check_count, check_grid, check_number, require_memory
from mmcore.engine import ConvergenceWarning, Status, advice, progress_bar
from mmcore.mixture.likelihood import Family, Parameters
from mmcore.mixture.results import Mixture, MixtureTuning, report
from mmcore.mixture.search import Budget, after_pilot, best_of_starts, descend, pilot_penalty
from mmcore.mixture.sweep import default_grid, pass_over_crowded, sweep
from mmcore.model import Model
from mmcore.registry import get_loss
from mmcore.regression import (
    FitOptions,
    ModelOptions,
    OnePenalty,
    Option,
    Progress,
    RowOptions,
    check_problem,
    pick,
    takes_options,
)
from mmcore.tuning import warn_unless_frequencies
from mmcore.workers import run_jobs


class MixtureOptions(OnePenalty, ModelOptions, RowOptions, total=False):
    size_power: Annotated[float, Option(1, "v, which is 0, 0.5 or 1.")]
    variance: Annotated[
        Literal["common", "separate"], Option("common", "Whether components share one σ.")
    ]
    n_starts: Annotated[
        int, Option(10, "Each gets a short run, and the best of them go on to the end.")
    ]
    seed: Annotated[int | None, Option(0, "For the starts.")]
    n_jobs: Annotated[
        int | None,
        Option(
            None,
            "The starts, or in a search the numbers of components, to run at once through joblib. "
            "The answer does not depend on it.",
        ),
    ]
    accelerator: Annotated[
        str | Accelerator | None, Option("squarem", "A name, an instance or None.")
    ]
    max_iter: Annotated[int, Option(1000, "The most cycles of the blocks.")]


class MixtureSearchOptions(MixtureOptions, Progress, total=False):
    pass


@takes_options
def fit_mixture(
    X: Any,
    y: ArrayLike,
    *,
    n_components: int,
    lam: float,
    init: Mixture | None = None,
    **options: Unpack[MixtureOptions],
) -> Mixture:
    """Fit a penalised mixture of regressions. See `fit` for X, y and lam.

        F = −Σ_i w_i·log Σ_r π_r·f(y_i; η_ir, σ_r) / Σ w_i + Σ_r π_r^v·penalty(b_r/σ_r)

    The penalty is that of `fit`. Its argument is divided by σ for the gaussian loss alone, so that
    there lam is free of y's units. A component that dies, or merges with another, is dropped with
    a warning. So is one whose variance collapses from every start.

    The loss may be any with a `log_likelihood` for each row. With `penalty_factor=adaptive()`, each
    component gets factors of its own, from the lasso mixture at the same lam. The best two fifths
    of the starts are run to the end.

    Args:
        init: A mixture to start from, in place of the starts.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 1))
        >>> y = np.where(np.arange(300) < 200, 2, -2) * X[:, 0] + 0.1 * rng.standard_normal(300)
        >>> fit_mixture(X, y, n_components=2, lam=0.0).coefs.round(1).tolist()
        [[2.0], [-2.0]]
    """
    lam = check_number(lam, "lam")
    with np.errstate(all="ignore"):
        family, budget = _check(X, y, [n_components], options)
        if init is not None:
            start = family.pack(_start(family, init, n_components))
            run = descend(family, [pilot_penalty(family, lam)] * n_components, start, budget)
        else:
            for k in range(n_components, 0, -1):
                seeds = np.random.SeedSequence(options["seed"]).spawn(options["n_starts"])
                run = best_of_starts(family, lam, k, seeds, budget, options["n_jobs"])
                if not run.has_collapsed:
                    break
        mixture = report(family, after_pilot(family, lam, run, budget), lam, n_components)
    if mixture.n_dropped:
        message = f"{mixture.n_dropped} of {n_components} components died, merged or collapsed"
        warn(f"{message}, and were dropped")
    _warn_unconverged(mixture)
    return mixture


@takes_options
def tune_mixture(
    X: Any,
    y: ArrayLike,
    *,
    n_components: int | Iterable[int] = range(1, 9),
    criterion: Literal["bic", "icl", "ebic"] = "bic",
    lams: ArrayLike | None = None,
    n_lams: int = 24,
    **options: Unpack[MixtureSearchOptions],
) -> MixtureTuning:
    """Choose the number of components and lam. See `fit_mixture` for the model.

    A fit that collapsed or is nearly saturated cannot win, and smaller lams are then not tried. One
    with slopes for over a fifth of a component's rows must still win once corrected for that.
    Only the fits that might win are taken all the way to `tol`. Numbers of components that the rows
    cannot carry are left out.

    Args:
        criterion: Use "ebic" where p is near or above n.
        lams: By default `n_lams` geometric points, from 0.7 down to 0.3/√n for the gaussian loss.
    """
    check_choice(criterion, "criterion", ("bic", "icl", "ebic"))
    counts = list(n_components) if isinstance(n_components, Iterable) else [n_components]
    with np.errstate(all="ignore"):
        family, budget = _check(X, y, counts, options)
        warn_unless_frequencies(family.model.data, criterion)
        grid = (
            default_grid(family, check_count(n_lams, "n_lams"))
            if lams is None
            else check_grid(lams)
        )
        entropy = np.random.SeedSequence(options["seed"]).entropy
        jobs = [
            (
                family,
                k,
                np.unique(grid)[::-1],
                criterion,
                options["n_starts"],
                budget,
                np.random.SeedSequence(entropy, spawn_key=[k]),
            )
            for k in sorted(set(counts))
            if k <= _capacity(family)
        ]
        rows = []
        with progress_bar(options["progress"], "tuning", len(jobs)) as advance:
            for found in run_jobs(sweep, jobs, options["n_jobs"]):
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


def _check(X: Any, y: Any, counts: list[int], options: MixtureOptions) -> tuple[Family, Budget]:
    require_memory(X, "a mixture")
    if isinstance(loss := get_loss(options["loss"]), CoupledLoss):
        raise ValueError(f"a mixture needs a log_likelihood for each row, which {loss} cannot have")
    check_choice(options["size_power"], "size_power", (0, 0.5, 1))
    check_choice(options["variance"], "variance", ("common", "separate"))
    check_count(options["n_starts"], "n_starts")
    max_iter = check_count(options["max_iter"], "max_iter", 0)
    fewest = min((check_count(count, "n_components") for count in counts), default=0)
    check_count(fewest, "n_components")
    data, settings = check_problem(X, y, pick(FitOptions, options))
    if settings.accelerator == "auto":
        raise ValueError("a mixture's accelerator must be named, as 'squarem' is, or be None")
    family = Family(
        Model.of(data, settings), float(options["size_power"]), options["variance"] == "separate"
    )
    if fewest > _capacity(family):
        raise ValueError(
            f"n_components is {fewest}, but {data.n_rows} rows can carry at most "
            f"{_capacity(family)} components; ask for fewer"
        )
    return family, Budget(settings.tol, max_iter)


def _capacity(family: Family) -> int:
    """Return the most components whose proportions and unpenalised parameters the rows can fix."""
    own = 1 + max(family.model.n_free, 1) + family.separate
    return len(family.weights) // own


def _start(family: Family, init: Mixture, k: int) -> Parameters:
    shape = k, family.data.schema.n_features
    if not isinstance(init, Mixture) or init.coefs.shape != shape:
        raise ValueError(
            f"init must be a Mixture with {shape[0]} components and {shape[1]} features"
        )
    names = init.feature_names, family.data.schema.feature_names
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
        warn(message, ConvergenceWarning)
