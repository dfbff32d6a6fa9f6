import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from tests.support.problems import extras, make

ONE_STEP = {"penalty": "scad", "lla_steps": "quadratic", "tol": 1e-10}


def test_it_is_a_weighted_lasso_of_the_working_response():
    X, y = make("poisson")
    given = extras(80, 6)
    factors, options = given.pop("penalty_factor"), {"standardize": False, "loss": "poisson"}
    pilot = mmcore.fit(X, y, lam=0, tol=1e-11, **options, **given)
    weights = given["sample_weight"] * pilot.predict(X, given["offset"])
    lams = [0.3, 0.1, 0.03]
    path = mmcore.fit_path(X, y, lams=lams, penalty_factor=factors, **ONE_STEP, **options, **given)
    for fit, lam in zip(path, lams, strict=True):
        slopes = np.clip((3.7 * lam * factors - abs(pilot.coef)) / 2.7, 0, lam * factors)
        wanted = mmcore.fit(
            X,
            pilot.predict(X, 0, "linear"),
            lam=given["sample_weight"].sum() / weights.sum(),
            penalty_factor=slopes,
            sample_weight=weights,
            standardize=False,
            tol=1e-11,
        )
        assert_allclose([fit.intercept, *fit.coef], [wanted.intercept, *wanted.coef], atol=1e-8)
        eta = fit.predict(X, given["offset"], "linear")
        loss = np.average(np.exp(eta) - y * eta, weights=given["sample_weight"])
        cost = fit.penalty.value(abs(fit.coef[:-1]), lam * factors[:-1]).sum()
        assert fit.objective == pytest.approx(loss + cost)
        assert "quadratic weighted-L1 problem" in str(fit.certificate)


@pytest.mark.parametrize("shape", [(80, 6), (30, 90)])
def test_for_least_squares_it_is_the_exact_step(shape):
    X, y = make("gaussian", *shape)
    exact = mmcore.fit(X, y, lam=0.2, **ONE_STEP | {"lla_steps": 1})
    assert_allclose(mmcore.fit(X, y, lam=0.2, **ONE_STEP).coef, exact.coef, atol=1e-8)


@pytest.mark.parametrize("loss", ["logistic", "cox"])
def test_storage_changes_nothing_and_it_can_be_tuned(loss):
    X, y = make(loss, 200)
    best = mmcore.tune(X, y, loss=loss, lams=[1, 0.08, 1e-3], **ONE_STEP).best
    forms = [(sparse.csr_array(X), y)] + [(da.from_array(X, 100), y)] * (loss != "cox")
    for form in forms:
        fit = mmcore.fit(*form, lam=best.lam, loss=loss, **ONE_STEP)
        assert_allclose(fit.coef, best.coef, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"loss": "quantile"}, "needs a smooth loss"), ({"majorizer": "mist"}, "its own method")],
)
def test_what_it_cannot_take(options, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit(*make(), lam=0.1, **ONE_STEP, **options)
