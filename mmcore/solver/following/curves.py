"""Keeps a model of the loss over the stretch that a round of lams will cover."""

import math

import numpy as np

from mmcore.contracts import BoundLoss, RowBlocks, Vector
from mmcore.design import CHUNK, Design
from mmcore.fidelity import RowFidelity
from mmcore.kernels import LogSums, RowCurves, add_up, within_rows
from mmcore.solver.following.quadratic import Site

# Curves are dense. Past so many entries in the cache, plain steps on a sparse X are the quicker.
_MOST_ENTRIES = 2**21
# Those of several outputs are mostly zeros, and so pay only up to so many.
_MOST_STACKED = 2**18
# Curves that would be outgrown with fewer members than this are not worth starting.
_FEWEST = 64
# A curve reaches past its row's expected move by so many times half of the typical one.
_MARGIN = 4.0
# Past so many rows, fitting curves costs more than it saves in a round of one or two lams.
_FEW_ROWS = 1000
# Where even the fewest members would leave the cache, it takes so many to repay the fitting.
_MANY_MEMBERS = 40
# Past so many entries they turn coarse, once tol is over this share of lam·√(members/rows).
_MOST_FINE, _ROUNDING = 2**19, 6e-5
# Curves rest once the rounds in which they did not pay outnumber the others by so many.
_PATIENCE = 5
# They rest for good if their error is so many times the tolerance, as where the curvature jumps.
_HOPELESS = 10
# The fitting of so many rows stays in the cache.
_STRIP = 8192


class Curves:
    """Each row's η is expected to go on as it went between the last two lams.

    They are offered only if their error is below `slack` times the tolerance.
    """

    def __init__(self, loss: RowFidelity, is_continuous: bool, slack: float = math.inf) -> None:
        self._loss, self._failures, n = loss, 0, loss.design.n
        self._is_continuous, self._slack = is_continuous, slack
        cached = int(_MOST_ENTRIES * max(loss.column_cost / n, 0.1)) // n
        self._most = loss.size if loss.column_cost == n else min(loss.size, cached)
        self._is_pooled = loss.outputs > 1 or not loss.bound._sums_over_rows
        self._fewest: float = 0 if cached >= min(loss.size, _FEWEST) else _MANY_MEMBERS
        if loss.outputs > 1:
            self._most = min(loss.size, _MOST_STACKED // n)
        is_outgrown = self._most < min(loss.size, _FEWEST)
        if is_outgrown or (self._is_pooled and self._log_sums(loss.offsets) is None):
            self._fewest = math.inf
        self._rows: RowCurves | None = None
        self._strips: list[tuple[slice, BoundLoss]] = []
        self._earlier: Site | None = None
        self._site: Site | None = None

    @property
    def are_kept(self) -> bool:
        return self._fewest <= self._members.size <= self._most

    def add(self, members: Design) -> None:
        self._members = members

    def touch(self, site: Site) -> None:
        if self._site is not None and site.lam < self._site.lam:
            self._earlier = self._site
        self._site = site

    def over(self, lams: list[float], tol: float) -> RowCurves | None:
        """Return any curves that hold from the last site through the answers at `lams`."""
        site, earlier, lam = self._site, self._earlier, lams[-1]
        if site is None or not self.are_kept:
            self._rows = None
            return None
        if self._is_pooled:
            sums = self._log_sums(site.eta)
            return None if sums is None else self._on_members(tol / lam).pooled(sums)
        if earlier is None or not lam < site.lam < earlier.lam:
            return None
        half = site.eta - earlier.eta
        half *= math.log(lam / site.lam) / math.log(site.lam / earlier.lam) / 2
        if not (typical := math.sqrt(half.dot(half) / len(half))) > 0:
            return None
        rows = self._on_members(tol / lam)
        error = self._fit(rows, site.eta, half, _MARGIN * typical)
        is_worth = len(lams) > 2 or len(half) <= _FEW_ROWS
        self._failures = max(self._failures + (-1 if is_worth and error <= tol else 1), 0)
        if self._failures == _PATIENCE:  # Further down, η moves less and plain steps cost more.
            may_resume = self._is_continuous and error < _HOPELESS * tol
            self._failures, self._fewest = 0, 2 * rows.count if may_resume else math.inf
        return rows if error < self._slack * tol else None

    def _log_sums(self, eta: Vector) -> LogSums | None:
        if self._loss.outputs == 1:
            return self._loss.bound.log_sums(eta)
        H = self._loss.bound.hessian(eta)
        if isinstance(H, RowBlocks) and H.is_softmax:
            return within_rows(H.chances, H.weights)
        return None

    def _fit(self, rows: RowCurves, eta: Vector, ahead: Vector, margin: float) -> float:
        """Fit the curves a strip at a time, and return about their error in a gradient."""
        bound, n = self._loss.bound, len(eta)
        if not self._strips:
            length = math.ceil(n / (2 * math.ceil(n / _STRIP / 2)))  # Two threads get equal shares.
            self._strips = bound._strips(length, eta) if n > _STRIP else [(slice(None), bound)]

        def squared_error(start: int, stop: int) -> float:
            parts = self._strips[start:stop]
            return sum(rows.fit(own, part._gradients, eta, ahead, margin) for own, part in parts)

        work = bound._work(RowCurves.n_nodes * n)
        return math.sqrt(add_up(squared_error, len(self._strips), work))

    def _on_members(self, precision: float) -> RowCurves:
        n, count = self._members.n, self._members.size
        is_coarse = n * count > _MOST_FINE and _ROUNDING * math.sqrt(count / n) < precision
        if (rows := self._rows) is None or is_coarse > rows.is_coarse:
            rows = RowCurves(n, self._most, is_coarse=is_coarse, is_pooled=self._is_pooled)
            self._rows = rows
        rows.reserve(count)
        for first in range(rows.count, count, width := max(4, CHUNK // 8 // n)):
            rows.extend(self._members.dense(np.arange(first, min(first + width, count))))
        return rows
