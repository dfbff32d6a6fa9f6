"""The probit loss, against the normal distribution itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mmcore


@pytest.mark.parametrize("levels", [[0.0, 1.0], [0.0, 0.3, 1.0]])
def test_whole_labels_and_shares_have_the_normal_likelihood(levels):
    loss, eta, y = mmcore.get_loss("probit"), np.linspace(-30, 30, 101), np.resize(levels, 101)
    up, down = (np.exp(norm.logpdf(eta) - norm.logcdf(side * eta)) for side in (1, -1))
    assert_allclose(loss.value(y, eta), -y * norm.logcdf(eta) - (1 - y) * norm.logsf(eta))
    assert_allclose(loss.gradient(y, eta), (1 - y) * down - y * up)
    assert_allclose(loss.curvature(y, eta), (1 - y) * down * (down - eta) + y * up * (up + eta))
