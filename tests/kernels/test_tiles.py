"""The change of a gradient, from curves and tiled columns, against the loss itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mmcore
from mmcore.kernels import RowCurves, _threads


def curves_on(Z, is_coarse):
    curves = RowCurves(len(Z), 500, is_coarse=is_coarse)
    for some in np.split(Z, [1, 3, 36], axis=1):
        curves.extend(some)
    return curves


@pytest.mark.parametrize(("is_coarse", "error"), [(False, 1e-6), (True, 1e-4)])
@pytest.mark.parametrize("loss", ["logistic", "cox"])
@pytest.mark.parametrize(("n", "threads"), [(5, 1), (64, 1), (333, 1), (20_001, 3)])
def test_the_change_is_that_of_the_loss(n, threads, loss, is_coarse, error):
    rng = np.random.default_rng(0)
    Z, eta = rng.standard_normal((n, 41)), rng.standard_normal(n)
    Z[:, 7], events = 0.0, np.arange(n) % 3 > 0
    y = np.column_stack([rng.exponential(size=n), events]) if loss == "cox" else 1.0 * events
    bound, curves = mmcore.get_loss(loss).bind(y, np.ones(n)), curves_on(Z, is_coarse)
    if loss == "cox":
        curves.pooled(bound.log_sums(eta))
    else:
        curves.fit(slice(None), lambda etas: (expit(etas) - y) / n, eta, 0 * eta, 0.6)
    move = 0.03 * rng.standard_normal(41) * (rng.random(41) < 0.7)
    expected = (bound.gradient(eta + Z @ move) - bound.gradient(eta)) @ Z
    with _threads._taking(threads):
        assert len(curves.arguments()[7]) == threads
        found = curves.change_of_gradient(move)
        assert_allclose(found, expected, atol=error * abs(expected).max())
        assert curves.change_of_gradient(1000 * move) is None
