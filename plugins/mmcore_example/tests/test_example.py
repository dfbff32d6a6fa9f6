"""These find the plugins by name, so the package must be installed."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse, stats

import mmcore
from mmcore.testing import parametrize_with_checks

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 5)) + RNG.standard_normal((200, 1))
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + X[:, 0] / 2)))


@parametrize_with_checks(
    ["negative_binomial", "atan", "diagonal_bound", "nesterov", ("negative_binomial", "atan")]
)
def test_law(plugin, check):
    check(plugin)


def test_the_likelihood_is_scipys():
    loss = mmcore.get_loss("negative_binomial", size=2)
    tuning = mmcore.tune(X, COUNTS, loss=loss, penalty="atan", criterion="bic")
    log_likelihood = stats.nbinom.logpmf(COUNTS, 2, 2 / (2 + tuning.best.predict(X))).sum()
    assert np.flatnonzero(tuning.best.coef).tolist() == [0]
    assert tuning.scores.min() == pytest.approx(2 * np.log(200) - 2 * log_likelihood)


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_the_majorizer_agrees_with_newton_and_momentum_saves_steps(store):
    data, options = (store(X * (X > 0)), COUNTS > 2), {"lam": 0.01, "loss": "logistic"}
    fast, plain = (
        mmcore.fit(*data, majorizer="diagonal_bound", accelerator=accelerator, **options)
        for accelerator in ("auto", None)
    )
    assert fast.coef == pytest.approx(mmcore.fit(*data, **options).coef, abs=1e-4)
    assert 3 * fast.certificate.n_iter < plain.certificate.n_iter


def test_the_command_line_finds_them(tmp_path):
    command = [sys.executable, "-m", "mmcore", "plugins"]
    listing = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert listing.count("mmcore-example") == 4
