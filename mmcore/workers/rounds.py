"""Puts questions to every block, and merges the answers up a tree in a fixed order."""

import functools
import logging
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np

from mmcore.workers.lockstep import request
from mmcore.workers.scheduler import compute

_FAN_IN = 8

View = Callable[[int, Any], Any]
"""Reads a block, given its number. It gives None if there is nothing there to ask about."""

Batch = Callable[[Any, list[Any]], Iterable[Any]]
"""Gives a reply about a block's view, or None, for each of some items."""


def numbered(number: int, block: Any) -> tuple[int, Any]:
    """The view of a block as it is."""
    return number, block


def apply_each(view: Any, functions: list[Callable[[Any], Any]]) -> list[Any]:
    return [function(view) for function in functions]


class Question(NamedTuple):
    """Questions that share a pass share the work of an equal `view`, and of an equal `batch`."""

    view: View
    item: Any
    """By default, a function of the view."""

    merge: Callable[[Any, Any], Any]
    batch: Batch = apply_each

    is_light: bool = False
    """Whether the light form of each block will do."""


class Rounds:
    """Passes over some blocks. Jobs that run `together` share each pass."""

    def __init__(self, blocks: Sequence[Any], light: Sequence[Any] | None = None) -> None:
        self.blocks, self.light = blocks, light

    def ask(self, question: Question) -> Any:
        """Return the merged replies, or None if there are none."""
        return request(self._pass, question)

    def _pass(self, questions: Sequence[Question]) -> list[Any]:
        light = self.light if all(question.is_light for question in questions) else None
        merge = functools.partial(_merge, [question.merge for question in questions])
        # As one node of the graph, the questions are sent once rather than with every task.
        ask = dask.delayed(functools.partial(_answer, questions), traverse=False)
        pool, call = dask.delayed(merge, traverse=False), dask.delayed(operator.call)
        level = [call(ask, number, block) for number, block in enumerate(light or self.blocks)]
        while len(level) > _FAN_IN:
            level = [pool(level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
        result = merge(compute(level))
        logging.getLogger("mmcore.rounds").debug("a round (light: %s) gave %s", bool(light), result)
        return result


def _answer(questions: Sequence[Question], number: int, block: Any) -> list[Any]:
    places: dict[View, dict[Batch, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, question in enumerate(questions):
        places[question.view][question.batch].append(place)
    replies: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for view, batches in places.items():
            if (seen := view(number, block)) is not None:
                for batch, own in batches.items():
                    items = [questions[place].item for place in own]
                    replies.update(zip(own, batch(seen, items), strict=True))
            del seen  # It may be a copy of the block, and the next view another.
    return [replies.get(place) for place in range(len(questions))]


def _merge(merges: Sequence[Callable[[Any, Any], Any]], replies: Sequence[list[Any]]) -> list[Any]:
    said = ([each for each in column if each is not None] for column in zip(*replies, strict=True))
    with np.errstate(all="ignore"):
        return [
            functools.reduce(merge, column) if column else None
            for merge, column in zip(merges, said, strict=True)
        ]
