"""The door for Dask collections: refuse what cannot be split by rows, and survey the rest."""

from functools import partial
from typing import Any

import numpy as np

from mmcore.contracts import CoupledLoss, Loss, MultiLoss, RowError, Vector
from mmcore.data.blocks import Reader, find_bad_row
from mmcore.data.frames import Coding, by_name, coding_of, text_columns
from mmcore.data.labels import warn_if_reversed
from mmcore.data.ordered import Ordered
from mmcore.data.outputs import name_outputs
from mmcore.data.profiled import Profiled
from mmcore.data.schema import Schema
from mmcore.data.spread import Spread, rounds_over
from mmcore.data.survey import MOST_CLASSES, Survey, survey
from mmcore.data.vectors import as_codes, as_target, name_of_column
from mmcore.registry import name_of
from mmcore.workers import Question, Rounds, align, numbered


def admit_blocks(
    X: Any, y: Any, loss: Loss, sample_weight: Any, offset: Any, strata: Any, coding: Coding | None
) -> Spread:
    """Return the rows of a Dask collection. A frame's `coding` is found, unless it is given."""
    _require_sum_over_rows(loss, np.eye(2) if isinstance(loss, MultiLoss) else np.array([1.0, 2.0]))
    if y is None:
        raise ValueError("y is required")
    is_frame = hasattr(X, "columns")
    if is_frame and coding:
        X = by_name(X, coding)
    columns = text_columns(X._meta) if is_frame and not coding else {}
    others = {"y": y, "sample_weight": sample_weight, "offset": offset, "strata": strata}
    aligned = align(X, others | {"labels": None})
    found = _survey(rounds := rounds_over(aligned), columns, loss)
    coding = (coding or coding_of(X._meta, found.texts)) if is_frame else None
    if (width := len(coding.names) if coding else X.shape[1]) == 0:
        raise ValueError("X has no columns; there is nothing to fit")
    try:
        target, classes = as_target(found.witness, loss)
    except RowError:  # Its row means nothing in the witness, so let the blocks find theirs.
        blame = partial(find_bad_row, loss, found.witness)
        rounds.ask(Question(numbered, blame, np.add, is_light=True))
        raise
    _require_sum_over_rows(loss, target)
    levels, outputs = None, None
    if strata is not None:
        levels = as_codes(np.array([*found.strata], object), "strata", len(found.strata))[0]
    if isinstance(loss, MultiLoss):
        outputs, classes = name_outputs(loss, y, target, classes)
    warn_if_reversed(y, classes)
    names = name_of_column(offset), name_of_column(strata)
    schema = Schema(width, coding, classes, levels, *names, outputs)
    kind = Ordered if _pools_risk(loss) else Profiled if loss._estimates else Spread
    return kind(X, others, Reader(loss, found.witness, schema, aligned.is_shuffled), rounds)


def _survey(rounds: Rounds, columns: dict[str, Any], loss: Loss) -> Survey:
    n_labels = MOST_CLASSES + 1 if isinstance(loss, MultiLoss) and loss.classifies else 4
    look, merge = partial(survey, columns, n_labels), partial(Survey.merge, n_labels=n_labels)
    found: Survey | None = rounds.ask(Question(numbered, look, merge, is_light=not columns))
    if found is None:
        raise ValueError("X has no rows; there is nothing to fit")
    if len(found.witness) > MOST_CLASSES and found.witness.ndim == 1:
        raise ValueError(f"y has over {MOST_CLASSES} values, which is too many for classes")
    return found


def _pools_risk(loss: Loss) -> bool:
    return isinstance(loss, CoupledLoss) and loss.pools_risk


def _require_sum_over_rows(loss: Loss, y: Vector) -> None:
    if _pools_risk(loss) or (loss._estimates and type(loss).bind is Loss.bind):
        return
    name, cure = name_of("loss", loss), "call .compute() on the data, or a sample, to fit in memory"
    bound = None if isinstance(loss, CoupledLoss) else loss.bind(y, np.ones(len(y)))
    if bound is None or not bound._sums_over_rows:
        raise ValueError(
            f"the loss {name!r} ties rows together, so it cannot be split over Dask blocks; {cure}"
        )
