"""Arithmetic on groups that are runs of neighbours: group g is starts[g] to starts[g + 1].

NumPy is slow at so many short reductions. Every function takes a vector, or rows of them.
"""

import math

import numpy as np

from mmcore.kernels._jit import Floats, Idx, IdxOut, Ints, Mat, MatOut, Vec, kernel, uint64


def run_members(starts: Ints, groups: Ints) -> Ints:
    """Return the places in some groups, in their order."""
    groups = np.ascontiguousarray(groups, np.int64)
    out = np.empty(_list(starts, groups, _NONE), np.int64)
    _list(starts, groups, out)
    return out


def run_norms(starts: Ints, weights: Floats, v: Floats) -> Floats:
    """Return the 2-norm of weights·v in each group."""
    out = np.empty((*v.shape[:-1], len(starts) - 1))
    _norms(starts, weights, _rows(v), _rows(out))
    return out


def run_products(starts: Ints, factors: Floats, v: Floats) -> Floats:
    """Return v with each entry times its group's factor."""
    out = np.empty(v.shape)
    _multiply(starts, _rows(factors), _rows(v), _rows(out))
    return out


_NONE = np.empty(0, np.int64)


def _rows(v: Floats) -> Floats:
    return np.ascontiguousarray(v, float).reshape(math.prod(v.shape[:-1]), v.shape[-1])


@kernel
def _list(starts: Idx, groups: Idx, out: IdxOut) -> int:
    """Return how many places there are, and write them if there is room."""
    count = 0
    for g in groups:
        size = starts[g + 1] - starts[g]
        for i in range(size if len(out) else 0):
            out[uint64(count + i)] = starts[g] + i
        count += size
    return count


@kernel
def _norms(starts: Idx, weights: Vec, V: Mat, out: MatOut) -> None:
    for row in range(len(V)):
        for g in range(uint64(len(starts) - 1)):
            j, end, square = uint64(starts[g]), uint64(starts[g + uint64(1)]), 0.0
            while j < end:  # Groups are too short for a loop that vectorises.
                square, j = square + (weights[j] * V[row, j]) ** 2, j + uint64(1)
            out[row, g] = math.sqrt(square)


@kernel
def _multiply(starts: Idx, factors: Mat, V: Mat, out: MatOut) -> None:
    for row in range(len(V)):
        g = uint64(0)
        for j in range(uint64(V.shape[1])):
            g += uint64(j == uint64(starts[g + uint64(1)]))
            out[row, j] = factors[row, g] * V[row, j]
