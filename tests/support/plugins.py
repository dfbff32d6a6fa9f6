"""A third party's loss and penalty, with only the two methods that each must have."""

from dataclasses import dataclass

import numpy as np

import mmcore


@dataclass(frozen=True)
class Cauchy(mmcore.Loss):
    scale: float = 1.0

    def value(self, y, eta):  # one entry for each observation
        return self.scale**2 / 2 * np.log1p(((y - eta) / self.scale) ** 2)

    def gradient(self, y, eta):  # in eta
        return (eta - y) / (1 + ((y - eta) / self.scale) ** 2)


@dataclass(frozen=True)
class Exponential(mmcore.Penalty):
    def value(self, t, lam):  # t = |b| >= 0; lam is a scalar or an array like t
        return lam * -np.expm1(-t)

    def derivative(self, t, lam):  # from the right at 0
        return lam * np.exp(-t)


@mmcore.hookimpl
def mmcore_losses():
    return {"cauchy": Cauchy}


@mmcore.hookimpl
def mmcore_penalties():
    return {"exponential": Exponential}
