"""Decides by a linear program whether some columns separate the rows."""

from contextlib import suppress

import numpy as np

from mmcore.contracts import Matrix, Recession, Vector

# On orthonormal columns: a gain that is no separation, and the margin by which a pair is broken.
_NEGLIGIBLE, _BROKEN = 1e-3, 1e-10
_PROJECTIONS = 4


def separating_direction(Z: Matrix, recession: Recession, signs: Vector) -> Vector | None:
    """Return a d such that the loss falls for ever along Z·d, if there is one.

    Where `signs` is not 0, d may have only that sign. The pairs join the program a few at a time,
    as they are found to be broken, so its size hardly depends on the number of rows.
    """
    axes, sizes, turn = np.linalg.svd(Z, full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-11 * sizes[0])
    # Orthonormal columns make the tolerances meaningful. The redundant ones matter only to signs.
    to_columns = turn.T / np.where(np.arange(len(sizes)) < rank, sizes, sizes[0])
    if signs.any() and len(turn) < Z.shape[1]:
        to_columns = np.hstack([to_columns, np.linalg.svd(Z)[2][len(turn) :].T / sizes[0]])
    to_columns = to_columns if signs.any() else to_columns[:, :rank]
    Q = np.zeros((len(Z) + 1, to_columns.shape[1]))
    Q[:-1, :rank] = axes[:, :rank]
    first, second, fades = recession
    gain = (np.bincount(first, fades, len(Q)) - np.bincount(second, fades, len(Q))) @ Q
    rules = -(signs[:, None] * to_columns)[signs != 0]
    rules /= np.abs(rules).max(axis=1, keepdims=True, initial=1e-300)
    d, is_in = np.sign(gain), np.zeros(len(first), bool)
    for attempt in range(len(first) + 1):
        v = Q @ d
        margins = v[first] - v[second]
        broken = np.flatnonzero((margins < -_BROKEN) & ~is_in)
        if attempt and len(broken) == 0:
            return to_columns @ d if margins @ fades > _NEGLIGIBLE else None
        worst = broken[np.argsort(margins[broken])[: 4 * len(d) + 200]]
        is_in[worst], rules = True, np.vstack([rules, Q[second[worst]] - Q[first[worst]]])
        if (found := _gainful(gain, rules)) is None:
            break
        d = found
    return None


def _gainful(gain: Vector, rules: Matrix) -> Vector | None:
    """Return a d in the unit box, with rules·d ≤ 0, whose gain·d is not negligible, if one exists.

    The nearest such direction to `gain` is far quicker to find than the best one, and mostly
    settles the matter. It can be inexact where rules are redundant, so it is checked.
    """
    from scipy.optimize import linprog, nnls

    left = gain
    with suppress(RuntimeError, ValueError):  # It may give up, too.
        for _ in range(_PROJECTIONS if len(rules) else 0):
            left = left - nnls(rules.T, left)[0] @ rules
            if np.abs(left).sum() <= _NEGLIGIBLE:  # This bounds the gain of every d.
                return None
            d = left / np.abs(left).max()
            if gain @ d > _NEGLIGIBLE and (rules @ d <= _BROKEN).all():
                return d
    found = linprog(-gain, A_ub=rules, b_ub=np.zeros(len(rules)), bounds=(-1, 1))
    return found.x if found.status == 0 and -found.fun > _NEGLIGIBLE else None
