"""The commands that fit models."""

import sys
from dataclasses import replace
from typing import Annotated, Any

from typer import Option

import mmcore
from mmcore.cli.inference import Uncertainty
from mmcore.cli.options import File, Model, Output, Outputs, Plugins, Roles, Scheduler, Search, text
from mmcore.cli.output import (
    by_name,
    describe,
    describe_mixture,
    keep,
    print_json,
    require_writable,
)
from mmcore.cli.shrinking import Shrinking
from mmcore.cli.structure import Structure


def fit(
    file: File,
    roles: Roles,
    _: Plugins,
    model: Model,
    structure: Structure,
    shrinking: Shrinking,
    search: Search,
    uncertainty: Uncertainty,
    outputs: Outputs,
    cv: Annotated[int, text("--cv", "K", "The number of folds.")] = 5,
    cv_groups: Annotated[
        str | None, text("--cv-groups", "NAME", "A column whose labels each stay in one fold.")
    ] = None,
    scoring: Annotated[
        str, text("--scoring", "NAME", "For folds: loss, auc, error, concordance, mse or mae.")
    ] = "loss",
    screen: Annotated[bool, Option("--screen", help="Screen the features first.")] = False,
    screen_size: Annotated[int | None, text("--screen-size", "N", "How many pass.")] = None,
    scheduler: Scheduler = None,
) -> int:
    """Fit a model to a file. With no --lam, it is tuned."""
    from mmcore.cli.inputs import open_inputs

    options, tuning = model.arguments(), None
    options["relax"] = shrinking.shares(is_tuned=search.lam is None)
    require_writable(file.file, outputs)
    if search.lam is not None and search.criterion is not None:
        raise ValueError("--criterion chooses lam, so it cannot go with --lam")
    has_folds = search.lam is None and (search.criterion or "cv").startswith("cv")
    if not has_folds and (scoring != "loss" or cv_groups is not None):
        raise ValueError(
            "--scoring and --cv-groups are for cross-validation, so they cannot go with --lam or "
            "with a --criterion other than cv or cv_1se"
        )
    labels = {"cv_groups": cv_groups, "cluster": uncertainty.cluster}
    with open_inputs(file, roles, options["loss"], scheduler, **labels) as data:
        X, y = data.X, data.y
        options["penalty_factor"] = shrinking.factors(X, data.names, options["penalty_factor"])
        options |= data.rows | structure.arguments(X, data.names)
        how: dict[str, Any] = {"criterion": search.criterion or "cv", "cv": cv, "seed": search.seed}
        how |= {"n_jobs": search.jobs, "progress": sys.stderr.isatty()}
        how |= {"scoring": scoring, "cv_groups": data.labels.get("cv_groups")}
        if search.lam is not None:
            how |= {"lams": [search.lam], "criterion": "gcv"}
        if screen or screen_size is not None:
            screening = mmcore.screen(X, y, size=screen_size, **how, **options)
            tuning = screening.tuning
        elif search.lam is None:
            tuning = mmcore.tune(X, y, **how, **options)
        if tuning is None:
            best = data.named(mmcore.fit(X, y, lam=search.lam or 0.0, **options))
        else:
            tuning = replace(tuning, path=data.named(tuning.path))
            best = tuning.best
        panels = [("convergence", (best,))]
        keep(
            outputs,
            best,
            [("path", (tuning,)), ("tuning", (tuning,))]
            if tuning and len(tuning.path) > 1
            else panels,
        )
        errors = uncertainty.of(best, data, search.jobs)
    if outputs.json:
        print_json(_describe_fit(best) | _describe_choice(tuning) | errors.fields())
    else:
        if screen or screen_size is not None:
            print(screening._heading())
        print(*(tuning._heading() if tuning else []), (errors.shown or best).summary(), sep="\n")
    return int(not best.certificate.converged)


def _describe_fit(fit: "mmcore.Fit") -> dict[str, Any]:
    facts = describe(fit, intercept=fit.intercept, coef=by_name(fit, fit.coef))
    return facts | {"relax": fit.relax, "deviance_explained": fit.deviance_explained}


def _describe_choice(tuning: "mmcore.Tuning | None") -> dict[str, Any]:
    facts: dict[str, Any] = {} if tuning is None else {"criterion": tuning.criterion}
    if tuning is not None and tuning.std_errors is not None:
        facts |= {"scoring": tuning.scoring, "score": tuning.scores[tuning.index]}
        facts |= {"lam_min": tuning.best_min.lam, "lam_1se": tuning.best_1se.lam}
    return facts


