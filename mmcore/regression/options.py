"""Every option of a fit, with its type, default and description.

They are grouped by who takes them. A new one is declared here, and used in `check_problem`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypedDict

from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty
from mmcore.model import Adaptive
from mmcore.regression.declaring import Option
from mmcore.results import Fit


class RowOptions(TypedDict, total=False):
    sample_weight: Annotated[ArrayLike | None, Option(None, "w, for each row: 0 or more.")]
    offset: Annotated[ArrayLike | None, Option(None, "A number for each row, added to η.")]


class StrataOptions(TypedDict, total=False):
    strata: Annotated[
        ArrayLike | None,
        Option(None, "A label for each row, for a loss such as `cox` that takes them."),
    ]


class OnePenalty(TypedDict, total=False):
    penalty: Annotated[
        str | Penalty, Option("lasso", 'p: a name from `available("penalty")`, or an instance.')
    ]
    l1_ratio: Annotated[
        float, Option(1.0, "The share of lam that goes to p; the rest goes to the ridge part.")
    ]


class ModelOptions(TypedDict, total=False):
    """What every model takes, a mixture included."""

    loss: Annotated[
        str | Loss, Option("gaussian", 'A name from `available("loss")`, or an instance.')
    ]
    penalty_factor: Annotated[
        ArrayLike | Adaptive | None,
        Option(
            None,
            "pf, never rescaled: 0 leaves a feature free and inf leaves it out. Or `adaptive()`.",
        ),
    ]
    fit_intercept: Annotated[bool, Option(True, "Whether to fit b0, which is never penalised.")]
    standardize: Annotated[
        bool | Literal["groups"],
        Option(
            True,
            "Whether the penalty acts on the coefficients of columns scaled to weighted variance "
            '1. With "groups", a group is measured by its part in η, however it is coded. Results '
            "are in the units of X either way.",
        ),
    ]
    majorizer: Annotated[
        str | Majorizer,
        Option("auto", '"auto" is the highest-ranked one that can take the problem.'),
    ]
    tol: Annotated[
        float,
        Option(
            1e-6,
            "The largest first-order violation allowed, as a share of the null fit's largest "
            "gradient entry.",
        ),
    ]


class StructureOptions(TypedDict, total=False):
    groups: Annotated[
        ArrayLike | Mapping[Any, Any] | Literal["columns"] | None,
        Option(
            None,
            "Columns that enter together: a label for each; a dict from a label to names or "
            'places; or "columns", for the dummies of each text column.',
        ),
    ]
    group_ratio: Annotated[
        float,
        Option(1.0, "The share of p that acts on groups' norms; the rest acts on single slopes."),
    ]
    bounds: Annotated[
        tuple[Any, Any] | Mapping[Any, tuple[Any, Any]] | None,
        Option(
            None,
            "(lower, upper) for the slopes, in the units of X: each None, a number, or one for "
            "each feature. Or a dict from a column's name or place to such a pair.",
        ),
    ]


class RunOptions(TypedDict, total=False):
    """How a single regression is run."""

    accelerator: Annotated[
        str | Accelerator | None,
        Option("auto", '"auto" is the one that the majorizer recommends, and None is none.'),
    ]
    init: Annotated[
        ArrayLike | Fit | None,
        Option(None, "A warm start: p slopes in the units of X, or a `Fit`."),
    ]
    max_iter: Annotated[
        int | None, Option(None, "At each lam. By default, the majorizer's own limit.")
    ]


class SharedOptions(ModelOptions, StructureOptions, RunOptions, total=False):
    """All that `fit` and `tune` take alike, but for the rows."""

    lla_steps: Annotated[
        int | Literal["quadratic"] | None,
        Option(
            None,
            "Return Zou and Li's k-step estimate from the pilot fit, or from `init`. With "
            '"quadratic", it is their (3.3): one step, on the loss\'s quadratic there.',
        ),
    ]


class GridOptions(TypedDict, total=False):
    lams: Annotated[
        ArrayLike | None,
        Option(
            None,
            "A grid in any order, with which the results stay aligned. By default it is geometric, "
            "from `lam_max` (or 1, if that is 0) down to `lam_min_ratio` of it.",
        ),
    ]
    n_lams: Annotated[int, Option(100, "The length of the default grid.")]
    lam_min_ratio: Annotated[
        float | None,
        Option(
            None,
            "By default 0.001 if the distinct rows outnumber the coefficients, else 0.01; and a "
            "thousandth of that for pure ridge.",
        ),
    ]


class Progress(TypedDict, total=False):
    progress: Annotated[bool, Option(False, "Whether to show a bar on stderr.")]


class Relax(TypedDict, total=False):
    relax: Annotated[
        float,
        Option(
            0.0,
            "The share of the unpenalised refit on the selected features: 0 is the penalised fit, "
            "1 the refit, and between them slopes and intercept are blended.",
        ),
    ]


class FitOptions(OnePenalty, Relax, SharedOptions, RowOptions, StrataOptions, total=False):
    pass


class PathOptions(GridOptions, Progress, FitOptions, total=False):
    pass
