"""A linearised penalty where it is smooth, and rough inverses of a model's Hessian there."""

from typing import NamedTuple

import numpy as np

from mmcore.contracts import Matrix, PenaltyTerm, Vector
from mmcore_standard.majorizers.conjugate import Operator

# An uneven ridge is weighed against this share of the loss's mean curvature. Wide data have many
# directions with none, where the ridge alone would serve best, and tall data have the whole of it.
_WEAKEST = 0.05


class Kronecker(NamedTuple):
    """gram ⊗ axes·diag(sizes)·axesᵀ: a matrix on the columns, and one on the outputs."""

    gram: Matrix
    sizes: Vector
    axes: Matrix


class Face:
    """The coordinates on which a linearised penalty is smooth near b, the way they are pulled."""

    def __init__(self, term: PenaltyTerm, b: Vector, pull: Vector) -> None:
        self._term, self._b, self._signs = term, b, np.sign(np.where(b, b, pull))
        self.free = self._signs != 0
        if term.box is not None:
            self.free &= (pull != 0) | ((term.box[0] < b) & (b < term.box[1]))
        if term.groups is not None:
            partition, weights = term.groups.partition, term.groups.term.entry_slopes()
            self._norms = norms = partition.norms(b)
            self.free &= partition.spread((norms > 0) | (weights == 0))
            self._rates = weights / np.where(norms, norms, np.inf)
            self._normal = partition.unit**2 * b / partition.spread(np.where(norms, norms, np.inf))
            self._diagonal = partition.spread(self._rates) * partition.unit**2

    def bend(self, v: Vector) -> Vector:
        """Return the penalty's Hessian times v."""
        if self._term.groups is None:
            return self._term.ridge * v
        partition = self._term.groups.partition
        radial = partition.spread(self._rates * partition.sums(self._normal * v)) * self._normal
        return (self._term.ridge + self._diagonal) * v - radial

    def preconditioner(self, shape: Kronecker | None, curvature: float, shift: float) -> Operator:
        """Return roughly the whole Hessian's inverse, from the loss's shape or else its size."""
        if self._term.groups is None:
            diagonal = self._term.ridge + _WEAKEST * curvature + shift
            return (lambda v: v / diagonal) if curvature > 0 else np.copy
        if shape is None:
            return self._as_if_level(curvature)
        try:
            return self._as_if_kronecker(shape, shift)
        except np.linalg.LinAlgError:
            return self._as_if_level(curvature or float(shape.gram.max()) + shift or 1.0)

    def project(self, b: Vector) -> Vector:
        crossed = (self._term.slopes(self._b) > 0) & (b * self._signs < 0)
        if self._term.groups is not None:
            partition = self._term.groups.partition
            turned = (partition.sums(self._normal * b) < 0) & (self._rates > 0)
            crossed |= partition.spread(turned)  # type: ignore[arg-type]
        return self._term.project(np.where(crossed, 0.0, b))

    def rise(self, b: Vector) -> float:
        """Return what the norms gain on the way to b, beyond their first order."""
        if self._term.groups is None:
            return 0.0
        partition, term = self._term.groups
        norms, along = partition.norms(b), partition.sums(self._normal * b)
        # ‖b‖ − along, from the part of b that is across the old direction, so as not to cancel.
        across = partition.norms(b - partition.spread(along) * self._normal / partition.unit**2)
        return float(term.entry_slopes() @ np.where(norms > 0, across**2 / (norms + along), 0.0))

    def _as_if_level(self, curvature: float) -> Operator:
        assert self._term.groups is not None
        partition, b = self._term.groups.partition, self._b * self.free
        own = curvature + self._term.ridge
        # A norm does not bend along its own group.
        sizes = partition.sums(own * b * b), partition.sums((own + self._diagonal) * b * b)
        radial = np.subtract(*(1 / np.where(size, size, np.inf) for size in sizes))
        return lambda v: (
            v / (own + self._diagonal) + partition.spread(radial * partition.sums(b * v)) * b
        )

    def _as_if_kronecker(self, shape: Kronecker, shift: float) -> Operator:
        """One matrix serves all the outputs, once they are turned to their axes and scaled.

        It is as curved along each group as across it, which Woodbury's identity then corrects.
        """
        from scipy.linalg import cho_factor, cho_solve, lapack

        assert self._term.groups is not None
        (gram, sizes, axes), K = shape, len(shape.sizes)
        live = self.free.reshape(-1, K).any(axis=1).nonzero()[0]
        system, own = gram[np.ix_(live, live)], gram.diagonal()[live, None]
        # The traces keep both matrices positive definite through rounding.
        rest = (1 + 1e-8) * self._diagonal[::K] + self._term.ridge[::K] + shift + 1e-8 * gram.max()
        rest = rest[live, None]
        scales = np.sqrt((own + rest) / (own * sizes + rest))
        np.fill_diagonal(system, own + rest)
        inverse = lapack.dpotri(cho_factor(system.T, False, True, False)[0], overwrite_c=True)[0]
        inverse = np.where(np.tri(len(live), dtype=bool), inverse.T, inverse)

        owners = self._term.groups.partition.owner[::K][live]
        _, starts, counts = np.unique(owners, return_index=True, return_counts=True)
        normals = self._normal.reshape(-1, K)[live] @ axes * np.sqrt(self._rates[owners, None])
        N = normals / scales
        N *= np.sqrt(np.vecdot(normals, normals) / np.maximum(np.vecdot(N, N), 1e-300))[:, None]
        among = inverse * (N @ N.T)
        if len(starts) < len(live):
            among = np.add.reduceat(np.add.reduceat(among, starts), starts, 1)
        factor = cho_factor((np.eye(len(starts)) - among).T, False, True, False)

        def precondition(v: Vector) -> Vector:
            V = inverse @ (v.reshape(-1, K)[live] @ axes * scales)
            along = cho_solve(factor, np.add.reduceat(np.vecdot(N, V), starts), True, False)
            out = np.zeros((len(gram), K))
            out[live] = (V + inverse @ (along.repeat(counts)[:, None] * N)) * scales @ axes.T
            return out.ravel() * self.free

        return precondition
