"""Exact thresholding rules of piecewise-quadratic penalties."""

import functools
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from mmcore.kernels._jit import Floats, Vec, VecOut, kernel

Knots = tuple[tuple[float, float], ...]


@functools.lru_cache(maxsize=64)
def pieces_of(knots: Knots) -> tuple[Floats, Floats, Floats]:
    """Return (ends, levels, bends): up to t = ends[k], the slope is levels[k] + bends[k]·t."""
    places = [place for place, _ in knots]
    if not places or places[0] != 0 or places != sorted(places):
        raise ValueError(f"knots must start at t = 0 and go from left to right; got {knots}")
    pieces = []
    for (left, low), (right, high) in pairwise(knots):
        if right > left:
            bend = (high - low) / (right - left)
            pieces.append((right, low - bend * left, bend))
    pieces.append((np.inf, knots[-1][1], 0.0))
    table = np.array(pieces, dtype=float).T.copy()
    table.flags.writeable = False
    return table[0], table[1], table[2]


@kernel
def _threshold(
    z: Vec, lam: Vec, step: Vec, ends: Vec, levels: Vec, bends: Vec, out: VecOut
) -> None:
    for i in range(len(z)):
        size = abs(z[i])
        # Walk right from 0, tracking the objective's excess over the best point so far.
        best, excess, left = 0.0, 0.0, 0.0
        for k in range(len(ends)):
            right = size if k == len(ends) - 1 else min(lam[i] * ends[k], size)
            # On this piece the objective's derivative is curve·t − pull.
            curve = 1.0 + step[i] * bends[k]
            pull = size - step[i] * lam[i] * levels[k]
            t = min(max(pull / curve, left), right) if curve > 0 else right
            for end in (t, right):
                excess += (end - left) * (curve * (end + left) / 2 - pull)
                left = end
                if excess < 0:
                    best, excess = end, 0.0
        out[i] = z[i] if np.isnan(size) or np.isinf(size) else np.sign(z[i]) * best


def knot_threshold(z: ArrayLike, lam: ArrayLike, *, knots: Knots, step: ArrayLike = 1.0) -> Floats:
    """Return the global minimiser of (b − z)²/2 + step·p(|b|; lam), entry by entry.

    `knots` describes p as `Penalty.knots` does. Every piece is searched, so the answer is exact
    also where the problem is not convex; a tie goes to the smaller |b|.
    """
    arrays = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in (z, lam, step)))
    z, lam, step = (a.flatten() for a in arrays)
    if not ((lam >= 0).all() and (step >= 0).all()):
        raise ValueError("lam and step must be 0 or more")
    out = np.empty(arrays[0].shape)
    _threshold(z, lam, step, *pieces_of(knots), out.reshape(-1))
    return out


def soft_threshold(z: ArrayLike, lam: ArrayLike, *, step: ArrayLike = 1.0) -> Floats:
    """Return sign(z)·(|z| − step·lam)₊, the lasso's rule."""
    return knot_threshold(z, lam, knots=((0.0, 1.0),), step=step)


def scad_threshold(
    z: ArrayLike, lam: ArrayLike, *, a: float = 3.7, step: ArrayLike = 1.0
) -> Floats:
    """Return SCAD's rule, which jumps where step ≥ a − 1."""
    return knot_threshold(z, lam, knots=((0.0, 1.0), (1.0, 1.0), (a, 0.0)), step=step)


def mcp_threshold(z: ArrayLike, lam: ArrayLike, *, a: float = 3.0, step: ArrayLike = 1.0) -> Floats:
    """Return MCP's rule, which jumps where step ≥ a."""
    return knot_threshold(z, lam, knots=((0.0, 1.0), (a, 0.0)), step=step)
