"""The loss contract: a function of the target and the linear predictor η, and nothing else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Indices, Vector
from mmcore.contracts.bound import BoundLoss
from mmcore.contracts.labels import code_two_labels
from mmcore.contracts.pointwise import PointwiseLoss
from mmcore.contracts.probing import find_jump
from mmcore.contracts.profiled import ProfiledLoss
from mmcore.contracts.refusal import as_floats


class Loss(ABC):
    """A loss that is a sum over observations. Only `value` and `gradient` are required.

    Parameters are the fields of a frozen dataclass, and the docstring's first line describes the
    plugin in listings. No method may change its arguments.
    """

    convex: ClassVar[bool] = False
    """Whether the loss is convex in η."""

    quadratic: ClassVar[bool] = False
    """Whether the curvature is free of η, so that one Gram matrix serves a whole path."""

    has_intercept: ClassVar[bool] = True
    """False if adding a constant to η changes nothing."""

    has_dispersion: ClassVar[bool] = False
    """Whether the likelihood has a scale to be estimated, as a variance is."""

    ratio: ClassVar[str | None] = None
    """What exp(slope) is called, such as "odds ratio", if it means anything."""

    takes_strata: ClassVar[bool] = False
    """Whether `bind` makes use of strata."""

    classifies: ClassVar[bool | tuple[float, float]] = False
    """Whether y is labels. True has two of them coded as 0 and 1, and (-1, 1) as those."""

    several: ClassVar[str | None] = None
    """The name of the `MultiLoss` that takes its place for several classes or responses."""

    nuisance: ClassVar[str | None] = None
    """A positive field that may be "auto". It is then estimated, by way of `log_likelihood`."""

    _has_outputs: ClassVar[bool] = False

    @abstractmethod
    def value(self, y: Vector, eta: Vector) -> Vector:
        """Return the loss of each observation."""

    @abstractmethod
    def gradient(self, y: Vector, eta: Vector) -> Vector:
        """Return the derivative of `value` in η; on a kink, any subgradient."""

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        """Return the second derivative in η. By default, a central difference of `gradient`."""
        size = np.abs(eta)
        step = 1e-6 * (size + (np.minimum(size.max(), 1.0) or 1.0))
        above, below = eta + step, eta - step
        return (self.gradient(y, above) - self.gradient(y, below)) / (above - below)

    @property
    def curvature_bound(self) -> float | None:
        """An upper bound on the curvature over every y and η, if there is one."""
        return None

    def exponential_form(self, y: Vector) -> tuple[Vector, float, Vector] | None:
        """Return (a, k, c) if the loss is a·exp(k·η) + c·η plus a constant, with a ≥ 0."""
        return None

    def is_kinked(self, y: Vector) -> bool:
        """Say whether the gradient jumps. By default, a search for a jump decides."""
        return self.curvature_bound is None and find_jump(self.gradient, y)

    def proximal(self, y: Vector, eta: Vector, width: float) -> Vector | None:
        """Return the z that minimises value(y, z) + (z − η)²/(2·width), for a kinked loss.

        It defines the smoothed form that leads a fit to the exact answer. If it is None, as by
        default, z is found by bisection, which gives the same fit more slowly.
        """
        return None

    def mean(self, eta: Vector) -> Vector:
        """Return the prediction on the scale of the response. By default, η itself."""
        return eta

    def encode_target(self, y: NDArray[Any]) -> tuple[Vector, NDArray[Any] | None]:
        """Return the user's target as floats, with a classifier's two labels or else None."""
        cure = f" (for that, use loss={self.several!r})" if self.several else ""
        if y.ndim != 1:
            raise ValueError(
                f"y must be one column for this loss, but its shape is {y.shape}{cure}"
            )
        if self.classifies:
            return code_two_labels(y, (0, 1) if self.classifies is True else self.classifies, cure)
        return as_floats(y, "y"), None

    def check_target(self, y: Vector) -> None:  # noqa: B027
        """Raise a ValueError, naming the first bad row, if the loss cannot be fitted to y."""

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        """Draw a target from the model at η."""
        raise NotImplementedError(f"{type(self).__name__} cannot draw targets; give it `sample`")

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        """Return each observation's log-density: −value/dispersion, plus terms free of η.

        `dispersion` is 1 unless the loss `has_dispersion`. The value is that of `at_dispersion`.
        """
        raise NotImplementedError(
            f"the loss {type(self).__name__} has no likelihood; give it a method "
            "log_likelihood(y, eta, dispersion) that returns each observation's log-density"
        )

    def dispersion(self, y: Vector, eta: Vector, weights: Vector) -> float:
        """Return the likeliest dispersion. By default, a search over its logarithm finds it."""
        if not self.has_dispersion:
            return 1.0
        from scipy.optimize import minimize_scalar

        def unlikeliness(log: float) -> float:
            return -float(weights @ self.log_likelihood(y, eta, math.exp(log)))

        found = minimize_scalar(unlikeliness, bounds=(-80, 80), options={"xatol": 1e-10})
        return math.exp(found.x)

    def at_dispersion(self, dispersion: float) -> "Loss":
        """Return the loss of each row, if the dispersion is known. By default, this loss itself.

        Override it where the dispersion does more than divide the loss, as under censoring.
        """
        return self

    def fold_classes(self, y: Vector) -> NDArray[Any] | None:
        """Return a class for each row that cross-validation should spread evenly over folds."""
        return np.sign(y) + (y == 1) if self.classifies else None

    def bind(self, y: Vector, weights: Vector, strata: Indices | None = None) -> BoundLoss:
        """Return the weighted mean loss on these rows, which is all that the solvers see."""
        if self._estimates:
            return ProfiledLoss(self._with_nuisance, y, weights)
        return PointwiseLoss(self, y, weights)

    def held_out(
        self, y: Vector, weights: Vector, strata: Indices | None, train: Indices, test: Indices
    ) -> tuple[Indices, Callable[[Vector], float]]:
        """Return the rows that score a fold, and the score as a function of η on them."""
        if self._estimates:
            fitted = ProfiledLoss(self._with_nuisance, y[train], weights[train])
            return np.append(train, test), partial(fitted.held_out, y[test], weights[test])
        return test, self.bind(
            y[test], weights[test], None if strata is None else strata[test]
        ).value

    def held_out_trend(
        self, y: Vector, weights: Vector, train: Indices, test: Indices
    ) -> tuple[float, float]:
        """Return (a, x) if a fold scores about a + c·x whatever the fit, with one c for all folds.

        x may be the fold's share of events. This trend is kept out of the scores' standard error.
        """
        return 0.0, 1.0

    @property
    def _estimates(self) -> bool:
        return self.nuisance is not None and getattr(self, self.nuisance) == "auto"

    def _with_nuisance(self, value: float) -> "Loss":
        return replace(cast(Any, self), **{self.nuisance or "": value})


class CoupledLoss(Loss):
    """A loss that ties rows together, as a rank or a risk set does. Only `bind` is required."""

    pools_risk: ClassVar[bool] = False
    """Whether it is a sum over the event times of survival data, each of whose terms sees the other
    rows then at risk in its stratum only through Σ w·exp(η), and rises with that. It then runs on
    Dask, where a fold's score is its loss on all the rows less that on the training rows."""

    @abstractmethod
    def bind(self, y: Vector, weights: Vector, strata: Indices | None = None) -> BoundLoss:
        """Return the loss on these rows, given positive weights and strata coded from 0."""

    def value(self, y: Vector, eta: Vector) -> Vector:
        """Return equal shares, whose mean is the loss at unit weights."""
        return np.full(len(eta), self.bind(y, np.ones(len(eta))).value(eta))

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        """Return the gradient of the sum of `value`."""
        return len(eta) * self.bind(y, np.ones(len(eta))).gradient(eta)


def gives_chances(loss: Loss) -> bool:
    """Say whether a loss's mean is a probability, whatever η is."""
    eta = np.array([-30.0, -2.0, 0.0, 2.0, 30.0])
    with np.errstate(all="ignore"):
        means = loss.mean(np.outer(eta, [1, 0, -0.5]) if loss._has_outputs else eta)
    return bool(((means >= 0) & (means <= 1)).all())


def likeliest(loss: Loss, eta: Vector) -> Indices:
    """Return the place among a classifier's classes that its own mean favours."""
    if eta.ndim == 2:
        return loss.mean(eta).argmax(axis=1)
    if not gives_chances(loss) or loss.mean(np.zeros(1))[0] == 0.5:
        return (eta > 0).astype(int)
    return (loss.mean(eta) > 0.5).astype(int)
