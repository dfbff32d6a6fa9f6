"""The laws of a loss that ties rows together, which are laws of its bound form."""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import BoundLoss, Loss, Matrix, Vector
from mmcore.testing.law import Broken, Law, law, require_pure, slope_errors
from mmcore.testing.strategies import targets, weights

LAWS: list[Law] = []


def _examples(loss: Loss, ties: bool = True) -> st.SearchStrategy[dict[str, Any]]:
    def of_size(n: int) -> st.SearchStrategy[dict[str, Any]]:
        ys = targets(loss, n)
        tied = ys.map(
            lambda y: y[np.arange(n) // 2 * 2] if y.ndim == 1 else np.vstack([y[:-2], y[:2]])
        )
        etas = st.builds(
            lambda w, size: np.log(w).round(3) * size, weights(n), st.sampled_from([1.0, 0.1, 10.0])
        )
        return st.fixed_dictionaries({"y": ys | tied if ties else ys, "w": weights(n), "eta": etas})

    return st.one_of(of_size(5), of_size(9))


def _require_same(first: Any, second: Any, finding: str) -> None:
    if not np.allclose(first, second, rtol=1e-7, atol=1e-9):
        raise Broken(f"{finding} {np.round(first, 8)} to {np.round(second, 8)}")


def _hessian(bound: BoundLoss, eta: Vector) -> Matrix:
    H = bound.hessian(eta)
    return H(np.eye(len(eta))) if callable(H) else np.diag(H)


def _partials(function: Any, slope: Any, eta: Vector, name: str) -> None:
    """Compare each entry of `slope(eta)` with differences of `function` along that axis."""

    def moved(x: Vector) -> Matrix:
        return np.where(np.eye(len(eta), dtype=bool), x, eta)

    found, bad = slope_errors(
        lambda x: np.array([function(point) for point in moved(x)]),
        lambda x: np.array([slope(point)[i] for i, point in enumerate(moved(x))]),
        eta,
        np.full(len(eta), 1e-5),
        np.full(len(eta), 1 + np.abs(eta).max()),
    )
    if bad.any():
        raise Broken(f"`{name}` gives {slope(eta).round(8)}, but differences give {found.round(8)}")


@law(LAWS, "the bound loss contract", _examples, count=10)
def bound_shapes(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """The value is one finite number, the gradient one for each row, and no argument changes."""
    require_pure("value", lambda y, w, eta: loss.bind(y, w).value(eta), (), y, w, eta)
    require_pure("gradient", lambda y, w, eta: loss.bind(y, w).gradient(eta), eta.shape, y, w, eta)
    if not np.isfinite([loss.bind(y, w).value(eta), *loss.bind(y, w).gradient(eta)]).all():
        raise Broken("the value or the gradient is not finite")


@law(LAWS, "tangency of every surrogate, thesis condition R2", _examples)
def bound_gradient(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """The gradient is the derivative of the value in η."""
    bound = loss.bind(y, w)
    for each in (bound, bound.smoothed(0.3)) if bound.kinked else (bound,):
        _partials(each.value, each.gradient, eta, "gradient")


@law(LAWS, "Newton's method", _examples, count=15)
def bound_curvature(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """The Hessian is the derivative of the gradient."""
    bound = loss.bind(y, w)
    bound, v = bound.smoothed(0.3) if bound.kinked else bound, np.cos(np.arange(len(eta)))
    if type(bound).hessian is not BoundLoss.hessian:
        _partials(lambda e: bound.gradient(e) @ v, lambda e: _hessian(bound, e) @ v, eta, "hessian")


@law(LAWS, "the objective's definition", _examples)
def row_order(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """The order of the rows makes no difference, even among ties."""
    first, second = loss.bind(y, w), loss.bind(y[::-1].copy(), w[::-1].copy())
    _require_same(
        first.value(eta), second.value(eta[::-1].copy()), "reversing the rows takes the value from"
    )


@law(LAWS, "the objective's definition", lambda loss: _examples(loss, ties=False))
def bound_weights(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """Only the weights' ratios matter, and a row of no weight is as good as absent."""
    bound, faint = loss.bind(y, w), np.append(w[:-1], 1e-13)
    _require_same(
        bound.gradient(eta),
        loss.bind(y, 3 * w).gradient(eta),
        "tripling the weights takes the gradient from",
    )
    eta = eta / max(1, np.abs(eta).max())
    without = loss.bind(y[:-1], w[:-1]).value(eta[:-1])
    _require_same(
        loss.bind(y, faint).value(eta),
        without,
        "dropping a last row of weight 1e-13 takes the value from",
    )


@law(LAWS, "the bound loss contract", _examples, lambda loss: not loss.has_intercept)
def no_intercept(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """A loss that claims to have no intercept is the same when η is shifted."""
    bound = loss.bind(y, w)
    _require_same(bound.value(eta), bound.value(eta + 1.5), "adding 1.5 to η takes the value from")


@law(LAWS, "thesis Theorem 4.1.1", _examples, lambda loss: loss.convex)
def bound_convexity(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """A loss that claims to be convex lies above each of its tangents."""
    bound = loss.bind(y, w)
    for step in (*np.eye(len(eta)), -eta, eta[::-1] - eta):
        gap = bound.value(eta + step) - bound.value(eta) - bound.gradient(eta) @ step
        if gap < -1e-10 * (1 + abs(bound.value(eta))):
            raise Broken(f"it is {-gap:.3g} below its tangent after the step {step}")


@law(LAWS, "thesis Remark 4.2.5", _examples)
def bound_curvature_bound(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """The Hessian never exceeds any claimed curvature bound."""
    bound = loss.bind(y, w)
    if (limit := bound.curvature_bound()) is not None:
        excess = np.linalg.eigvalsh(_hessian(bound, eta) - np.diag(limit))[-1]
        if excess > 1e-6 * limit.max():
            raise Broken(f"the Hessian is above the bound {limit} by {excess:.3g}")


@law(LAWS, "screening", _examples, count=10)
def many_at_once(loss: Loss, y: Matrix, w: Vector, eta: Vector) -> None:
    """Evaluating many η at once gives what one at a time does."""
    bound, etas = loss.bind(y, w), np.array([eta, eta[::-1], eta / 2]) + np.cos(np.arange(len(eta)))
    for found, wanted in zip(bound.many(etas), BoundLoss.many(bound, etas), strict=True):
        _require_same(wanted, found, "`many` takes the answer from")
