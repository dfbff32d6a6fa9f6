"""Upper bounds on the pull on every coordinate outside the working set."""

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import Sweeper
from mmcore.solver.gates import Gate


def _pulls_of(products: Vector, box: Matrix | None, columns: Indices) -> Vector:
    """Return how hard gradients pull some columns off 0, in the ways that a box leaves open."""
    if box is None:
        return np.abs(products)
    down, up = box[0, columns] < 0, box[1, columns] > 0
    return np.where(down & up, np.abs(products), products * (1.0 * down - up))


class GradientBounds:
    """Bounds on |Zᵀr| that follow r, and are tightened only where they might matter.

    For any α, |z·r′| ≤ |α|·|z·r| + |z·(r′ − α·r)|, and Hölder's inequality bounds the last term
    without reading z. Along a path r changes little, so most columns are read only now and then.
    Where a box lets a coordinate leave 0 only one way, the bound is on the pull that way.
    """

    def __init__(self, sweeper: Sweeper, box: Matrix | None, r: Vector, products: Vector) -> None:
        """Begin from some r whose `products` with all the columns are known."""
        self._sweeper, self._box, self._r = sweeper, box, r
        self._bounds = _pulls_of(products, box, np.arange(len(products)))

    def above(self, r: Vector, gate: Gate, share: float, inside: Indices) -> tuple[Indices, Vector]:
        """Return those not `inside` that may pass a share of their limits, with tight bounds."""
        bounds, (estimate, lengths, dual_norm, *_) = self._bounds, self._sweeper
        if r is not self._r:
            kept = float(r @ self._r / (self._r @ self._r))
            kept = kept if 0 < kept < 1 else 1.0
            if kept < 1:
                bounds *= kept
            bounds += lengths * (dual_norm(r - kept * self._r) * (1 + 1e-9))
        self._r = r
        columns = gate.doubtful(bounds, share, inside)
        if len(columns):
            products, errors = estimate(r, columns)
            bounds[columns] = pulls = _pulls_of(products, self._box, columns) + errors
            columns = gate.passing(columns, pulls, share)
        return columns, bounds[columns]
