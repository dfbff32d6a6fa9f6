"""Hypothesis strategies for your own property tests."""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import Loss, Matrix, Penalty, Vector
from mmcore.registry import get_loss
from mmcore.testing.targets import makers_for

__all__ = ["designs", "problems", "targets", "weights"]

# Arrays come from seeds, since entry-by-entry draws are slow and nearly always degenerate.
_RNGS = st.integers(0, 2**16).map(np.random.default_rng)


def designs(
    *, rows: tuple[int, int] = (12, 40), columns: tuple[int, int] = (1, 5)
) -> st.SearchStrategy[Matrix]:
    """Return matrices with correlated columns of unlike means and scales, within these sizes."""

    def make(rng: np.random.Generator, n: int, p: int, shared: float, is_raw: bool) -> Matrix:
        X = rng.standard_normal((n, p)) + shared * rng.standard_normal((n, 1))
        return (X * rng.uniform(0.3, 3, p) + rng.uniform(-2, 2, p) if is_raw else X).round(3)

    sizes = st.integers(*rows), st.integers(*columns)
    return st.builds(make, _RNGS, *sizes, st.sampled_from([0.0, 0.5, 1.0]), st.booleans())


def weights(n: int) -> st.SearchStrategy[Vector]:
    """Return n positive weights, from 0.2 to 5."""
    return _RNGS.map(lambda rng: np.exp(rng.uniform(-1.6, 1.6, n)).round(4))


def targets(loss: str | Loss, eta: int | Vector) -> st.SearchStrategy[Vector]:
    """Return targets that a loss accepts, loosely following `eta`, or for that many rows."""
    predictor = np.zeros(eta) if isinstance(eta, int) else eta
    plugin = get_loss(loss)

    def is_accepted(y: Vector) -> bool:
        try:
            plugin.check_target(y)
        except ValueError:
            return False
        return True

    kinds = st.sampled_from(makers_for(plugin))
    return st.builds(lambda make, rng: make(rng, predictor), kinds, _RNGS).filter(is_accepted)


@st.composite
def problems(
    draw: st.DrawFn,
    loss: str | Loss = "gaussian",
    penalty: str | Penalty = "lasso",
    *,
    rows: tuple[int, int] = (12, 40),
    columns: tuple[int, int] = (1, 5),
    structured: bool = False,
) -> dict[str, Any]:
    """Return arguments for `mmcore.fit`, some with weights, an offset, factors or a ridge part.

    If `structured`, some also have groups, or bounds, which may exclude 0.
    """
    X, rng = draw(designs(rows=rows, columns=columns)), draw(_RNGS)
    (n, p), eta = X.shape, (X - X.mean(axis=0)) / X.std(axis=0) @ rng.standard_normal(X.shape[1])
    problem: dict[str, Any] = {
        "X": X,
        "y": draw(targets(loss, eta / eta.std())),
        "loss": loss,
        "penalty": penalty,
    }
    shape = problem["y"].shape if get_loss(loss)._has_outputs else n
    extras: dict[str, st.SearchStrategy[Any]] = {
        "sample_weight": weights(n),
        "offset": st.just(np.round(rng.normal(0, 0.3, shape), 3)),
        "penalty_factor": st.just(np.round(rng.uniform(0.5, 2, p), 2)),
        "l1_ratio": st.just(0.5),
        "standardize": st.just(False),
    }
    if structured:
        lower = rng.choice([-np.inf, -0.2, 0.0, 0.0, 0.05], p)
        extras["groups"] = st.just(rng.integers(2, size=p))
        extras["group_ratio"] = st.just(0.5)
        extras["bounds"] = st.just(np.array([lower, rng.choice([0.05, 0.3, np.inf, np.inf], p)]))
    lam = st.sampled_from([0.1, 0.3, 0.03, 0.01])
    return problem | draw(st.fixed_dictionaries({"lam": lam}, optional=extras))
