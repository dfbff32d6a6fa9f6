"""Inputs that have broken other libraries. Those of one loss or front end are with its tests."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore import ConvergenceWarning
from tests.benchmarks.timing import peak_memory
from tests.support.oracle import Oracle
from tests.support.problems import LOSSES, PENALTIES, extras, fit_at, make

every_loss = pytest.mark.parametrize("loss", LOSSES)


@every_loss
@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("init", [None, np.ones(8) / 4])
def test_constant_columns(loss, store, init):
    X, y = make(loss, n=41)
    options = {"lam": 0.02, "loss": loss, "tol": 1e-9}
    padded = store(np.column_stack([np.zeros(41), X, np.full(41, 0.1)]))
    coef = mmcore.fit(padded, y, init=init, **options).coef
    assert coef[0] == coef[-1] == 0
    assert_allclose(coef[1:-1], mmcore.fit(X, y, **options).coef, atol=1e-6)


@every_loss
@pytest.mark.parametrize("lam", [0.0, 0.02])
def test_collinear_columns(loss, lam):
    X, y = make(loss, n=100, p=10)
    X[:, 1], X[:, 2], X[:, 7:] = X[:, 0], 2 * X[:, 0], np.eye(3)[np.arange(100) % 3]
    fit, back = (mmcore.fit(Z, y, lam=lam, loss=loss, tol=1e-9) for Z in (X, X[:, ::-1]))
    assert abs(fit.coef).max() < 100
    assert fit.objective == pytest.approx(back.objective, rel=1e-9)
    coef = mmcore.fit(X, y, lam=0.02, l1_ratio=0.5, loss=loss, tol=1e-10).coef
    assert_allclose([coef[1], 2 * coef[2]], coef[0], atol=1e-7)


@every_loss
@pytest.mark.parametrize("penalty", PENALTIES[:-1])
@pytest.mark.parametrize("standardize", [True, False])
def test_lam_max_is_sharp(loss, penalty, standardize):
    X, y = make(loss, n=50)
    X[:, 2] *= 100
    options = extras(50, 6) | {"loss": loss, "penalty": penalty, "standardize": standardize}
    options["sample_weight"], options["penalty_factor"][4] = np.geomspace(0.1, 10, 50), 0
    assert not fit_at(X, y, 1.0, **options).coef[:4].any()
    assert fit_at(X, y, 0.99, **options).coef[:4].any()


@every_loss
def test_pure_ridge_has_a_falling_grid(loss):
    X, y = make(loss, n=40)
    lams = mmcore.fit_path(X, y, loss=loss, l1_ratio=0, n_lams=4).lams
    assert_allclose(lams, 1000 * mmcore.lam_max(X, y, loss=loss) * 100.0 ** -np.arange(4), 1e-3)


@every_loss
def test_no_penalty_factor_is_the_unpenalised_fit(loss):
    X, y = make(loss, n=41)
    path = mmcore.fit_path(X, y, loss=loss, penalty="scad", penalty_factor=np.zeros(6), n_lams=2)
    assert_allclose(path.objectives, mmcore.fit(X, y, lam=0, loss=loss).objective, rtol=1e-9)


@every_loss
def test_integer_weights_are_repeats(loss):
    X, y = make(loss, n=40)
    counts = np.arange(40) % 4
    options = {"loss": mmcore.get_loss(loss, **{"ties": "breslow"} if loss == "cox" else {})}
    options |= {"n_lams": 4, "tol": 1e-9}
    weighted = mmcore.fit_path(X, y, sample_weight=counts, **options)
    repeated = mmcore.fit_path(X.repeat(counts, axis=0), y.repeat(counts, axis=0), **options)
    assert_allclose(weighted.lams, repeated.lams, rtol=1e-8)
    assert_allclose(weighted.coefs, repeated.coefs, atol=1e-6)


@every_loss
def test_no_argument_is_changed(loss):
    X, y = make(loss, n=40)
    given = {"X": X, "y": y, "lams": np.array([0.05, 0.2]), "init": np.zeros(6), **extras(40, 6)}
    before = copy.deepcopy(given)
    mmcore.fit_path(**given, loss=loss)
    assert all(given[key].tobytes() == before[key].tobytes() for key in given)
    assert all(each.flags.writeable for each in given.values())


@pytest.mark.parametrize(("penalty", "share"), [("lasso", 0), ("scad", 0.5), ("mcp", 0.1)])
@pytest.mark.parametrize(
    ("loss", "y"), [("logistic", [1, 1, 0, 0]), ("cox", [[1, 1], [2, 1], [4, 1], [3, 1]])]
)
def test_separation(loss, y, penalty, share):
    X = [[0], [0], [2], [1]]
    with pytest.warns(ConvergenceWarning, match="separation"):
        fit = fit_at(X, y, share, loss=loss, penalty=penalty)
    assert fit.certificate.status == "unbounded"
    assert fit.certificate.n_iter < 50
    assert np.isfinite([*fit.coef, fit.objective]).all()
    assert fit_at(X, y, 0.01, loss=loss).certificate.converged


@pytest.mark.parametrize("loss", ["gaussian", "huber", "quantile", "poisson", "gamma"])
def test_constant_y_gives_the_null_model(loss):
    X, _ = make()
    path = mmcore.fit_path(X, np.full(80, 0.3), loss=loss, n_lams=3)
    assert np.isfinite(path.lams).all()
    assert not path.coefs.any()
    assert_allclose(path[2].predict(X), 0.3)


@pytest.mark.parametrize(("loss", "cause"), [("logistic", "one class"), ("poisson", "all zero")])
def test_constant_y_with_no_fit(loss, cause):
    with pytest.raises(ValueError, match=cause):
        mmcore.fit(make()[0], np.zeros(80), lam=0.1, loss=loss)


def test_poisson_with_huge_counts():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 5000))
    y = 1.0 * rng.poisson(np.exp(X[:, :3] @ [5, 3, -2]))
    path = mmcore.fit_path(X, y, loss="poisson", n_lams=10)
    assert Oracle(X, y, loss="poisson").violation(path[-1]) <= 1e-6 * path.lams[0]


@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_the_null_fit_at_any_scale_of_y(loss):
    X, y = make("gamma", n=20)
    for scale in np.geomspace(1e-30, 1e30, 121):
        fit = mmcore.fit(X, scale * y, lam=1e40, loss=loss)
        assert fit.intercept == pytest.approx(np.log(scale * y.mean()), abs=1e-12)


@pytest.mark.parametrize("majorizer", ["newton", "poisson_separable"])
def test_poisson_with_a_raw_column(majorizer):
    X, y = make("poisson")
    X[:, 0] = 3000 + 100 * X[:, 0]
    options = {"loss": "poisson", "standardize": False}
    fit = mmcore.fit(X, y, lam=0.05, majorizer=majorizer, **options)
    assert Oracle(X, y, **options).violation(fit) < 1e-5


def unsorted(X):
    matrix = sparse.csc_array(X[::-1])
    return sparse.csc_array((matrix.data, len(X) - 1 - matrix.indices, matrix.indptr), X.shape)


def wide_indices(X):
    matrix = sparse.csc_array(X)
    matrix.indices, matrix.indptr = matrix.indices.astype("i8"), matrix.indptr.astype("i8")
    return matrix


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("store", [sparse.csr_matrix, sparse.coo_array, unsorted, wide_indices])
def test_sparse_forms(store, standardize):
    X, y = make(n=200, p=100, density=0.1)
    options = {"n_lams": 5, "standardize": standardize, "tol": 1e-10}
    ours, dense = (mmcore.fit_path(Z, y + 5, **options) for Z in (store(X), X))
    for name in ("lams", "intercepts", "coefs"):
        assert_allclose(getattr(ours, name), getattr(dense, name), atol=1e-8)


def read_only(X):
    return np.broadcast_to(X, X.shape)


@pytest.mark.parametrize(
    "convert",
    [np.float32, np.int8, np.bool_, read_only, np.ndarray.tolist, lambda a: a.repeat(2, 0)[::2]],
)
def test_array_forms(convert):
    X, y = make("logistic")
    X, options = 1.0 * (X > 0), {"lam": 0.02, "loss": "logistic"}
    fit = mmcore.fit(convert(X), convert(y[:, None]), **options)
    assert np.array_equal(fit.coef, mmcore.fit(X, y, **options).coef)


def spoilt(shape, place, value):
    array = np.ones(shape)
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": spoilt((80, 6), (7, 2), np.nan)}, "X must be finite, but row 7, column 2 is NaN"),
        ({"X": sparse.csr_array(spoilt((80, 6), (7, 2), np.inf))}, "row 7, column 2 is inf"),
        ({"X": np.ones((80, 6), complex)}, "X must hold real numbers"),
        ({"X": np.ones(80)}, r"X.reshape\(-1, 1\)"),
        ({"X": np.ones((0, 6)), "y": []}, "X has no rows"),
        ({"y": spoilt(80, 3, np.inf)}, "y must be finite.*row 3"),
        ({"y": np.ones(79)}, "y has 79 rows but X has 80"),
        ({"y": spoilt(80, 4, -1), "loss": "poisson"}, "negative.*row 4"),
        ({"y": spoilt(80, 4, 0), "loss": "gamma"}, "positive.*row 4"),
        ({"y": np.arange(80) % 3, "loss": "logistic"}, "3 values.*row 2"),
        ({"sample_weight": spoilt(80, 5, -1)}, "sample_weight must not be negative, but row 5"),
        ({"sample_weight": np.zeros(80)}, "sample_weight must not be all zero"),
        ({"offset": spoilt(80, 6, np.nan)}, "offset must be finite.*row 6"),
        ({"penalty_factor": spoilt(6, 1, -1)}, "penalty_factor.*column 1"),
        ({"penalty_factor": np.ones(5)}, "penalty_factor must have one entry for each of the 6"),
        ({"init": spoilt(6, 1, np.nan)}, "init must be finite"),
        ({"strata": np.ones(80)}, "strata mean nothing"),
        ({"lam": -1}, "lam must be finite and at least 0"),
        ({"lam": [1, 2]}, "lam must be one number"),
        ({"l1_ratio": 1.5}, "l1_ratio must be from 0 to 1"),
    ],
)
def test_bad_input_is_refused_with_its_place(change, message):
    X, y = make()
    with pytest.raises((ValueError, TypeError), match=message):
        mmcore.fit(**{"X": X, "y": y, "lam": 0.1} | change)


@every_loss
@pytest.mark.parametrize(("n", "p", "multiple"), [(200_000, 5, 12), (200, 20_000, 1.5)])
def test_nothing_square_is_stored(loss, n, p, multiple):
    fit_at(*make(loss, p=100), 0.5, loss=loss)  # Loading the kernels takes memory too.
    X, y = make(loss, n, p)
    lam = 0.7 * mmcore.lam_max(X[:2000], y[:2000], loss=loss)
    assert peak_memory(lambda: mmcore.fit(X, y, lam=lam, loss=loss)) < multiple * X.nbytes


def test_sparse_input_is_never_densified():
    rng = np.random.default_rng(0)
    places = rng.integers(20_000, size=(2, 100_000))
    X = sparse.csr_array((rng.standard_normal(100_000), places), (20_000, 20_000))
    y = 5 + rng.standard_normal(20_000)
    assert peak_memory(lambda: fit_at(X, y, 0.7)) < 8 * 20_000**2 / 50
