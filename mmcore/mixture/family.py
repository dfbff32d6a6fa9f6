"""What every mixture on one set of rows shares, whatever its size and lam."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mmcore.contracts import Indices, Majorizer, Matrix, PenaltyTerm, PointwiseLoss, Vector
from mmcore.data import Source
from mmcore.model import Model, Penalties, Settings
from mmcore.solver import RegressionProblem, absorbs, choose_majorizer
from mmcore.workers import run_jobs, together

T = TypeVar("T")

# Up to these sizes a product costs less than the call that asks for it, so the design is written
# out, and all the components are multiplied by it at once.
_SMALL_ENTRIES, _SMALL_COLUMNS = 2**16, 64


class Parameters(NamedTuple):
    """One entry or row for each component; `b` is in the coordinates of the `Model`."""

    proportions: Vector
    dispersions: Vector
    b: Matrix

    def take(self, components: Indices) -> "Parameters":
        proportions = self.proportions[components]
        return Parameters(proportions / proportions.sum(), *(a[components] for a in self[1:]))


class Family:
    """The rows, the loss, the penalty and the form of the mixture."""

    def __init__(self, data: Source, settings: Settings, size_power: float, separate: bool) -> None:
        self.model = model = Model.of(data, settings)
        if model.size == 0:
            raise ValueError(
                "a mixture needs a coefficient, but there is no intercept and every feature is "
                "left out"
            )
        is_local, sample = model.loss.is_local, model.data.sample()
        self.data = sample.local()
        """On a cluster this, `rows` and `weights` are of a sample, which sets only scales."""
        self.rows = (
            model.loss if is_local else sample.fidelity(settings.loss, model.coordinates.columns)
        ).local()
        self.sampled = None if is_local else Family(sample, settings, size_power, separate)
        """On a cluster, the same family on that sample, where starts are tried."""
        self.penalties = Penalties.on(model.coordinates, settings)
        self.size_power, self.separate, self.loss = size_power, separate, settings.loss
        self.weights = self.data.weights / self.data.total
        self.n = max(model.data.n_rows, model.data.total)
        """The number of rows, with a weight above 1 taken for repeats."""
        self.is_scaled = self.loss.quadratic and self.loss.has_dispersion
        self.needs_pilot = bool(settings.adaptive) or absorbs(model)
        """Whether the penalty can act only once a lasso has been fitted."""
        self.majorizer: Majorizer = choose_majorizer(model)
        if self.majorizer.needs_pilot:
            raise ValueError(
                "a mixture starts at 0, which this majorizer cannot leave; use another"
            )
        eta = self.rows.at(model.null.b).eta
        try:
            self.loss.log_likelihood(self.data.y, eta, 1.0)
        except NotImplementedError as error:
            raise ValueError(f"a mixture needs a likelihood, but {error}") from None
        self.dispersion = self.loss.dispersion(self.data.y, eta, self.weights)
        """That of the null fit."""
        self.null_scores = self.loss.at_dispersion(self.dispersion).gradient(self.data.y, eta)
        spread = np.sqrt(self.weights @ self.null_scores**2)
        if not (spread > 1e-14 * np.abs(eta).max() and self.dispersion > 0):
            raise ValueError("y is constant, so there are no components to tell apart")
        self.unit = float(self.dispersion / spread)
        """A typical size of a coefficient: the reciprocal of a typical score."""
        self.tolerance = settings.tol / self.unit / 100
        """The violation to which one component's regression is solved."""
        is_small = model.size <= _SMALL_COLUMNS and model.size * len(eta) <= _SMALL_ENTRIES
        self.columns: Matrix | None = None
        """The design, with a row for each coordinate, if it is small."""
        if is_small and is_local:
            self.columns = np.ascontiguousarray(self.rows.design.dense(np.arange(model.size)).T)

    @property
    def capacity(self) -> int:
        """The most components whose proportions and unpenalised parameters the rows can fix."""
        return len(self.weights) // (1 + max(self.model.n_free, 1) + self.separate)

    def each(
        self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None = 1
    ) -> Iterable[T]:
        """Return `function(*job)` for each job. On a cluster they share passes, not processes."""
        return (
            run_jobs(function, jobs, n_jobs) if self.sampled is None else together(function, jobs)
        )

    def pack(self, parameters: Parameters) -> Vector:
        """Return a flat vector that is free of units, and on which variances stay positive."""
        proportions, dispersions, b = parameters
        logs = np.log(dispersions / self.dispersion)
        return np.concatenate([proportions, logs, ((b - self.model.null.b) / self.unit).ravel()])

    def unpack(self, x: Vector) -> Parameters:
        k = len(x) // (2 + self.model.size)
        b = x[2 * k :].reshape(k, -1) * self.unit + self.model.null.b
        return Parameters(x[:k] / x[:k].sum(), np.exp(x[k : 2 * k]) * self.dispersion, b)

    def predictors(self, b: Matrix) -> Matrix:
        """Return η for each row of b."""
        dot, offset = self.rows.design.dot, self.data.offset
        etas = np.array([*map(dot, b)]) if self.columns is None else b @ self.columns
        return etas if offset is None else etas + offset

    def gradients(self, slopes: Matrix) -> Matrix:
        """Return a gradient in b for each row of `slopes`, which is one in η."""
        tdot = self.rows.design.tdot
        return np.array([*map(tdot, slopes)]) if self.columns is None else slopes @ self.columns.T

    def regression(
        self, dispersion: float, weights: Vector, term: PenaltyTerm, b: Vector, eta: Vector
    ) -> RegressionProblem:
        """Return one component's problem, with its weights as they are, given η at some b."""
        bound = PointwiseLoss(self.loss.at_dispersion(dispersion), self.data.y, self.weights)
        rows = self.rows.with_loss(bound.under(weights), b, eta)
        return RegressionProblem(rows, term, self.tolerance, self.model)


def by_component(
    function: Callable[[Vector, Vector, float], Vector],
    y: Vector,
    etas: Matrix,
    dispersions: Vector,
) -> Matrix:
    """Return `function(y, η, dispersion)` for each component; in one call, if that can be."""
    each = dispersions.tolist()
    if len(set(each)) == 1:
        return function(np.concatenate([y] * len(each)), etas.ravel(), each[0]).reshape(etas.shape)
    return np.array([function(y, *pair) for pair in zip(etas, each, strict=True)])
