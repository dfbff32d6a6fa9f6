import numba
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import isotonic_regression, minimize_scalar
from scipy.special import logsumexp, softmax

from mmcore import kernels
from mmcore.kernels import _threads, columns, products, sparse_gram
from mmcore.kernels.coarse import CoarseColumns
from mmcore.kernels.compressed import CompressedColumns
from mmcore.kernels.mixer import mix, room_to_mix

RNGS = st.integers(0, 10_000).map(np.random.default_rng)


def test_thresholds_have_their_textbook_forms():
    z = np.linspace(-6, 6, 241)
    soft = np.sign(z) * np.maximum(abs(z) - 1, 0)
    scad = np.select([abs(z) <= 2, abs(z) <= 3.7], [soft, (2.7 * z - 3.7 * np.sign(z)) / 1.7], z)
    assert_allclose(kernels.soft_threshold(z, 2.0, step=0.5), soft, atol=1e-14)
    assert_allclose(kernels.scad_threshold(z, 1.0), scad, atol=1e-7)
    assert_allclose(kernels.mcp_threshold(z, 1.0), np.where(abs(z) < 3, 1.5 * soft, z), atol=1e-7)


@given(RNGS, st.sampled_from("CF"))
def test_dense_passes(rng, order):
    n, p = rng.integers(2, 70, 2)
    X, w = np.asarray(rng.standard_normal((n, p)), order=order), rng.random(n)
    gaps, b = X - X[0], rng.standard_normal(p) * (rng.random(p) < 0.6)
    assert_allclose(columns.moments(X, w, X[0].copy())[:2], [w @ gaps, w @ gaps**2], atol=1e-12)
    rows, picked = np.flatnonzero(w > 0.3), rng.permutation(p)[: p // 2]
    center, scale = rng.random((2, len(picked)))
    wanted = (X[rows][:, picked] * scale - center) * w[rows, None]
    assert_allclose(columns.gather(X, rows, w[rows], picked, center, scale), wanted, atol=1e-14)
    Z, b = X[:, picked] * scale - center, b[picked]
    assert_allclose(products.dots(X.T.copy(), picked, scale, center, w), w @ Z, atol=1e-12)
    assert_allclose(products.combine(X.T.copy(), picked, scale, center, b), Z @ b, atol=1e-12)


@given(RNGS, st.sampled_from([0, 3, 64, 70, 2500]))
def test_dense_passes_with_a_few_vectors(rng, n):
    count, p = rng.integers(1, 10, 2)
    X, picked = rng.standard_normal((n, 6)), rng.integers(6, size=p)
    R, (center, scale) = rng.standard_normal((count, n)), rng.random((2, p))
    B = rng.standard_normal((count, p)) * (rng.random(p) < 0.6)
    Z, stored = X[:, picked] * scale - center, (X.T.copy(), picked, scale, center)
    assert_allclose(products.dots(*stored, R), R @ Z, atol=1e-11)
    assert_allclose(products.combine(*stored, B), B @ Z.T, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "size", "first"), [(1, 2, 1), (70, 23, 6), (257, 49, 16), (20, 230, 3), (600, 13, 12)]
)
def test_new_rows_of_a_rough_gram_matrix(n, size, first):
    rng = np.random.default_rng(0)
    X, picked = rng.standard_normal((n, 30)) + 1e6, rng.integers(30, size=size)
    scale, roots = rng.random(size), rng.random(n)
    Z = (X[:, picked] - 1e6) * scale * roots[:, None]
    found = kernels.rough_gram(X.T.copy(), picked, scale, 1e6 * scale, roots, first)
    assert_allclose(found, Z[:, first:].T @ Z, atol=1e-6 * n)


def test_a_rough_gram_matrix_of_few_values_does_not_drift_with_the_rows():
    X = 1.0 * np.random.default_rng(0).binomial(2, 0.1, (20, 50_000))
    scale, center = 1 / X.std(axis=1), X.mean(axis=1) / X.std(axis=1)
    found = kernels.rough_gram(X, np.arange(20), scale, center, np.full(50_000, 50_000**-0.5), 1)
    assert_allclose(found, np.corrcoef(X)[1:], atol=1e-5)


@pytest.mark.parametrize("threads", [1, 3], ids=["alone", "helped"])
def test_a_sparse_gram_matrix_is_summed_by_strips(threads, monkeypatch):
    monkeypatch.setattr(sparse_gram, "_STRIP", 300)
    monkeypatch.setattr(_threads, "_WORK_IN_PYTHON", 1)
    monkeypatch.setattr(_threads, "_WORK_AWAKE", 1)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1501, 9)) * (rng.random((1501, 9)) < np.linspace(0, 1, 9))
    X[:900, 3] = X[200:, 4] = 0.0
    stored, w, every = CompressedColumns(sparse.csc_array(X)), rng.random(1501), rng.permutation(9)
    with _threads._taking(threads):
        for left in every, every[:6]:
            assert_allclose(
                stored.gram(w, left, every), (X[:, left].T * w) @ X[:, every], atol=1e-11
            )


