"""Makes each group's columns orthonormal, so that its norm is the size of its part in η."""

from functools import partial
from typing import Any

import numpy as np

from mmcore.contracts import Indices, Matrix, Partition, Vector
from mmcore.data import Data, Source
from mmcore.design import CHUNK, Columns

# A direction whose size is below this share of its group's largest is a redundancy.
_RANK = 1e-10
# A Gram matrix squares that share, so one with a smaller eigenvalue is worked out a second time.
_WELL_POSED = 1e-5


def orthonormalise(data: Source, columns: Columns, partition: Partition) -> tuple[Any, Any]:
    """Return T and S such that Z·T has orthonormal groups, and Z·T·S = Z.

    A group's redundant directions become columns of 0, and T gives the shortest of equal slopes.
    Groups of one size are handled together, as a stack.
    """
    from scipy import sparse

    sizes = np.unique(partition.counts[partition.counts > 1])
    stacks = [
        partition.members(np.flatnonzero(partition.counts == k)).reshape(-1, k) for k in sizes
    ]
    alone = partition.starts[:-1][partition.counts == 1]
    rows, places, entries = [alone], [alone], [np.ones((2, len(alone)))]
    for members, gram in zip(stacks, _grams(data, columns, stacks, None), strict=True):
        squares, axes = np.linalg.eigh(gram)
        lengths = np.sqrt(np.maximum(squares, 1e-12 * squares[:, -1:]))
        if (squares[:, 0] < _WELL_POSED * squares[:, -1]).any():
            # Z·axes/lengths is well conditioned, so a root of its Gram matrix keeps every digit.
            (again,) = _grams(data, columns, [members], axes / lengths[:, None])
            squares, turns = np.linalg.eigh(again)
            root = (turns * np.sqrt(np.maximum(squares, 0.0))[:, None]).mT * lengths[:, None]
            _, lengths, turned = np.linalg.svd(root @ axes.mT)
            axes = turned.mT
        real = lengths > _RANK * lengths.max(axis=1, keepdims=True)
        mixing = axes * (real / np.where(real, lengths, 1.0))[:, None]
        for k in np.flatnonzero(~real.all(axis=1)):
            scale = columns.scale[members[k], None]
            redundant = np.linalg.qr(scale * axes[k][:, ~real[k]])[0]
            mixing[k] -= redundant @ (redundant.T @ (scale * mixing[k])) / scale
        rows.append(np.broadcast_to(members[:, :, None], gram.shape).ravel())
        places.append(np.broadcast_to(members[:, None], gram.shape).ravel())
        entries.append(np.array([mixing.ravel(), (axes * (real * lengths)[:, None]).mT.ravel()]))
    where, shape = (np.concatenate(rows), np.concatenate(places)), (len(columns.source),) * 2
    mixing, unmixing = (sparse.csc_array((each, where), shape) for each in np.hstack(entries))
    return mixing, unmixing


def _grams(
    data: Source, columns: Columns, stacks: list[Indices], turn: Matrix | None
) -> list[Matrix]:
    """Return each group's Gram matrix, after any `turn` of its columns, in one pass."""
    flat = data.average(partial(_flat_grams, columns, stacks, turn))
    parts = np.split(flat, np.cumsum([each.size * each.shape[1] for each in stacks]))
    return [part.reshape(*each.shape, -1) for each, part in zip(stacks, parts, strict=False)]


def _flat_grams(columns: Columns, stacks: list[Indices], turn: Matrix | None, data: Data) -> Vector:
    design, roots, out = data.X.design(columns), np.sqrt(data.weights / data.total), []
    for members in stacks:
        count = max(1, CHUNK // 4 // (design.n * members.shape[1]))  # These stay in the cache.
        for some in (slice(k, k + count) for k in range(0, len(members), count)):
            Z = design.dense(members[some].ravel()).T.reshape(*members[some].shape, -1)
            Z = Z if turn is None else turn[some].mT @ Z
            Z *= roots
            out.append((Z @ Z.mT).ravel())
    return np.concatenate(out)
