"""Regression, binary classification and survival, each at one lam or tuned."""

from typing import Any, Self

import numpy as np

from mmcore import regression
from mmcore.contracts import Matrix, Vector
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
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d


class _Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        X, y = self._features(X, reset=True), column_or_1d(y, warn=True)
        return self._fit(X, y, sample_weight=sample_weight, offset=offset, cv_groups=groups)

    def predict(self, X: Any, offset: Any = None) -> Vector:
        """Return the mean response."""
        X = self._features(X, reset=False)
        return self.fit_.predict(X, offset)


class _Classifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        X, y = self._features(X, reset=True), column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        if (kind := type_of_target(y, input_name="y", raise_unknown=True)) != "binary":
            raise ValueError(f"Only binary classification is supported, but y is {kind}")
        self.classes_, codes = np.unique(y, return_inverse=True)
        return self._fit(X, codes, sample_weight=sample_weight, offset=offset, cv_groups=groups)

    def decision_function(self, X: Any, offset: Any = None) -> Vector:
        """Return the linear predictor, which is positive where `classes_[1]` is likelier."""
        X = self._features(X, reset=False)
        return self.fit_.predict(X, offset, "linear")

    def predict_proba(self, X: Any, offset: Any = None) -> Matrix:
        eta = self.decision_function(X, offset)
        chance = self.fit_.loss.mean(eta)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any, offset: Any = None) -> Any:
        chosen = self.decision_function(X, offset) > 0
        return self.classes_[chosen.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class _Survival(Estimator):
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
        return self._fit(self._features(X, reset=True), _with_events(y), cv_groups=groups, **rows)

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

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return Harrell's concordance."""
        return regression.concordance(_with_events(y), self.predict(X), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _with_events(y: Any) -> Any:
    array = np.asarray(y)
    if array.dtype.names or (array.ndim == 2 and array.shape[1] > 1):
        return array
    return np.column_stack([column_or_1d(y, warn=True), np.ones(len(array))])


@with_fields(OneLamOptions)
class MMRegressor(_Regressor, AtOneLam):
    """Penalised regression at one lam, under any pointwise loss."""


@with_fields(TunedOptions)
class MMRegressorCV(_Regressor, Tuned):
    """Penalised regression, with lam tuned."""


@with_fields(OneLamOptions, loss="logistic")
class MMClassifier(_Classifier, AtOneLam):
    """Penalised binary classification at one lam."""


@with_fields(TunedOptions, loss="logistic")
class MMClassifierCV(_Classifier, Tuned):
    """Penalised binary classification, with lam tuned."""


@with_fields(OneLamOptions, loss="cox")
class MMSurvival(_Survival, AtOneLam):
    """Penalised survival regression at one lam."""


@with_fields(TunedOptions, loss="cox")
class MMSurvivalCV(_Survival, Tuned):
    """Penalised survival regression, with lam tuned."""
