"""Labels: the levels of a text column, classes, strata and the groups of folds."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Loss, warn

_TRUTHS = {"false": Decimal(0), "true": Decimal(1)}


def is_present(label: Any) -> bool:
    """Say whether a label is anything but None, NaN or pandas's NA."""
    same = label is not None and label == label
    return isinstance(same, bool | np.bool_) and bool(same)


def match_labels(labels: Sequence[Any], levels: Sequence[Any]) -> Indices:
    """Return the place of each label among the levels, or −1 where it has none.

    A label is matched by its text. Failing that, it is matched by its value as a number, if just
    one level has that value: so 2.0 finds "2", and 1.100 finds neither "1.1" nor "1.10".
    """
    by_text = {str(level): place for place, level in enumerate(levels)}
    by_value: dict[Decimal | None, int] = {None: -1}
    for text, place in by_text.items():
        value = _value_of(text)
        by_value[value] = -1 if value in by_value else place
    texts = list(map(str, labels))
    for text in set(texts) - by_text.keys():
        by_text[text] = by_value.get(_value_of(text), -1)
    return np.array([by_text[text] for text in texts], np.int64)


def canonical(label: Any) -> str:
    """Return a label's text, which is the same for a whole number however that is stored."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def classifies(loss: Loss) -> bool:
    """Say whether a loss takes labels for its y."""
    try:
        return bool(loss.classifies) or loss.encode_target(np.array(["no", "yes"]))[1] is not None
    except (TypeError, ValueError):
        return False


def declared_order(dtype: Any) -> list[Any] | None:
    """Return the levels of an ordered pandas categorical or a polars Enum, lowest first."""
    is_ordered = getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum"
    return list(dtype.categories) if is_ordered else None


def warn_if_reversed(y: Any, classes: Sequence[Any] | None) -> None:
    """Classes are coded in sorted order, which need not be the one that y declares."""
    if classes is None or len(classes) != 2:
        return
    dtypes = [y.dtype] if hasattr(y, "dtype") else list(getattr(y, "dtypes", [None]))
    order = declared_order(dtypes[0]) or []
    low, high = classes
    if low in order and high in order and order.index(low) > order.index(high):
        warn(
            f"y declares the order {high!r} < {low!r}, but classes are coded in sorted order, so "
            f"{high!r} counts as 1; to model {low!r}, pass y == {low!r}"
        )


def _value_of(text: str) -> Decimal | None:
    try:
        value = Decimal(text.replace(",", ".").replace("_", " "))
    except InvalidOperation:
        return _TRUTHS.get(text.lower())
    return value if value.is_finite() else None
