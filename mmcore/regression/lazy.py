"""Properties that are computed on first use."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """The standard one, without the lock that Python 3.11 shares among all instances of a class.

    Folds on a cluster wait for each other inside such properties, and that lock would stop them.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()
