import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mmcore
from mmcore.estimators import MMRegressorCV
from mmcore.solver import Relaxing
from tests.support.problems import LOSSES, extras, fit_at, make, resolve
from tests.support.shared import arguments, fit_cases

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")


@pytest.mark.parametrize("case", fit_cases(file="selection.json", part="relaxed"))
def test_relaxed_fits_match_glmnet(case):
    X, y, options = arguments(case)
    fit = mmcore.fit(X, y, relax=case["relax"], **options)
    assert_allclose([fit.intercept, *fit.coef], [case["intercept"], *case["coef"]], atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        *({"loss": loss} for loss in [*LOSSES, "cauchy"]),
        {"penalty": "bridge"},
        {"penalty": "scad", "l1_ratio": 0.5, "lla_steps": 1},
        {"bounds": ([0, -1, 0.1, *[-1] * 37], 0.5), "groups": np.arange(40) // 2},
        {"standardize": "groups", "groups": np.arange(40) // 2},
    ],
    ids=lambda options: "-".join(str(each)[:9] for each in options.values()),
)
def test_it_blends_the_fit_with_one_on_the_selected_columns(options):
    X, y = make(options.get("loss"), p=40)
    options = resolve(options) | extras(80, 40) | {"tol": 1e-9}
    plain, relaxed = (fit_at(X, y, 0.6, relax=share, **options) for share in (0, 0.3))
    shared = {k: v for k, v in options.items() if k in ("loss", "bounds", *extras(1, 1), "tol")}
    refit = mmcore.fit(X, y, lam=0, **shared | {"penalty_factor": np.where(plain.coef, 0, np.inf)})
    assert_allclose(relaxed.coef, 0.7 * plain.coef + 0.3 * refit.coef, atol=1e-7)
    assert_allclose(relaxed.intercept, 0.7 * plain.intercept + 0.3 * refit.intercept, atol=1e-7)
    assert relaxed.certificate.converged
    assert "unpenalised refit" in str(relaxed.certificate)


def test_the_objective_the_errors_the_baseline_and_the_file(tmp_path):
    X, y = make("cox")
    fit_at(X, y, 0.4, loss="cox", relax=1, tol=1e-10).save(tmp_path / "fit.json")
    fit = mmcore.load(tmp_path / "fit.json")
    Z = X[:, fit.coef != 0]
    refit = mmcore.fit(Z, y, lam=0, loss="cox", tol=1e-10)
    assert_allclose(fit.objective, refit.objective + fit.lam * abs(fit.coef) @ X.std(axis=0))
    assert_allclose(fit.deviance_explained, refit.deviance_explained)
    assert_allclose(fit.predict_survival(X, [1.0]), refit.predict_survival(Z, [1.0]))
    assert_allclose(mmcore.infer(fit, X, y).covariance, mmcore.infer(refit, Z, y).covariance)
    assert "relax 1" in fit.summary()
    with pytest.raises(ValueError, match="has no sandwich"):
        mmcore.infer(fit_at(X, y, 0.4, loss="cox", relax=0.5), X, y)


def test_a_refit_with_no_minimum_is_reported_and_never_chosen():
    X = make(n=60)[0]
    y, options = X[:, 0] + X[:, 1] / 2 > 0, {"loss": "logistic", "n_lams": 10}
    with pytest.warns(mmcore.ConvergenceWarning, match="unpenalised refit.*separation"):
        path = mmcore.fit_path(X, y, relax=0.5, **options)
    is_separated = (path.coefs[:, :2] != 0).all(axis=1)
    assert_array_equal([c.status == "unbounded" for c in path.certificates], is_separated)
    with pytest.warns(UserWarning, match="unbounded|ran off"):
        assert mmcore.tune(X, y, relax=1, **options).best.certificate.converged


def test_a_list_is_searched_with_one_refit_of_each_support(monkeypatch):
    X, y = make(p=12)
    refit, refitted = Relaxing._refit, []

    def noting(self, start, selected):
        refitted.append((self, selected.tobytes()))
        return refit(self, start, selected)

    monkeypatch.setattr(Relaxing, "_refit", noting)
    folds = [(np.arange(40), np.arange(40, 80)), (np.arange(40, 80), np.arange(40))]
    tuning = mmcore.tune(X, y, relax=[0, 0.5, 1], cv=folds, n_lams=30)
    assert 3 < len(refitted) == len(set(refitted)) < 60
    for each, share in zip(tuning.candidates, [0, 0.5, 1], strict=True):
        path = mmcore.fit_path(X[:40], y[:40], lams=tuning.path.lams, relax=share)
        assert_allclose(each.fold_scores[0], ((path.predict(X[40:]).T - y[40:]) ** 2).mean(1) / 2)
    assert tuning.best.relax == min(tuning.candidates, key=lambda c: c.scores.min()).best.relax


def test_gcv_counts_a_refit_in_full():
    X, y = make()
    tuning = mmcore.tune(X, y, relax=1, criterion="gcv", n_lams=5)
    errors, sizes = tuning.path.predict(X).T - y, 1 + (tuning.path.coefs != 0).sum(axis=1)
    assert_allclose(tuning.scores, (errors**2).mean(axis=1) / (1 - sizes / 80) ** 2)


def test_every_front_end_relaxes():
    X, y = make()
    options = {"relax": [0.5, 1.0], "n_lams": 4, "cv": [(np.arange(50), np.arange(50, 80))]}
    best = mmcore.tune(X, y, **options).best
    for store in (sparse.csr_array(X), da.from_array(X, (50, -1))):
        assert_allclose(mmcore.tune(store, y, **options).best.coef, best.coef, atol=1e-6)
    assert_allclose(MMRegressorCV(**options).fit(X, y).coef_, best.coef)
    assert_allclose(mmcore.screen(X, y, size=6, **options).best.coef, best.coef, atol=1e-6)
    with pytest.raises(ValueError, match="relax"):
        mmcore.tune(X, y, relax=[0, 2])
