import math
import warnings

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, KFold

import mmcore
from mmcore.kernels import thread_limit
from mmcore.tuning.folds import deal
from tests.support.oracle import SLOPES, mean_loss, partial_likelihood
from tests.support.plugins import Cauchy, Exponential
from tests.support.problems import LOSSES, extras, make
from tests.support.shared import arguments, other

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")
FOLDS = list(KFold(3).split(np.arange(80)))
LAMS = [0.02, 0.2, 0.06]


@pytest.mark.parametrize("factor", [None, mmcore.adaptive()])
@pytest.mark.parametrize("loss", LOSSES)
def test_fold_scores_are_those_of_fits_that_never_saw_the_test_rows(loss, factor):
    X, y = make(loss)
    w, offset, _ = extras(80, 6).values()
    options = {"lams": LAMS, "loss": loss, "penalty_factor": factor, "tol": 1e-9}
    tuning = mmcore.tune(X, y, cv=FOLDS, sample_weight=w, offset=offset, **options)
    for (a, b), scores in zip(FOLDS, tuning.fold_scores, strict=True):
        path = mmcore.fit_path(X[a], y[a], sample_weight=w[a], offset=offset[a], **options)
        for fit, score in zip(path, scores, strict=True):
            eta = fit.predict(X, offset, "linear")
            wanted = mean_loss(loss, y[b], eta[b], w[b])
            if loss == "cox":
                whole, part = (partial_likelihood(y[r], eta[r], w[r]) for r in (slice(80), a))
                wanted = (whole * w.sum() - part * w[a].sum()) / w[b].sum()
            assert score == pytest.approx(wanted, rel=1e-7)
    plain = mmcore.fit_path(X, y, sample_weight=w, offset=offset, **options)
    assert np.array_equal(tuning.best.coef, plain.coefs[tuning.scores.argmin()])


def test_tuning_uses_the_grid_of_the_path_and_one_se_picks_a_larger_lam():
    X, y = make()
    tuning = mmcore.tune(
        X, y, criterion="cv_1se", cv=KFold(4), **extras(80, 6) | {"sample_weight": None}
    )
    lams = mmcore.fit_path(X, y, **extras(80, 6) | {"sample_weight": None}).lams
    means, errors = tuning.fold_scores.mean(axis=0), tuning.fold_scores.std(axis=0, ddof=1) / 2
    assert np.array_equal(tuning.path.lams, lams)
    assert_allclose([tuning.scores, tuning.std_errors], [means, errors])
    assert tuning.best.lam == lams[means <= means.min() + errors[means.argmin()]].max()


def test_groups_stay_in_one_fold():
    groups, classes = np.arange(80) // 4, np.arange(80) % 7 == 0
    labels = deal(5, classes, groups, np.random.default_rng(0))
    assert (labels.reshape(20, 4) == labels[::4, None]).all()
    assert np.ptp(np.bincount(labels[classes])) <= 1
    X, y = make()
    given = mmcore.tune(X, y, cv=GroupKFold(4), cv_groups=groups).fold_scores
    assert np.array_equal(
        given, mmcore.tune(X, y, cv=GroupKFold(4).split(X, y, groups)).fold_scores
    )
    with pytest.raises(ValueError, match="on both sides"):
        mmcore.tune(X, y, cv=FOLDS, cv_groups=groups)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("loss", "n", "rare"), [("logistic", 50, 2), ("poisson", 40, 6), ("cox", 60, 3)]
)
def test_rare_outcomes_are_spread_over_the_folds(loss, n, rare, seed):
    X, y = make(loss, n=n, p=3, seed=seed)
    flags = 1.0 * (np.arange(n) < rare)
    y = np.column_stack([y[:, 0], flags]) if loss == "cox" else flags
    assert np.isfinite(mmcore.tune(X, y, loss=loss, seed=seed, n_lams=8).fold_scores).all()


def test_a_hopeless_training_fold_is_named():
    with pytest.raises(ValueError, match=r"training rows of fold 0.*one class"):
        mmcore.tune(make()[0], np.arange(80) < 2, loss="logistic", cv=FOLDS)


def test_lams_that_run_off_are_passed_over():
    X, y = make("logistic", n=40, p=60)
    with pytest.warns(mmcore.ConvergenceWarning):
        tuning = mmcore.tune(X, y, loss="logistic", penalty="mcp", n_lams=20)
    assert tuning.best.certificate.converged
    assert tuning.scores[-1] == np.inf
    assert "passed over" in tuning.summary()


