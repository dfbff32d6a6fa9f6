"""The laws of a penalty. Each example is one lam, tried at hundreds of values of t."""

from collections.abc import Callable
from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import Penalty, Vector, bends_upward
from mmcore.kernels import pieces_of
from mmcore.testing.law import EPSILON, Broken, Law, law, require_pure, simplest, slope_errors

LAWS: list[Law] = []
_P1 = "thesis condition P1"
_LAMS = st.sampled_from([1.0, 2.0, 0.5, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e4]) | st.floats(0.01, 10)


def _lams(penalty: Penalty) -> st.SearchStrategy[dict[str, Any]]:
    return st.fixed_dictionaries({"lam": _LAMS})


def _steps(penalty: Penalty) -> st.SearchStrategy[dict[str, Any]]:
    return st.fixed_dictionaries(
        {"lam": _LAMS, "step": st.sampled_from([1.0, 0.5, 2.0, 5.0, 0.05, 30.0])}
    )


def _line(lam: float) -> Vector:
    ladder = np.concatenate([np.linspace(0.02, 12, 600), np.geomspace(1e-6, 1e5, 111)])
    t = np.unique(np.concatenate([ladder, lam * ladder]))
    return t[np.append(True, np.diff(t) > 1e-6 * t[1:])]


def _refuse(bad: Any, t: Vector, lam: float, finding: Callable[[int], str]) -> None:
    if (i := simplest(bad, t)) is not None:
        raise Broken(finding(i), t=t[i : i + 1], lam=lam)


def _noise(values: Vector, lam: float) -> Vector:
    return 64 * EPSILON * (np.abs(values) + lam + lam**2)


@law(LAWS, "the penalty contract", _lams, count=10)
def shapes(penalty: Penalty, lam: float) -> None:
    """Each method works entry by entry, for one lam or an array, and changes no argument."""
    t, lams = np.array([0.0, 0.4, 1.5, 7.0]) * lam, lam * np.array([1.0, 3.0, 0.5, 1.0])
    for name in ("value", "derivative", "threshold"):
        method = getattr(penalty, name)
        require_pure(name, method, t.shape, t, lam)
        require_pure(name, method, t.shape, t, lams)
        alone = [method(t[[i]], lams[i])[0] for i in range(len(t))]
        if not np.allclose(method(t, lams), alone, rtol=1e-9, atol=0, equal_nan=True):
            raise Broken(
                f"`{name}` gives {method(t, lams)} together, but {np.array(alone)} one at a time",
                t=t,
                lam=lams,
            )


@law(LAWS, _P1, _lams)
def zero_at_zero(penalty: Penalty, lam: float) -> None:
    """The penalty is 0 at 0, continuous there, and finite elsewhere."""
    t = np.append([0.0, 1e-300], _line(lam))
    values = penalty.value(t, lam)
    bad = ~np.isfinite(values)
    bad[0] |= abs(values[0]) > _noise(0 * values, lam)[0]
    bad[1] |= penalty.finite_slope and abs(values[1]) > 1e-9 * (lam + lam**2)
    _refuse(bad, t, lam, lambda i: f"the value is {values[i]:.8g}")


@law(LAWS, _P1, _lams)
def non_decreasing(penalty: Penalty, lam: float) -> None:
    """The penalty never falls as t grows."""
    t = _line(lam)
    values = penalty.value(t, lam)
    bad = np.diff(values) < -_noise(values[1:], lam)
    _refuse(
        bad,
        t[:-1],
        lam,
        lambda i: f"it falls from {values[i]:.8g} to {values[i + 1]:.8g} at t = {t[i + 1]:.8g}",
    )


