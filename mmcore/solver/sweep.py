"""Upper bounds on the gradient of every column outside the working set."""

import numpy as np

from mmcore.contracts import Indices, Vector
from mmcore.design import Sweeper


class GradientBounds:
    """Bounds on |Zᵀr| that follow r, and are tightened only where they might matter.

    For any α, |z·r′| ≤ |α|·|z·r| + |z·(r′ − α·r)|, and Hölder's inequality bounds the last term
    without reading z. Along a path r changes little, so most columns are read only now and then.
    """

    def __init__(self, sweeper: Sweeper, size: int) -> None:
        self._sweeper, self._bounds = sweeper, np.full(size, np.inf)
        self._r: Vector | None = None

    def above(self, r: Vector, limits: Vector, inside: Indices) -> tuple[Indices, Vector]:
        """Return the columns not `inside` whose gradient may pass `limits`, with tight bounds."""
        bounds, (tighten, lengths, dual_norm) = self._bounds, self._sweeper
        if self._r is not None and r is not self._r:
            share = float(r @ self._r / (self._r @ self._r))
            share = share if 0 < share < 1 else 1.0
            if share < 1:
                bounds *= share
            bounds += lengths * (dual_norm(r - share * self._r) * (1 + 1e-9))
        self._r = r
        doubtful = ~(bounds <= limits)
        doubtful[inside] = False
        columns = doubtful.nonzero()[0]
        if len(columns):
            bounds[columns] = tighten(r, columns)
            columns = columns[bounds[columns] > limits[columns]]
        return columns, bounds[columns]
