"""The model for groups, or for many sparse columns: the columns, in single precision."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from mmcore.contracts import Curvature, Indices, Matrix, Partition, PenaltyTerm, RowBlocks, Vector
from mmcore.design import Design, Stacked
from mmcore.fidelity import RowFidelity
from mmcore.kernels import Pieces, RoughColumns, RoughSparseColumns
from mmcore.solver.following.quadratic import Quadratic, Site

# For each row, a whole block takes K² products and its factors 3·K, so they pay only past this.
_FEW_OUTPUTS = 3
_QUADRATIC_REACH = 6


class Swept(Quadratic):
    """Each lam starts on the line through the last two answers, and sweeps over the groups.

    `term` is the penalty at lam 1. Its pieces grow in both directions with lam.
    """

    def __init__(self, loss: RowFidelity, term: PenaltyTerm) -> None:
        design = loss.design
        self._loss, self._term = loss, term
        self._plain = design.plain if isinstance(design, Stacked) else design
        self._is_dense = self._plain.column_cost == self._plain.n
        kind = RoughColumns if self._is_dense else RoughSparseColumns
        self._system = kind(self._plain.n, loss.outputs)
        self._trail: list[tuple[float, Vector]] = []  # the last few lams, with their points
        self._weighed_at = np.inf

    @property
    def reach(self) -> int:
        return _QUADRATIC_REACH if self._loss.quadratic else 1

    def add(self, members: Indices, count: int, design: Design) -> None:
        term, K = self._term.take(members), self._loss.outputs
        singles = Partition(np.arange(len(members) + 1), np.ones(len(members)))
        self._partition, sizes = term.groups or (singles, replace(term, ridge=0 * term.ridge))
        pieces = sizes.pieces()
        assert pieces is not None
        self._unit_pieces, self._ridge = pieces, term.ridge
        new = members[len(members) - count :: K] // K
        columns = self._plain.dense(new) if self._is_dense else self._plain.subset(new).explicit()
        self._system.extend(columns, self._partition.starts, self._partition.unit)
        self.block = 8 + len(self._partition.counts) // 16

    def touch(self, site: Site, rate: float | None) -> None:
        is_stale = site.lam < self._weighed_at or (rate or 0.0) > 0.1
        if self._weighed_at == np.inf or (is_stale and not self._loss.quadratic):
            self._system.weigh(*_by_row(self._loss.bound.hessian(site.eta), self._loss.outputs))
            self._weighed_at = site.lam
        earlier = [] if rate is None else [each for each in self._trail if each[0] > site.lam]
        self._site, self._trail = site, [*earlier[-1:], (site.lam, site.x)]

    def steps(self, lams: Vector, tol: float) -> Matrix:
        found = (self._step(lam, tol) for lam in lams.tolist())
        return np.array([*takewhile(lambda x: x is not None, found)])

    def violations(self, lams: Vector, X: Matrix, gradients: Matrix, first: int) -> list[float]:
        rows = zip(lams.tolist(), X, gradients, strict=False)
        return [self._violation(*row, first) for row in rows]

    def _step(self, lam: float, tol: float) -> Vector | None:
        site = self._site
        start = site.x if lam == site.lam else self._extrapolate(lam)
        found: Vector | None = start
        # Where the curvature changes, that at the extrapolated point makes a better model.
        if start is site.x or self._loss.quadratic:
            terms = site.x, site.gradient, lam * self._ridge
            # Past this, the model's own error would outweigh what more sweeps could gain.
            now = self._violation(lam, site.x, site.gradient, 0)
            least = now * (1e-4 if self._loss.quadratic else 1e-2)
            # The violations that a sweep meets can be far less than those that it leaves.
            tol = max(min(tol, now / 20), tol / 20, least)
            found = self._system.solve(start, *terms, self._at(lam), tol=tol)
        if found is not None:
            self._trail = [*(each for each in self._trail if each[0] > lam), (lam, found)]
        return found

    def _violation(self, lam: float, x: Vector, gradient: Vector, first: int) -> float:
        return self._system.violation(first, x, gradient + lam * self._ridge * x, self._at(lam))

    def _extrapolate(self, lam: float) -> Vector:
        last, x = self._trail[-1]
        if len(self._trail) == 1:
            return x
        before, earlier = self._trail[-2]
        ahead = min((lam - last) / (last - before), 1.5)
        moved = x * (1 + ahead)
        moved[: len(earlier)] -= ahead * earlier
        goes_on = self._partition.spread(self._partition.sums(moved * x)) > 0
        return np.where(goes_on, moved, 0.0)

    def _at(self, lam: float) -> Pieces:
        ends, levels, bends = self._unit_pieces
        return Pieces(lam * ends, lam * levels, bends)


def _by_row(curvature: Curvature, K: int) -> tuple[Matrix, ...]:
    """Return a Hessian in η as `weigh` takes it, in the form that is cheapest to sweep with."""
    if isinstance(curvature, RowBlocks):
        if K > _FEW_OUTPUTS and curvature.factored is not None:
            return curvature.factored
        blocks = curvature.blocks
    else:
        assert not callable(curvature)
        blocks = np.fmax(curvature, 0.0).reshape(-1, K)
    if blocks.ndim == 3:
        return (blocks,)
    return (blocks[:, 0] if (blocks == blocks[:, :1]).all() else blocks[:, :, None] * np.eye(K),)
