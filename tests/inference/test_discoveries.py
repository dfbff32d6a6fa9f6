import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import mmcore
from mmcore.plot import new_figure
from tests.support.problems import make, resolve, target
from tests.support.shared import arguments, fit_cases


@pytest.mark.parametrize("case", fit_cases(file="selection.json", part="mfdr"))
def test_rates_match_ncvreg(case):
    X, y, options = arguments(case)
    del options["lam"]
    path = mmcore.fit_path(X, y, lams=case["lams"], tol=1e-9, **options)
    found = mmcore.false_discoveries(path, X, y)
    assert_allclose(
        [found.expected, found.rates, found.n_selected],
        [case["EF"], case["mFDR"], case["S"]],
        atol=1e-5,
    )


@pytest.mark.parametrize(
    ("loss", "bounds"),
    [("gaussian", (0, None)), ("logistic", None), ("cox", None), ("cauchy", None)],
)
def test_about_as_much_noise_enters_as_is_expected(loss, bounds):
    rng, counts = np.random.default_rng(0), []
    lam = {"logistic": 0.05, "cauchy": 0.04}.get(loss, 0.09)
    for _ in range(15):
        X = rng.standard_normal((400, 200))
        y = target(loss, X[:, 0] / 2, rng)
        path = mmcore.fit_path(X, y, lams=[lam], bounds=bounds, **resolve({"loss": loss}))
        expected = mmcore.false_discoveries(path, X, y).expected[0]
        counts.append([np.count_nonzero(path.coefs[0, 1:]), expected])
    entered, expected = np.sum(counts, axis=0)
    assert abs(entered - expected) < 3 * np.sqrt(expected) < expected / 2


def test_cox_takes_its_variances_from_the_hessian():
    X, y = make("cox")
    strata, Z = np.arange(80) % 2, X / X.std(axis=0)
    path = mmcore.fit_path(X, y, lams=[0.15], loss="cox", strata=strata)
    value, eta = mmcore.get_loss("cox").bind(y, np.ones(80), strata).value, X @ path.coefs[0]
    bends = [(value(eta + z) - 2 * value(eta) + value(eta - z)) / 1e-6 for z in 1e-3 * Z.T]
    expected = 2 * stats.norm.sf(0.15 * np.sqrt(80 / np.array(bends))).sum()
    assert_allclose(mmcore.false_discoveries(path, X, y, strata=strata).expected, expected, 1e-5)


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_weights_are_frequencies_and_storage_is_nothing(loss):
    X, y = make(loss, p=12, density=0.6)
    w, options = np.arange(80) % 3, {"loss": loss, "lams": [0.05, 9, 0.2], "tol": 1e-10}
    options["penalty_factor"] = [0, 2, np.inf, *[1] * 9]
    long = X.repeat(w, axis=0), y.repeat(w)
    expected = mmcore.false_discoveries(mmcore.fit_path(*long, **options), *long).expected
    path = mmcore.fit_path(X, y, sample_weight=w, **options)
    for store in (sparse.csr_array(X), da.from_array(X, (50, -1))):
        assert_allclose(
            mmcore.false_discoveries(path, store, y, sample_weight=w).expected, expected
        )


def test_the_choice_the_summary_and_the_plot():
    X, y = make(n=200, p=40)
    found = mmcore.false_discoveries(mmcore.fit_path(X, y, n_lams=30), X, y)
    assert np.flatnonzero(found.within(0.05).coef).tolist() == [0, 1, 2]
    assert "expected false" in found.summary()
    ax = mmcore.plot.false_discoveries(found, rate=0.05, ax=new_figure().axes[0])
    assert_allclose(ax.lines[0].get_ydata(), found.rates)
    assert "3 features" in ax.get_legend().get_texts()[0].get_text()


def test_what_has_no_such_rate_is_refused():
    X, y = make()
    for options, cause in [
        ({"groups": [0, 0, 1, 1, 2, 2]}, "no groups"),
        ({"penalty": "bridge"}, "slope at 0 is infinite"),
        ({"relax": 0.5}, "relax=0"),
        ({"offset": X[:, 0] ** 2}, "pass the X, y"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mmcore.false_discoveries(mmcore.fit_path(X, y, n_lams=3, **options), X, y)
