"""A quadratic with penalties on groups, solved again and again with the help of one factor."""

import math
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from mmcore.kernels._jit import Floats, Ints
from mmcore.kernels.active_set import ActiveSet, Pieces
from mmcore.kernels.blocks import face_matrix, polish, sweep
from mmcore.kernels.norms import no_box
from mmcore.kernels.variances import Support, is_straight

# Rounds with no new least violation, after which the rest is taken for rounding error.
_PATIENCE = 12
_MOST_ROUNDS = 500
# Solving by variances leaves no factor. It pays on so few rows, or once so many have not sufficed.
_FEW_ROWS, _MOST_FACTORS = 150, 2
# So many coordinates in use may each have a row of H.
_MOST_APART = 1000
# A norm keeps this share of its false bend, for copies of a group leave the true Hessian singular.
_KEPT = 1e-4


class GroupPieces(NamedTuple):
    """The penalties of single coordinates, with their ridge part, and those of groups' norms.

    Group g is coordinates starts[g] to starts[g + 1], and its norm is that of unit·x on them.
    """

    singles: Pieces
    ridge: Floats
    starts: Ints
    unit: Floats
    norms: Pieces

    def arrays(self, box: Floats | None) -> tuple[Any, ...]:
        """Return these and a box, as the kernels take them."""
        box = no_box(len(self.unit)) if box is None else box
        return self.starts, self.unit, box, np.array(self.singles), np.array(self.norms), self.ridge

    def in_use(self, x: Floats) -> tuple[Ints, "GroupPieces"]:
        """Return the coordinates of the groups that are not 0 at x, and their pieces."""
        counts = np.diff(self.starts)
        is_in = np.logical_or.reduceat(x != 0, self.starts[:-1])
        used, starts = is_in.repeat(counts).nonzero()[0], np.append(0, counts[is_in].cumsum())
        singles, norms = self.singles.take(used), self.norms.take(is_in.nonzero()[0])
        return used, GroupPieces(singles, self.ridge[used], starts, self.unit[used], norms)


class _Face(NamedTuple):
    """The factors of a face's Hessian, as `polish` takes them."""

    R: Floats
    order: Ints
    S: Floats
    owners: Ints
    loads: Floats


_EMPTY, _NO_PLACES = np.empty((0, 0)), np.empty(0, np.int64)
_NO_FACE = _Face(_EMPTY, _NO_PLACES, _EMPTY, _NO_PLACES, _EMPTY)


