"""Paths on rare features, where Newton's steps can go far past the minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmcore
from mmcore.solver.following import follower
from tests.support.oracle import Oracle

GRID = {"n_lams": 30, "lam_min_ratio": 0.01}


def rare(loss, seed):
    rng, n, p = np.random.default_rng(seed), 200, 60
    X = 1.0 * (rng.random((n, p)) < 0.03)
    X[np.arange(p), np.arange(p)] = 1
    mean = np.exp(X @ rng.standard_normal(p) * 1.5)
    return X, rng.poisson(mean) if loss == "poisson" else rng.exponential(mean)


@pytest.mark.parametrize(("loss", "seed"), [("poisson", 0), ("poisson", 1), ("gamma", 0)])
def test_a_step_that_overshoots_is_shortened(loss, seed, followed, monkeypatch):
    X, y = rare(loss, seed)
    path, oracle = mmcore.fit_path(X, y, loss=loss, **GRID), Oracle(X, y, loss=loss)
    assert sum(followed) == 29
    assert max(map(oracle.violation, path)) <= 1.01e-6 * oracle.divisor()
    followed.clear()
    monkeypatch.setattr(follower, "shortened", lambda *_: None)
    assert_allclose(mmcore.fit_path(X, y, loss=loss, **GRID).objectives, path.objectives, 1e-6)
    assert sum(followed) < 29


@pytest.mark.parametrize(
    "options",
    [{"bounds": (-0.5, 6)}, {"groups": np.arange(60) // 3}, {"offset": np.cos(np.arange(200))}],
)
def test_a_shortened_step_is_lower_and_true(options, monkeypatch):
    drops, shortened = [], follower.shortened

    def checked(loss, term, before, site):
        if nearer := shortened(loss, term, before, site):
            start = np.pad(before.x, (0, len(site.x) - len(before.x)))
            assert_allclose(nearer.gradient, loss.gradient(nearer.x), atol=1e-9)
            heights = [loss.value(x) + term.value(x) for x in (nearer.x, start, site.x)]
            drops.append(heights[0] < heights[1] and not heights[2] <= heights[1])
        return nearer

    monkeypatch.setattr(follower, "shortened", checked)
    for seed in range(4):
        mmcore.fit_path(*rare("gamma", seed), loss="gamma", **GRID, **options)
    assert drops
    assert all(drops)
