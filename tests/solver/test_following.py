"""Paths that are guessed a stride at a time, against the oracle and against the engine's own."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.design.dense import DenseDesign
from mmcore.kernels import RoughSet
from mmcore.solver.following import lookout
from mmcore.solver.following.follower import Follower
from mmcore.solver.following.lookout import Lookout, Stride
from mmcore.solver.following.pulls import Pulls
from mmcore.solver.following.swept import Sweeping
from mmcore_standard.losses.cox import PartialLikelihood
from tests.support.following import StepByStep, wide
from tests.support.oracle import Oracle
from tests.support.random_problems import path_faults

GROUPS = np.arange(4100) * 7 % 1100
CASES = {
    "lasso": {"loss": "gaussian"},
    "logistic": {"loss": "logistic", "sample_weight": 1 + np.arange(130) % 3},
    "poisson": {"loss": "poisson", "offset": np.cos(np.arange(130)), "fit_intercept": False},
    "cox": {"loss": "cox"},
    "ridge": {"loss": "gaussian", "l1_ratio": 0.5, "standardize": False},
    "bounds": {"loss": "gaussian", "bounds": (0, 0.1)},
    "factors": {"loss": "gaussian", "penalty_factor": np.append(0, 1 + np.arange(4099) % 3)},
    "groups": {"loss": "gaussian", "groups": GROUPS, "standardize": False, "l1_ratio": 0.9},
    "orthonormal": {"loss": "logistic", "groups": GROUPS, "standardize": "groups"},
    "tasks": {"loss": "multigaussian", "groups": GROUPS},
    "classes": {"loss": "multinomial"},
    "cox groups": {"loss": "cox", "groups": GROUPS, "strata": np.arange(130) % 3},
    "large groups": {"loss": "gaussian", "groups": np.arange(4100) % 41},
    "groups in a cone": {"loss": "logistic", "groups": GROUPS, "bounds": (0, np.inf)},
    "groups in a box": {"loss": "gaussian", "groups": GROUPS, "bounds": (-0.01, 0.03)},
}
# Their coordinates have penalties of their own, which must have knots to be followed.
SINGLY = {
    "sparse groups": {"loss": "gaussian", "groups": GROUPS, "group_ratio": 0.3},
    "sparse cox groups": {"loss": "cox", "groups": GROUPS, "group_ratio": 0.7, "l1_ratio": 0.8},
    "sparse groups with all": {
        "loss": "poisson",
        "groups": GROUPS,
        "group_ratio": 0.5,
        "bounds": (np.where(np.arange(4100) == 9, 0.01, -0.02), 0.05),
        "penalty_factor": 1.0 + np.arange(4100) % 3,
        "standardize": False,
    },
    "classes apart": {"loss": "multinomial", "group_ratio": 0.0},
    "tasks apart": {"loss": "multigaussian", "group_ratio": 0.0, "bounds": (-np.inf, 0.1)},
}


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray])
@pytest.mark.parametrize("case", CASES | SINGLY)
def test_guessed_paths_are_those_that_the_engine_finds(case, store, followed):
    options = (CASES | SINGLY)[case] | {"n_lams": 30, "lam_min_ratio": 0.2, "tol": 1e-9}
    X, y = wide(options["loss"])
    path = mmcore.fit_path(store(X), y, **options)
    assert sum(followed) >= 25
    expected = mmcore.fit_path(X, y, majorizer=StepByStep(), **options)
    assert all(each.converged for each in path.certificates)
    assert_allclose(path.coefs, expected.coefs, atol=1e-6)
    assert_allclose(path.objectives, expected.objectives, rtol=1e-12)


@pytest.mark.parametrize("loss", ["gaussian", "logistic", "cox"])
@pytest.mark.parametrize("extra", [{}, {"bounds": (-0.02, np.inf)}, {"penalty": "mcp"}])
def test_a_ridge_is_followed_to_where_the_engine_goes(loss, extra, followed):
    X, y = wide(loss, p=200)
    options = {"loss": loss, "l1_ratio": 0.0, "lams": np.geomspace(20, 0.2, 30), "tol": 1e-9}
    options |= extra | {"penalty_factor": np.arange(200) % 50 / 25}
    path = mmcore.fit_path(X, y, **options)
    assert sum(followed) == 29 + ("bounds" not in extra)
    expected = mmcore.fit_path(X, y, majorizer=StepByStep(), **options)
    assert_allclose(path.coefs, expected.coefs, atol=1e-7)


@pytest.mark.parametrize("fault", ["wrong", "outside"])
@pytest.mark.parametrize("groups", [None, np.arange(300) // 3])
def test_log_sums_shape_only_the_guesses(groups, fault, monkeypatch):
    (X, y), true = wide("cox", p=300), PartialLikelihood.log_sums
    options = {"loss": "cox", "groups": groups, "n_lams": 30, "lam_min_ratio": 0.2, "tol": 1e-9}
    expected = mmcore.fit_path(X, y, **options)

    def spoilt(self, eta):
        sums = true(self, eta)
        return sums._replace(loads=3 * sums.loads, sets=sums.sets + 1000 * (fault == "outside"))

    monkeypatch.setattr(PartialLikelihood, "log_sums", spoilt)
    if fault == "wrong" or groups is not None:
        assert_allclose(mmcore.fit_path(X, y, **options).coefs, expected.coefs, atol=1e-6)
    else:
        with pytest.raises(ValueError, match="LogSums needs a weight for each of its sets"):
            mmcore.fit_path(X, y, **options)


@pytest.mark.parametrize("loss", ["gaussian", "multinomial"])
def test_groups_that_share_strong_factors_are_followed(loss, followed):
    X, y = wide(loss, n=100, p=900)
    X = X + 2 * np.random.default_rng(1).standard_normal((100, 2)) @ X[:2]
    options = {"loss": loss, "groups": np.arange(900) // 5, "n_lams": 25, "lam_min_ratio": 0.02}
    path = mmcore.fit_path(X, y, **options)
    assert sum(followed) == 24
    last = mmcore.fit(X, y, lam=path.lams[-1], loss=loss, groups=options["groups"])
    assert last.certificate.converged
    assert path.objectives[-1] == pytest.approx(last.objective, rel=1e-7)


@pytest.mark.parametrize("loss", ["multigaussian", "multinomial"])
def test_tall_outputs_on_many_strong_factors_are_followed(loss, followed):
    X, y = wide(loss, n=300, p=90)
    rng = np.random.default_rng(1)
    X = X / X.std(axis=0) + rng.standard_normal((300, 10)) @ rng.standard_normal((10, 90))
    options = {"loss": loss, "n_lams": 40, "lam_min_ratio": 0.003, "tol": 1e-9}
    path = mmcore.fit_path(X, y, **options)
    assert sum(followed) == 39
    expected = mmcore.fit(X, y, lam=path.lams[-1], loss=loss, tol=1e-9)
    assert_allclose(path.coefs[-1], expected.coef, atol=1e-6)


@pytest.mark.parametrize(
    "extra",
    [
        {"group_ratio": 0.0},
        {"group_ratio": 0.0, "bounds": (-0.05, np.inf), "l1_ratio": 0.5},
        {"l1_ratio": 0.0, "lams": np.geomspace(20, 0.05, 30), "bounds": (-0.05, np.inf)},
    ],
)
def test_tall_classes_in_no_groups_share_one_factor(extra, followed, monkeypatch):
    monkeypatch.setattr(Sweeping, "steps", None)
    (X, y), options = wide("multinomial", n=300, p=90), {"loss": "multinomial", "tol": 1e-9}
    grid = {} if "lams" in extra else {"n_lams": 30, "lam_min_ratio": 0.02}
    path = mmcore.fit_path(X, y, **options | extra | grid)
    assert sum(followed) == 29
    options |= extra | {"lams": path.lams[::7], "majorizer": StepByStep()}
    assert_allclose(path.coefs[::7], mmcore.fit_path(X, y, **options).coefs, atol=1e-6)


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_a_path_of_jumps_is_followed_to_stationary_points(penalty, followed):
    X, y = wide("gaussian")
    path = mmcore.fit_path(X, y, penalty=penalty, n_lams=60, lam_min_ratio=0.05)
    oracle = Oracle(X, y, penalty=penalty)
    assert sum(followed) == 59
    assert max(map(oracle.violation, path[::3])) <= 1e-6 * oracle.divisor()
    for before, fit in pairwise(path):
        assert fit.objective <= oracle.objective(replace(before, lam=fit.lam)) + 1e-12


def test_long_steps_of_cox_are_corrected_within_the_kernel(monkeypatch):
    rounds, advance = [], Follower.advance
    monkeypatch.setattr(Follower, "advance", lambda *given: rounds.append(1) or advance(*given))
    path = mmcore.fit_path(*wide("cox", n=200), loss="cox", n_lams=14, lam_min_ratio=0.05)
    assert 0 < len(rounds) < 3 * len(path)


def test_a_hessian_that_updates_have_spoilt_is_made_afresh(monkeypatch, followed):
    def spoil(self, *_):
        self.is_altered = True
        self.damp(-100.0)

    monkeypatch.setattr(RoughSet, "match_secant", spoil)
    X, y = wide("logistic", p=300)
    path = mmcore.fit_path(X, y, loss="logistic", n_lams=20, lam_min_ratio=0.2)
    oracle = Oracle(X, y, loss="logistic")
    assert sum(followed) == 19
    assert oracle.violation(path[19]) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize("case", ["lasso", "logistic", "ridge", "groups", "classes"])
def test_repeated_lams_may_share_a_round(case, followed):
    options = CASES[case]
    X, y = wide(options["loss"])
    expected = mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.4, tol=1e-9, **options)
    places = np.arange(30).repeat(1 + np.arange(30) % 3)
    followed.clear()
    path = mmcore.fit_path(X, y, lams=expected.lams[places], tol=1e-5, **options)
    assert sum(followed) >= 55
    assert_allclose(path.objectives, expected.objectives[places], rtol=1e-8)


@pytest.mark.parametrize("kind", ["dense", "sparse", "common factor"])
def test_many_classes_are_followed(kind, followed):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 200)) * (rng.random((90, 200)) < (0.3 if kind == "sparse" else 1))
    y = (X[:, :10] + rng.gumbel(size=(90, 10))).argmax(axis=1)
    X = X + 3 * X[:, -1:] if kind == "common factor" else X
    options = {"loss": "multinomial", "groups": np.arange(200) // 2, "tol": 1e-9}
    options |= {"sample_weight": 1 + np.arange(90) % 3, "n_lams": 20, "lam_min_ratio": 0.1}
    path = mmcore.fit_path(sparse.csc_array(X) if kind == "sparse" else X, y, **options)
    assert sum(followed) == 19
    expected = mmcore.fit_path(X, y, majorizer=StepByStep(), **options)
    assert_allclose(path.coefs, expected.coefs, atol=1e-6)


def test_no_guess_is_accepted_once_the_slopes_run_off(followed):
    X, y = wide("logistic", n=60, p=300)
    options = {"loss": "logistic", "penalty": "mcp", "n_lams": 60, "lam_min_ratio": 0.05}
    with pytest.warns(mmcore.ConvergenceWarning, match="separation"):
        path = mmcore.fit_path(X, y, **options)
    oracle = Oracle(X, y, loss="logistic", penalty="mcp")
    assert sum(followed) > 5
    for fit in map(path.__getitem__, range(0, 60, 3)):
        assert oracle.can_run_off(oracle.flat_columns(fit)) != fit.certificate.converged


SPARSE_CASES = {
    "lasso": {"loss": "gaussian"},
    "logistic": {"loss": "logistic", "l1_ratio": 0.8, "standardize": False},
    "no intercept": {"loss": "gaussian", "fit_intercept": False},
    "groups": {"loss": "gaussian", "groups": np.arange(6000) // 3, "standardize": False},
    "classes": {"loss": "multinomial"},
    "bounds": {"loss": "gaussian", "bounds": (-0.3, 1.0)},
    "sparse groups": {"loss": "gaussian", "groups": np.arange(6000) * 2 // 3, "group_ratio": 0.5},
}


@pytest.mark.parametrize("case", SPARSE_CASES)
def test_sparse_paths_are_guessed_too(case, followed):
    rng, options = np.random.default_rng(0), SPARSE_CASES[case]
    X = sparse.csc_array(rng.random((900, 6000)) * (rng.random((900, 6000)) < 0.02))
    y = X[:, :20] @ rng.normal(0, 3, 20) + rng.standard_normal(900)
    y = (
        y
        if options["loss"] == "gaussian"
        else np.digitize(y, [0.0, 1.0][: 1 + (case == "classes")])
    )
    path = mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.08, tol=1e-8, **options)
    assert sum(followed) == 29
    assert np.count_nonzero(path.coefs[-1]) > 400
    for i in (15, 29):
        expected = mmcore.fit(X, y, lam=path.lams[i], tol=1e-8, **options)
        assert_allclose(path.coefs[i], expected.coef, atol=1e-4)
        assert path.objectives[i] == pytest.approx(expected.objective, rel=1e-11)


@pytest.mark.parametrize("case", ["lasso", "bounds", "groups", "tasks", "groups in a box", *SINGLY])
@pytest.mark.parametrize("is_anchored", [False, True])
def test_the_check_finds_every_column_that_the_lookout_misses(case, is_anchored, monkeypatch):
    options = (CASES | SINGLY)[case] | {"n_lams": 30, "lam_min_ratio": 0.2, "tol": 1e-9}
    X, y = wide(options["loss"])
    expected = mmcore.fit_path(X, y, **options)
    monkeypatch.setattr(lookout, "_BLURRED", -1.0 if is_anchored else np.inf)
    monkeypatch.setattr(Lookout, "entrants", lambda *_: np.empty(0, np.int64))
    assert_allclose(mmcore.fit_path(X, y, **options).coefs, expected.coefs, atol=1e-6)


def test_a_small_x_is_checked_at_once_and_still_nothing_is_missed(followed, monkeypatch):
    (X, y), options = wide("gaussian", p=600), {"lam_min_ratio": 0.05, "tol": 1e-9}
    expected = mmcore.fit_path(X, y, majorizer=StepByStep(), **options).coefs
    assert_allclose(mmcore.fit_path(X, y, **options).coefs, expected, atol=1e-6)
    assert max(followed) > 50
    monkeypatch.setattr(Lookout, "entrants", lambda *_: np.empty(0, np.int64))
    assert_allclose(mmcore.fit_path(X, y, **options).coefs, expected, atol=1e-6)


def test_a_column_that_enters_and_leaves_within_a_stride_is_found():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((100, 6000))
    R = np.linspace(*rng.standard_normal((2, 100)), 20)
    R[7] += Z[:, 123] * 0.6
    pulls = np.abs(R @ Z)
    limit, none = 1.01 * pulls[[0, -1]].max(), np.empty(0, np.int64)
    design = DenseDesign(Z, np.arange(6000), np.ones(6000), np.zeros(6000))
    watcher = Lookout(Pulls(design, 100, None), np.full(6000, limit))
    watcher.survey(R[0], 1.0)
    findings = watcher.check(Stride(np.ones(19), np.empty((19, 0)), R[1:], none, np.zeros(19, int)))
    assert findings.missed.tolist() == [123]
    assert_allclose(findings.violations, np.maximum(pulls[1:].max(axis=1) - limit, 0))


def test_guesses_that_are_not_stationary_are_left_to_the_majorizer(monkeypatch, followed):
    (X, y), advance = wide("logistic"), Follower.advance
    monkeypatch.setattr(Follower, "advance", lambda *given: advance(*given[:-1], np.inf))
    path = mmcore.fit_path(X, y, loss="logistic", n_lams=20, lam_min_ratio=0.2)
    oracle = Oracle(X, y, loss="logistic")
    assert set(followed) == {0}
    assert max(oracle.violation(path[i]) for i in range(20)) <= 1e-6 * oracle.divisor()


def test_correlated_groups_converge_step_by_step_too():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 1500)) + rng.standard_normal((60, 1))
    options = {"groups": np.arange(1500) // 25, "majorizer": StepByStep(), "max_iter": 30}
    path = mmcore.fit_path(X, rng.standard_normal(60), n_lams=8, lam_min_ratio=0.1, **options)
    assert all(each.converged for each in path.certificates)


@pytest.mark.parametrize("seed", range(0, 400, 5))
def test_awkward_paths_pass_the_oracle(seed):
    assert path_faults(seed + seed // 5) == []


@pytest.mark.parametrize("case", CASES)
def test_a_smooth_penalty_is_followed_to_where_the_engine_goes(case, followed):
    # It is so mild that the objective has one minimum near the path.
    options = CASES[case] | {"penalty": mmcore.get_penalty("log", delta=0.1), "tol": 1e-9}
    X, y = wide(options["loss"])
    path = mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.3, **options)
    assert sum(followed) >= 25
    expected = mmcore.fit_path(X, y, lams=path.lams, majorizer=StepByStep(), **options)
    assert_allclose(path.coefs, expected.coefs, atol=1e-6)
    assert_allclose(path.objectives, expected.objectives, rtol=1e-12)


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray])
def test_a_wide_matrix_with_awkward_columns_fits_as_its_tame_twin(store):
    X, y = wide("gaussian")
    awkward = X * 10.0 ** (np.arange(4100) % 3 * 100 - 100)
    awkward[:, 1::3] += 1e7
    awkward[:, 1] = X[:, 1] = 0.1
    tame = mmcore.fit(X, y, lam=0.2, sample_weight=1 + 1e-15 * (np.arange(130) % 2), tol=1e-9)
    found = mmcore.fit(store(awkward), y, lam=0.2, tol=1e-9)
    assert_allclose(found.predict(awkward), tame.predict(X), atol=1e-6)
    for entry, cause in [(np.nan, "NaN"), (np.inf, "inf"), (1e200, "too large")]:
        awkward[7, 4000] = entry
        with pytest.raises(ValueError, match=f"(?=.*{cause})(?=.*4000)"):
            mmcore.fit(store(awkward), y, lam=0.2)


@pytest.mark.parametrize("loss", ["gaussian", "cox"])
def test_groups_too_large_for_single_precision_are_left_to_the_majorizer(loss):
    X, y = wide(loss, n=80, p=200)
    X[:, ::7] *= 1e20
    options = {"loss": loss, "groups": np.arange(200) // 4, "standardize": False}
    path = mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.1, **options)
    expected = mmcore.fit_path(X, y, lams=path.lams, majorizer=StepByStep(), **options)
    assert all(each.converged for each in path.certificates)
    assert_allclose(path.objectives, expected.objectives, rtol=1e-8)


@pytest.mark.parametrize("tol", [0, 5e-324])
@pytest.mark.parametrize("options", [{}, {"l1_ratio": 0.0}, {"groups": np.arange(100) // 4}])
def test_a_path_may_be_asked_to_go_as_far_as_it_can(options, tol):
    (X, y), options = wide("logistic", 60, 100), options | {"loss": "logistic", "n_lams": 20}
    with pytest.warns(mmcore.ConvergenceWarning):
        path = mmcore.fit_path(X, y, tol=tol, lam_min_ratio=0.1, **options)
    expected = mmcore.fit_path(X, y, tol=1e-11, lam_min_ratio=0.1, **options)
    assert_allclose(path.coefs, expected.coefs, atol=1e-8)
