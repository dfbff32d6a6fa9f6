"""The front door for mixtures."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, CoupledLoss, CoupledPenalty, Vector, warn
from mmcore.data import (
    Source,
    check_choice,
    check_count,
    check_flag,
    check_grid,
    check_number,
    is_lazy,
    require_memory,
    warn_if_misaligned,
)
from mmcore.engine import ConvergenceWarning, Status, advice, progress_bar
from mmcore.mixture.family import Family
from mmcore.mixture.guard import Entry, judge
from mmcore.mixture.penalty import MixturePenalty
from mmcore.mixture.report import parameters_of, report
from mmcore.mixture.results import COLLAPSED, Mixture, MixtureTuning
from mmcore.mixture.search import ACCELERATOR, Budget, after_pilot, best_of_starts, descend
from mmcore.mixture.sweep import Fold, Plan, default_grid, sweep, winning_end
from mmcore.mixture.track import Effort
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
from mmcore.tuning import Folds, warn_unless_frequencies


class MixtureOptions(OnePenalty, ModelOptions, RowOptions, total=False):
    size_power: Annotated[float, Option(1, "v, which is 0, 0.5 or 1.")]
    variance: Annotated[
        Literal["common", "separate"], Option("common", "Whether components share one σ.")
    ]
    n_starts: Annotated[
        int, Option(10, "Each gets a short run, and the best of them go on to the end.")
    ]
    seed: Annotated[int | None, Option(0, "For the starts, and any folds.")]
    n_jobs: Annotated[
        int | None,
        Option(
            None,
            "The starts, or in a search the numbers of components, to run at once through joblib. "
            "The answer does not depend on it.",
        ),
    ]
    accelerator: Annotated[
        str | Accelerator | None, Option(ACCELERATOR, "A name, an instance or None.")
    ]
    max_iter: Annotated[int, Option(1000, "The most cycles of the blocks.")]


class MixtureSearchOptions(MixtureOptions, Progress, total=False):
    guard: Annotated[
        bool,
        Option(True, "Whether to pass over fits with too many slopes for their components' rows."),
    ]
    separate_lams: Annotated[
        bool, Option(False, "Whether to go on from the best lam to one for each component.")
    ]
    cv: Annotated[Any, Option(5, 'The folds for `criterion="cv"`, as in `tune`.')]
    cv_groups: Annotated[
        ArrayLike | None,
        Option(None, "A label for each row. Rows with one label stay in one fold."),
    ]


@takes_options
def fit_mixture(
    X: Any,
    y: ArrayLike,
    *,
    n_components: int,
    lam: float | ArrayLike,
    init: Mixture | None = None,
    **options: Unpack[MixtureOptions],
) -> Mixture:
    """Fit a penalised mixture of regressions. See `fit` for X and y.

        F = −Σ_i w_i·log Σ_r π_r·f(y_i; η_ir, σ_r) / Σ w_i + Σ_r π_r^v·penalty(b_r/σ_r; lam_r)

    The penalty is that of `fit`. Its argument is divided by σ for the gaussian loss alone, so that
    there lam is free of y's units. A component that dies, or merges with another, is dropped with
    a warning. So is one whose variance collapses from every start.

    The loss may be any with a `log_likelihood` for each row. With `penalty_factor=adaptive()`, each
    component gets factors of its own, from the lasso mixture at the same lam. The best two fifths
    of the starts are run to the end.

    Args:
        lam: One for all components, or one for each. Those go to the components of `init` in
            order; without it, to whichever components make F least.
        init: A mixture to start from, in place of the starts.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 1))
        >>> y = np.where(np.arange(300) < 200, 2, -2) * X[:, 0] + 0.1 * rng.standard_normal(300)
        >>> fit_mixture(X, y, n_components=2, lam=0.0).coefs.round(1).tolist()
        [[2.0], [-2.0]]
    """
    with np.errstate(all="ignore"):
        _, family, budget = _check(X, y, [n_components], options)
        lams = _check_lams(lam, n_components)
        if init is not None:
            start = family.pack(parameters_of(_check_init(family, init, n_components), family))
            run = descend(family, MixturePenalty.pilot(family, lams), start, budget)
        else:
            for k in range(n_components, 0, -1):
                seeds = np.random.SeedSequence(options["seed"]).spawn(options["n_starts"])
                run = best_of_starts(family, lams[:k], seeds, budget, options["n_jobs"])
                if not run.has_collapsed:
                    break
        mixture = report(family, after_pilot(family, run, budget), n_components)
    if mixture.n_dropped:
        message = f"{mixture.n_dropped} of {n_components} components died, merged or collapsed"
        warn(f"{message}, and were dropped")
    _warn_about(mixture)
    return mixture


@takes_options
def tune_mixture(
    X: Any,
    y: ArrayLike,
    *,
    n_components: int | Iterable[int] = range(1, 9),
    criterion: Literal["bic", "icl", "ebic", "aic", "cv"] = "bic",
    lams: ArrayLike | None = None,
    n_lams: int = 24,
    **options: Unpack[MixtureSearchOptions],
) -> MixtureTuning:
    """Choose the number of components and lam. See `fit_mixture` for the model.

    A fit whose variance collapsed cannot win. Nor, under the `guard`, can one that is nearly
    saturated, and smaller lams are then not tried; and one with slopes for over a fifth of a
    component's rows must still win once charged for that. The table and the summary say what was
    passed over. Only the fits that might win are taken all the way to `tol`. Numbers of components
    that the rows cannot carry are left out.

    Args:
        criterion: Use "ebic" where p is near or above n. "cv" is −2 times the held-out
            log-likelihood, summed over the folds, each of which is fitted from starts of its own.
        lams: By default `n_lams` geometric points, from 0.7 down to 0.3/√n for the gaussian loss.
            That grid is extended for as long as an end of it wins. Where the rows can carry every
            slope it also has 0, and a fit there that is no worse than `fit_mixture`'s.
    """
    check_choice(criterion, "criterion", ("bic", "icl", "ebic", "aic", "cv"))
    guard, separate_lams = (check_flag(options[key], key) for key in ("guard", "separate_lams"))
    if separate_lams and criterion == "cv":
        raise ValueError(
            "separate_lams cannot go with criterion='cv', since the folds' components cannot be "
            "matched with each other; use 'bic'"
        )
    if options["cv_groups"] is not None and criterion != "cv":
        raise ValueError(f"cv_groups mean nothing to the criterion {criterion!r}; use 'cv'")
    counts = list(n_components) if isinstance(n_components, Iterable) else [n_components]
    with np.errstate(all="ignore"):
        data, family, budget = _check(X, y, counts, options)
        if criterion == "cv":
            paired = {"X": X} if hasattr(X, "iloc") else {"y": y}
            warn_if_misaligned(**paired, cv_groups=options["cv_groups"])
            folds = _folds(data, family, min(counts), options)
        else:
            warn_unless_frequencies(family.model.data, criterion)
            folds = []
        is_open = lams is None
        grid = default_grid(family, check_count(n_lams, "n_lams")) if is_open else check_grid(lams)
        entropy = np.random.SeedSequence(options["seed"]).entropy
        effort = Effort(options["n_starts"], entropy, budget, guard)
        falling = np.unique(grid)[::-1].tolist()
        plan = Plan(family, folds, criterion, falling, is_open, separate_lams, effort)
        most = min(each.capacity for each in (family, *(fold.training for fold in folds)))
        jobs, entries = [(plan, k) for k in sorted(set(counts)) if k <= most], list[Entry]()
        with progress_bar(options["progress"], "tuning", len(jobs)) as advance:
            for found in family.each(sweep, jobs, options["n_jobs"]):
                entries += found
                if advance is not None:
                    advance(1)
    if all(entry.flaw for entry in entries):
        cure = ", or guard=False" * (guard and any(each.flaw != COLLAPSED for each in entries))
        raise ValueError(
            f"every fit was passed over, the first because {entries[0].flaw}; use larger lams, "
            f"fewer components or more rows{cure}"
        )
    tuning = MixtureTuning(criterion, judge(entries))
    _warn_about(tuning.best)
    _warn_if_at_edge(tuning, entries, plan.tie)
    return tuning


def _check(
    X: Any, y: Any, counts: list[int], options: MixtureOptions
) -> tuple[Source, Family, Budget]:
    if isinstance((loss := get_loss(options["loss"])).at_dispersion(1.0), CoupledLoss):
        raise ValueError(f"a mixture needs a log_likelihood for each row, which {loss} cannot have")
    if is_lazy(X) and loss.at_dispersion(1.0).is_kinked(np.array([1.0, 2.0])):
        require_memory(X, "a mixture of a loss with kinks", "use a smooth loss, or ")
    check_choice(options["size_power"], "size_power", (0, 0.5, 1))
    check_choice(options["variance"], "variance", ("common", "separate"))
    check_count(options["n_starts"], "n_starts")
    max_iter = check_count(options["max_iter"], "max_iter", 0)
    fewest = min((check_count(count, "n_components") for count in counts), default=0)
    check_count(fewest, "n_components")
    data, settings = check_problem(X, y, pick(FitOptions, options))
    if (
        data.schema.outputs
        or settings.loss._estimates
        or isinstance(settings.penalty, CoupledPenalty)
    ):
        raise ValueError(
            "a mixture takes a loss with one output and no parameter set to 'auto', and a penalty "
            "on single slopes"
        )
    if settings.accelerator == "auto":
        raise ValueError("a mixture's accelerator must be named, as 'squarem' is, or be None")
    family = Family(data, settings, float(options["size_power"]), options["variance"] == "separate")
    _require_capacity(family, fewest)
    return data, family, Budget(settings.tol, max_iter)


def _require_capacity(family: Family, k: int) -> None:
    if k > family.capacity:
        raise ValueError(
            f"n_components is {k}, but {len(family.weights)} rows can carry at most "
            f"{family.capacity} components; ask for fewer"
        )


def _check_lams(lam: Any, k: int) -> Vector:
    if np.ndim(lam) == 0:
        return np.full(k, check_number(lam, "lam"))
    if np.shape(lam) != (k,):
        raise ValueError(
            f"lam must be one number, or one for each of the {k} components; "
            f"its shape is {np.shape(lam)}"
        )
    return np.array([check_number(each, "lam") for each in lam])


def _check_init(family: Family, init: Any, k: int) -> Mixture:
    shape = k, family.data.schema.n_features
    if not isinstance(init, Mixture) or init.coefs.shape != shape:
        raise ValueError(
            f"init must be a Mixture with {shape[0]} components and {shape[1]} features"
        )
    names = init.feature_names, family.data.schema.feature_names
    if all(names) and names[0] != names[1]:
        raise ValueError("init must have been fitted to the same columns, in the same order")
    return init


def _folds(data: Source, family: Family, k: int, options: MixtureSearchOptions) -> list[Fold]:
    """Return folds whose training rows are standardised and started with no sight of the rest."""
    settings, folds, cv = family.model.settings, [], 5 if options["cv"] is None else options["cv"]
    plan = Folds(family.loss, cv, options["cv_groups"], options["seed"])
    for number, fold in enumerate(data.split(plan, family.loss, 1).folds):
        try:
            own = Family(fold.training(), settings, family.size_power, family.separate)
            _require_capacity(own, k)
        except ValueError as error:
            raise ValueError(
                f"the training rows of fold {number} cannot be fitted: {error}; use another "
                "number of folds, or a criterion such as 'bic'"
            ) from error
        folds.append(Fold(own, fold.testing()))
    return folds


def _warn_if_at_edge(tuning: MixtureTuning, entries: list[Entry], tie: float) -> None:
    k, lam, *_ = tuning._winner
    own = [each for each in entries if each.n_components == k and np.ndim(each.mixture.lam) == 0]
    lams, way = [float(each.mixture.lam) for each in own], winning_end(own, tie)
    if way and np.any(lam == (max(lams) if way > 0 else min(lams))):
        end, more = ("largest", "larger") if way > 0 else ("smallest", "smaller")
        warn(f"the choice is at the edge of the grid, its {end} lam; try {more} lams")


def _warn_about(mixture: Mixture) -> None:
    for doubt in mixture._doubts():
        warn(doubt)
    if not mixture.certificate.converged:
        message = f"no convergence: {advice(mixture.certificate)}"
        if mixture.certificate.status is Status.UNBOUNDED:
            message += (
                " The variance collapses, since the fit is exact; use the lasso or a larger lam."
            )
        warn(message, ConvergenceWarning)
