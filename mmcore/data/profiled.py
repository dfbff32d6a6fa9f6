"""Dask blocks under a loss that estimates a parameter, whose one value must serve them all."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from mmcore.contracts import (
    BoundLoss,
    Loss,
    Matrix,
    ProfiledLoss,
    Vector,
    least_nuisance,
    looking_ahead,
)
from mmcore.data.rows import Data
from mmcore.data.source import Measure, Scores
from mmcore.data.spread import Spread
from mmcore.design import Columns
from mmcore.fidelity import ProfiledFidelity, RemoteFidelity, SpreadFidelity
from mmcore.workers import together


@dataclass(frozen=True, eq=False)
class Profiled(Spread):
    def fidelity(self, loss: Loss, columns: Columns) -> RemoteFidelity:
        return ProfiledFidelity(cast(SpreadFidelity, super().fidelity(loss, columns)))

    def nuisances(self, bound: ProfiledLoss, intercepts: Vector, coefs: Matrix) -> Vector:
        return np.exp(self._logs(intercepts, coefs))

    def at_fits(self, loss: Loss, measure: Measure, intercepts: Vector, coefs: Matrix) -> Vector:
        pinned = partial(_pinned, measure, self._logs(intercepts, coefs))
        return super().at_fits(loss, pinned, intercepts, coefs)

    def _held_out(self, test: Spread, intercepts: Vector, coefs: Matrix) -> Scores:
        measure = partial(
            _pinned, lambda bound, eta, _: bound.value(eta), self._logs(intercepts, coefs)
        )
        return test.scored(measure, intercepts, coefs)

    def _logs(self, intercepts: Vector, coefs: Matrix) -> Vector:
        """Return the logarithm of the likeliest value under each fit."""
        loss, sample = self.reader.loss, self.sample().local()

        def likeliest(fit: slice) -> float:
            own = intercepts[fit], coefs[fit]
            start = cast(ProfiledLoss, sample.bind(loss)).nuisance(sample.predictors(*own)[0])
            misfits = looking_ahead(lambda logs: self.average(partial(_misfits, loss, *own, logs)))
            return least_nuisance(misfits, math.log(start))[0]

        return np.array(together(likeliest, [(slice(i, i + 1),) for i in range(len(coefs))]))


def _misfits(loss: Loss, intercepts: Vector, coefs: Matrix, logs: Vector, data: Data) -> Vector:
    return cast(ProfiledLoss, data.bind(loss)).misfits(data.predictors(intercepts, coefs)[0], logs)


def _pinned(measure: Measure, logs: Vector, bound: BoundLoss, eta: Vector, place: int) -> float:
    return measure(cast(ProfiledLoss, bound).pinned(logs[place]), eta, place)
