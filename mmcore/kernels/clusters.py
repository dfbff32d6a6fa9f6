"""Newton's method for a quadratic with a sorted L1 norm, among points with one order and signs.

Such a point is a sum of *layers*: layer k raises the sizes of the k largest clusters of ties. The
norm is linear in the layers' heights, which must not be negative, so a plain active set finds them.
Clusters can thus merge, or fall to 0, but they never split.
"""

import numpy as np

from mmcore.kernels._jit import Floats, Idx, MatOut, SingleMat, Vec, kernel, uint64
from mmcore.kernels.active_set import DAMPING, ActiveSet, no_pieces
from mmcore.kernels.norms import no_box

# Sizes that differ by less than this share are tied.
_TIE = 1e-12


class Clusters:
    """Those of x, from the largest down, after the free coordinates, which each make one."""

    def __init__(self, x: Floats, unit: Floats) -> None:
        self._n_free = n_free = len(x) - len(unit)
        sizes = np.abs(x[n_free:]) * unit
        ranked = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        is_first = -np.diff(sizes := sizes[ranked], prepend=np.inf) > _TIE * sizes
        self._order = np.append(np.arange(n_free), n_free + ranked)
        self._rates = np.append(np.ones(n_free), np.sign(x[n_free + ranked]) / unit[ranked])
        self._heights = np.append(x[:n_free], -np.diff(sizes[is_first], append=0.0))
        is_first = np.append(np.ones(n_free, bool), is_first)
        self._firsts, self._owners = is_first.nonzero()[0], is_first.cumsum() - 1

    def __len__(self) -> int:
        return len(self._firsts)

    def settle(
        self, H: Floats, ridge: Floats, weights: Floats, x: Floats, gradient: Floats, tol: float
    ) -> bool:
        """Move x and the quadratic's gradient, which leaves out the ridge; say if that was done."""
        if not len(self):
            return True
        order, rates, images = self._order, self._rates, np.zeros((len(self), len(x)))
        _add_rows(H, order, self._owners, rates, images)
        stiffness = (ridge[order] + DAMPING * H[order, order]) * rates**2
        hessian = np.add.reduceat(images.take(order, 1) * rates, self._firsts, 1)
        np.einsum("ii->i", hessian)[:] += np.add.reduceat(stiffness, self._firsts)
        slopes = (gradient + ridge * x)[order] * rates
        slopes[self._n_free :] += weights[: len(order) - self._n_free]
        slopes = np.add.reduceat(slopes, self._firsts)
        for each in hessian, hessian.T, slopes:
            np.cumsum(each[self._n_free :], 0, out=each[self._n_free :])
        heights, box = self._heights.copy(), no_box(len(self))
        box[0, self._n_free :] = 0.0
        found = ActiveSet(hessian).solve(heights, slopes, no_pieces(1, len(self)), tol=tol, box=box)
        if not len(found) or not np.isfinite(heights).all():
            return False
        x[order] = self._sizes(heights)[self._owners] * rates
        gradient += self._sizes(heights - self._heights) @ images
        return True

    def _sizes(self, heights: Floats) -> Floats:
        return np.append(heights[: self._n_free], heights[self._n_free :][::-1].cumsum()[::-1])


@kernel
def _add_rows(H: SingleMat, order: Idx, owners: Idx, rates: Vec, out: MatOut) -> None:
    for k in range(len(order)):
        row, owner, rate = uint64(order[k]), uint64(owners[k]), rates[k]
        for c in range(uint64(out.shape[1])):
            out[owner, c] += rate * H[row, c]
