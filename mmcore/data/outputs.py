"""The names of a model's outputs, where it has several."""

from typing import Any

from mmcore.contracts import Matrix, MultiLoss
from mmcore.data.arrow import materialised


def name_outputs(
    loss: MultiLoss, y: Any, target: Matrix, classes: tuple[Any, ...] | None
) -> tuple[tuple[str, ...], tuple[Any, ...] | None]:
    """Return the outputs' names, and any classes, which a table of shares names by its columns."""
    if loss.is_kinked(target):
        raise ValueError(
            f"the gradient of {type(loss).__name__} jumps, but a loss with several outputs must be "
            "smooth; round off its kinks, as Huber's loss does"
        )
    columns = list(getattr(materialised(y), "columns", ()))
    if len(columns) == target.shape[1]:
        return tuple(map(str, columns)), classes and tuple(columns)
    return tuple(map(str, classes or (f"y{k}" for k in range(target.shape[1])))), classes
