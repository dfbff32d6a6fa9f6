"""Answers from other packages, on real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmcore
from tests.support.shared import arguments, coefficients, fit_cases, other


def applies(majorizer, case):
    is_exponential = case["loss"] in ("poisson", "gamma")
    if case["loss"] == "quantile" or "dlbcl" in case["data"]:
        return majorizer == "lla"
    if majorizer.startswith("mist"):
        return not is_exponential
    return majorizer != "poisson_separable" or is_exponential


@pytest.mark.parametrize("case", fit_cases())
def test_fit(case):
    X, y, options = arguments(case)
    fit, coef = mmcore.fit(X, y, tol=1e-9, **options), coefficients(case, X)
    assert fit.objective == pytest.approx(case["objective"], rel=1e-8)
    assert_allclose(fit.coef, coef, rtol=0, atol=1e-6 * abs(coef).max())
    assert np.array_equal(fit.coef == 0, coef == 0)
    assert fit.intercept == pytest.approx(case["intercept"] or 0.0, rel=1e-6)
    assert fit.feature_names == tuple(X.columns)


@pytest.mark.parametrize(
    ("majorizer", "case"),
    [
        pytest.param(name, *each.values, marks=each.marks, id=f"{name}-{each.id}")
        for name in ["mist", "mist_nested", "poisson_separable", "lqa", "perturbed_lqa", "lla"]
        for each in fit_cases(lambda case, name=name: applies(name, case))
    ],
)
def test_every_majorizer(majorizer, case):
    X, y, options = arguments(case)
    fit = mmcore.fit(X, y, majorizer=majorizer, **options)
    assert fit.objective == pytest.approx(case["objective"], rel=1e-8)
    assert np.diff(fit.trace.objective).max(initial=0) <= 1e-12 * abs(fit.objective)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_baseline_hazard_and_concordance(ties):
    case = other(f"cox_baseline_{ties}")
    X, y, options = arguments(case)
    fit = mmcore.fit(X, y, tol=1e-10, **options)
    hazard = -np.log(fit.predict_survival(0 * X[:1], case["times"])[0])
    assert_allclose(hazard, case["cumulative_hazard"], rtol=1e-7)
    assert mmcore.concordance(y, fit.predict(X)) == pytest.approx(case["concordance"], rel=1e-12)


@pytest.mark.parametrize(
    "case",
    fit_cases(file="structured.json"),
)
@pytest.mark.parametrize("majorizer", ["newton", "lla", "mist"])
def test_structured(case, majorizer):
    X, y, options = arguments(case)
    lacks_bound = options["loss"].curvature_bound is None and case["loss"] != "cox"
    if lacks_bound if majorizer == "mist" else (majorizer, case["kind"]) == ("lla", "coupled"):
        with pytest.raises(ValueError, match="these would do: newton"):
            mmcore.fit(X, y, majorizer=majorizer, **options)
        return
    fit, coef = mmcore.fit(X, y, majorizer=majorizer, tol=1e-9, **options), np.array(case["coef"])
    assert fit.objective == pytest.approx(case["objective"], rel=1e-9)
    if case["unique"]:
        assert_allclose(
            fit.coef, coef, rtol=0, atol=(1e-6 if case["kkt"] else 1e-4) * abs(coef).max()
        )
        assert np.array_equal(fit.coef == 0, coef == 0)
