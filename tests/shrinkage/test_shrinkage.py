from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmcore
from mmcore import shrinkage
from tests.support.plugins import Exponential
from tests.support.problems import PENALTIES
from tests.support.shared import other


def expectation(rule, lam, theta, sigma, power):
    """Gauss–Legendre between the rule's bends and jumps, which are found by bisection."""
    marks = lam * np.array([0, 1, 3, 3.7])
    low, high = np.zeros(4), np.full(4, 50.0)
    for _ in range(60):
        middle = (low + high) / 2
        passed = rule.threshold(middle, lam) > marks
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    total = 0.0
    for a, b in pairwise(np.unique([*low, *-low, *np.arange(-20, 21)])):
        z = a + (b - a) * (1 + nodes) / 2
        errors = (rule.threshold(z, lam) - theta) ** power
        total += (b - a) / 2 * weights @ (errors * stats.norm.pdf(z, theta, sigma))
    return total


@pytest.mark.parametrize("penalty", [*PENALTIES, Exponential()])
def test_risk_bias_and_variance_match_quadrature(penalty):
    rule, thetas, options = mmcore.get_penalty(penalty), [0, -1.2, 4], {"lam": 1.5, "sigma": 1.3}
    bias, risk = np.array([[expectation(rule, 1.5, t, 1.3, k) for t in thetas] for k in (1, 2)])
    assert_allclose(shrinkage.risk(penalty, thetas, **options), risk, rtol=1e-8)
    assert_allclose(shrinkage.bias(penalty, thetas, **options), bias, atol=1e-8)
    assert_allclose(shrinkage.variance(penalty, thetas, **options), risk - bias**2, rtol=1e-8)


def test_risks_broadcast_and_have_their_yardsticks():
    table = shrinkage.risk("scad", [[0.0], [2.0]], lam=[0, 1, 1e6], sigma=3)
    assert_allclose(table[:, [0, 2]], [[9, 0], [9, 4]], atol=1e-12)
    assert_allclose(shrinkage.oracle_risk([1, 4], sigma=2), [1, 4])
    assert_allclose(shrinkage.ideal_linear_risk([1, 4], sigma=2), [0.8, 3.2])


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp", "log"])
def test_sure_is_unbiased(penalty):
    theta = np.array([0, 0.5, 1.5, 3, 6])
    z = np.random.default_rng(0).normal(theta, 1.5, (40, 1000, 5))
    means = [shrinkage.sure(penalty, part, lam=0.8, sigma=1.5) / 1000 for part in z]
    truth = shrinkage.risk(penalty, theta, lam=0.8, sigma=1.5).sum()
    assert abs(np.mean(means) - truth) < 3 * stats.sem(means)


@pytest.mark.parametrize("penalty", ["hard", "capped_l1", "bridge"])
def test_sure_refuses_a_jump(penalty):
    with pytest.raises(ValueError, match="has a jump"):
        shrinkage.sure(penalty, [1.0, 2.0], lam=1.0)


def test_gcv():
    # Residuals of 0.5, 1 and 0, which are all, a half and none of z.
    assert_allclose(shrinkage.gcv("scad", [0.5, -2, 9], lam=[1, 0]), [1.25 / 3 / 0.25, 0])


@pytest.mark.parametrize("prior", ["double_exponential", "normal", "hierarchical", stats.t(3)])
def test_bayes_risk_matches_simulation(prior):
    rng, n = np.random.default_rng(0), 400_000
    rates = stats.truncnorm(-1.2 * 3.7**0.5, np.inf, 1.2, 3.7**-0.5).rvs(n, rng)
    theta = {
        "double_exponential": rng.laplace(0, 1 / 1.2, n),
        "normal": rng.normal(0, (3.7 * 1.2) ** 0.5, n),
        "hierarchical": rng.laplace(0, 1 / rates),
    }.get(prior, rng.standard_t(3, n))
    losses = (mmcore.get_penalty("scad").threshold(rng.normal(theta), 1.2) - theta) ** 2
    assert abs(shrinkage.bayes_risk("scad", prior, lam=1.2) - losses.mean()) < 3 * stats.sem(losses)


def test_empirical_bayes_matches_r():
    for case in other("ebayes_cauchy")["cases"]:
        found = shrinkage.empirical_bayes(case["x"])
        assert_allclose(found, [case["weight"], case["threshold"]], rtol=0, atol=1e-7)


def sparse_signal(n):
    theta = np.where(np.arange(n) % 10 == 0, 12.0, 0.0)
    return theta, np.random.default_rng(0).normal(theta, 2)


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
def test_sure_is_minimised_exactly(penalty):
    z = sparse_signal(200)[1]
    lam = shrinkage.denoise(z, penalty, strategy="sure", sigma=2).lam
    scores = shrinkage.sure(penalty, z, lam=[lam, *np.linspace(0, 6.5, 2000)], sigma=2)
    assert scores.argmin() == 0


@pytest.mark.parametrize("strategy", ["sure_both", "bayes_sure", "bayes_gcv", "sure", "bayes"])
def test_each_strategy_beats_the_raw_data(strategy):
    theta, z = sparse_signal(5000)
    found = shrinkage.denoise(z, "mcp", strategy=strategy)
    assert found.sigma == pytest.approx(2, rel=0.2)
    assert np.array_equal(found.estimate, found.penalty.threshold(z, found.lam))
    assert np.mean((found.estimate - theta) ** 2) < np.mean((z - theta) ** 2) / 2


def test_mcp_is_the_joint_minimum_of_its_hierarchical_form():
    """Thesis (6.3): each θ has its own lasso rate, which has a normal prior about lam."""
    z, lam, a = np.linspace(-6, 6, 49), 1.3, 2.5

    def objective(x):
        return np.sum((z - x[0]) ** 2 / 2 + x[1] * abs(x[0]) + a * (x[1] - lam) ** 2 / 2)

    def means(x):
        return np.sign(z) * np.maximum(abs(z) - x[1], 0), x[1]

    def rates(x):
        return x[0], np.maximum(lam - abs(x[0]) / a, 0)

    found = mmcore.minimize([means, rates], np.zeros((2, 49)), objective=objective, tol=1e-12)
    assert_allclose(found.x[0], mmcore.get_penalty("mcp", a=a).threshold(z, lam), atol=1e-10)


@pytest.mark.parametrize(
    ("z", "sigma", "message"),
    [([1, np.nan], 1, "entry 1 is NaN"), ([1, 2], 0, "sigma must be above 0"), ([], 1, "is empty")],
)
def test_bad_input(z, sigma, message):
    for function in (shrinkage.risk, shrinkage.sure):
        with pytest.raises(ValueError, match=message):
            function("lasso", z, lam=1, sigma=sigma)
    with pytest.raises(ValueError, match=message):
        shrinkage.denoise(z, sigma=sigma)
