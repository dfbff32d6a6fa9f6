"""What the estimators share: their options, and how they hand data to mmcore."""

import dataclasses
import sys
from collections.abc import Callable
from copy import copy
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar, Unpack

import numpy as np

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("the estimators need scikit-learn; install the extra 'sklearn'") from error

from mmcore import registry
from mmcore.contracts import Loss, MultiLoss, Vector
from mmcore.data import materialised
from mmcore.regression import GridOptions, OnePenalty, Option, Relax, SharedOptions, declared, fit
from mmcore.results import Fit
from mmcore.tuning import ManyPenalties, SearchOptions, tune

C = TypeVar("C", bound=type)

_PLUGINS = ("loss", "penalty", "majorizer", "accelerator")


class OneLamOptions(OnePenalty, Relax, SharedOptions, total=False):
    lam: Annotated[float, Option(0.01, "The strength of the penalty.")]


class TunedOptions(ManyPenalties, SharedOptions, SearchOptions, GridOptions, total=False):
    pass


def with_fields(group: type, **defaults: Any) -> Callable[[C], C]:
    """Make a class a dataclass of some options, which is how scikit-learn finds its parameters."""

    def decorate(cls: C) -> C:
        cls.__annotations__ = {name: hint for name, (hint, _) in declared(group).items()}
        for name, (_, option) in declared(group).items():
            setattr(cls, name, defaults.get(name, option.default))
        dataclasses.dataclass(kw_only=True, eq=False, repr=False)(cls)
        return cls

    return decorate


class Estimator(BaseEstimator):  # type: ignore[misc]
    """After `fit`, `fit_` is the `mmcore.Fit`, with its certificate.

    `coef_` has a slope for each feature, and so one for each dummy of a text column.
    `get_feature_names_out` gives the names that go with it. With K outputs it has K rows.
    """

    # Rows cannot be fitted, predicted or scored rightly without these, so routing always asks.
    __metadata_request__fit: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    @property
    def coef_(self) -> Vector:
        check_is_fitted(self)
        coding = self.fit_._setup.schema.coding
        # scikit-learn's selectors pair `coef_` with X's columns by position, and check nothing.
        reader = sys._getframe(1).f_globals.get("__name__", "")
        is_selector = reader.startswith("sklearn.feature_selection")
        if is_selector and coding and not np.array_equal(coding.owners, range(len(coding.columns))):
            raise ValueError(
                "X has text columns, so coef_ does not have one slope for each column; to keep "
                "the columns with a slope, pass importance_getter='feature_importances_' and "
                "threshold=1e-300"
            )
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, slopes: Vector) -> None:
        self.__dict__["coef_"] = slopes

    @property
    def feature_importances_(self) -> Vector:
        """The size of the slopes of each column of X: for a text column, their Euclidean norm."""
        squares, coding = np.atleast_2d(self.coef_**2).sum(axis=0), self.fit_._setup.schema.coding
        if coding is None:
            return np.abs(self.coef_) if self.coef_.ndim == 1 else np.sqrt(squares)
        return np.sqrt(np.bincount(coding.owners, squares, len(coding.columns)))

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the name of each entry of `coef_`, such as "site=south" for a dummy."""
        check_is_fitted(self)
        schema = self.fit_._setup.schema
        if schema.coding or input_features is None:
            return np.array([*map(schema.name, range(schema.n_features))], object)
        if len(input_features) != schema.n_features:
            raise ValueError(f"input_features must have {schema.n_features} names")
        return np.array(input_features, object)

    def __getstate__(self) -> dict[str, Any]:
        """A search sets plugins by name in its workers, so the registered names go along."""
        plugins = registry.export()
        return super().__getstate__() | ({"_registered": plugins} if plugins else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        registry.adopt(state.get("_registered", {}))
        super().__setstate__({key: each for key, each in state.items() if key != "_registered"})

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
        is_name = isinstance(plugin, str) and plugin in registry.available(kind)
        return getattr(registry, f"get_{kind}")(plugin) if is_name else plugin

    def _features(self, X: Any, *, reset: bool) -> Any:
        """Leave a frame as it is, so that its names and categories reach mmcore."""
        if not reset:
            check_is_fitted(self)
        X = materialised(X)
        is_frame = hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)
        checks = {"accept_sparse": ["csc", "csr"], "ensure_min_samples": 1 + reset}
        return validate_data(self, X, reset=reset, skip_check_array=is_frame, **checks)

    def _loss_for(self, several: bool) -> Loss:
        """Return the loss, or for several outputs, any that it names to take its place."""
        loss = registry.get_loss(self.loss)
        return registry.get_loss(loss.several) if several and loss.several else loss

    def _takes_several(self) -> bool:
        try:
            return isinstance(self._loss_for(True), MultiLoss)
        except (TypeError, ValueError):  # `fit` will say what is wrong with it.
            return False

    def _fit(self, X: Any, y: Any, **rows: Any) -> Self:
        self.fit_ = self._solve(X, y, **self.get_params(deep=False) | rows)
        self.coef_, self.intercept_ = self.fit_.coef.copy(), copy(self.fit_.intercept)
        self.n_iter_ = max(self.fit_.certificate.n_iter, 1)
        return self

    def _solve(self, X: Any, y: Any, **options: Any) -> Fit:
        raise NotImplementedError


class AtOneLam(Estimator):
    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[OneLamOptions]) -> None: ...

    def _solve(self, X: Any, y: Any, **options: Any) -> Fit:
        if options.pop("cv_groups") is not None:
            raise ValueError("groups are for cross-validation; use the estimator's CV form")
        return fit(X, y, **options)


class Tuned(Estimator):
    """After `fit`, `tuning_` is the `mmcore.Tuning`, and `lam_` its choice."""

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[TunedOptions]) -> None: ...

    def _solve(self, X: Any, y: Any, **options: Any) -> Fit:
        self.tuning_ = tune(X, y, **options)
        self.lam_ = self.tuning_.best.lam
        return self.tuning_.best
