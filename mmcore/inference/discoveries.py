"""Breheny's (2019) marginal false discovery rate along a path.

A feature that is independent of y and of the other features enters when its gradient passes the
penalty's slope at 0. That gradient is about normal, so the chance of this can be worked out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import CoupledPenalty, Loss, Matrix, Vector, explains_memory
from mmcore.data import Data, check_ratio, readmit
from mmcore.design import CHUNK, Columns, Design
from mmcore.engine import Immutable, Status
from mmcore.fidelity import RowFidelity
from mmcore.inference.fitted import put_back
from mmcore.model import Model
from mmcore.results import Fit, Path, Summarised, spread, table
from mmcore.solver import side_by_side
from mmcore.tuning import warn_unless_frequencies


@dataclass(frozen=True, eq=False, repr=False)
class FalseDiscoveries(Immutable, Summarised):
    """How many of a path's selected features are to be expected by chance, at each of its lams.

    Attributes:
        n_selected: The number of penalised features with a non-zero slope.
        expected: How many of those are expected to be noise; NaN where the fit ran off.
    """

    path: Path
    n_selected: Vector
    expected: Vector

    @property
    def lams(self) -> Vector:
        return self.path.lams

    @property
    def rates(self) -> Vector:
        """`expected` over `n_selected`, or 0 where nothing is selected."""
        return self.expected / np.maximum(self.n_selected, 1)

    def within(self, rate: float) -> Fit:
        """Return the fit at the least lam whose rate is at most this."""
        if not (allowed := self.rates <= check_ratio(rate, "rate")).any():
            raise ValueError(f"no lam of the path has a rate of {rate} or less; try larger lams")
        return self.path[int(np.argmin(np.where(allowed, self.lams, np.inf)))]

    def summary(self, max_rows: int = 12) -> str:
        """Return a table of points spread along the path."""
        columns = self.lams, self.n_selected, self.expected, self.rates
        rows = [[f"{each[i]:.4g}" for each in columns] for i in spread(len(self.lams), max_rows)]
        return (
            f"{self.path._setup}\n\n{table(['lam', 'selected', 'expected false', 'rate'], rows)}"
            "\n\nA false discovery here is a feature that is independent of y and of the others."
        )

    def __repr__(self) -> str:
        return f"FalseDiscoveries({self.path!r})"


@explains_memory
def false_discoveries(
    path: Path,
    X: Any,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> FalseDiscoveries:
    """Return the marginal false discovery rate at each lam, given the rows that were fitted.

    With S penalised features selected, and n the sum of the weights, the expected number is

        min(S, Σ_j 2·Φ(−√n·p′_j(0)/τ_j)).

    For a likelihood with no dispersion, τ_j² is the j-th diagonal entry of the loss's Hessian. For
    any other loss it is the variance of its slope in η, which for `gaussian` is RSS/(n − df).
    A bound at 0 closes one of a feature's two tails. Weights are read as frequencies.

    Example:
        >>> import mmcore
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 50))
        >>> y = 2 * X[:, 3] + rng.standard_normal(100)
        >>> false_discoveries(mmcore.fit_path(X, y, lams=[0.6, 0.1]), X, y).rates.round(1)
        array([0., 1.])
    """
    from scipy.special import ndtr

    _require_single_features(path)
    setup, exists = path._setup, [c.status is not Status.UNBOUNDED for c in path.certificates]
    if not any(exists):
        raise ValueError("the path's coefficients run off at every lam, so it has no such rate")
    data = readmit(setup.schema, X, y, setup.loss, sample_weight, offset, strata)
    warn_unless_frequencies(data, "false_discoveries", cure="")
    selected, expected = np.zeros(len(path)), np.full(len(path), np.nan)
    with np.errstate(all="ignore"):
        # The fullest fit is the one that other rows than its own are least likely to match.
        fullest = path[int(np.argmin(np.where(exists, path.lams, np.inf)))]
        wanted = (setup.factors[1] > 0) | path.coefs.any(axis=0)
        model, penalties, _ = put_back(fullest, data, wanted)
        tails, points = _open_tails(model), zip(path.intercepts, path.coefs, strict=True)
        b = np.array([model.to_coordinates(*point) for point in points])
        for i, variances in enumerate(_variances(model, b)):
            gates = penalties.at(path.lams[i]).slopes(np.zeros(model.size))
            z = np.nan_to_num(gates * np.sqrt(data.total / variances), nan=0.0)
            selected[i] = np.count_nonzero(b[i, tails > 0])
            expected[i] = min(selected[i], tails @ ndtr(-z)) if exists[i] else np.nan
    return FalseDiscoveries(path, selected.astype(int), expected)


def _require_single_features(path: Path) -> None:
    if not isinstance(path, Path):
        raise TypeError(f"path must be a Path, such as tune(...).path; got {type(path).__name__}")
    setup = path._setup
    if setup.schema.outputs or isinstance(setup.penalty, CoupledPenalty):
        raise ValueError("false_discoveries needs one output, and a penalty on single slopes")
    if setup.grouping is not None and setup.group_ratio > 0:
        raise ValueError("false_discoveries counts features that enter singly; fit with no groups")
    if setup.relax > 0:
        raise ValueError(
            "false_discoveries needs the penalised fits; fit the path with relax=0, which selects "
            "the same features"
        )
    with np.errstate(all="ignore"):
        if not np.isfinite(setup.penalty.derivative(np.zeros(1), np.ones(1))).all():
            raise ValueError(
                "the penalty's slope at 0 is infinite, so it does not say when a feature enters; "
                "use one such as 'lasso' or 'mcp'"
            )


def _open_tails(model: Model) -> Vector:
    """Return the number of directions in which each coordinate may be discovered."""
    lower, upper = (-1.0, 1.0) if model.coordinates.box is None else model.coordinates.box
    is_candidate = (np.arange(model.size) >= model.n_free) & (lower <= 0) & (upper >= 0)
    return np.where(is_candidate, 1.0 * (lower < 0) + (upper > 0), 0.0)


def _variances(model: Model, b: Matrix) -> Iterator[Vector]:
    """Yield τ² on every coordinate, for each row of b."""
    if not (model.loss.is_local or model.loss.bound._sums_over_rows):
        if not _has_known_variance(model):
            raise ValueError("on Dask, false_discoveries needs a likelihood with no dispersion")
        every = np.arange(model.size)
        yield from side_by_side(
            model, lambda own, i: own.loss.hessian(b[i]).diagonal(every).clip(0), [*b]
        )
        return
    if _has_known_variance(model):
        yield from model.loss.average(partial(_hessian_diagonals, b))
        return
    loss, columns, n = model.settings.loss, model.coordinates.columns, model.data.total
    squares = model.data.average(partial(_mean_square_slopes, loss, columns, b))
    for point, square in zip(b, squares, strict=True):
        spare = n - len(model.coordinates.estimated(point))
        yield np.full(model.size, square * n / spare if spare > 0 else np.inf)


def _has_known_variance(model: Model) -> bool:
    if model.settings.loss.has_dispersion or model.loss.kinked:
        return False
    try:
        model.loss.average_without_columns(_log_likelihood)
    except NotImplementedError:
        return False
    return True


def _log_likelihood(rows: RowFidelity) -> float:
    return rows.bound.log_likelihood(rows.offsets)


def _mean_square_slopes(loss: Loss, columns: Columns, b: Matrix, data: Data) -> Vector:
    rows, out = data.fidelity(loss, columns), np.empty(len(b))
    for i, point in enumerate(b):
        eta = rows.at(point).eta
        out[i] = rows.bound._settled(eta).gradient(eta) ** 2 @ (data.total / data.weights)
    return out


def _hessian_diagonals(b: Matrix, rows: RowFidelity) -> Matrix:
    (A, shift), out = rows.design.explicit(), np.empty(b.shape)
    squares = A * A
    for diagonal, point in zip(out, b, strict=True):
        if callable(H := rows.bound.hessian(rows.at(point).eta)):
            diagonal[:] = np.concatenate([np.vecdot(Z.T, H(Z).T) for Z in _chunks(rows.design)])
        else:
            diagonal[:] = H @ squares - 2 * shift * (H @ A) + shift**2 * H.sum()
    return out.clip(0)


def _chunks(design: Design) -> Iterator[Matrix]:
    width = max(16, CHUNK // design.n)
    for first in range(0, design.size, width):
        yield design.dense(np.arange(first, min(first + width, design.size)))
