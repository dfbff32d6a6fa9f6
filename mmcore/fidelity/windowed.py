"""A loss on risk sets, for rows on a cluster that have been ordered into windows of time.

    L(b) = Σ_j L_j(η of window j's own rows, φ_j)

One pass finds each window's pool φ_j, and a second its term L_j, by the loss's own code. The chain
rule then needs only the *load* on each pool, ∂L_j/∂φ_j.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mmcore.contracts import BoundLoss, Hessian, Indices, Matrix, Vector, cached_property
from mmcore.design import Columns
from mmcore.fidelity.pools import Pools, WithPool
from mmcore.fidelity.rows import RowFidelity, RowHessian
from mmcore.fidelity.spread import Batch, RemoteFidelity, gradients, predictors


class Window(Protocol):
    """The rows that stop in one stretch of time, and those that start in it and outlast it."""

    @property
    def number(self) -> int: ...
    @property
    def weights(self) -> Vector: ...
    @property
    def first(self) -> Indices:
        """Each row is in the pool of every window from this up to, but not, its own."""

    def take(self, rows: Indices) -> Self: ...

    def on(self, columns: Columns) -> RowFidelity:
        """Return the design and the offset, with no loss."""

    def bind(self) -> tuple[BoundLoss, float]:
        """Return the mean loss on the rows and a pool after them, and the weight of all those."""


class Windows(Protocol):
    def __len__(self) -> int: ...
    def ask(self, item: Any, merge: Callable[[Any, Any], Any], batch: Batch) -> Any: ...


class _Point(NamedTuple):
    b: Vector
    value: float
    gradient: Vector
    logs: Vector
    means: Matrix
    loads: Vector
    """Like `logs` and `means`, for each window. These are of the sum, and not the mean loss."""


class WindowedFidelity(RemoteFidelity):
    """The mean loss on so many rows, which have a `total` weight."""

    def __init__(
        self, windows: Windows, columns: Columns, n_rows: int, total: float, sample: RowFidelity
    ) -> None:
        super().__init__(n_rows, sample)
        self.windows, self.columns, self.total = windows, columns, total
        self._pools, self._terms = partial(_pools, columns, True), partial(_terms, columns)
        self._each = partial(_each, columns)

    def true_hessian(self, b: Vector) -> Hessian:
        return _WindowedHessian(self, self.at(b))

    def bounding_hessian(self) -> Hessian:
        count = len(self.windows)
        return _BoundingHessian(self, self.sum(lambda window, _: _bound_of_pool(count, window)))

    def scores(self, b: Vector, directions: Any) -> Callable[[Window], Matrix]:
        """Return a function for each row's part in the gradient along some directions.

        A row in the pool of window j takes its share of the pool's score, plus the load times its
        own distance from the pool's mean.
        """
        at = self.at(b)
        means = at.means @ directions
        own = partial(_own_scores, b, at.logs, means, directions)
        of_pools = self.sum(partial(_score_of_pool, own, len(at.logs)))
        centres = means - of_pools / np.where(at.loads > 0, at.loads, np.inf)[:, None]
        rates = _rates(at)
        return partial(_scores, self.columns, self.total, own, b, directions, rates, centres)

    def sum(self, statistic: Callable[[Window, RowFidelity], Any], merge: Any = np.add) -> Any:
        """Return the sum over windows of a function of each and of its design."""
        return self.windows.ask(statistic, merge, self._each)

    def average_without_columns(self, statistic: Callable[[RowFidelity], Any]) -> Any:
        return self.sum(partial(_at_null, statistic, self._null_logs)) / self.total

    @cached_property
    def _null_logs(self) -> Vector:
        return self.at(np.zeros(self.size)).logs

    def _evaluate(self, b: Vector) -> _Point:
        logs, means = _by_window(self.windows.ask(b, Pools.merge, self._pools), self.windows, b)
        value, own, loads = np.split(
            self.windows.ask((b, logs), np.add, self._terms), [1, -len(logs)]
        )
        gradient = (own + loads @ means) / self.total
        return _Point(b.copy(), float(value[0]) / self.total, gradient, logs, means, loads)


def over_points(
    windows: Windows,
    columns: Columns,
    points: Sequence[Vector],
    statistic: Callable[[Any, Iterator[tuple[WithPool, Vector]]], Any],
    merge: Callable[[Any, Any], Any],
) -> Any:
    """Return a statistic of each window's loss and η at each of some points, in two passes."""
    found = windows.ask(partial(_all_pools, columns, [*points]), _merge_each, _apply)
    logs = [_by_window(each, windows, np.empty(0))[0] for each in found or [None] * len(points)]
    return windows.ask(partial(_at_each, columns, [*points], logs, statistic), merge, _apply)