def test_penalties_and_ratios_are_searched_with_lam():
    X, y = make()
    penalties = ["lasso", mmcore.get_penalty("scad", a=3), Exponential()]
    tuning = mmcore.tune(X, y, penalty=penalties, l1_ratio=[1, 0.5], n_lams=10)
    singles = [
        mmcore.tune(X, y, penalty=p, l1_ratio=r, n_lams=10) for p in penalties for r in (1, 0.5)
    ]
    assert np.array_equal([c.scores for c in tuning.candidates], [s.scores for s in singles])
    assert np.array_equal(tuning.best.coef, min(singles, key=lambda s: s.scores.min()).best.coef)


def test_a_choice_at_the_edge_is_pointed_out():
    with pytest.warns(UserWarning, match="edge of the grid, its smallest"):
        mmcore.tune(*make(), lams=[0.5, 0.4])


def test_information_criteria_on_ozone():
    case = other("ozone_lm")
    X, y, _ = arguments(case)
    for name in ("aic", "bic"):
        assert mmcore.tune(X, y, lams=[0], criterion=name).scores[0] == pytest.approx(case[name])


def test_gcv_and_ebic_by_hand():
    X, y = make()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    gcv, ebic = (mmcore.tune(X, y, lams=LAMS, penalty="scad", criterion=c) for c in ("gcv", "ebic"))
    for i, fit in enumerate(gcv.path):
        t, Z, k = abs(fit.coef[fit.coef != 0]), X[:, fit.coef != 0], np.count_nonzero(fit.coef)
        hat = Z @ np.linalg.solve(Z.T @ Z + 80 * np.diag(SLOPES["scad"](t, fit.lam) / t), Z.T)
        variance = np.mean((y - fit.predict(X)) ** 2)
        bic = 80 * np.log(2 * np.pi * np.e * variance) + (k + 2) * np.log(80)
        assert gcv.scores[i] == pytest.approx(variance / (1 - (1 + np.trace(hat)) / 80) ** 2)
        assert ebic.scores[i] == pytest.approx(bic + 2 * np.log(math.comb(6, k)))


@pytest.mark.parametrize("loss", [*LOSSES, Cauchy()])
def test_gcv_serves_every_loss(loss):
    X, y = make(loss if isinstance(loss, str) else "gaussian", n=150)
    assert mmcore.tune(X, y, loss=loss, criterion="gcv", n_lams=8).best.coef[:2].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": Cauchy(), "criterion": "bic"}, "give it a method log_likelihood"),
        ({"criterion": "mse"}, "criterion must be one of"),
        ({"cv": 1}, "cv must be a whole number, 2 or more"),
        ({"cv": 81}, "only 80 rows"),
        ({"cv": [([0, 1], [80])]}, "include 80"),
        ({"penalty": []}, "penalty is an empty list"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mmcore.tune(*make(), **options)


@pytest.mark.parametrize("shape", [(4000, 150), (150, 4000)])
def test_folds_on_threads_share_x_and_the_cores(shape):
    limits = []

    class Watchful(Cauchy):
        def bind(self, y, weights, strata=None):
            limits.append(thread_limit())
            return super().bind(y, weights, strata)

    X, y = make(n=shape[0], p=shape[1])
    options, before = {"cv": 4, "n_lams": 12, "lam_min_ratio": 0.2}, thread_limit()
    with joblib.parallel_config(backend="threading"):
        tuning = mmcore.tune(X, y, loss=Watchful(), n_jobs=2, **options)
    assert (limits[-1], thread_limit()) == (max(before // 2, 1), before)
    alone = mmcore.tune(X, y, loss=Cauchy(), **options)
    assert_allclose(tuning.fold_scores, alone.fold_scores, rtol=1e-6)


def test_parallel_folds_from_a_cold_cache(tmp_path, monkeypatch):
    from joblib.externals.loky import get_reusable_executor

    class Talkative(Cauchy):
        def bind(self, y, weights, strata=None):
            if len(y) == 2000:
                warnings.warn("from a training fold", FutureWarning, stacklevel=1)
            return super().bind(y, weights, strata)

    X, y = make(n=4000, p=40)
    get_reusable_executor().shutdown()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with pytest.warns(FutureWarning, match="from a training fold"):
        tuning = mmcore.tune(X, y, loss=Talkative(), cv=2, n_lams=5, n_jobs=2)
    get_reusable_executor().shutdown()
    assert list(tmp_path.rglob("*.nbi"))
    alone = mmcore.tune(X, y, loss=Cauchy(), cv=2, n_lams=5, n_jobs=1)
    assert_allclose(tuning.fold_scores, alone.fold_scores, rtol=1e-12)
