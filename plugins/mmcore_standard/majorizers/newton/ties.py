"""The directions that keep a point's zeros, and its ties among the sizes of slopes."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector

Square = Callable[[Indices], tuple[Matrix, Indices] | None]
"""Gives a block of a Hessian that covers some coordinates, and their places there; if it can."""

# Sizes that differ by less than this share are tied.
_TIE = 1e-12


class Ties:
    """A basis Q, with a column for each free coordinate and for each size that unit·b has.

    It moves only the `coordinates`, which are in the order of its columns.
    """

    def __init__(self, b: Vector, unit: Vector) -> None:
        n_free = len(b) - len(unit)
        sizes = np.abs(b[n_free:]) * unit
        ranked = (used := sizes.nonzero()[0])[sizes[used].argsort()]
        sizes, is_first = sizes[ranked], np.ones(n_free + len(ranked), bool)
        is_first[n_free + 1 :] = sizes[1:] - sizes[:-1] > _TIE * sizes[1:]
        self.coordinates = np.concatenate([np.arange(n_free), n_free + ranked])
        self._rates = np.concatenate([np.ones(n_free), np.sign(b[n_free + ranked]) / unit[ranked]])
        self._firsts, self._owners = is_first.nonzero()[0], is_first.cumsum() - 1

    def __len__(self) -> int:
        return len(self._firsts)

    def solve(self, square: Square, stiffness: Vector, v: Vector) -> Vector | None:
        """Return Q·(Qᵀ(H + diag(stiffness))Q)⁻¹·Qᵀv, if that matrix can be had and inverted."""
        from scipy.linalg.lapack import dposv
        from scipy.sparse import csr_array

        out, order, rates, firsts = np.zeros(len(v)), self.coordinates, self._rates, self._firsts
        if not len(self):
            return out
        if (found := square(order)) is None:
            return None
        H, places = found
        rows = csr_array((rates, places, np.append(firsts, len(order))), (len(self), len(H)))
        A = rows @ (rows @ H).T
        np.einsum("ii->i", A)[:] += np.add.reduceat(stiffness[order] * rates**2, firsts)
        _, z, failed = dposv(A.T, np.add.reduceat(v[order] * rates, firsts), overwrite_a=True)
        out[order] = z[self._owners] * rates
        return None if failed else out
