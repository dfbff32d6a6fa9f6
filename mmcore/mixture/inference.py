"""Standard errors of a mixture, from the observed information of its unpenalised refit."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import STEEPEST, Matrix, Vector, explains_memory
from mmcore.data import Source, readmit, require_memory
from mmcore.engine import Immutable
from mmcore.mixture.family import Family
from mmcore.mixture.information import Layout, information
from mmcore.mixture.penalty import MixturePenalty
from mmcore.mixture.report import parameters_of, report
from mmcore.mixture.results import Mixture
from mmcore.mixture.search import ACCELERATOR, Budget, Run, descend
from mmcore.model import Settings
from mmcore.results import Summarised, table
from mmcore.tuning import warn_unless_frequencies

_BUDGET = Budget(1e-6, 2000)


@dataclass(frozen=True, eq=False, repr=False)
class MixtureInference(Immutable, Summarised):
    """The uncertainty of a mixture, as if its components and features had been chosen beforehand.

    Attributes:
        refit: The mixture with the same features in each component and no penalty, to whose
            estimates the errors belong. Its components keep the order that they had.
        std_errors: Components × features, and NaN for those not selected.
        intercept_std_errors: NaN if there is no intercept.
        sigma_std_errors: In the shape of `sigma`.
    """

    refit: Mixture
    std_errors: Matrix
    intercept_std_errors: Vector
    proportion_std_errors: Vector
    sigma_std_errors: float | Vector | None

    def intervals(self, level: float = 0.95) -> Matrix:
        """Return Wald limits for the slopes, components × features × 2, NaN if not selected."""
        return self.refit.coefs[..., None] + self.std_errors[..., None] * _limits(level)

    def summary(self, level: float = 0.95) -> str:
        """Return a table of estimates and their errors for each component."""
        refit, setup, parts = self.refit, self.refit._setup, []
        tails = [f"{50 * (1 + side * level):g}%" for side in (-1, 1)]
        for r, coef in enumerate(refit.coefs):
            terms = [("(proportion)", refit.proportions[r], self.proportion_std_errors[r])]
            if self.sigma_std_errors is not None:
                errors = np.broadcast_to(self.sigma_std_errors, len(refit.coefs))
                terms.append(("(sigma)", np.sqrt(refit._dispersions[r]), errors[r]))
            if setup.has_intercept:
                terms.append(("(intercept)", refit.intercepts[r], self.intercept_std_errors[r]))
            terms += [
                (setup.schema.name(j), coef[j], self.std_errors[r, j]) for j in coef.nonzero()[0]
            ]
            rows = [
                [name, *(f"{v:.5g}" for v in (value, error, *(value + error * _limits(level))))]
                for name, value, error in terms
            ]
            parts.append(table([f"component {r + 1}", "estimate", "std error", *tails], rows))
        heading = (
            f"unpenalised refit of the selected features, log-likelihood {refit.log_likelihood:.6g}"
        )
        caveat = "The errors condition on the selected model, and ignore its selection."
        return "\n\n".join(["\n".join([heading, *setup.notes()]), *parts, caveat])

    def __repr__(self) -> str:
        return f"MixtureInference({self.refit!r})"


@explains_memory
def infer_mixture(
    mixture: Mixture,
    X: Any,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> MixtureInference:
    """Return standard errors for a mixture, given the very rows to which it was fitted.

    Each component keeps its selected features and loses its penalty. The covariance is the inverse
    of the observed information at that refit, so it allows for not knowing which row belongs to
    which component. Weights count as frequencies.

    Example:
        >>> import mmcore
        >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 3.0]
        >>> mixture = mmcore.fit_mixture(X, y, n_components=1, lam=0.1)
        >>> infer_mixture(mixture, X, y).std_errors.round(3)
        array([[0.3]])
    """
    if not isinstance(mixture, Mixture):
        kind = type(mixture).__name__
        raise TypeError(f"mixture must be a Mixture, such as tune_mixture(...).best; got {kind}")
    require_memory(X, "inference on a mixture")
    if mixture.certificate.status == "unbounded":
        raise ValueError("the mixture's variance collapsed, so it has no standard errors")
    data = readmit(mixture._setup.schema, X, y, mixture._setup.loss, sample_weight, offset, None)
    with np.errstate(all="ignore"):
        _require_same_rows(mixture, data)
        warn_unless_frequencies(data, "infer_mixture")
        family = _unpenalised(mixture, data)
        run = _refit(mixture, family)
        state = run.state(family)
        layout = Layout(state.components)
        covariance = _inverse(information(state, layout) * data.total)
        refit = replace(report(family, run, len(mixture.coefs), keep_order=True), lam=0.0)
    return _in_user_units(refit, family, layout, covariance)


def _require_same_rows(mixture: Mixture, data: Source) -> None:
    if data.n_rows != (n := mixture._setup.n_rows):
        raise ValueError(
            f"infer_mixture needs the {n} rows that were fitted, but X has {data.n_rows}"
        )
    data.moments()  # It refuses a NaN in X.
    rows = data.local()
    etas = rows.predictors(mixture.intercepts, mixture.coefs)
    found = float(rows.weights @ mixture._posterior(etas, rows.y)[0])
    if not abs(found - mixture.log_likelihood) <= 1e-6 * (abs(mixture.log_likelihood) + data.total):
        raise ValueError(
            f"on these data the log-likelihood is {found:.8g}, but the mixture's is "
            f"{mixture.log_likelihood:.8g}; pass the same X, y, sample_weight and offset"
        )


def _unpenalised(mixture: Mixture, data: Source) -> Family:
    """Return the family that has only the features in use, and a lasso with which to pin them."""
    setup = mixture._setup
    settings = Settings(
        loss=setup.loss,
        penalty=setup.penalty,
        l1_ratio=1.0,
        penalty_factor=np.where(mixture.coefs.any(axis=0), 1.0, np.inf),
        adaptive=None,
        fit_intercept=setup.has_intercept,
        standardize=True,
        majorizer=None,
        accelerator=ACCELERATOR,
        lla_steps=None,
        init=None,
        tol=_BUDGET.tol,
        max_iter=None,
    )
    family = Family(data, settings, 0.0, isinstance(mixture.sigma, np.ndarray))
    if family.rows.kinked:
        raise ValueError("a mixture's standard errors need a smooth loss, but this one has kinks")
    return family


def _refit(mixture: Mixture, family: Family) -> Run:
    start, k = parameters_of(mixture, family), len(mixture.coefs)
    pins = np.where(start.b[:, family.model.n_free :] == 0, STEEPEST, 0.0)
    penalty = MixturePenalty.stated(family, np.ones(k)).lasso().times(pins)
    run = descend(
        family, penalty, family.pack(start._replace(proportions=mixture.proportions)), _BUDGET
    )
    if run.has_collapsed or run.n_components < k or not run.result.certificate.converged:
        raise ValueError(
            "without its penalty the mixture collapses, loses a component or does not converge, "
            "so it has no standard errors; use fewer components or a larger lam"
        )
    return run


def _inverse(matrix: Matrix) -> Matrix:
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    scaled = matrix / np.outer(sizes, sizes)
    if not (np.isfinite(scaled).all() and (np.linalg.eigvalsh(scaled) > 1e-10).all()):
        raise ValueError(
            "the likelihood has no strict maximum here, so there are no standard errors; the "
            "selected features may be collinear, or the components too many to tell apart"
        )
    return np.linalg.inv(scaled) / np.outer(sizes, sizes)


def _in_user_units(
    refit: Mixture, family: Family, layout: Layout, covariance: Matrix
) -> MixtureInference:
    """Apply the delta method."""

    def errors(jacobian: Matrix, places: Any) -> Vector:
        return np.sqrt(((jacobian @ covariance[np.ix_(places, places)]) * jacobian).sum(axis=1))

    model, pi = family.model, refit.proportions
    slopes, intercepts = np.full(refit.coefs.shape, np.nan), np.full(len(pi), np.nan)
    for r, (support, places) in enumerate(zip(layout.supports, layout.coefficients, strict=True)):
        first, columns, rest = model.coordinates.to_user(support, np.eye(len(support)))
        slopes[r, columns] = errors(rest.T, places)
        if model.lead:
            intercepts[r] = errors(first[None], places)[0]
    proportions = errors((np.diag(pi) - np.outer(pi, pi))[:, 1:], layout.logits)
    sigma = None
    if refit.sigma is not None:
        sigmas = np.sqrt(refit._dispersions * covariance.diagonal()[layout.dispersions]) / 2
        sigma = sigmas if family.separate else float(sigmas[0])
    return MixtureInference(refit, slopes, intercepts, proportions, sigma)


def _limits(level: float) -> Vector:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}")
    return NormalDist().inv_cdf((1 + level) / 2) * np.array([-1.0, 1.0])