def _by_window(pools: Pools | None, windows: Windows, b: Vector) -> tuple[Vector, Matrix]:
    if pools is None:
        return np.full(len(windows), -np.inf), np.zeros((len(windows), len(b)))
    return pools.at(np.arange(len(windows)))


def _apply(window: Window, functions: list[Callable[[Window], Any]]) -> list[Any]:
    return [function(window) for function in functions]


def _each(columns: Columns, window: Window, statistics: list[Any]) -> list[Any]:
    rows = window.on(columns)
    return [statistic(window, rows) for statistic in statistics]


def _pools(
    columns: Columns, with_means: bool, window: Window, points: list[Vector]
) -> list[Pools | None]:
    """Return what a window's rows add to the pools of earlier ones, at each point."""
    firsts = np.unique(window.first[window.first < window.number])
    logs = np.empty((len(firsts), len(points)))
    means = np.empty((*logs.shape, len(points[0]) * with_means))
    for k, first in enumerate(firsts):
        group, done = window.take(np.flatnonzero(window.first == first)), 0
        rows = group.on(columns)
        for etas in predictors(rows, points):
            some, tops = slice(done, done := done + len(etas)), etas.max(axis=1, keepdims=True)
            risks = np.exp(np.subtract(etas, tops, out=etas), out=etas)
            risks *= group.weights
            totals = risks.sum(axis=1, keepdims=True)
            logs[k, some] = (tops + np.log(totals))[:, 0]
            if with_means:
                means[k, some] = gradients(rows, risks) / totals
    return [
        Pools.rising(firsts, window.number, logs[:, i], means[:, i]) if len(firsts) else None
        for i in range(len(points))
    ]


def _terms(
    columns: Columns, window: Window, points: list[tuple[Vector, Vector]]
) -> Iterator[Vector]:
    """Yield L_j, its gradient through the window's own rows, and the loads, end to end."""
    rows, (bound, total), j = window.on(columns), window.bind(), window.number
    pools, loads = (logs[j] for _, logs in points), np.arange(len(points[0][1])) == j
    for etas in predictors(rows, [b for b, _ in points]):
        ends = []
        for eta, log in zip(etas, pools, strict=False):
            whole = WithPool(bound, total, log).whole(eta)
            value, slopes = bound.value(whole), bound.gradient(whole)
            eta[:] = slopes[:-1]
            ends.append((value, slopes[-1]))
        for (value, load), gradient in zip(ends, gradients(rows, etas), strict=True):
            yield total * np.concatenate([[value], gradient, load * loads])


def _all_pools(columns: Columns, points: list[Vector], window: Window) -> Any:
    found = _pools(columns, False, window, points)
    return None if found[0] is None else found


def _merge_each(first: list[Pools], second: list[Pools]) -> list[Pools]:
    return [*map(Pools.merge, first, second)]


def _at_each(
    columns: Columns, points: list[Vector], logs: list[Vector], statistic: Any, window: Window
) -> Any:
    bound = window.bind()
    losses = (WithPool(*bound, each[window.number]) for each in logs)
    etas = (eta for some in predictors(window.on(columns), points) for eta in some)
    return statistic(window, zip(losses, etas, strict=True))


def _at_null(statistic: Any, logs: Vector, window: Window, rows: RowFidelity) -> Any:
    loss = WithPool(*window.bind(), logs[window.number])
    return loss.total * np.asarray(statistic(RowFidelity(rows.design, loss, rows.offset)))


def _rates(at: _Point) -> Vector:
    """Return the logarithm of the load that each pool puts on a unit of w·exp(η)."""
    return np.where(at.loads > 0, np.log(at.loads) - at.logs, -np.inf)


def _earlier(window: Window, rates: Vector, centres: Matrix) -> tuple[Vector, Matrix]:
    """Return the sum of `rates` over the pools that each row is in, and their mean centre."""
    firsts = np.flatnonzero(rates[: window.number] > -np.inf)[::-1]
    ages = window.number - firsts
    pools = Pools.rising(ages, len(rates), rates[firsts], centres[firsts])
    return pools.at(window.number - window.first)


