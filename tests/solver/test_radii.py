"""Newton's steps on the groups' norms, between sweeps."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import softmax

import mmcore
from mmcore.kernels import RoughColumns, radii
from mmcore.kernels.rough_remedies import Remedied
from mmcore.solver.following.choice import groups as choice
from tests.support.oracle import Oracle
from tests.support.problems import target

N, P = 150, 900
GROUPS = np.arange(P).repeat(1 + np.arange(P) % 7)[:P]


def linked(outputs=(), filled=1.0):
    """Return X, whose columns are much like their neighbours and share a factor, and η."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((P, N))
    for j in range(1, P):
        X[j] = 0.97 * X[j - 1] + 0.25 * X[j]
    X = (X + rng.standard_normal(N)).T * (rng.random((N, P)) < filled)
    eta = X[:, ::30] @ rng.standard_normal((30, *outputs))
    return X, 1.5 * eta / eta.std(), rng


@pytest.fixture
def sweeps(monkeypatch):
    """The sweeps that were taken alone, and with steps. Nothing leaps."""
    counts, call = [0, 0], RoughColumns._call

    def counted(self, *given):
        done, (most, radial) = call(self, *given), given[-2:]
        counts[len(radial.addresses) > 0] += done or most
        return done

    monkeypatch.setattr(RoughColumns, "_call", counted)
    monkeypatch.setattr(Remedied, "_leap_cost", lambda *_: np.inf)
    return counts


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(radii, "_MARGIN", 0.0)


CASES = {
    "plain": {},
    "weights": {"sample_weight": 1.0 * (np.arange(N) % 4), "offset": np.cos(np.arange(N))},
    "own units": {"standardize": False, "fit_intercept": False},
    "free": {"penalty_factor": 1.0 * (GROUPS > 1), "l1_ratio": 0.6},
    "sparse groups": {"group_ratio": 0.5},
    "bounds": {"bounds": (np.where(GROUPS % 2, 0.0, -0.05), 0.1)},
    "logistic": {"loss": "logistic"},
    "poisson": {"loss": "poisson"},
    "cox": {"loss": "cox"},
}


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("case", CASES)
def test_steps_lead_to_the_minimum(case, sweeps, followed):
    (X, eta, rng), options = linked(), CASES[case] | {"groups": GROUPS}
    y = target(options.get("loss", "gaussian"), eta, rng)
    path = mmcore.fit_path(X, y, n_lams=40, lam_min_ratio=0.04, tol=1e-8, **options)
    oracle = Oracle(X, y, **options)
    assert sweeps[1] > 40
    assert sum(followed) >= 38
    assert oracle.violation(path[-1]) <= 1.01e-8 * oracle.divisor()


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("filled", [1.0, 0.1])
@pytest.mark.parametrize("loss", ["multigaussian", "multinomial"])
def test_outputs_take_them_too(loss, filled, sweeps, followed):
    X, eta, rng = linked((3,), filled)
    Y, link = eta + rng.standard_normal(eta.shape), np.asarray
    if loss == "multinomial":
        link = partial(softmax, axis=1)
        Y = 1.0 * rng.multinomial(1, link(eta))
    options = {"loss": loss, "standardize": False, "n_lams": 40, "lam_min_ratio": 0.04, "tol": 1e-8}
    path = mmcore.fit_path(sparse.csc_array(X) if filled < 1 else X, Y, **options)
    assert sweeps[1] > 40
    assert sum(followed) >= 38
    for fit in path[::-13][:-1]:
        pulls = (Y - link(X @ fit.coef.T + fit.intercept)).T @ X / N
        norms = np.linalg.norm(fit.coef, axis=0)
        used, weight, least = norms > 0, fit.lam * 3**0.5, 1e-7 * path.lams[0]
        assert_allclose(pulls[:, used], weight * fit.coef[:, used] / norms[used], atol=least)
        assert np.linalg.norm(pulls, axis=0).max() < weight + least


@pytest.mark.parametrize("own", [{}, {"group_ratio": 0.8}, {"bounds": (0, None)}])
@pytest.mark.parametrize("has_gram", [True, False])
def test_steps_save_most_of_the_sweeps(has_gram, own, sweeps, monkeypatch):
    if not has_gram:
        monkeypatch.setattr(choice, "grams", lambda model: [])
    (X, eta, rng), options = linked(), {"groups": GROUPS, "lam_min_ratio": 0.005} | own
    y = target("gaussian", eta, rng)
    found, taken = mmcore.fit_path(X, y, **options), sum(sweeps)
    monkeypatch.setattr(radii, "_MOST", 0)
    plain = mmcore.fit_path(X, y, **options)
    assert taken < (sum(sweeps) - taken) / 2
    assert_allclose(found.objectives, plain.objectives, rtol=1e-7)


@pytest.mark.parametrize(("loss", "ratio"), [("gaussian", 1), ("logistic", 1), ("gaussian", 0.5)])
def test_sparse_columns_turn_to_steps_within_a_solve(loss, ratio, sweeps, followed, monkeypatch):
    """The means' lag must outlast the change, or else the intercept goes astray."""
    monkeypatch.setattr(radii.Radii, "trial", lambda *_: 2)
    X, eta, rng = linked(filled=0.1)
    options = {"loss": loss, "groups": GROUPS, "group_ratio": ratio}
    X, y = abs(X), target(loss, eta, rng)
    path = mmcore.fit_path(sparse.csc_array(X), y, n_lams=40, lam_min_ratio=0.04, **options)
    oracle = Oracle(X, y, **options)
    assert min(sweeps) > 40
    assert sum(followed) == 39
    assert max(map(oracle.violation, path[::-13])) <= 1.01e-6 * oracle.divisor()


@pytest.mark.usefixtures("eager")
def test_groups_may_outgrow_the_factor(sweeps, followed, monkeypatch):
    monkeypatch.setattr(radii, "_MOST", 12)
    X, eta, rng = linked()
    y = target("gaussian", eta, rng)
    last = mmcore.fit_path(X, y, groups=GROUPS, n_lams=60, lam_min_ratio=0.01)[-1]
    oracle = Oracle(X, y, groups=GROUPS)
    assert min(sweeps) > 20
    assert sum(followed) == 59
    assert oracle.violation(last) <= 1.01e-6 * oracle.divisor()
