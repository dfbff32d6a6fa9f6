"""What the estimators share: their options, and how they hand data to mmcore."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("the estimators need scikit-learn; install the extra 'sklearn'") from error

from mmcore.registry import lookup
from mmcore.regression.api import fit
from mmcore.regression.results import Fit
from mmcore.tuning.api import tune

_PLUGINS = ("loss", "penalty", "majorizer", "accelerator")


@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(BaseEstimator):  # type: ignore[misc]
    """After `fit`, `fit_` is the `mmcore.Fit`, with its certificate."""

    loss: Any = "gaussian"
    penalty: Any = "lasso"
    l1_ratio: Any = 1.0
    penalty_factor: Any = None
    fit_intercept: bool = True
    standardize: bool = True
    majorizer: Any = "auto"
    accelerator: Any = "auto"
    lla_steps: int | None = None
    init: Any = None
    tol: float = 1e-6
    max_iter: int | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options; if `deep`, with each plugin's own, such as `penalty__a`."""
        params = super().get_params(deep=False)
        for kind in _PLUGINS if deep else ():
            if dataclasses.is_dataclass(plugin := self._plugin(kind)):
                params |= {
                    f"{kind}__{f.name}": getattr(plugin, f.name) for f in dataclasses.fields(plugin)
                }
        return params

    def set_params(self, **params: Any) -> Self:
        """Set options. A nested one replaces its plugin by an instance with that parameter."""
        super().set_params(
            **{k: v for k, v in params.items() if k.split("__")[0] not in _PLUGINS or "__" not in k}
        )
        known = self.get_params()
        for key, value in params.items():
            kind, _, name = key.partition("__")
            if name and key not in known:
                raise ValueError(
                    f"Invalid parameter {name!r} for the {kind} {getattr(self, kind)!r}"
                )
            if name and (type(known[key]), known[key]) != (type(value), value):
                setattr(self, kind, dataclasses.replace(self._plugin(kind), **{name: value}))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _plugin(self, kind: str) -> Any:
        plugin = getattr(self, kind)
        is_name = isinstance(plugin, str) and plugin in lookup.available(kind)
        return getattr(lookup, f"get_{kind}")(plugin) if is_name else plugin

    def _features(self, X: Any, *, reset: bool) -> Any:
        """Leave a frame as it is, so that its names and categories reach mmcore."""
        if not reset:
            check_is_fitted(self)
        is_frame = hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)
        checks = {"accept_sparse": ["csc", "csr"], "ensure_min_samples": 1 + reset}
        return validate_data(self, X, reset=reset, skip_check_array=is_frame, **checks)

    def _fit(self, X: Any, y: Any, **rows: Any) -> Self:
        self.fit_ = self._solve(X, y, **rows, **self.get_params(deep=False))
        self.coef_, self.intercept_ = self.fit_.coef.copy(), self.fit_.intercept
        self.n_iter_ = max(self.fit_.certificate.n_iter, 1)
        return self

    def _solve(self, X: Any, y: Any, **options: Any) -> Fit:
        raise NotImplementedError


@dataclass(kw_only=True, eq=False, repr=False)
class AtOneLam(Estimator):
    lam: float = 0.01

    def _solve(self, X: Any, y: Any, **options: Any) -> Fit:
        if options.pop("cv_groups") is not None:
            raise ValueError("groups are for cross-validation; use the estimator's CV form")
        return fit(X, y, **options)


@dataclass(kw_only=True, eq=False, repr=False)
class Tuned(Estimator):
    """After `fit`, `tuning_` is the `mmcore.Tuning`, and `lam_` its choice."""

    criterion: str = "cv"
    cv: Any = 5
    seed: int | None = 0
    n_jobs: int | None = None
    lams: Any = None
    n_lams: int = 100
    lam_min_ratio: float | None = None

    def _solve(self, X: Any, y: Any, **options: Any) -> Fit:
        self.tuning_ = tune(X, np.asarray(y), **options)
        self.lam_ = self.tuning_.best.lam
        return self.tuning_.best
