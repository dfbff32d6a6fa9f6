"""Probes a penalty that declares no knots, so that kernels can make guesses under it."""

from dataclasses import dataclass

import numpy as np

from mmcore.contracts import Penalty, Vector, unit_slopes
from mmcore.kernels import Knots

_GRID = np.arange(1025) / 32
_PROBES = np.geomspace(1e-3, 1e4, 100)


@dataclass(frozen=True)
class _Probed(Penalty):
    """Values and slopes are still the penalty's own, which is only ever given vectors."""

    own: Penalty
    found: Knots | None

    @property
    def knots(self) -> Knots | None:
        return self.found

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return self.own.value(t.ravel(), (lam + 0 * t).ravel()).reshape(t.shape)

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return self.own.derivative(t.ravel(), (lam + 0 * t).ravel()).reshape(t.shape)


def for_guesses(penalty: Penalty, lams: Vector, factors: Vector) -> Penalty | None:
    """Return a penalty for many lams at once, with any knots that it has at every lam·factor.

    There is none unless its slope at 0 is finite, and in proportion to that strength.
    """
    if penalty.knots is not None:
        return penalty
    slopes = unit_slopes(penalty, _GRID)
    if not (np.isfinite(slopes).all() and slopes[0] > 0):
        return None
    # The slope at 0 is part of the certificate, and so it is checked wherever it will be used.
    factors = np.unique(factors)
    for part in np.array_split(np.append(lams, 1.0), 1 + len(lams) * len(factors) // 100_000):
        strengths = np.outer(part, factors).ravel()
        if not _agree(penalty.derivative(0 * strengths, strengths) / strengths, slopes[0], 1e-14):
            return None
    if (knots := _find(slopes)) is not None:
        strengths = np.resize(lams * factors.max(initial=1.0), len(_PROBES))
        shape = penalty.derivative(_PROBES * strengths, strengths) / strengths
        knots = knots if _agree(shape, np.interp(_PROBES, *np.transpose(knots)), 1e-9) else None
    return _Probed(penalty, knots)


def _find(slopes: Vector) -> Knots | None:
    """Return the corners of the slope at lam 1, if on the grid it is a few straight lines."""
    bends = np.diff(slopes) / _GRID[1]
    is_straight = np.abs(np.diff(bends)) <= 1e-10 * slopes[0]
    firsts = np.flatnonzero(np.diff(is_straight, prepend=False) & is_straight)
    if not (0 < len(firsts) <= 8 and firsts[0] == 0 and bends[firsts[-1]] == 0):
        return None
    bends, levels = bends[firsts], slopes[firsts] - bends[firsts] * _GRID[firsts]
    places = np.append(0.0, -np.diff(levels) / np.diff(bends))
    if not (np.isfinite(places).all() and (np.diff(places) > 0).all()):
        return None
    return tuple(zip(places.tolist(), (levels + bends * places).tolist(), strict=True))


def _agree(found: Vector, expected: Vector | float, share: float) -> bool:
    return bool(np.abs(found - expected).max(initial=0.0) <= share * np.max(expected))
