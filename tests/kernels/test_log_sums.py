"""Cox's loss and the multinomial as kernel data, against independent derivatives."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import mmcore
from mmcore.design import DenseDesign
from mmcore.kernels import contrasts_of, within_rows
from mmcore.kernels.log_sums import as_arrays, change_of_slopes
from mmcore.solver.following.contrasted import Contrasted
from tests.support.oracle import partial_likelihood


@numba.njit
def change_of(arrays, d):
    return change_of_slopes(*arrays, d)


def problem(kind, ties):
    """Return a point, the loss as data there, and the oracle's gradient."""
    rng = np.random.default_rng(0)
    times = rng.exponential(size=70) if kind == "plain" else rng.integers(1, 9, 70)
    y = np.column_stack([times * rng.random(70), times, rng.random(70) < 0.7])[:, kind != "late" :]
    w, strata = rng.uniform(0.5, 2, 70), rng.integers(3 if kind == "strata" else 1, size=70)
    eta = rng.standard_normal(70)

    def gradient(eta):
        steps = eta + 1e-30j * np.eye(70)
        return 1e30 * np.imag([partial_likelihood(y, each, w, strata, ties) for each in steps])

    return eta, mmcore.get_loss("cox", ties=ties).bind(y, w, strata).log_sums(eta), gradient


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("kind", ["plain", "tied", "late", "strata"])
def test_log_sums_give_the_gradient_nearby(kind, ties):
    eta, sums, gradient = problem(kind, ties)
    d, arrays = np.random.default_rng(1).standard_normal(70), as_arrays(sums)
    expected = gradient(eta + d) - gradient(eta)
    assert change_of(arrays, d)
    assert_allclose(d, expected, atol=1e-7)
    assert not change_of(arrays, np.full(70, 9.0))


@pytest.mark.parametrize("spread", [1.0, 500.0])
@pytest.mark.parametrize("K", [2, 5])
def test_sums_within_rows_give_the_softmax_nearby(K, spread):
    rng = np.random.default_rng(0)
    (eta, d), w = rng.standard_normal((2, 40, K)), rng.integers(3, size=(40, 1)) / 2
    chances = softmax(spread * eta, axis=1)
    expected = w * (softmax(spread * eta + d, axis=1) - chances)
    assert change_of(as_arrays(within_rows(chances, w.ravel())), d.ravel())
    assert_allclose(d, expected, atol=1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("kind", ["plain", "tied", "strata"])
def test_contrasts_make_the_hessian_diagonal(kind, ties):
    eta, sums, gradient = problem(kind, ties)
    Z = np.random.default_rng(1).standard_normal((6, 70))
    hessian = Contrasted(contrasts_of(sums, 70))
    H = [(gradient(eta + z) - gradient(eta - z)) / 2e-5 for z in 1e-5 * Z] @ Z.T
    for first, end in (0, 1), (1, 4), (4, 6):
        design = DenseDesign(Z.T, np.arange(end), np.ones(end), np.zeros(end))
        assert_allclose(hessian.rows(design, first), H[first:end, :end], atol=1e-6)


def test_contrasts_need_nested_sets_of_the_same_rows():
    assert contrasts_of(problem("late", "breslow")[1], 70) is None
    assert contrasts_of(problem("late", "efron")[1], 70) is None
    assert contrasts_of(problem("plain", "breslow")[1], 69) is None
