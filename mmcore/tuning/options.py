"""The options of a search, beyond those of a path."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypedDict

from numpy.typing import ArrayLike

from mmcore.contracts import Penalty
from mmcore.regression import (
    GridOptions,
    Option,
    Progress,
    RowOptions,
    SharedOptions,
    StrataOptions,
)

DEFAULT_FOLDS = 5


class SearchOptions(TypedDict, total=False):
    criterion: Annotated[
        str,
        Option(
            "cv",
            '"cv"; "cv_1se", the largest lam within one standard error of that; "gcv"; or, for a '
            'loss with a likelihood, "aic", "bic" or "ebic".',
        ),
    ]
    scoring: Annotated[
        str | Callable[..., float],
        Option(
            "loss",
            'What cross-validation measures: "loss", "auc", "error", "concordance", "mse", "mae", '
            "or a function of y, the predicted response and the weights. Lower is better.",
        ),
    ]
    cv: Annotated[
        Any,
        Option(
            DEFAULT_FOLDS,
            "A number of folds, which are stratified where the loss has classes; a scikit-learn "
            "splitter; or a list of (train, test) row indices. None is the default.",
        ),
    ]
    seed: Annotated[int | None, Option(0, "For dealing rows into folds.")]
    n_jobs: Annotated[
        int | None,
        Option(
            None,
            "The folds to fit at once, which changes no answer beyond `tol`. By default joblib's "
            "configuration decides, or else those of a large X take the threads that BLAS has.",
        ),
    ]


class ManyPenalties(TypedDict, total=False):
    penalty: Annotated[
        str | Penalty | Sequence[str | Penalty],
        Option("lasso", "A name or an instance, or a list of them to search together with lam."),
    ]
    l1_ratio: Annotated[
        float | Sequence[float],
        Option(
            1.0, "The share of lam that goes to p and not to the ridge part, or a list to search."
        ),
    ]
    relax: Annotated[
        float | Sequence[float],
        Option(
            0.0, "The share of the unpenalised refit on the selected features, or a list to search."
        ),
    ]


class TuneOptions(
    SearchOptions,
    GridOptions,
    Progress,
    ManyPenalties,
    SharedOptions,
    RowOptions,
    StrataOptions,
    total=False,
):
    cv_groups: Annotated[
        ArrayLike | None,
        Option(None, "A label for each row. Rows with one label stay in one fold."),
    ]
