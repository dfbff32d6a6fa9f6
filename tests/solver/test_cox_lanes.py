"""Cox's paths on many sparse columns, whose risk sets act between the sweeps of lanes."""

from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.kernels import LogSums
from mmcore.solver.following.choice import singles
from mmcore_standard.losses.cox import PartialLikelihood

N, P = 1000, 1500


def records(seed=0):
    """Return codes that run from common to rare, with times and events."""
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((N, P)) < 4 / (10 + np.arange(P)) + 0.002)
    X[np.arange(P) % N, np.arange(P)] = 1
    times = rng.exponential(np.exp(-X[:, :300:3] @ rng.standard_normal(100) / 2))
    return sparse.csc_array(X), np.column_stack([times, rng.random(N) < 0.7])


def gradient(y, eta, w, strata):
    """Return that of Efron's loss in η, a time and a tied death at a time."""
    start, (stop, event) = y[:, 0] if y.shape[1] == 3 else -1.0, y[:, -2:].T
    total, odds = -w * event, w * np.exp(eta)
    for stratum, time in set(zip(strata[event == 1], stop[event == 1], strict=True)):
        risk = (strata == stratum) & (start < time) & (time <= stop)
        dead = risk & (stop == time) & (event == 1)
        for k in range(deaths := dead.sum()):
            left = odds * (risk - dead * k / deaths)
            total = total + w[dead].mean() * left / left.sum()
    return total / w.sum()


def tied(y):
    return np.column_stack([y[:, 0].argsort().argsort() // 40 + 1, y[:, 1]])


def late(y):
    return np.column_stack([y[:, 0] * (np.arange(N) % 5) / 5, y])


CASES = {
    "plain": (np.array, {}),
    "tied": (tied, {"sample_weight": 1.0 + np.arange(N) % 3}),
    "late": (late, {"offset": np.cos(np.arange(N))}),
    "strata": (lambda y: late(tied(y)), {"strata": np.arange(N) % 7}),
    "net": (np.array, {"l1_ratio": 0.3, "tol": 1e-10}),
}


@pytest.mark.parametrize("case", CASES)
def test_lanes_serve_any_risk_sets(case, models, followed):
    (X, y), (recast, options) = records(), CASES[case]
    y, w = recast(y), options.get("sample_weight", np.ones(N))
    path = mmcore.fit_path(X, y, loss="cox", lam_min_ratio=0.1, **options)
    assert models == ["BrieflyLaned"]
    assert sum(followed) == 99
    assert np.count_nonzero(path.coefs[-1]) > 400
    share, mean = options.get("l1_ratio", 1.0), w @ X / w.sum()
    sd, strata = np.sqrt(mean - mean**2), options.get("strata", np.zeros(N))
    for fit in path[::-33]:
        b, eta = fit.coef * sd, X @ fit.coef + options.get("offset", 0.0)
        slopes = gradient(y, eta, w, strata) @ X / sd + fit.lam * (1 - share) * b
        level = fit.lam * share
        least = slopes + np.where(b, np.sign(b) * level, (-slopes).clip(-level, level))
        assert abs(least).max() <= 1.01 * options.get("tol", 1e-6) * share * path.lams[0]


@pytest.mark.parametrize("calls", [0, 1, 60])
def test_a_loss_may_withhold_its_sums(calls, models, monkeypatch):
    (X, y), options = records(), {"loss": "cox", "lam_min_ratio": 0.3}
    expected, sums, left = mmcore.fit_path(X, y, **options), PartialLikelihood.log_sums, [0] * calls
    monkeypatch.setattr(
        PartialLikelihood, "log_sums", lambda *given: left.pop() or sums(*given) if left else None
    )
    assert_allclose(mmcore.fit_path(X, y, **options).objectives, expected.objectives, rtol=1e-10)
    assert "Factored" in models


def test_a_loss_may_list_its_terms_anew_each_time(models, monkeypatch):
    (X, y), options = records(), {"loss": "cox", "lam_min_ratio": 0.3}
    expected, sums, calls = mmcore.fit_path(X, y, **options), PartialLikelihood.log_sums, count()

    def padded(*given):
        softmax, *terms = sums(*given)
        idle = next(calls) % 3
        return LogSums(softmax, *(np.insert(each, [0] * idle, 0, -1) for each in terms))

    monkeypatch.setattr(PartialLikelihood, "log_sums", padded)
    assert_allclose(mmcore.fit_path(X, y, **options).objectives, expected.objectives, rtol=1e-10)
    assert "Factored" in models


def test_long_chains_of_late_entries_count_towards_the_room_for_lanes(models, monkeypatch):
    monkeypatch.setattr(singles, "_FEW_LANED", N)
    X, y = records()
    for times, first in (y, "BrieflyLaned"), (late(y), "Factored"):
        models.clear()
        mmcore.fit_path(X, times, loss="cox", lam_min_ratio=0.6)
        assert models == [first]
