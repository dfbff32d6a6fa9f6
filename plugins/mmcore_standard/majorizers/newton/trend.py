"""Predicts the next point of a path from the last two, where a step by the model is dear."""

from typing import NamedTuple

import numpy as np

from mmcore.contracts import PenaltyTerm, Vector


class Trend(NamedTuple):
    """The strength of the present fit's penalty, and the answer before, from which it started."""

    strength: float
    start: Vector

    def onward(self, penalty: PenaltyTerm, at: Vector) -> tuple["Trend", Vector | None]:
        """Return the trend at a step, and if that begins a new fit, a guess at its answer."""
        if (strength := strength_of(penalty)) == self.strength:
            return self, None
        guess = 2 * at
        guess[: len(self.start)] -= self.start
        turned = guess * at <= 0
        if penalty.groups is not None:
            partition = penalty.groups.partition
            is_turned = partition.spread(partition.sums(guess * at)) <= 0
            turned = is_turned | (turned & (penalty.entry_slopes() > 0))
        guess[turned] = 0.0
        return Trend(strength, at), penalty.project(guess)


def strength_of(penalty: PenaltyTerm) -> float:
    """Return a number that changes with lam, and not as a working set grows."""
    term = penalty if penalty.groups is None else penalty.groups.term
    return float(np.sum(term.strength[:1]) + np.sum(penalty.ridge[penalty.n_free :][:1]))