def path(
    file: File,
    roles: Roles,
    _: Plugins,
    model: Model,
    structure: Structure,
    shrinking: Shrinking,
    outputs: Outputs,
    n_lams: Annotated[int, text("--n-lams", "N", "The number of lams.")] = 100,
    lam_min_ratio: Annotated[float | None, text("--lam-min-ratio", "X", "Last over first.")] = None,
    output: Output = None,
    scheduler: Scheduler = None,
) -> int:
    """Fit a whole path, and print it as CSV with a row for each lam."""
    import numpy as np

    from mmcore.cli.inputs import open_inputs
    from mmcore.io import write_csv

    options: dict[str, Any] = model.arguments() | {"n_lams": n_lams, "lam_min_ratio": lam_min_ratio}
    options["relax"] = shrinking.shares(is_tuned=False)
    require_writable(file.file, outputs, output)
    with open_inputs(file, roles, options["loss"], scheduler) as data:
        options |= structure.arguments(data.X, data.names)
        options["penalty_factor"] = shrinking.factors(data.X, data.names, options["penalty_factor"])
        fits = data.named(
            mmcore.fit_path(data.X, data.y, progress=sys.stderr.isatty(), **options, **data.rows)
        )
    keep(outputs, fits, [("path", (fits,))])
    if outputs.json:
        print_json({"path": [*map(_describe_fit, fits)]})
    if output or not outputs.json:
        rows = (
            [f.lam, f.certificate.status, f.objective, *np.append(f.intercept, f.coef).tolist()]
            for f in fits
        )
        write_csv(
            [
                "lam",
                "status",
                "objective",
                *fits._setup.schema.terms(intercept=True),
                *fits._setup.schema.terms(intercept=False),
            ],
            rows,
            output,
        )
    return int(not all(each.converged for each in fits.certificates))


def mixture(
    file: File,
    roles: Roles,
    _: Plugins,
    model: Model,
    search: Search,
    outputs: Outputs,
    components: Annotated[
        str, text("--components", "K", "A number, or a range such as 1-4.")
    ] = "1-4",
    variance: Annotated[str, text("--variance", "NAME", "common or separate.")] = "common",
    size_power: Annotated[float, text("--size-power", "V", "0, 0.5 or 1.")] = 1.0,
    starts: Annotated[int, text("--starts", "N", "The number of starts.")] = 10,
    cv: Annotated[int, text("--cv", "K", "The number of folds, for --criterion cv.")] = 5,
    no_guard: Annotated[bool, Option("--no-guard", help="Let crowded fits win.")] = False,
    separate_lams: Annotated[
        bool, Option("--separate-lams", help="Tune a lam for each component.")
    ] = False,
    std_errors: Annotated[bool, Option("--std-errors", help="Refit, and add errors.")] = False,
) -> int:
    """Fit a mixture of regressions. What --components and --lam leave open is tuned."""
    from mmcore.cli.inputs import open_inputs

    ends = components.split("-")
    if len(ends) > 2 or not all(map(str.isdecimal, ends)) or int(ends[0]) > int(ends[-1]):
        raise ValueError(
            f"--components must be a number or a range such as 1-4; got {components!r}"
        )
    if roles.strata:
        raise ValueError("a mixture takes no --strata")
    if separate_lams and search.lam is not None:
        raise ValueError("--separate-lams chooses the lams, so it cannot go with --lam")
    options: dict[str, Any] = model.arguments() | {"variance": variance, "size_power": size_power}
    options |= {"n_starts": starts, "seed": search.seed, "n_jobs": search.jobs}
    require_writable(file.file, outputs)
    with open_inputs(file, roles, options["loss"]) as data:
        X, y, options, tuning, inference = data.X, data.y, options | data.rows, None, None
        if len(ends) == 1 and search.lam is not None:
            best = mmcore.fit_mixture(X, y, n_components=int(ends[0]), lam=search.lam, **options)
        else:
            options |= {"criterion": search.criterion or "bic", "progress": sys.stderr.isatty()}
            options |= {"lams": None if search.lam is None else [search.lam], "cv": cv}
            options |= {"guard": not no_guard, "separate_lams": separate_lams}
            counts = range(int(ends[0]), int(ends[-1]) + 1)
            tuning = mmcore.tune_mixture(X, y, n_components=counts, **options)
            best = tuning.best
        coded = replace(data, classes=None).named(best)
        panels = [("mixture", (coded, X, y, data.rows.get("offset")))]
        keep(outputs, best := data.named(best), panels + [("tuning", (tuning,))] * bool(tuning))
        if std_errors:
            inference = mmcore.infer_mixture(best, X, y, **data.rows)
    if outputs.json:
        print_json(describe_mixture(best, tuning, inference))
    else:
        parts = tuning and tuning._heading(), best.summary(), inference and inference.summary()
        print(*filter(None, parts), sep="\n\n")
    return int(not best.certificate.converged)


def demo(_: Plugins) -> int:
    """Tune a fit on generated data, and show it beside the truth."""
    import numpy as np

    from mmcore.results import table

    rng, truth = np.random.default_rng(0), np.zeros(500)
    truth[[0, 1, 4, 9, 19]] = 3.0, 1.5, 2.0, -1.0, -2.5
    X = rng.standard_normal((200, len(truth)))
    tuning = mmcore.tune(X, X @ truth + rng.standard_normal(len(X)), penalty="mcp")
    best = tuning.best
    shown = np.flatnonzero((truth != 0) | (best.coef != 0))
    rows = [[f"x{j}", f"{truth[j]:.3f}", f"{best.coef[j]:.3f}"] for j in shown]
    print(
        *tuning._heading(),
        *best._heading(),
        "",
        table(["feature", "true", "fitted"], rows),
        sep="\n",
    )
    print(f"\nThe other {len(truth) - len(shown)} coefficients are 0 in both.")
    return int(not best.certificate.converged)