@given(RNGS)
def test_sparse_passes(rng):
    X = rng.standard_normal((30, 12)) * (rng.random((30, 12)) < 0.2)
    stored, w, b = CompressedColumns(sparse.csc_array(X)), rng.random(30), rng.random(5)
    left, right = rng.permutation(12)[:5], rng.permutation(12)[:7]
    Z, which, B = X[:, left] * b - b**2, rng.permutation(5)[:3], rng.random((2, 5)).round(0) * b
    assert_allclose(stored.dots(left, b, b**2, w, which), w @ Z[:, which], atol=1e-13)
    assert_allclose(stored.combine(left, b, b**2, B), B @ Z.T, atol=1e-13)
    assert_allclose(stored.gram(w, left, right), (X[:, left].T * w) @ X[:, right], atol=1e-13)
    assert_allclose(stored.gram(w, right, right), (X[:, right].T * w) @ X[:, right], atol=1e-13)


@given(RNGS, st.sampled_from("CF"), st.sampled_from([1e-200, 1.0, 1e100]), st.booleans())
def test_the_eight_bit_bound_is_never_too_low(rng, order, size, heavy):
    n = rng.integers(2, 3000)
    X = np.asarray(rng.standard_t(1 if heavy else 50, (n, 40)), order=order)
    r, center, scale = X[:, 0] + rng.standard_normal(n), rng.random(40), rng.random(40)
    Z = X * scale - center
    every = np.arange(40)
    estimate, error = CoarseColumns(X).standardised(every, scale, center)[0](r * size, every)
    bound = (abs(estimate) + error) / size
    slack = (bound - abs(r @ Z)) / np.linalg.norm(Z, axis=0) / np.linalg.norm(r)
    assert (slack >= 0).all()
    assert heavy or (slack < 0.03).all()


@pytest.mark.parametrize(("n", "count"), [(5, 3), (700, 9), (9000, 6)])
def test_the_eight_bit_copy_serves_several_vectors_together(n, count):
    rng = np.random.default_rng(0)
    X, R = rng.standard_normal((n, 30)), rng.standard_normal((count, n))
    picked, which, (center, scale) = rng.permutation(30), rng.permutation(23), rng.random((2, 30))
    estimate = CoarseColumns(X).standardised(picked, scale, center)[0]
    found, errors = estimate(R, which)
    assert (abs(found - R @ (X[:, picked] * scale - center)[:, which]) <= errors).all()
    assert_allclose(np.stack([found, errors], 1), [estimate(r, which) for r in R], atol=1e-12)


@given(RNGS, st.sampled_from([1.0, 100.0, 500.0]))
def test_risk_sets(rng, spread):
    count, n = 9, 25
    first, last = np.sort(rng.integers(count, size=(2, n)), axis=0)
    first[0], last[0] = 0, count - 1
    scores, sets = spread * rng.standard_normal(n), np.arange(count)[:, None]
    logs = np.where((first <= sets) & (sets <= last), scores, -np.inf)
    found = kernels.RiskSets(np.arange(n), first, last, count=count).weigh(scores)
    assert_allclose(found.log_totals, logsumexp(logs, axis=1), atol=1e-12)
    assert_allclose(found.means(np.eye(n)), softmax(logs, axis=1), atol=1e-13)
    assert_allclose(found.spread(np.eye(count)), softmax(logs, axis=1).T, atol=1e-13)
    assert_allclose(found.spread(np.ones(count)), softmax(logs, axis=1).sum(axis=0), atol=1e-13)


@given(RNGS, st.sampled_from([1e-6, 0.3, 10.0]))
def test_hinge_sums(rng, h):
    e, w = np.sort(rng.standard_normal(40).round(1)), rng.random(40)
    gaps = e - e[:, None]
    slopes = np.clip((gaps + h) / (2 * h), 0, 1)
    found = kernels.hinge_sums(e, w, np.zeros(40, int), low=-h, high=h)
    assert_allclose(found.slope, slopes @ w, atol=1e-9)
    assert_allclose(found.value, np.where(gaps > h, gaps, h * slopes**2) @ w, atol=1e-11)


@given(RNGS, st.sampled_from([3, 40]))
def test_the_active_set_meets_the_optimality_conditions_at_any_rank(rng, n):
    X, y, lams = rng.standard_normal((n, 15)), rng.standard_normal(n), np.array([1.0, 0.3, 0.01])
    levels = np.ones((3, 15, 1)) * lams[:, None, None]
    pieces = kernels.Pieces(levels * np.inf, levels, 0 * levels)
    b = kernels.ActiveSet(X.T @ X).solve(np.zeros(15), -X.T @ y, pieces, tol=1e-11)
    pulls = (y - b @ X.T) @ X / lams[:, None]
    assert abs(pulls).max() <= 1 + 1e-7
    assert_allclose(pulls[b != 0], np.sign(b[b != 0]), atol=1e-7)