@law(LAWS, f"{_P1}, which makes its tangent a majorizer", _lams)
def concavity(penalty: Penalty, lam: float) -> None:
    """The penalty is concave in t, or else convex throughout."""
    t = np.append(0.0, _line(lam))
    values = penalty.value(t, lam)
    slopes, noise = np.diff(values) / np.diff(t), _noise(values[1:], lam) / np.diff(t)
    slack = noise[1:] + noise[:-1] + 1e-9 * np.abs(slopes[1:])
    if bends_upward(penalty) and not (np.diff(slopes) < -slack).any():
        return
    bad = np.diff(slopes) > slack
    _refuse(
        bad, t[1:-1], lam, lambda i: f"its slope rises from {slopes[i]:.8g} to {slopes[i + 1]:.8g}"
    )


@law(LAWS, "the tangent of thesis (4.2)", _lams)
def derivative(penalty: Penalty, lam: float) -> None:
    """The derivative is that of the value."""
    t, size = _line(lam), np.full(len(_line(lam)), min(lam, 1.0) * lam + lam)
    found, bad = slope_errors(
        lambda x: penalty.value(x, lam), lambda x: penalty.derivative(x, lam), t, 1e-5 * t, size
    )
    claimed = penalty.derivative(t, lam)
    bad |= ~np.isfinite(claimed)
    _refuse(
        bad,
        t,
        lam,
        lambda i: f"`derivative` is {claimed[i]:.8g}, but differences give {found[i]:.8g}",
    )


@law(LAWS, _P1, _lams)
def slope_at_zero(penalty: Penalty, lam: float) -> None:
    """The slope at 0 is the limit from the right, positive, and finite unless declared not."""
    t = np.array([0.0, 1e-12 * min(lam, 1.0)])
    at, beside = penalty.derivative(t, lam)
    if (at == np.inf) == penalty.finite_slope:
        advice = f"if that is meant, set `finite_slope = {not penalty.finite_slope}`"
        raise Broken(f"`derivative` is {at} at 0; {advice}", t=t[:1], lam=lam)
    if bends_upward(penalty) and 0 <= at <= beside <= at + 0.1 * max(at, lam):
        return
    if penalty.finite_slope and not (at > 0 and abs(at - beside) <= 1e-4 * at):
        raise Broken(
            f"`derivative` is {at:.8g} at 0, and {beside:.8g} just beside it", t=t, lam=lam
        )


@law(LAWS, "the penalty contract", _lams, lambda penalty: penalty.knots is not None)
def knots(penalty: Penalty, lam: float) -> None:
    """The knots describe the same slope as `derivative` does."""
    (ends, levels, bends), t = pieces_of(penalty.knots), _line(lam) * (1 + 1e-7)
    piece = np.searchsorted(ends * lam, t)
    implied, actual = lam * levels[piece] + bends[piece] * t, penalty.derivative(t, lam)
    bad = np.abs(implied - actual) > 1e-9 * lam
    _refuse(
        bad, t, lam, lambda i: f"the knots give {implied[i]:.8g}, but `derivative` {actual[i]:.8g}"
    )


@law(LAWS, "thesis section 6.2", _steps, count=40)
def threshold(penalty: Penalty, lam: float, step: float) -> None:
    """The threshold is the global minimiser of (b − z)²/2 + step·p(|b|)."""
    ladder = np.linspace(0.05, 6, 36) * (-1) ** np.arange(36)
    z = np.concatenate([[0.0], ladder * lam, ladder * lam * step, ladder * np.sqrt(lam * step)])
    found = penalty.threshold(z, lam, step)
    rivals = np.column_stack([np.outer(z, np.linspace(0, 1, 400)), np.outer(found, [0.999, 1.001])])

    def cost(b: Vector, z: Vector) -> Vector:
        return (b - z) ** 2 / 2 + step * penalty.value(np.abs(b).ravel(), lam).reshape(b.shape)

    costs, own = cost(rivals, z[:, None]), cost(found, z)
    bad = ~(own <= costs.min(axis=1) + 1e-11 * z**2 + step * _noise(own / step, lam))
    if (i := simplest(bad, z)) is not None:
        better = rivals[i, costs[i].argmin()]
        raise Broken(
            f"`threshold` gives {found[i]:.8g}, but {better:.8g} is lower",
            z=z[i],
            lam=lam,
            step=step,
        )