class _WindowedHessian(Hessian):
    """With μ_j the gradient of φ_j, and h_j and c_j the second derivatives of L_j in it, this is

        Σ_j [ Z_jᵀ(H_j + D_j)Z_j + h_j·μ_jᵀ + μ_j·h_jᵀ + (c_j − load_j)·μ_j·μ_jᵀ ],

    where the diagonal D_j is each row's share of the loads on the pools that it is in.
    """

    def __init__(self, loss: WindowedFidelity, at: _Point) -> None:
        self._loss, self._at = loss, at

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        own, crosses, means = self._parts(lambda hessian: hessian.block(rows, columns))
        columns = rows if columns is None else columns
        return own + crosses[:, rows].T @ means[:, columns] + means[:, rows].T @ crosses[:, columns]

    def product(self, v: Vector) -> Vector:
        own, crosses, means = self._parts(lambda hessian: hessian.product(v))
        return own + (means @ v) @ crosses + (crosses @ v) @ means

    def _parts(self, use: Callable[[Hessian], Any]) -> tuple[Any, Matrix, Matrix]:
        """Return the use of the first term, h_j with half of the last term in it, and μ_j."""
        loss, at = self._loss, self._at
        own, found = loss.sum(partial(_curvatures, at.b, at.logs, _rates(at), use), _add_pairs)
        numbers, crosses, bends = map(np.array, zip(*found, strict=True))
        means = at.means[numbers]
        crosses += (bends - at.loads[numbers])[:, None] / 2 * means
        return own / loss.total, crosses / loss.total, means


def _curvatures(
    b: Vector, logs: Vector, rates: Vector, use: Any, window: Window, rows: RowFidelity
) -> tuple[Any, list[tuple[int, Vector, float]]]:
    eta, loss = rows.at(b).eta, WithPool(*window.bind(), logs[window.number])
    H = loss.bound.hessian(loss.whole(eta))
    shares = window.weights * np.exp(eta + _earlier(window, rates, np.empty((len(rates), 0)))[0])

    def times(V: Matrix, pool: float = 0.0) -> Matrix:
        whole = np.vstack([V, np.full(V.shape[1], pool)])
        return loss.total * (H(whole) if callable(H) else H[:, None] * whole)

    own = RowHessian(rows.design, lambda V: times(V)[:-1] + shares[:, None] * V)
    cross = times(np.zeros((len(eta), 1)), 1.0)[:, 0]
    return use(own), [(window.number, rows.design.tdot(cross[:-1]), cross[-1])]


def _add_pairs(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


class _BoundingHessian(Hessian):
    """The bound on the curvature of a row is its own, plus those of the pools that it is in."""

    def __init__(self, loss: WindowedFidelity, of_pools: Vector) -> None:
        self._loss, self._passed = loss, np.append(0.0, of_pools.cumsum())

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        return self._mean(lambda hessian: hessian.block(rows, columns))

    def product(self, v: Vector) -> Vector:
        return self._mean(lambda hessian: hessian.product(v))

    def _mean(self, use: Callable[[Hessian], Any]) -> Any:
        passed = self._passed

        def on_window(window: Window, rows: RowFidelity) -> Any:
            bends = _bounds(window)[:-1] + (passed[window.number] - passed[window.first])
            return use(RowHessian(rows.design, bends))

        return self._loss.sum(on_window) / self._loss.total


def _bounds(window: Window) -> Vector:
    bound, total = window.bind()
    if (bends := bound.curvature_bound()) is None:
        raise TypeError('the loss has no curvature bound; declare the need "curvature_bound"')
    return total * bends


def _bound_of_pool(count: int, window: Window) -> Vector:
    return _bounds(window)[-1] * (np.arange(count) == window.number)


def _own_scores(
    b: Vector, logs: Vector, means: Matrix, directions: Any, window: Window, rows: RowFidelity
) -> Matrix:
    """Return the scores of a window's rows and its pool, from the events in it."""
    loss = WithPool(*window.bind(), logs[window.number])
    Z = np.vstack([rows.along(directions), means[window.number]])
    return loss.total * loss.bound.scores(loss.whole(rows.at(b).eta), Z)


def _score_of_pool(own: Any, count: int, window: Window, rows: RowFidelity) -> Matrix:
    return np.outer(np.arange(count) == window.number, own(window, rows)[-1])


def _scores(
    columns: Columns,
    total: float,
    own: Any,
    b: Vector,
    directions: Any,
    rates: Vector,
    centres: Matrix,
    window: Window,
) -> Matrix:
    rows, (logs, centres) = window.on(columns), _earlier(window, rates, centres)
    shares = window.weights * np.exp(rows.at(b).eta + logs)
    return (own(window, rows)[:-1] + shares[:, None] * (rows.along(directions) - centres)) / total
