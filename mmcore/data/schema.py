"""What a model remembers about its rows, and how later arguments are matched to that."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Loss, Vector, as_floats, require_rows, warn
from mmcore.data.frames import Coding
from mmcore.data.labels import match_labels
from mmcore.data.vectors import as_codes, as_column, as_vector

Names = tuple[str, ...] | None


@dataclass(frozen=True)
class Schema:
    """The columns, levels, classes, strata and offset of the rows that were fitted."""

    n_features: int

    coding: Coding | None = None
    """None unless X was a frame."""

    classes: tuple[Any, ...] | None = None
    strata_levels: tuple[Any, ...] | None = None

    offset_name: str | None = None
    """None if there was no offset, and empty if it had no name."""

    strata_name: str | None = None
    """The name of the strata's column, if that is known."""

    outputs: tuple[str, ...] | None = None
    """Under a `MultiLoss`, the name of each class or response."""

    exposure_name: str | None = None
    """The column of a file whose logarithm was the offset."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a fit's `coef`."""
        return (self.n_features,) if self.outputs is None else (len(self.outputs), self.n_features)

    @property
    def feature_names(self) -> Names:
        return self.coding.names if self.coding else None

    def name(self, feature: int) -> str:
        return self.coding.names[feature] if self.coding else f"x{feature}"

    def terms(self, *, intercept: bool) -> list[str]:
        """Return a name for each entry of a fit's intercept, or else of its flattened slopes."""
        names = ["(intercept)"] if intercept else [*map(self.name, range(self.n_features))]
        return (
            names
            if self.outputs is None
            else [f"{k}:{name}" for k in self.outputs for name in names]
        )

    def per_feature(self, values: Any, name: str) -> Vector:
        """Return a number for each feature, given one for each feature or column, or by name."""
        coding, names, p = self.coding, self.feature_names, self.n_features
        if hasattr(values, "items"):  # a dict or a pandas Series
            labelled = {str(label): value for label, value in values.items()}
            if coding and set(labelled) == set(coding.columns):
                values = [
                    labelled[each] for each in coding.columns for _ in coding.features_of(each)
                ]
            elif names is not None and set(labelled) == set(names):
                values = [labelled[each] for each in names]
            elif isinstance(values, Mapping) or (names and set(labelled) & set(names)):
                raise ValueError(f"the labels of {name} must be exactly the column names of X")
        vector = as_floats(np.asarray(values), name)
        if coding and vector.shape == (len(coding.columns),) != (p,):
            vector = vector[coding.owners]
        if vector.shape != (p,):
            raise ValueError(
                f"{name} must have one entry for each of the {p} columns of X; "
                f"its shape is {vector.shape}"
            )
        return vector

    def target(self, y: Any, n: int, loss: Loss | None = None) -> Vector:
        """Return n new values of y, coded as the fitted ones were; several columns need `loss`."""
        if loss is not None and self.classes is None:
            target = loss.encode_target(as_column(y, "y", n, several=True))[0]
            require_rows(np.isfinite(target), target, "y must be finite, with no NaN")
            return target
        y = as_column(y, "y", n)
        if self.classes is None or self.classes == (0, 1):
            return as_vector(y, "y", n)
        codes = match_labels(y.tolist(), self.classes)
        require_rows(codes >= 0, y, f"y must be one of {self.classes}")
        return codes.astype(float)

    def strata(self, strata: Any, n: int) -> Indices:
        """Return the place of each of n new rows' strata among the fitted ones."""
        if self.strata_levels is None:
            if strata is not None:
                raise ValueError("the model was fitted without strata; omit strata=")
            return np.zeros(n, np.int64)
        if strata is None:
            raise ValueError("the model is stratified; pass each row's stratum as strata=")
        levels, codes = as_codes(strata, "strata", n)
        places = match_labels(levels, self.strata_levels)
        if (places < 0).any():
            unseen = levels[places.argmin()]
            raise ValueError(f"strata has the level {unseen!r}, which the fit never saw")
        return places[codes]

    def warn_if_forgotten(self, offset: Any) -> None:
        """Warn of new rows that lack the offset that the fitted ones had."""
        if offset is None and self.offset_name is not None:
            named = f" ({self.offset_name!r})" if self.offset_name else ""
            warn(
                f"the model was fitted with an offset{named}, and none is given here, so 0 is "
                "used; pass offset=, or offset=0 if that is meant"
            )
