"""Plots of fitted models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Vector
from mmcore.mixture import MixtureTuning
from mmcore.plot.canvas import Axes, label, lam_axis, legend, new_axes, plain
from mmcore.plot.mixtures import search
from mmcore.results import Fit, Path
from mmcore.tuning import Tuning, familiar

_GREY = "0.45"


def path(result: Path | Tuning, *, n_labels: int = 10, ax: Axes | None = None) -> Axes:
    """Draw each slope against lam, on the penalty's scale, and name the `n_labels` largest.

    A group's slopes share a colour and its name, and a slope that a bound holds off 0 is marked.
    With several outputs, a feature's line is the norm of its slopes.
    Points that ran off are left out. A `Tuning` also has its choice marked.
    """
    from matplotlib.collections import LineCollection

    fits, ax = result.path if isinstance(result, Tuning) else result, ax or new_axes()
    shown = np.array([each.status != "unbounded" for each in fits.certificates])
    order = np.argsort(-fits.lams)
    order = order[shown[order]] if shown.any() else order
    coefs, scale = fits.coefs[order], fits._setup.factors[2]
    is_held = (fits._setup.sides(coefs) != "") & (coefs != 0)
    if coefs.ndim == 3:
        coefs, is_held = np.linalg.norm(coefs, axis=1), is_held.any(axis=1)
    lams, used = fits.lams[order], np.flatnonzero(coefs.any(axis=0))
    slopes = coefs[:, used] * np.where(scale, scale, 1)[used]
    setup = fits._setup
    owners = used if setup.grouping is None else np.array(setup.grouping.owners)[used]
    # A group is ranked, and named, by its largest slope.
    by_size = np.argsort(-np.abs(slopes).sum(axis=0))
    leaders = by_size[np.sort(np.unique(owners[by_size], return_index=True)[1])][:n_labels]
    rest = np.flatnonzero(~np.isin(owners, owners[leaders]))
    faint = [np.column_stack([lams, slopes[:, k]]) for k in rest]
    ax.add_collection(LineCollection(faint, colors="0.8", linewidths=0.6))
    named = sorted(leaders, key=lambda k: slopes[-1, k])
    lines = [ax.plot(lams, slopes[:, k], linewidth=1.5)[0] for k in named]
    for k, line in zip(named, lines, strict=True):
        for mate in np.setdiff1d(np.flatnonzero(owners == owners[k]), k):
            ax.plot(lams, slopes[:, mate], linewidth=1.5, color=line.get_color())
    held = np.nonzero(is_held[:, used])
    if len(held[0]):
        marks = ax.scatter(lams[held[0]], slopes[held], 12, "black", marker="|", lw=0.6, zorder=3)
        legend(ax, [marks], ["at a bound"])
    ax.axhline(0, color=_GREY, linewidth=0.6)
    lam_axis(ax, lams)
    low, high = ax.get_ylim()
    heights = _apart((slopes[-1, named] - low) / (high - low), 0.05)
    name = setup.schema.name if setup.grouping is None else setup.grouping.name_of
    for k, line, height in zip(named, lines, heights, strict=True):
        ax.annotate(
            plain(name(used[k])),
            (lams[-1], slopes[-1, k]),
            (1.02, height),
            textcoords="axes fraction",
            color=line.get_color(),
            fontsize="small",
            va="center",
            arrowprops={
                "arrowstyle": "-",
                "color": line.get_color(),
                "lw": 0.5,
                "relpos": (0, 0.5),
            },
        )
    if isinstance(result, Tuning):
        ax.axvline(result.best.lam, color=_GREY, linestyle="--", linewidth=1)
    note = f" ({np.count_nonzero(~shown)} unbounded left out)" if len(order) < len(shown) else ""
    is_scaled = ((scale != 0) & (scale != 1)).any()
    what = "slope" if fits.coefs.ndim == 2 else "norm of slopes"
    return label(ax, f"lam{note}", what + " × sd of feature" * bool(is_scaled))


def tuning(result: Tuning | MixtureTuning, *, ax: Axes | None = None) -> Axes:
    """Draw the score against lam, with error bars, the best score, and the one-se choice.

    A search for a mixture has a line for each number of components.
    """
    if isinstance(result, MixtureTuning):
        return search(result, ax)
    ax, lams, scored = ax or new_axes(), result.path.lams, np.isfinite(result.scores)
    errors = None if result.std_errors is None else result.std_errors[scored]
    measure, scores = familiar(result.scoring, result.scores)
    ax.errorbar(lams[scored], scores[scored], errors, fmt="o", ms=3, ecolor="0.8", lw=1)
    choices = [("least" if scores is result.scores else "greatest", False, "--")] + [
        ("within one se", True, ":")
    ] * (errors is not None)
    lines, names = [], []
    for name, rule, style in choices:
        chosen = result.path[result._choice(rule)]
        lines.append(ax.axvline(chosen.lam, color=_GREY, linestyle=style, linewidth=1.2))
        names.append(f"{name}: lam {chosen.lam:.3g}, {len(chosen._used)} features")
    legend(ax, lines, names)
    lam_axis(ax, lams[scored] if scored.any() else lams)
    return label(ax, "lam", result.criterion if errors is None else f"held-out {measure}")


def survival(
    fit: Fit,
    X: Any,
    *,
    strata: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the survival curve of each row of X. Up to ten are named."""
    times = np.unique(np.concatenate([[0.0], *(each.times for each in fit._baselines or ())]))
    curves, ax = fit.predict_survival(X, times, strata=strata, offset=offset), ax or new_axes()
    style: dict[str, Any] = {} if len(curves) <= 10 else {"color": "C0", "alpha": 0.2, "lw": 0.7}
    lines = ax.plot(times, curves.T, drawstyle="steps-post", **style)
    if not style:
        names = [f"row {i}" for i in range(len(curves))] if labels is None else labels
        legend(ax, lines, list(map(plain, names)))
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    return label(ax, "time", "chance of survival")


def _apart(heights: Vector, gap: float) -> Vector:
    """Return the nearest rising heights, within 0 to 1, that are at least `gap` apart."""
    from scipy.optimize import isotonic_regression

    steps = gap * np.arange(len(heights))
    if len(heights) == 0:
        return heights
    return np.clip(isotonic_regression(heights - steps).x, 0, max(1 - steps[-1], 0)) + steps
