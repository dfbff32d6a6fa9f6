"""Plots of how algorithms and penalties behave."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore import shrinkage
from mmcore.contracts import Penalty
from mmcore.plot.canvas import Axes, label, legend, new_axes, plain
from mmcore.registry import get_penalty
from mmcore.results import describe_plugin


def convergence(results: Any, *, ax: Axes | None = None) -> Axes:
    """Draw how far each run's objective lies above the lowest that any reached.

    It is drawn against evaluations of the map, since an accelerated iteration takes several. If
    a trace has no such counts, as a fit's has none, all are drawn against iterations.

    Args:
        results: A fit, mixture or result of `minimize`; a list of them; or a dict of them by name.
    """
    if not isinstance(results, Mapping):
        runs = results if isinstance(results, Sequence) else [results]
        names = [getattr(getattr(run, "_setup", None), "majorizer", "run") for run in runs]
        results = {
            f"{name} {i + 1}" if names.count(name) > 1 else name: runs[i]
            for i, name in enumerate(names)
        }
    traces = [run.trace.objective for run in results.values()]
    if not traces or not all(map(len, traces)):
        raise ValueError("every result needs a trace; give `minimize` an objective")
    ax, least = ax or new_axes(), min(trace.min() for trace in traces)
    floor = 1e-16 * (abs(least) or max(trace.max() for trace in traces) or 1.0)
    counts, unit = [run.trace.n_map_evals for run in results.values()], "evaluations of the map"
    if any(count is None for count in counts):
        counts, unit = [np.arange(len(trace)) for trace in traces], "iteration"
    lines = [
        ax.semilogy(count, np.maximum(trace - least, floor), marker="." * (len(trace) < 60))[0]
        for count, trace in zip(counts, traces, strict=True)
    ]
    names = [
        f"{plain(name)}: {run.certificate.n_map_evals} map evaluations"
        for name, run in results.items()
    ]
    legend(ax, lines, names)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return label(ax, unit, "objective above the lowest")


def surrogates(
    objective: Callable[[Any], Any],
    surrogate: Callable[[Any, Any], Any],
    points: ArrayLike,
    *,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an objective of one variable, and `surrogate(x, at)` at each of the `points`."""
    ax, anchors = ax or new_axes(), np.asarray(points, float).ravel()
    margin = 0.5 * (np.ptp(anchors) or 1.0)
    left, right = limits or (anchors.min() - margin, anchors.max() + margin)
    grid = np.linspace(left, right, 400)
    values = np.array([objective(x) for x in grid], float).ravel()
    lines = ax.plot(grid, values, color="black", linewidth=2)
    low, high = ax.get_ylim()
    for at in anchors:
        lines += ax.plot(grid, np.ravel([surrogate(x, at) for x in grid]), linewidth=1)
        ax.plot(at, objective(at), "o", color=lines[-1].get_color())
    ax.set_ylim(low, high + 0.25 * (high - low))
    legend(ax, lines, ["objective", *(f"surrogate at {at:.3g}" for at in anchors)])
    return label(ax, "x", "value")


def penalty(
    penalties: str | Penalty | Sequence[str | Penalty],
    *,
    lam: float = 1.0,
    sigma: float = 1.0,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw penalties, their thresholding rules and their risks, on three axes."""
    given = [penalties] if isinstance(penalties, str | Penalty) else penalties
    rules, axes = list(map(get_penalty, given)), new_axes(3) if ax is None else ax
    if np.size(axes) != 3:  # type: ignore[arg-type]
        raise ValueError("ax must be three axes: for the penalty, its rule and its risk")
    x, lines = np.linspace(-1, 1, 801) * (4 * lam + 2 * sigma), list[Any]()
    for rule in rules:
        risks = shrinkage.risk(rule, x, lam=lam, sigma=sigma)
        lines += axes[0].plot(x, rule.value(np.abs(x), lam))
        axes[1].plot(x, rule.threshold(x, lam), color=lines[-1].get_color())
        axes[2].plot(x, risks, color=lines[-1].get_color())
    axes[1].plot(x, x, ":", color="0.6", zorder=0)
    oracle = axes[2].plot(x, shrinkage.oracle_risk(x, sigma=sigma), ":", color="0.6", zorder=0)
    legend(axes[0], lines, [plain(describe_plugin("penalty", rule)) for rule in rules])
    legend(axes[2], oracle, ["oracle"])
    for each, names in zip(
        axes, [("b", f"penalty at lam {lam:g}"), ("z", "threshold(z)"), ("θ", "risk")], strict=True
    ):
        label(each, *names)
    return axes
