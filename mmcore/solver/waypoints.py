"""Lams that nobody asked for, but by way of which a follower reaches the others sooner."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Indices, Vector
from mmcore.model import Model, Penalties

# A lam below the first share of the last is reached in steps of at least the second.
_NARROWEST, _STEP = 0.8, 0.85
# So many waypoints in a row repay the round that it takes to leave them rough.
_FEWEST_ROUGH = 3
# A crowd has this many coordinates for each row, and no fewer than so many.
_CROWD, _LEAST_CROWD = 0.5, 256
# Below so many rows one solve is so cheap that the crowd must be there far above its lam.
_FEW_ROWS = 500
# A ridge of this share of the loss's curvature makes room for any crowd.
_STRONG_RIDGE = 0.2
# The top of a path is looked for over so many doublings of a lam.
_DOUBLINGS = 40


class Route(NamedTuple):
    """Falling lams, of which those at some `places` were asked for."""

    lams: Vector
    places: Indices

    @property
    def is_rough(self) -> list[bool]:
        """For each lam, whether a rough answer will do."""
        if len(self.places) == len(self.lams):
            return [False] * len(self.lams)
        counts = np.diff(self.places, prepend=-1)
        is_rough = (counts > _FEWEST_ROUGH).repeat(counts)
        is_rough[self.places] = False
        return is_rough.tolist()


def with_waypoints(
    last: float, lams: Vector, widest: float, is_crowded: Callable[[float], bool]
) -> Route:
    """Return some falling lams with any others on the way from the `last`.

    A lam that is below the share `widest` of the one before it gets none, unless it `is_crowded`.
    """
    shares = lams / np.concatenate([[last], lams[:-1]])
    if widest >= 1 or not np.count_nonzero(is_far := (shares > 0) & (shares < _NARROWEST)):
        return Route(lams, np.arange(len(lams)))
    for k in (is_far & (shares < widest)).nonzero()[0]:
        is_far[k] = is_crowded(lams[k])
    counts = np.ceil(np.log(shares, where=is_far, out=0 * lams) / math.log(_STEP)).clip(1)
    counts = counts.astype(np.int64)
    places = counts.cumsum() - 1
    still_to_go = places.repeat(counts) - np.arange(counts.sum())
    steps = (shares ** (1 / counts)).repeat(counts)
    return Route(lams.repeat(counts) / steps**still_to_go, places)


class Crowding:
    """Says where the base fit pulls in more coordinates than the rows can hold.

    One solve would take many of those in and out again, and a path to there only a few.
    """

    def __init__(
        self, model: Model, penalties: Penalties, base: Callable[[], tuple[Vector, Vector]]
    ) -> None:
        self._model, self._penalties, self._base = model, penalties, base
        n, K = model.data.n_rows, model.loss.outputs
        self._crowd = max(_CROWD * n, _LEAST_CROWD) * K
        self._margin = max(_FEW_ROWS / (n * K), 1) ** 2
        is_possible = model.size > self._crowd and penalties.l1_ratio > 0
        self._may_crowd = is_possible and model.loss.is_local
        self._counts: dict[float, int] = {}

    def is_crowded(self, lam: float) -> bool:
        if not self._may_crowd or self._pulled(self._margin * lam) <= self._crowd:
            return False
        model, penalties = self._model, self._penalties
        if penalties.l1_ratio == 1:
            return True
        ridge = (penalties.at(lam).ridge / model.coordinates.spreads**2)[model.n_free :]
        return bool(np.median(ridge) < _STRONG_RIDGE * model.curvature)

    def top(self, lam: float) -> float:
        """Return a lam at which the base fit is the answer, within twice the least; or else inf."""
        ladder = lam * 2.0 ** np.arange(1, _DOUBLINGS + 1)
        return next((each for each in ladder.tolist() if not self._pulled(each)), math.inf)

    def _pulled(self, lam: float) -> int:
        if lam not in self._counts:
            violations = np.abs(self._penalties.at(lam).subgradient(*self._base()))
            tolerance = self._model.settings.tol * self._model.divisor
            self._counts[lam] = int(np.count_nonzero(violations > tolerance))
        return self._counts[lam]
