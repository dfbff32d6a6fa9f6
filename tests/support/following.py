"""A problem whose paths are guessed, and a majorizer under which they are not."""

from dataclasses import dataclass

import numpy as np

from mmcore_standard.majorizers.newton import Newton
from tests.support.problems import target


@dataclass(frozen=True)
class StepByStep(Newton):
    """As a subclass, it is never extrapolated."""


def wide(loss, n=130, p=4100):
    """Return a problem that is large enough to be swept in 8 bits, in awkward units."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, 1:] += 0.7 * X[:, :-1]
    eta = X[:, :40:5] @ rng.uniform(0.2, 0.6, (8, 3))
    X = X * rng.uniform(0.5, 3, p) + rng.normal(0, 2, p)
    if loss == "multinomial":
        return X, (eta * [1, -1, 0] + rng.gumbel(size=eta.shape)).argmax(axis=1)
    if loss == "multigaussian":
        return X, eta + rng.standard_normal(eta.shape)
    return X, target(loss, eta[:, 0], rng)