@pytest.mark.parametrize("n", [150, 700])
@pytest.mark.parametrize("is_rough", [False, True])
def test_large_active_sets_take_entrants_in_panels(n, is_rough):
    rng = np.random.default_rng(n)
    X, y, lams = rng.standard_normal((n, 603)), rng.standard_normal(n), np.array([20.0, 5.0, 2.0])
    levels = np.ones((3, 603, 1)) * lams[:, None, None]
    pieces, zeros = kernels.Pieces(levels * np.inf, levels, 0 * levels), np.zeros(603)
    if is_rough:
        (system := kernels.RoughSet(603, 603)).extend(X.T @ X)
        ray = kernels.Ray(*(each[:1] / 20 for each in pieces), zeros, kernels.no_box(603))
        b = system.follow(zeros, -X.T @ y, ray, lams, 1e-11)
        assert_allclose(system.images, b @ X.T @ X, atol=1e-2)
    else:
        b = kernels.ActiveSet(X.T @ X).solve(zeros, -X.T @ y, pieces, tol=1e-11)
    pulls, error = (y - b @ X.T) @ X / lams[:, None], 1e-3 if is_rough else 1e-9
    assert np.count_nonzero(b[2]) > n / 2
    assert abs(pulls).max() <= 1 + error
    assert_allclose(pulls[b != 0], np.sign(b[b != 0]), atol=error)


def test_rounding_does_not_set_the_copies_of_a_column_displacing_it():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 100)).repeat(3, axis=1) / 20
    y, noise = rng.standard_normal(400), np.triu(rng.normal(0, 1e-7, (300, 300)))
    noise += np.diag(rng.normal(0, 1e-6, 300))
    (system := kernels.RoughSet(300, 300)).extend(X.T @ X + noise + noise.T)
    ends, levels, bends = np.array([np.inf, 1.0, 0.0])[:, None, None, None] * np.ones((1, 300, 1))
    ray = kernels.Ray(ends, levels, bends, np.zeros(300), kernels.no_box(300))
    lams = np.geomspace(3, 0.1, 8)
    b = system.follow(np.zeros(300), -X.T @ y, ray, lams, 1e-9)
    assert len(b) == len(lams)
    assert np.count_nonzero(b[-1]) <= 100
    pulls = (y - b @ X.T) @ X
    assert (abs(pulls) <= lams[:, None] + 1e-4).all()
    assert_allclose(pulls[b != 0], (lams[:, None] * np.sign(b))[b != 0], atol=1e-4)


def test_a_factor_never_outgrows_the_rank_that_it_was_promised():
    (system := kernels.RoughSet(60, 2)).extend(np.eye(60))
    ends, levels, bends = np.array([np.inf, 1.0, 0.0])[:, None, None, None] * np.ones((1, 60, 1))
    ray = kernels.Ray(ends, levels, bends, np.zeros(60), kernels.no_box(60))
    b = system.follow(np.zeros(60), -np.arange(60.0), ray, np.array([50.0, 1.0]), 1e-9)
    assert system._count <= len(system._factor) < 58
    assert_allclose(b, (np.arange(60) - np.array([[50], [1]])).clip(0)[: max(len(b), 1)], atol=1e-5)


@pytest.mark.parametrize("bend", [0.0, -30.0])
@pytest.mark.parametrize("seed", range(3))
def test_many_coordinates_leave_their_face_at_once(seed, bend):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((200, 140)) + rng.standard_normal((200, 1)), rng.normal(0, 4, 200)
    H, box = X.T @ X, np.outer([-0.3, 0.5], np.ones(140))
    # The slope falls from 6 until |x| is 0.1, and is level from there.
    rows = [0.1, np.inf], [6.0, 6 + 0.1 * bend], [bend, 0.0]
    pieces = kernels.Pieces(*(np.tile(row, (1, 140, 1)) for row in rows))
    x = rng.uniform(-0.3, 0.5, 140)
    gradient = H @ x - X.T @ y
    assert len(kernels.ActiveSet(H).solve(x, gradient, pieces, tol=1e-10, box=box)) == 1
    assert_allclose(gradient, H @ x - X.T @ y, atol=1e-9)
    moved, slopes = x - gradient, 6 + bend * np.minimum(abs(x), 0.1)
    assert_allclose(x, np.clip(moved - np.clip(moved, -slopes, slopes), *box), atol=1e-9)


@numba.njit
def mixed(count, y, rows, lag, room):
    mix(count, y, rows, lag, *room)


