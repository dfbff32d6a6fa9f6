import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import mmcore
from tests.support.mixtures import two_lines

# From `refit` of R's flexmix 2.3-20: each component's intercept and slopes, its log σ, and the
# logit of the proportions.
FLEXMIX = {
    "gaussian": (
        [
            [0.04822480, 0.05231465, 0.05177037, 0.05460127, 0.04983566],
            [0.05799337, 0.05639406, 0.05546084, 0.05161730, 0.04883606],
        ],
        [0.07090470, 0.08876943],
        0.15539938,
    ),
    "poisson": (
        [
            [0.03930908, 0.03020947, 0.02999197, 0.02599467, 0.02577828],
            [0.06081352, 0.05125023, 0.04918516, 0.02772039, 0.04549319],
        ],
        None,
        0.18327608,
    ),
}


@pytest.mark.parametrize("loss", FLEXMIX)
def test_errors_at_lam_0_are_those_of_flexmix(loss):
    (X, y), (coefficients, log_sigmas, logit) = two_lines(loss=loss), FLEXMIX[loss]
    model = mmcore.fit_mixture(X, y, n_components=2, lam=0, loss=loss, variance="separate")
    found = mmcore.infer_mixture(model, X, y)
    assert_allclose(found.refit.coefs, model.coefs, atol=1e-5)
    errors = np.column_stack([found.intercept_std_errors, found.std_errors])
    assert_allclose(errors, coefficients, rtol=1e-4)
    assert_allclose(found.proportion_std_errors, logit * model.proportions.prod(), rtol=1e-4)
    if log_sigmas is None:
        assert found.sigma_std_errors is None
    else:
        assert_allclose(found.sigma_std_errors / model.sigma, log_sigmas, rtol=1e-4)


def test_errors_of_selected_slopes_against_a_numerical_hessian():
    X, y = two_lines()
    rng = np.random.default_rng(1)
    X, w, offset = X * [1, 10, 0.1, 1] + 3, rng.integers(0, 3, 200), rng.normal(0, 0.1, 200)
    rows = {"sample_weight": w, "offset": offset}
    model = mmcore.fit_mixture(X, y, n_components=2, lam=0.2, penalty="mcp", n_starts=4, **rows)
    found = pickle.loads(pickle.dumps(mmcore.infer_mixture(model, sparse.csr_array(X), y, **rows)))
    refit, kept = found.refit, model.coefs != 0
    assert kept.sum() == 4
    assert np.array_equal(refit.coefs != 0, kept)

    def log_likelihood(x):
        B = np.zeros((2, 4))
        B[kept] = x[4:]
        densities = stats.norm.pdf((y - offset)[:, None], x[2:4] + X @ B.T, x[1])
        return w @ np.log(densities @ [x[0], 1 - x[0]])

    x = np.hstack([refit.proportions[0], refit.sigma, refit.intercepts, refit.coefs[kept]])
    steps = 1e-4 * np.eye(len(x))
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * log_likelihood(x + s * u + t * v) for s, t in signs) / 4e-8 for u in steps]
        for v in steps
    ]
    ours = found.proportion_std_errors[0], found.sigma_std_errors, found.intercept_std_errors
    wanted = np.sqrt(-np.linalg.inv(hessian).diagonal())
    assert_allclose(np.hstack([*ours, found.std_errors[kept]]), wanted, rtol=1e-4)
    assert np.isnan(found.intervals()[~kept]).all()
    assert_allclose(np.diff(found.intervals(0.9)[kept])[:, 0], 3.289707 * wanted[4:], rtol=1e-4)


def test_columns_are_matched_by_name_and_components_keep_their_order():
    X, y = two_lines()
    frame = pd.DataFrame(X, columns=list("abcd")).assign(site=np.tile(["north", "south"], 100))
    model = mmcore.fit_mixture(frame, y, n_components=2, lam=0.02, n_starts=2)
    found, shuffled = (
        mmcore.infer_mixture(model, each, y) for each in (frame, frame.iloc[:, ::-1])
    )
    assert found.summary() == shuffled.summary()
    assert_allclose(found.refit.coefs, model.coefs, atol=0.2)
    assert "base levels: 'site' 'north'" in found.summary()


def test_what_has_no_errors_is_refused():
    X, y = two_lines(n=60)
    options = {"n_components": 1, "lam": 0.01}
    model, twins = mmcore.fit_mixture(X, y, **options), X[:, [0, 0, 1]]
    cases = [
        (model, X, y + 1, "pass the same X, y"),
        (model, X[:50], y[:50], "needs the 60 rows"),
        (mmcore.fit_mixture(X, y, loss="quantile", **options), X, y, "need a smooth loss"),
        (mmcore.fit_mixture(twins, y, l1_ratio=0.5, **options), twins, y, "collinear"),
        (mmcore.fit(X, y, lam=0.1), X, y, "must be a Mixture"),
    ]
    for *arguments, message in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            mmcore.infer_mixture(*arguments)
