"""Regression, classification and survival, each at one lam or tuned."""

from typing import Any, ClassVar, Self

import numpy as np

from mmcore import regression
from mmcore.contracts import Matrix, MultiLoss, Vector, gives_chances, likeliest, warn
from mmcore.data import (
    classifies,
    materialised,
    warn_if_misaligned,
    warn_if_reversed,
    without_index,
)
from mmcore.estimators.base import (
    AtOneLam,
    Estimator,
    OneLamOptions,
    Tuned,
    TunedOptions,
    with_fields,
)

# isort: split
# After `base`, which says what to install if scikit-learn is missing.
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import assert_all_finite
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d


class _Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        rows = _paired(X, y, sample_weight=sample_weight, offset=offset, cv_groups=groups)
        X = self._features(X, reset=True)
        target: Any = y if y is None else np.asarray(materialised(y))
        if np.ndim(target) == 2 and target.shape[1] > 1:
            return self._fit(X, target, loss=self._loss_for(True), **rows)
        if np.ndim(target) == 2 and self._takes_several():  # One column needs no warning, then.
            target = target[:, 0]
        return self._fit(X, column_or_1d(target, warn=True), **rows)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._takes_several()
        return tags

    def predict(self, X: Any, offset: Any = None) -> Vector:
        """Return the mean response."""
        X = self._features(X, reset=False)
        return self.fit_.predict(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return R²."""
        rows = _paired(X, y, sample_weight=sample_weight, offset=offset)
        return r2_score(y, self.predict(X, rows["offset"]), sample_weight=sample_weight)


def _has_chances(estimator: Estimator) -> bool:
    return gives_chances(
        estimator.fit_.loss if hasattr(estimator, "fit_") else estimator._loss_for(False)
    )


class _Classifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    __metadata_request__decision_function: ClassVar = {"offset": True}
    __metadata_request__predict_proba: ClassVar = {"offset": True}

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        rows = _paired(X, y, sample_weight=sample_weight, offset=offset, cv_groups=groups)
        X, labels = self._features(X, reset=True), column_or_1d(y, warn=True)
        assert_all_finite(labels, input_name="y")
        kind = type_of_target(labels, input_name="y", raise_unknown=True)
        if kind not in ("binary", "multiclass"):
            raise ValueError(f"Unknown label type: y must be classes, but it is {kind}")
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if isinstance(loss := self._loss_for(kind == "multiclass"), MultiLoss):
            indicators = 1.0 * (codes[:, None] == np.arange(len(self.classes_)))
            return self._fit(X, labels if loss.classifies else indicators, loss=loss, **rows)
        if kind == "multiclass":
            raise ValueError(
                f"Only binary classification is supported by the loss {type(loss).__name__}, but y "
                f"has {len(self.classes_)} classes; use loss='multinomial'"
            )
        warn_if_reversed(y, self.classes_.tolist())
        if not classifies(loss):
            warn(
                f"the loss {type(loss).__name__} does not say that it classifies, so it is given "
                "the labels 0 and 1; in its class, declare that with `classifies = True`, or ask "
                "for -1 and 1 with `classifies = (-1, 1)`"
            )
        return self._fit(X, codes, **rows)

    def decision_function(self, X: Any, offset: Any = None) -> Vector:
        """Return the linear predictors; for two classes, one that rises with `classes_[1]`."""
        X = self._features(X, reset=False)
        eta = self.fit_.predict(X, offset, "linear")
        return eta[:, 1] - eta[:, 0] if eta.shape[1:] == (2,) else eta

    @available_if(_has_chances)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, offset: Any = None) -> Matrix:
        """Return the chance of each class. It is there only if the loss's mean is a probability."""
        X = self._features(X, reset=False)
        chances = self.fit_.predict(X, offset)
        return chances if chances.ndim == 2 else np.column_stack([1 - chances, chances])

    def predict(self, X: Any, offset: Any = None) -> Any:
        X = self._features(X, reset=False)
        return self.classes_[likeliest(self.fit_.loss, self.fit_.predict(X, offset, "linear"))]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the accuracy."""
        rows = _paired(X, y, sample_weight=sample_weight, offset=offset)
        return accuracy_score(y, self.predict(X, rows["offset"]), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._takes_several()
        return tags


class _Survival(Estimator):
    __metadata_request__fit: ClassVar = {"strata": True}
    __metadata_request__score: ClassVar = {"strata": True}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        strata: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit to a survival target, or to a vector of times of which none is censored."""
        rows = {"sample_weight": sample_weight, "offset": offset, "strata": strata}
        rows = _paired(X, y, cv_groups=groups, **rows)
        return self._fit(self._features(X, reset=True), _with_events(y), **rows)

    def predict(self, X: Any, offset: Any = None) -> Vector:
        """Return a risk score, which is higher for an earlier failure."""
        X = self._features(X, reset=False)
        eta = self.fit_.predict(X, offset, "linear")
        # Where η is not a log hazard, it is a log time.
        return -eta if self.fit_._baselines is None else eta

    def predict_survival(
        self, X: Any, times: Any, strata: Any = None, offset: Any = None
    ) -> Matrix:
        """Return the chance that each row survives past each time."""
        X = self._features(X, reset=False)
        return self.fit_.predict_survival(X, times, strata=strata, offset=offset)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, strata: Any = None
    ) -> float:
        """Return Harrell's concordance, over the pairs of rows that share a stratum."""
        rows = _paired(X, y, sample_weight=sample_weight, offset=offset, strata=strata)
        risks = self.predict(X, rows.pop("offset"))
        if strata is None and self.fit_._setup.schema.strata_levels is not None:
            warn(
                "the model was fitted with strata, and none are given here, so rows are compared "
                "across strata; pass strata=, or one label for every row if that is meant"
            )
        return regression.concordance(_with_events(y), risks, **rows)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _paired(X: Any, y: Any, **rows: Any) -> dict[str, Any]:
    """Compare the indexes of the arguments here, once, since y is about to lose its own."""
    warn_if_misaligned(X=X, y=y, **rows)
    return {name: without_index(values) for name, values in rows.items()}


def _with_events(y: Any) -> Any:
    array = np.asarray(materialised(y))
    if array.dtype.names or (array.ndim == 2 and array.shape[1] > 1):
        return array
    return np.column_stack([column_or_1d(y, warn=True), np.ones(len(array))])


@with_fields(OneLamOptions)
class MMRegressor(_Regressor, AtOneLam):
    """Penalised regression at one lam, under any pointwise loss, for one response or several."""


@with_fields(TunedOptions)
class MMRegressorCV(_Regressor, Tuned):
    """Penalised regression, with lam tuned."""


@with_fields(OneLamOptions, loss="logistic")
class MMClassifier(_Classifier, AtOneLam):
    """Penalised classification at one lam, for any number of classes."""


@with_fields(TunedOptions, loss="logistic")
class MMClassifierCV(_Classifier, Tuned):
    """Penalised classification, with lam tuned."""


@with_fields(OneLamOptions, loss="cox")
class MMSurvival(_Survival, AtOneLam):
    """Penalised survival regression at one lam."""


@with_fields(TunedOptions, loss="cox")
class MMSurvivalCV(_Survival, Tuned):
    """Penalised survival regression, with lam tuned."""