class GroupSystem(ActiveSet):
    """An `ActiveSet` that also takes groups. Each row of H may stand for several outputs' rows."""

    def __init__(self, hessian: Floats) -> None:
        self._face = _NO_FACE
        super().__init__(hessian)

    def solve_groups(
        self, x: Floats, gradient: Floats, pieces: GroupPieces, *, tol: float, box: Floats | None
    ) -> bool:
        """Descend from x until no violation is above `tol`, and say whether all stayed finite.

        x and the quadratic's `gradient` follow along, in place. Sweeps alone serve until they
        promise to take longer than a factor would. That then serves later solves too. Outputs
        that share H may be solved by their `variances` instead, or as if they did not share it.
        """
        outputs, work = len(x) // self.size, np.empty((6, len(x)))
        if self._face.loads.shape[1] not in (0, outputs):
            self._face = _NO_FACE
        state: list[Any] = [self._hessian, outputs, *pieces.arrays(box), x, gradient, work]
        relax, leap = (partial(cast(Any, each), *state) for each in (sweep, polish))
        violation, least, idle, age = relax(tol), math.inf, 0, 0
        may_settle, settle, factors = outputs > 1, None, 0
        for _ in range(_MOST_ROUNDS):
            if not violation > tol or idle > _PATIENCE:
                break
            if settle:
                may_settle = idle < 2 and settle(x, gradient, pieces, tol)
                settle = settle if may_settle else None
            elif len(self._face.order):
                leap(*self._face)
            before, violation, age = violation, relax(tol), age + 1
            least, idle = (violation, 0) if violation < least else (least, idle + 1)
            if settle or age < 2 or not self._is_worth_a_factor(x, before, violation, tol):
                continue
            if may_settle and (settle := self._remedy(x, pieces, box, factors)):
                continue
            shift, age, factors = violation / (float(np.abs(x).max()) or 1.0), 0, factors + 1
            self._factorise_face(state, shift)
            # In a flat valley a sweep would only bring back what a step has just set to 0. So
            # follow it from face to face, to where a step sets nothing more to 0.
            for _ in range(len(x) if violation > 0.9 * before else 0):
                count = np.count_nonzero(x)
                leap(*self._face)
                if np.count_nonzero(x) == count:
                    break
                self._factorise_face(state, shift)
        return math.isfinite(x @ x + gradient @ gradient)

    def _remedy(self, x: Floats, pieces: GroupPieces, box: Floats | None, factors: int) -> Any:
        """Return any way to settle several outputs that beats one more shared factor."""
        K, is_slow = len(x) // self.size, factors >= _MOST_FACTORS
        if box is not None or pieces.singles.levels.any():
            return partial(self._settle_apart, box=box) if is_slow else None
        is_cheaper = is_slow or np.count_nonzero(x) <= _FEW_ROWS * K
        return self._settle if is_cheaper and _are_plain_norms(pieces, K) else None

    def _settle(self, x: Floats, gradient: Floats, pieces: GroupPieces, tol: float) -> bool:
        """Solve on the groups in use, which `_are_plain_norms`; say whether that could be done."""
        support = Support(pieces.starts, pieces.unit, pieces.norms.levels[:, 0], x * pieces.unit)
        if not len(used := support.coordinates):
            return False
        K, unit, ridge = len(x) // self.size, pieces.unit[used], pieces.ridge[used]
        rows = self.hessian[places := used[::K] // K]
        H = (rows.take(places, 1) + np.diag(ridge[::K])) / np.outer(unit[::K], unit[::K])
        slopes = (gradient[used] + ridge * x[used]) / unit
        if (y := support.settled(H, slopes, tol / 3)) is None:
            return False
        gradient += (rows.T @ (y / unit - x[used]).reshape(-1, K)).ravel()
        x[used] = y / unit
        return True

    def _settle_apart(
        self, x: Floats, gradient: Floats, pieces: GroupPieces, tol: float, box: Floats | None
    ) -> bool:
        """Solve on the groups in use with a row of H for each output, if those are few enough.

        Where outputs may rest on 0 or a bound apart, a step that they share is only a guess.
        """
        (used, own), K = pieces.in_use(x), len(x) // self.size
        if not 0 < len(used) <= _MOST_APART:
            return False
        rows, y = self.hessian[places := used[::K] // K], x[used]
        apart = GroupSystem(np.kron(rows.take(places, 1), np.eye(K)).astype(float, copy=False))
        box = None if box is None else box.take(used, 1)
        if not apart.solve_groups(y, gradient[used], own, tol=tol / 3, box=box):
            return False
        gradient += (rows.T @ (y - x[used]).reshape(-1, K)).ravel()
        x[used] = y
        return True

    def _is_worth_a_factor(self, x: Floats, before: float, violation: float, tol: float) -> bool:
        """Compare, in sweeps, the rounds that are left at this rate with a factor and two more."""
        if not tol < violation < before < math.inf:
            return violation > tol
        rounds = math.log(max(tol / violation, 1e-12)) / math.log(violation / before)
        outputs = len(x) // self.size
        factor = (4 + np.count_nonzero(x) / outputs / 45) * min(4 / outputs, 1)
        return bool(rounds * (3 if len(self._face.order) else 1) > factor + 6)

    def _factorise_face(self, state: Any, shift: float) -> None:
        """Factorise the face's Hessian, giving up first its concavity and then its accuracy."""
        self._face, (_, K, starts, *_) = _NO_FACE, state
        # The storage of the other method's factor is otherwise idle.
        flat, order = self._factor.reshape(-1), np.empty(self.size, np.int64)
        loads = np.empty((self.size, K))
        for concave, damping in ((True, 0.0), (False, 0.0), (False, 1e-3 * shift), (False, shift)):
            arguments: list[Any] = [*state, concave, flat, order, loads.reshape(-1)]
            k = face_matrix(*arguments)
            matrix, rows = flat[: k * k].reshape(k, k), order[:k]
            diagonal = np.einsum("ii->i", matrix)
            diagonal += damping + 1e-11 * diagonal
            if (factor := _factor_of(matrix, 1e-13 * diagonal)) is None:
                continue
            self._face = _NO_FACE._replace(R=factor, order=rows)
            # Unless every output has the same face, the step that they share is only a guess.
            if K == 1 or k == 0 or np.isnan(own := loads[rows]).any():
                return
            if face := _less_loads(self._face, starts.searchsorted(K * rows, "right"), own):
                self._face = face
                return


def _are_plain_norms(pieces: GroupPieces, outputs: int) -> bool:
    """Say whether there are only weighted norms and a ridge, with all outputs alike."""
    singles, ridge, _, unit, norms = pieces
    is_ridge = not singles.levels.any() and (singles.bends == ridge[:, None]).all()
    by_row = np.reshape([unit, ridge], (2, -1, outputs))
    are_alike = (by_row == by_row[..., :1]).all()
    return bool(is_straight(norms.ends, norms.bends) and is_ridge and are_alike)


def _less_loads(face: _Face, groups: Ints, loads: Floats) -> _Face | None:
    """Return a face with its norms straight along themselves, unless it is then not convex."""
    from scipy.linalg import lapack

    half = np.tril(lapack.dpotri(face.R.T, lower=True)[0]) * (loads @ loads.T)
    np.einsum("ii->i", half)[:] /= 2
    _, firsts, owners = np.unique(groups, return_index=True, return_inverse=True)
    if len(firsts) < len(groups):
        half = np.add.reduceat(np.add.reduceat(half, firsts), firsts, axis=1)
    S = _factor_of((1 + _KEPT) * np.eye(len(half)) - half - half.T, 1e-13)
    return None if S is None else face._replace(S=S, owners=owners, loads=loads)


def _factor_of(matrix: Floats, least: Floats | float) -> Floats | None:
    """Return Cholesky's upper factor, if every pivot is above the `least`."""
    try:
        factor: Any = np.linalg.cholesky(matrix, upper=True)
    except np.linalg.LinAlgError:
        return None
    return factor if (factor.diagonal() ** 2 > least).all() else None