def test_mixing_finds_the_fixed_point_of_a_slow_linear_map():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    M, c, A = turn * [0.99, 0.9, 0.5, -0.8] @ turn.T, rng.standard_normal(4), rng.random((9, 4))
    room = room_to_mix(y := np.zeros(4), rows := np.zeros(6, np.float32), lag := np.zeros(3))
    for count in range(20):
        y[:] = M @ y + c
        rows.flat, lag[:] = A[:6] @ y, A[6:] @ y
        mixed(count, y, rows, lag, room)
    assert_allclose(y, np.linalg.solve(np.eye(4) - M, c), rtol=1e-6)
    assert_allclose(np.append(rows, lag), A @ y, rtol=1e-4)


def test_the_secant_update_is_bfgs():
    rng = np.random.default_rng(0)
    X, step = rng.standard_normal((30, 5)), rng.standard_normal(5)
    H = X.T @ X
    system, image, change = kernels.ActiveSet(H), H @ step, 1.2 * H @ step + step
    system.match_secant(step, image, change)
    gain, loss = np.outer(change, change) / (step @ change), np.outer(image, image) / (step @ image)
    assert_allclose(system.hessian, H + gain - loss)


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_the_separable_majorizer(store):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20, 6)) * (rng.random((20, 6)) < 0.6)
    X[3] = 0
    mass, at, linear = rng.random(20), rng.standard_normal(6), 3 * rng.standard_normal(6)
    sums = abs(X).sum(axis=1)

    def k(j, d):
        return abs(X[:, j]) / (sums + (sums == 0)) * mass @ np.expm1(np.sign(X[:, j]) * sums * d)

    kernel, ones = kernels.SeparableExponential(store(X)), np.ones(6)
    for step in (at, at / 100):
        assert kernel.rise(mass, step) == pytest.approx(sum(map(k, range(6), step)), rel=1e-12)
    wanted = [
        minimize_scalar(lambda b, j=j: k(j, b - at[j]) + linear[j] * b + abs(b) + b * b / 2).x
        for j in range(6)
    ]
    found = kernel.minimize(mass, at, linear=linear, slopes=ones, ridge=ones)
    assert_allclose(found, wanted, atol=1e-6)


@given(RNGS, st.sampled_from("CF"), st.sampled_from([(1, 5), (70, 33), (9, 1100), (130, 4)]))
def test_rounding_finds_the_spread_of_awkward_columns(rng, order, shape):
    X = np.asarray(rng.standard_normal(shape), order=order)
    X[:, 0], X[:, 1], X[-1, 2] = 0.1, X[:, 1] + 1e9, rng.choice([np.nan, np.inf])
    means, norms = CoarseColumns(X).spreads()
    assert (means[0], norms[0]) == (0.1, 0.0)
    assert not np.isfinite(norms[2])
    gaps = np.delete(X, 2, 1) - np.delete(X[0], 2)
    assert_allclose(np.delete(means, 2), gaps.mean(0) + np.delete(X[0], 2), rtol=1e-15, atol=1e-14)
    assert_allclose(np.delete(norms, 2), gaps.std(0) * len(X) ** 0.5, rtol=1e-12)


def test_mixing_leaves_a_saddle_sooner_than_the_map_would():
    rates = np.array([1.01, 0.5, 0.2])
    room = room_to_mix(y := np.ones(3), rows := np.zeros(3, np.float32), lag := np.zeros(0))
    for count in range(12):
        rows[:] = y[:] = rates * y
        mixed(count, y, rows, lag, room)
    assert y[0] > 10 * rates[0] ** 12
    assert_allclose(rows, y, atol=1e-4 * y[0])


def test_steps_under_a_sorted_norm_end_at_a_fixed_point():
    rng, weights = np.random.default_rng(0), np.linspace(1, 0.5, 14)
    A, linear, x = rng.standard_normal((40, 15)) / 6, rng.standard_normal(15), np.zeros(15)
    (system := kernels.RankedSet()).extend(A.T @ A)
    assert system.solve(x, linear, np.ones(14), np.zeros(15), weights, tol=1e-6)
    z = x - linear - A.T @ (A @ x)
    order = 1 + np.argsort(-abs(z[1:]))
    sizes = isotonic_regression(abs(z[order]) - weights, increasing=False).x.clip(0)
    assert_allclose([x[0], *x[order]], [z[0], *np.sign(z[order]) * sizes], atol=1e-5)


def test_steps_under_a_sorted_norm_refuse_a_quadratic_that_is_not_convex():
    system, ones = kernels.RankedSet(), np.ones(2)
    system.extend(np.array([[1.0, 2.0], [2.0, 1.0]]))
    assert not system.solve(np.zeros(2), np.array([3.0, -3.0]), ones, 0 * ones, ones, tol=1e-6)
