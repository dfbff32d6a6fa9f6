"""The laws of a loss with several outputs.

Each example is a target with a few rows. It is tried along random lines through η, near and far.
"""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import Matrix, MultiLoss, Vector
from mmcore.testing.law import EPSILON, Broken, Law, law, overrides, require_pure, slope_errors
from mmcore.testing.strategies import targets

LAWS: list[Law] = []
_ROWS = 24


def _examples(loss: MultiLoss) -> st.SearchStrategy[dict[str, Any]]:
    def make(y: Matrix, seed: int, scale: float) -> dict[str, Any]:
        eta, way = np.random.default_rng(seed).standard_normal((2, *y.shape)).round(2)
        return {"y": y, "eta": scale * eta, "way": way / np.linalg.norm(way, axis=1)[:, None]}

    scales = st.sampled_from([1.0, 0.0, 0.1, 4.0, 15.0])
    return st.builds(make, targets(loss, np.linspace(-2, 2, _ROWS)), st.integers(0, 99), scales)


def _refuse(bad: Any, finding: str, claimed: Vector, found: Vector, **example: Matrix) -> None:
    for i in np.flatnonzero(bad)[:1]:
        rows = {name: each[i : i + 1] for name, each in example.items()}
        raise Broken(finding.format(claimed[i], found[i]), **rows)


def _bends(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> tuple[Vector, Vector]:
    """Return each row's curvature along its way, by differences, and the error of that."""
    ahead, behind = (loss.gradient(y, eta + step * way) for step in (1e-4, -1e-4))
    size = (np.abs(ahead) + (1 + np.abs(eta)) * (1 + np.abs(y))).sum(axis=1)
    return ((ahead - behind) * way).sum(axis=1) / 2e-4, 64e4 * EPSILON * size


@law(LAWS, "the loss contract", _examples, count=10)
def shapes(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """`value` has one entry for each observation and `gradient` K, and no argument is changed."""
    require_pure("value", loss.value, eta.shape[:1], y, eta)
    require_pure("gradient", loss.gradient, eta.shape, y, eta)
    require_pure("mean", loss.mean, eta.shape, eta)


@law(LAWS, "the loss contract", _examples, count=10)
def separate_rows(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """An observation's loss depends on no other row, nor on their number."""
    for method in (loss.value, loss.gradient):
        together, apart = method(y, eta)[:3], [method(y[[i]], eta[[i]])[0] for i in range(3)]
        if not np.allclose(together, apart, rtol=1e-9, atol=1e-12, equal_nan=True):
            raise Broken(
                f"`{method.__name__}` gives {together} together, but {np.array(apart)} alone"
            )


@law(LAWS, "thesis condition R1", _examples)
def finiteness(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """The value and gradient are finite, and the gradient has no jump."""
    value, slope = loss.value(y, eta), loss.gradient(y, eta).sum(axis=1)
    _refuse(
        ~np.isfinite(value + slope),
        "the value is {} and the slopes sum to {}",
        value,
        slope,
        y=y,
        eta=eta,
    )
    if loss.is_kinked(y):
        raise Broken("the gradient jumps, which a loss with several outputs may not")


@law(LAWS, "tangency of every surrogate, thesis condition R2", _examples, count=40)
def gradient(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """The gradient is the derivative of the value in η."""

    def slope(t: Vector) -> Vector:
        return (loss.gradient(y, eta + t[:, None] * way) * way).sum(axis=1)

    zero, size = np.zeros(len(y)), ((1 + np.abs(eta)) * (1 + np.abs(y))).sum(axis=1)
    found, bad = slope_errors(
        lambda t: loss.value(y, eta + t[:, None] * way), slope, zero, zero + 1e-5, size
    )
    finding = "the slope along `way` is {:.8g}, but differences give {:.8g}"
    _refuse(bad, finding, slope(zero), found, y=y, eta=eta, way=way)


def _claims_curvature(loss: MultiLoss) -> bool:
    return any(overrides(loss, MultiLoss, name) for name in ("curvature", "curvature_times"))


@law(LAWS, "Newton's method", _examples, _claims_curvature)
def curvature(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """The curvature is the derivative of the gradient, in whichever forms it is given."""
    blocks, quick = loss.curvature(y, eta), loss.curvature_times(y, eta)
    images = [blocks * way if blocks.ndim == 2 else np.einsum("ikl,il->ik", blocks, way)]
    (found, noise), nearby = _bends(loss, y, eta, way), _bends(loss, y, eta + 2e-4 * way, way)[0]
    for image in images + ([quick(way)] if quick else []):
        claimed = (image * way).sum(axis=1)
        bad = np.abs(claimed - found) > 1e-5 * (1 + np.abs(found)) + noise + 2 * np.abs(
            nearby - found
        )
        finding = "the curvature along `way` is {:.8g}, but differences give {:.8g}"
        _refuse(bad, finding, claimed, found, y=y, eta=eta, way=way)


@law(LAWS, "thesis Theorem 4.2.4", _examples, lambda loss: loss.curvature_bound is not None)
def curvature_bound(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """The curvature never exceeds the claimed `curvature_bound`, in any direction."""
    blocks = MultiLoss.curvature(loss, y, eta)
    way, bound = np.linalg.eigh(np.nan_to_num(blocks))[1][:, :, -1], loss.curvature_bound or 0.0
    bends, noise = _bends(loss, y, eta, way)
    finding = "the curvature along `way` is {:.8g}, above {:.8g}"
    _refuse(
        bends > bound * (1 + 1e-7) + noise, finding, bends, bound + 0 * bends, y=y, eta=eta, way=way
    )


@law(LAWS, "thesis Theorem 4.1.1", _examples, lambda loss: loss.convex or loss.quadratic)
def shape_claims(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """A loss that claims to be convex never bends down, and a quadratic one always bends alike."""
    (bends, noise), usual = _bends(loss, y, eta, way), _bends(loss, y, 0 * eta, way)[0]
    bad = (bends < -noise) & loss.convex
    bad |= (np.abs(bends - usual) > 1e-6 * np.abs(usual) + 2 * noise) & loss.quadratic
    _refuse(
        bad,
        "the curvature along `way` is {:.8g}, and at 0 {:.8g}",
        bends,
        usual,
        y=y,
        eta=eta,
        way=way,
    )


@law(
    LAWS,
    "information criteria",
    _examples,
    lambda loss: overrides(loss, MultiLoss, "log_likelihood"),
)
def likelihood(loss: MultiLoss, y: Matrix, eta: Matrix, way: Matrix) -> None:
    """The log-likelihood is −value/dispersion, plus terms that are free of η."""
    dispersion = 2.5 if loss.has_dispersion else 1.0
    here, there = (
        loss.log_likelihood(y, e, dispersion) + loss.value(y, e) / dispersion for e in (eta, way)
    )
    bad = ~np.isclose(here, there, rtol=1e-8, atol=1e-8)
    _refuse(bad, "the other terms go from {} to {}", here, there, y=y, eta=eta, way=way)
