"""Columns that are near copies of their neighbours, as those of spectra are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import isotonic_regression

import mmcore
from mmcore.design import DenseDesign, anchored
from mmcore.kernels import (
    GroupPieces,
    GroupSystem,
    Pieces,
    RankedSet,
    RoughColumns,
    group_system,
    ranked_set,
)
from mmcore.solver.following import Leader
from mmcore.solver.following.choice import groups as choice
from mmcore.solver.following.follower import Follower
from mmcore.solver.following.squared import Squared
from mmcore_standard.majorizers.newton.matrix_free import Unformed
from tests.support.oracle import Oracle


def spectra(n, p, outputs):
    rng, places = np.random.default_rng(0), np.linspace(0, 1, p)
    peaks = np.exp(-(((places - rng.random((30, 1))) / rng.uniform(0.02, 0.1, (30, 1))) ** 2))
    X = rng.gamma(2, 1, (n, 30)) @ peaks + 0.01 * rng.standard_normal((n, p))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    eta = X[:, :: p // 20] @ rng.standard_normal((20, outputs))
    return X, eta / eta.std() + rng.standard_normal(eta.shape) / 3


def level(values):
    return Pieces(np.full((len(values), 1), np.inf), values[:, None], np.zeros((len(values), 1)))


@pytest.mark.parametrize("by_variances", [False, True])
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("K", [2, 7])
def test_outputs_that_share_a_hessian_take_true_newton_steps(K, size, by_variances, monkeypatch):
    """Steps that took a norm for curved along itself would need thousands of rounds."""
    monkeypatch.setattr(group_system, "_MOST_ROUNDS", 20 if by_variances else 150)
    if not by_variances:
        monkeypatch.setattr(group_system, "_are_plain_norms", lambda *_: False)
    (X, Y), p, lam, ridge = spectra(200, 120, K), 120, 0.02, 1e-5
    H, pulls = X.T @ X / 200, X.T @ Y / 200
    unit, starts = (1 + np.arange(p) % 3 / 4).repeat(K), np.arange(0, p * K + 1, size * K)
    singles = level(np.zeros(p * K))._replace(bends=np.full((p * K, 1), ridge))
    pieces = GroupPieces(
        singles, np.full(p * K, ridge), starts, unit, level(np.full(p // size, lam))
    )
    x = np.zeros(p * K)
    assert GroupSystem(H).solve_groups(x, -pulls.ravel(), pieces, tol=1e-10, box=None)
    slopes = (((H @ x.reshape(p, K) - pulls).ravel() + ridge * x) / unit).reshape(p // size, -1)
    y = (unit * x).reshape(slopes.shape)
    is_used = (norms := np.linalg.norm(y, axis=1)) > 0
    assert is_used.sum() > 8
    assert_allclose(slopes[is_used], -lam * y[is_used] / norms[is_used, None], atol=1e-9)
    assert (np.linalg.norm(slopes[~is_used], axis=1) < lam + 1e-9).all()


def test_one_system_serves_different_numbers_of_outputs():
    X, Y = spectra(200, 60, 6)
    H, pulls = X.T @ X / 200, X.T @ Y / 200
    system = GroupSystem(H)
    for K in 6, 2, 1:
        none, starts = np.zeros(60 * K), np.arange(0, 60 * K + 1, K)
        pieces = GroupPieces(level(none), none, starts, none + 1, level(np.full(60, 0.02)))
        found = np.zeros((2, 60 * K))
        for x, each in zip(found, (system, GroupSystem(H)), strict=True):
            assert each.solve_groups(x, -pulls[:, :K].flatten(), pieces, tol=1e-11, box=None)
        assert_allclose(*found, atol=1e-6)


def test_a_few_dozen_features_of_several_classes_keep_their_hessian(monkeypatch):
    monkeypatch.setattr(Unformed, "solve", None)
    X, Y = spectra(300, 700, 5)
    y = Y.argmax(axis=1)
    fit = mmcore.fit(X, y, loss="multinomial", lam=0.02 * mmcore.lam_max(X, y, loss="multinomial"))
    assert fit.certificate.converged


def test_several_outputs_are_fitted_in_a_few_steps():
    X, Y = spectra(100, 400, 3)
    lam = 0.03 * mmcore.lam_max(X, Y, loss="multigaussian")
    fit = mmcore.fit(X, Y, loss="multigaussian", lam=lam, tol=1e-9)
    pulls, norms = (Y - fit.predict(X)).T @ X / 100, np.linalg.norm(fit.coef, axis=0)
    used, weight = norms > 0, lam * 3**0.5
    assert fit.certificate.n_iter < 40
    assert_allclose(pulls[:, used], weight * fit.coef[:, used] / norms[used], atol=1e-8)
    assert np.linalg.norm(pulls, axis=0).max() < weight + 1e-8


@pytest.mark.parametrize("has_gram", [False, True])
def test_slow_sweeps_give_way_to_leaps(has_gram, followed, monkeypatch):
    (X, Y), allowed, relax = spectra(200, 400, 8), [], RoughColumns._relax
    monkeypatch.setattr(RoughColumns, "_relax", lambda *a: allowed.append(a[6]) or relax(*a))
    if not has_gram:
        monkeypatch.setattr(choice, "grams", lambda model: [])
    path = mmcore.fit_path(X, Y, loss="multigaussian", lam_min_ratio=0.05, tol=1e-8)
    assert sum(followed) == 99
    assert allowed.count(1) > len(allowed) / 2
    pulls, norms = (Y - path[-1].predict(X)).T @ X / 200, np.linalg.norm(path[-1].coef, axis=0)
    used, weight = norms > 0, path.lams[-1] * 8**0.5
    assert_allclose(pulls[:, used], weight * path[-1].coef[:, used] / norms[used], atol=2e-8)
    assert np.linalg.norm(pulls, axis=0).max() < weight + 2e-8


@pytest.mark.parametrize("loss", ["gaussian", "logistic"])
def test_a_follower_takes_in_few_of_the_copies(loss, followed, monkeypatch):
    X, Y = spectra(150, 4000, 1)
    y, counts, grow = Y[:, 0] if loss == "gaussian" else 1.0 * (Y[:, 0] > 0), [], Follower._grow
    monkeypatch.setattr(Follower, "_grow", lambda *a: counts.append(len(a[2])) or grow(*a))
    path, oracle = mmcore.fit_path(X, y, loss=loss, lam_min_ratio=0.02), Oracle(X, y, loss=loss)
    assert sum(followed) > 95
    assert sum(counts) < 4000
    assert max(map(oracle.violation, path[::9])) <= 1.01e-6 * oracle.divisor()


@pytest.mark.parametrize("order", "CF")
def test_anchors_tell_apart_what_rounding_hides(order):
    X, Y = spectra(150, 4000, 3)
    rng, raw = np.random.default_rng(1), np.asarray(3 * X + 50, order=order)
    design = DenseDesign(raw, np.arange(4000), np.full(4000, 1 / 3), np.full(4000, 50 / 3))
    rough, which = design.sweeper(100), rng.permutation(4000)[:900]
    sharp = anchored(rough, design, Y.T[[0, 1, 1]])
    near, far = Y @ [2.0, -1.0, 1e-3], rng.standard_normal(150)
    products, errors = sharp.estimate(R := np.array([near, far]), which)
    assert (np.abs(products - R @ X[:, which]) <= errors).all()
    assert (errors <= [[0.01], [1.1]] * rough.estimate(R, which)[1]).all()


@pytest.mark.parametrize("loss", ["logistic", "multigaussian"])
def test_few_guesses_are_undone_for_copies_that_round_alike(loss, monkeypatch):
    """Without anchors, about 50 are."""
    (X, Y), undone, check = spectra(300, 4000, 3), [], Leader._check
    y = 1.0 * (Y[:, 0] > 0) if loss == "logistic" else Y

    def noted(self, guesses, slacks):
        batch, findings = check(self, guesses, slacks)
        undone.append(len(guesses) - len(batch.b))
        return batch, findings

    monkeypatch.setattr(Leader, "_check", noted)
    path = mmcore.fit_path(X, y, loss=loss, lam_min_ratio=0.005)
    assert all(each.converged for each in path.certificates)
    assert undone
    assert sum(undone) < 25


@pytest.mark.parametrize("size", [1, 4])
def test_copies_that_enter_leave_a_taught_hessian_convex(size, followed, monkeypatch):
    (X, Y), least, touch = spectra(2600, 300, 1), [], Squared.touch
    y, groups = 1.0 * (Y[:, 0] > 0), {"groups": np.arange(300) // size} if size > 1 else {}

    def noted(self, site, rate):
        touch(self, site, rate)
        H = self._system.hessian.astype(float)
        least.append(np.linalg.eigvalsh(H)[0] / H.diagonal().mean())

    monkeypatch.setattr(Squared, "touch", noted)
    path = mmcore.fit_path(X, y, loss="logistic", lam_min_ratio=0.003, **groups)
    oracle = Oracle(X, y, loss="logistic", **groups)
    assert sum(followed) > 95
    assert np.mean(np.less(least, -1e-4)) < 0.1
    assert max(map(oracle.violation, path[::9])) <= 1.01e-6 * oracle.divisor()


@pytest.mark.parametrize("n_free", [0, 2])
@pytest.mark.parametrize("ridge", [0.0, 1e-4])
def test_clusters_leap_to_where_proximal_steps_would_take_thousands(n_free, ridge, monkeypatch):
    (X, Y), rng = spectra(200, 160, 1), np.random.default_rng(1)
    unit, weights = rng.uniform(1, 2, 160 - n_free), np.linspace(2e-3, 1e-3, 160 - n_free)
    H, pulls, units = X.T @ X / 200, X.T @ Y[:, 0] / 200, np.append(np.ones(n_free), unit)

    def miss():
        (system := RankedSet()).extend(H)
        x = np.zeros(160)
        assert system.solve(x, -pulls, unit, np.full(160, ridge), weights, tol=1e-8)
        z = units * x - (system.hessian @ x + ridge * x - pulls) / units
        order = n_free + np.argsort(-abs(z[n_free:]))
        sizes = isotonic_regression(abs(z[order]) - weights, increasing=False).x.clip(0)
        z[order] = np.sign(z[order]) * sizes
        return np.abs(z - units * x).max()

    monkeypatch.setattr(ranked_set, "_LEAP_COST", 0)
    monkeypatch.setattr(ranked_set, "_MOST_STEPS", 1000)
    with_leaps = miss()
    monkeypatch.setattr(ranked_set, "_FIRST_STEPS", 1000)
    monkeypatch.setattr(ranked_set, "_SLOW", 10**6)
    assert with_leaps < min(1e-6, miss() / 5)


def test_members_that_were_just_missed_are_not_dropped(monkeypatch):
    X, Y = spectra(150, 4000, 1)
    is_after_miss, afresh = [], Leader._begin_afresh

    def noted(self, start):
        is_after_miss.append(start is not self._last)
        afresh(self, start)

    monkeypatch.setattr(Leader, "_begin_afresh", noted)
    mmcore.fit_path(X, Y[:, 0], lam_min_ratio=0.002)
    assert is_after_miss
    assert not any(is_after_miss)


def test_exact_copies_of_a_group_cost_few_factors(monkeypatch):
    rng, made, factorise = np.random.default_rng(0), [], GroupSystem._factorise_face
    X = np.tile(rng.standard_normal((200, 150)) * (rng.random((200, 150)) < 0.05), 2)
    Y = X[:, :20] @ rng.standard_normal((20, 3)) + rng.standard_normal((200, 3))
    monkeypatch.setattr(GroupSystem, "_factorise_face", lambda *a: made.append(factorise(*a)))
    options = {"groups": np.arange(300) // 3, "standardize": "groups", "lam_min_ratio": 0.01}
    path = mmcore.fit_path(sparse.csc_array(X), Y, loss="multigaussian", n_lams=20, **options)
    assert all(each.converged for each in path.certificates)
    assert 0 < len(made) < 150


@pytest.mark.parametrize("limit", [np.inf, 0.1])
def test_outputs_that_rest_apart_stop_sharing_their_factor(limit, monkeypatch):
    monkeypatch.setattr(group_system, "_MOST_ROUNDS", 150)
    (X, Y), p, K, lam, own = spectra(200, 120, 3), 120, 3, 0.01, 0.01
    H, pulls, none = X.T @ X / 200, X.T @ Y / 200, np.zeros(p * K)
    starts, norms = np.arange(0, p * K + 1, K), level(np.full(p, lam))
    pieces, x = GroupPieces(level(none + own), none, starts, none + 1, norms), none.copy()
    box = None if limit == np.inf else np.array([none - limit, none + limit])
    assert GroupSystem(H).solve_groups(x, -pulls.ravel(), pieces, tol=1e-10, box=box)
    B = x.reshape(p, K)
    sizes = np.linalg.norm(B, axis=1, keepdims=True)
    z = B + pulls - H @ B - lam * B / np.where(sizes, sizes, 1)
    z, is_used = z - z.clip(-own, own), sizes[:, 0] > 0
    assert_allclose(B[is_used], z[is_used].clip(-limit, limit), atol=1e-9)
    assert np.linalg.norm(z[~is_used], axis=1).max() < lam + 1e-9


def test_slow_sweeps_of_many_columns_do_not_give_way_to_the_majorizer(followed, monkeypatch):
    counts, call = [], RoughColumns._call
    monkeypatch.setattr(RoughColumns, "_call", lambda *a: counts.append(call(*a)) or counts[-1])
    monkeypatch.setattr(RoughColumns, "most_sweeps", 60)
    monkeypatch.setattr(Unformed, "solve", None)
    X, Y = spectra(30, 2000, 1)
    y = np.column_stack([np.exp(-2 * Y[:, 0]), np.arange(30) % 4 > 0])
    options = {"loss": "cox", "groups": np.arange(2000) // 50, "group_ratio": 0.5}
    path = mmcore.fit_path(X, y, n_lams=15, lam_min_ratio=5e-4, **options)
    assert min(followed) > 0
    assert max(counts) > RoughColumns.most_sweeps
    assert all(fit.certificate.converged for fit in path)
