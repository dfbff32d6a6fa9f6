"""Plots of mixtures, and of the search for one. A row has the colour of its likeliest component."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.data import admit_new
from mmcore.mixture import Mixture, MixtureTuning
from mmcore.plot.canvas import Axes, label, lam_axis, legend, new_axes, plain

_GREY = "0.45"


class _Rows(NamedTuple):
    """Some rows as a mixture sees them, with a row of `etas` and `shares` for each component."""

    y: Vector
    etas: Matrix
    shares: Matrix

    @classmethod
    def of(cls, model: Mixture, X: Any, y: ArrayLike, offset: ArrayLike | None) -> "_Rows":
        etas, target = model._observed(X, y, offset)
        return cls(target, etas, model._shares(etas, target).T)

    @property
    def owners(self) -> Indices:
        return self.shares.argmax(axis=0)

    @property
    def response(self) -> Vector:
        """y, or the times of a survival target."""
        return self.y if self.y.ndim == 1 else self.y[:, 0]

    @property
    def name(self) -> str:
        return "y" if self.y.ndim == 1 else "time (hollow if censored)"

    def own(self, values: Matrix) -> Vector:
        """Return each row's entry for its likeliest component."""
        return values[self.owners, np.arange(len(self.y))]


def mixture(
    model: Mixture, X: Any, y: ArrayLike, offset: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw each row's y against its likeliest component's prediction, in that one's colour."""
    rows = _Rows.of(model, X, y, offset)
    ax = _scatter(ax, model, rows, model._setup.loss.mean(rows.own(rows.etas)), rows.response)
    if rows.y.ndim > 1:
        ax.set(xscale="log", yscale="log")
    low, high = rows.response.min(), rows.response.max()
    ax.plot([low, high], [low, high], color=_GREY, linewidth=0.8, scalex=False)
    return label(ax, "prediction of the likeliest component", rows.name)


def components(
    model: Mixture,
    X: Any,
    y: ArrayLike,
    offset: ArrayLike | None = None,
    *,
    feature: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw y against one feature, with each component's line over it.

    A component's line is its η, averaged over the other features by regressing it on this one. If
    those are its square or cube, the line is the exact curve.

    Args:
        feature: A name or a place. By default, the one that says most about η.
    """
    rows = _Rows.of(model, X, y, offset)
    j, x = _feature(model, X, rows.etas, feature)
    ax, grid = _scatter(ax, model, rows, x, rows.response), np.linspace(x.min(), x.max(), 200)
    if rows.y.ndim > 1:
        ax.set_yscale("log")
    for r, eta in enumerate(rows.etas):
        ax.plot(grid, model._setup.loss.mean(_trend(x, eta)(grid)), color=f"C{r}", scaley=False)
    return label(ax, plain(model._setup.schema.name(j)), rows.name)


def partial_residuals(
    model: Mixture,
    X: Any,
    y: ArrayLike,
    offset: ArrayLike | None = None,
    *,
    feature: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each row's residual plus one feature's term, in its likeliest component, against it.

    The points of a component should scatter about its line: thesis Figures 5.8 and 5.9. For a loss
    that is not least squares, the residual is the working one, on the scale of η.

    Args:
        feature: A name or a place. By default, the one that says most about η.
    """
    rows = _Rows.of(model, X, y, offset)
    j, x = _feature(model, X, rows.etas, feature)
    residuals = np.empty_like(rows.etas)
    for r, (eta, dispersion) in enumerate(zip(rows.etas, model._dispersions, strict=True)):
        loss = model._setup.loss.at_dispersion(dispersion)
        bends = loss.curvature(rows.y, eta)
        residuals[r] = rows.y - eta if rows.y.ndim == 1 else 0.0
        np.divide(-loss.gradient(rows.y, eta), bends, out=residuals[r], where=bends > 0)
    ax = _scatter(ax, model, rows, x, rows.own(residuals + np.outer(model.coefs[:, j], x)))
    ends = np.array([x.min(), x.max()])
    for r, slope in enumerate(model.coefs[:, j]):
        ax.plot(ends, slope * ends, color=f"C{r}")
    return label(ax, plain(model._setup.schema.name(j)), "partial residual")


def posteriors(
    model: Mixture, X: Any, y: ArrayLike, offset: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a histogram, for each component, of its responsibilities for the rows that it holds.

    Components that are well apart have them all near 1: thesis Figures 5.8 and 5.9.
    """
    rows = _Rows.of(model, X, y, offset)
    ax, edges = ax or new_axes(), np.linspace(0, 1, 21)
    held = [shares[rows.owners == r] for r, shares in enumerate(rows.shares)]
    bars = [
        ax.stairs(np.histogram(shares, edges)[0], edges, color=f"C{r}", linewidth=1.8)
        for r, shares in enumerate(held)
    ]
    legend(ax, bars, _names(model))
    return label(ax, "posterior probability of the likeliest component", "rows")


def search(result: MixtureTuning, ax: Axes | None) -> Axes:
    """Draw the criterion against lam, for each number of components."""
    ax, marks = ax or new_axes(), dict[str, Any]()
    shared = [row for row in result.table if np.ndim(row.lam) == 0]
    for place, k in enumerate(dict.fromkeys(row.n_components for row in shared)):
        own = [(row.lam, row.score, row.unguarded_score) for row in shared if row[0] == k]
        lams, scores, unguarded = np.array(own).T
        name, barred = f"{k} component{'s' * (k > 1)}", (scores == np.inf) & np.isfinite(unguarded)
        (marks[name],) = ax.plot(lams, scores, ".-", color=f"C{place}", linewidth=1)
        ax.plot(lams[barred], unguarded[barred], "x", color=f"C{place}", ms=4)
    if any(row.passed_over for row in shared):
        (marks["passed over"],) = ax.plot([], [], "x", color=_GREY, ms=4)
    _, lam, score, _ = result._winner
    chosen = np.atleast_1d(lam)
    (marks["chosen"],) = ax.plot(
        chosen, [score] * len(chosen), "ko", mfc="none", ms=10, clip_on=False
    )
    lam_axis(ax, np.array([row.lam for row in shared]))
    legend(ax, list(marks.values()), list(marks))
    return label(ax, "lam", result.criterion)


def _scatter(ax: Axes | None, model: Mixture, rows: _Rows, x: Vector, heights: Vector) -> Axes:
    ax, size = ax or new_axes(), float(np.clip(5000 / len(x), 2, 16))
    is_seen = rows.y[:, -1] == 1 if rows.y.ndim > 1 else np.ones(len(x), bool)
    points = []
    for r in range(len(rows.etas)):
        seen, censored = (rows.owners == r) & is_seen, (rows.owners == r) & ~is_seen
        points.append(ax.scatter(x[seen], heights[seen], size, f"C{r}", alpha=0.6, lw=0))
        if censored.any():
            ax.scatter(x[censored], heights[censored], size, "none", edgecolors=f"C{r}", lw=0.6)
    legend(ax, points, _names(model))
    return ax


def _names(model: Mixture) -> list[str]:
    sizes = np.count_nonzero(model.coefs, axis=1)
    return [
        f"component {r + 1}: {p:.0%}, {sizes[r]} features" for r, p in enumerate(model.proportions)
    ]


def _feature(model: Mixture, X: Any, etas: Matrix, feature: int | str | None) -> tuple[int, Vector]:
    """Return a feature's place, and its value in each row."""
    schema = model._setup.schema
    names, p = schema.feature_names or (), schema.n_features
    if feature is None:
        places = model._needed if len(model._needed) else np.zeros(1, int)
    elif isinstance(feature, str) and feature in names:
        places = np.array([names.index(feature)])
    elif isinstance(feature, numbers.Integral) and 0 <= feature < p:
        places = np.array([feature])
    else:
        raise ValueError(
            f"feature must be one of the model's feature_names, or a place from 0 to {p - 1}; "
            f"got {feature!r}"
        )
    rows = admit_new(schema, np.union1d(model._needed, places), X, 0.0)

    def column(j: int) -> Vector:
        return rows.predictor(0.0, 1.0 * (np.arange(p) == j))

    def unexplained(j: int) -> float:
        x = column(j)
        return sum(float(np.var(eta - _trend(x, eta)(x))) for eta in etas)

    chosen = int(min(places, key=unexplained))
    return chosen, column(chosen)


def _trend(x: Vector, eta: Vector) -> Polynomial:
    """Return the polynomial of degree up to 3 that gives η exactly, or else the nearest line."""
    most = len(np.unique(x)) - 1
    if most == 0:
        return Polynomial([eta.mean()])
    cubic = Polynomial.fit(x, eta, min(most, 3), full=True)[0]
    return (
        cubic if np.abs(cubic(x) - eta).max() <= 1e-6 * np.ptp(eta) else Polynomial.fit(x, eta, 1)
    )
