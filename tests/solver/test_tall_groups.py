"""Paths of groups on tall data, which are followed on the members' Hessian."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import mmcore
from mmcore.design import Stacked
from mmcore.design.dense import DenseDesign
from mmcore.solver.following.choice import groups as choice
from mmcore.solver.following.drift import Drift
from mmcore.solver.following.quadratic import Site
from mmcore.solver.following.swept import Sweeping
from mmcore_standard.losses.multi import Multinomial
from tests.benchmarks.timing import peak_memory
from tests.support.following import StepByStep, wide
from tests.support.oracle import Oracle

N, P = 2600, 60
GROUPS = np.arange(P) * 7 % 17
CASES = {
    "logistic": {"loss": "logistic", "sample_weight": 1.0 + np.arange(N) % 3},
    "ridge": {"loss": "poisson", "l1_ratio": 0.5, "standardize": False, "offset": np.ones(N)},
    "sparse groups": {"loss": "logistic", "group_ratio": 0.5, "fit_intercept": False},
    "bounds": {"loss": "huber", "bounds": (np.where(np.arange(P) == 9, 0.01, -0.01), 0.1)},
    "mcp": {"loss": "logistic", "penalty": "mcp", "penalty_factor": np.arange(P) % 20 / 10},
    "no knots": {"loss": "logistic", "penalty": "log"},
}


@pytest.fixture(autouse=True)
def no_sweeps(monkeypatch):
    monkeypatch.setattr(Sweeping, "steps", None)


@pytest.mark.parametrize("case", CASES)
def test_every_answer_passes_the_oracle(case, followed):
    options = CASES[case] | {"groups": GROUPS}
    X, y = wide(options["loss"], N, P)
    path = mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.03, **options)
    oracle = Oracle(X, y, **options)
    assert sum(followed) == 29
    assert max(map(oracle.violation, path[1::7])) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "cox", "groups": GROUPS, "standardize": "groups"},
        {"loss": "gaussian", "groups": GROUPS},
        {"loss": "multinomial"},
        {"loss": "multinomial", "groups": GROUPS, "bounds": (0, np.inf)},
    ],
)
def test_guessed_paths_are_those_that_the_engine_finds(options, followed, monkeypatch):
    monkeypatch.setattr(choice, "MOST_EXACT", 10)
    monkeypatch.setattr(choice, "_MOST_SWEPT", 10)
    X, y = wide(options["loss"], N, P)
    path = mmcore.fit_path(X, y, n_lams=20, lam_min_ratio=0.1, tol=1e-9, **options)
    assert sum(followed) == 19
    last = mmcore.fit(X, y, lam=path.lams[-1], majorizer=StepByStep(), tol=1e-9, **options)
    assert_allclose(path.coefs[-1], last.coef, atol=1e-6)


def test_many_classes_are_followed_without_a_block_for_every_row(followed):
    rng, n, K = np.random.default_rng(0), 4000, 40
    X = rng.standard_normal((n, 3))
    y = (X @ rng.normal(0, 0.4, (3, K)) + rng.gumbel(size=(n, K))).argmax(axis=1)
    fit = partial(mmcore.fit_path, X, y, loss="multinomial", n_lams=12, lam_min_ratio=0.5)
    fit()
    assert sum(followed) == 11
    assert peak_memory(fit) < 8 * n * K * K


class Tempered(Multinomial):
    """Its blocks are twice a softmax's."""

    def curvature(self, y, eta):
        return 2 * super().curvature(y, eta)

    def curvature_times(self, y, eta):
        return None


@pytest.mark.parametrize("first", [0, 7])
@pytest.mark.parametrize(("loss", "factor"), [(Multinomial(), 1), (Tempered(), 2)])
def test_rows_of_a_rough_hessian_of_classes(loss, factor, first):
    rng, n, p, K = np.random.default_rng(0), 700, 4, 30
    X, eta, weights = rng.normal(size=(n, p)), rng.normal(size=(n, K)), rng.uniform(size=n)
    H = loss.bind(rng.dirichlet(np.ones(K), n), weights).hessian(eta.ravel())
    design = Stacked(DenseDesign(X, np.arange(p), np.ones(p), np.zeros(p)), K)
    blocks = [np.diag(chances) - np.outer(chances, chances) for chances in softmax(eta, axis=1)]
    expected = np.einsum("i,ia,ib,ikl->akbl", factor * weights / weights.sum(), X, X, blocks)
    assert_allclose(design.rough_gram(H, first), expected.reshape(p * K, -1)[first:], atol=1e-7)


def test_a_drift_that_is_a_cubic_in_lam_is_foreseen_exactly():
    rng = np.random.default_rng(0)
    H, moves, errors = rng.normal(size=(3, 4, 4))

    def site(lam):
        x = np.cos(lam * moves[0])
        return Site(lam, x, x, H @ x + errors @ lam ** np.arange(4))

    drift = Drift()
    for lam in (1.0, 0.9, 0.5, 0.8, 0.75, 0.7):
        drift.touch(site(lam))
    last, new = site(0.7), site(0.62)
    expected = new.gradient - last.gradient - H @ (new.x - last.x)
    assert_allclose(drift.at(0.62, H.__matmul__), expected)
