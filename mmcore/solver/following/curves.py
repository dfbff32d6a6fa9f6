"""Keeps a model of the loss over the stretch that a round of lams will cover."""

import math

import numpy as np

from mmcore.contracts import Indices
from mmcore.fidelity import RowFidelity
from mmcore.kernels import RowCurves
from mmcore.solver.following.quadratic import Site

# Past so many entries, the members leave the cache, and plain steps make fewer passes over them.
_MOST_ENTRIES = 2**21
# Curves that would be outgrown with fewer members than this are not worth starting.
_FEWEST = 64
# A curve reaches past its row's expected move by so many times half of the typical one.
_MARGIN = 4.0
# Past so many rows, fitting curves costs more than it saves in a round of one or two lams.
_FEW_ROWS = 1000
# Curves are dropped once the rounds in which they did not pay outnumber the rest by so many.
_PATIENCE = 5


class Curves:
    """Each row's η is expected to go on as it went between the last two lams."""

    def __init__(self, loss: RowFidelity) -> None:
        self._loss, self._failures = loss, 0
        n = loss.design.n
        # They are dense, whatever X is.
        self._most = min(loss.size, int(_MOST_ENTRIES * max(loss.column_cost / n, 0.1)) // n)
        is_known = loss.bound._sums_over_rows or loss.bound.log_sums(loss.offsets) is not None
        is_suited = is_known and loss.outputs == 1 and self._most >= min(loss.size, _FEWEST)
        self._rows = RowCurves(n, self._most) if is_suited else None
        self._earlier: Site | None = None
        self._site: Site | None = None

    @property
    def are_kept(self) -> bool:
        return self._rows is not None

    def add(self, members: Indices, count: int) -> None:
        if len(members) > self._most:
            self._rows = None
        if self._rows is not None:
            self._rows.extend(self._loss.design.dense(members[len(members) - count :]))

    def touch(self, site: Site) -> None:
        if self._site is not None and site.lam < self._site.lam:
            self._earlier = self._site
        self._site = site

    def over(self, lams: list[float], tol: float) -> RowCurves | None:
        """Return any curves that hold from the last site through the answers at `lams`."""
        rows, site, earlier, lam = self._rows, self._site, self._earlier, lams[-1]
        if rows is None or site is None:
            return None
        if not self._loss.bound._sums_over_rows:
            sums = self._loss.bound.log_sums(site.eta)
            return None if sums is None else rows.pooled(sums)
        if earlier is None or not lam < site.lam < earlier.lam:
            return None
        half = site.eta - earlier.eta
        half *= math.log(lam / site.lam) / math.log(site.lam / earlier.lam) / 2
        if not (typical := math.sqrt(half.dot(half) / len(half))) > 0:
            return None
        error = rows.fit(
            self._loss.bound._gradients, site.eta, half, np.abs(half) + _MARGIN * typical
        )
        pays = error <= tol and (len(lams) > 2 or len(half) <= _FEW_ROWS)
        self._failures = max(self._failures + (-1 if pays else 1), 0)
        if self._failures == _PATIENCE:
            self._rows = None
        return rows if error < math.inf else None
