"""Paths on many sparse columns, whose lams are swept side by side."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.design.sparse import SparseDesign
from mmcore.kernels import LaneSet, RoughColumns, RoughSparseColumns
from mmcore.solver.following.choice import singles
from tests.support.oracle import Oracle

N, P = 1200, 2500


def words(loss):
    """Return counts whose columns run from half full to nearly empty, and a target."""
    rng = np.random.default_rng(0)
    X = rng.poisson(8 / (10 + np.arange(P)) + 0.002, (N, P)).astype(float)
    X[np.arange(P) % (N // 7) * 7 + 1, np.arange(P)] += 1  # No column is empty, even under weights.
    eta = X[:, :600:4] @ rng.standard_normal(150)
    eta = (eta - eta.mean()) / eta.std()
    if loss == "poisson":
        return sparse.csc_array(X), rng.poisson(np.exp(1 + eta.clip(-3, 3)))
    y = eta + rng.standard_normal(N)
    return sparse.csc_array(X), 1.0 * (y > 0) if loss == "logistic" else y


@pytest.fixture
def solves(monkeypatch):
    """The number of lams in each solve in lanes. There must be none of a lam by itself."""
    counts, solve = [], LaneSet.solve
    monkeypatch.setattr(LaneSet, "solve", lambda *a: counts.append(len(a[-1])) or solve(*a))
    monkeypatch.setattr(RoughSparseColumns, "solve", None)
    return counts


CASES = {
    "lasso": {"loss": "gaussian"},
    "tight": {"loss": "gaussian", "tol": 1e-11, "penalty_factor": np.arange(P) % 500 > 0},
    "logistic": {"loss": "logistic", "sample_weight": np.arange(N) % 7},
    "poisson": {"loss": "poisson", "offset": np.cos(np.arange(N)), "l1_ratio": 0.5},
    "raw": {"loss": "gaussian", "standardize": False, "lam_min_ratio": 0.003},
    "ridge": {"loss": "logistic", "l1_ratio": 0.0, "lam_min_ratio": 1e-4, "bounds": (-1, 1)},
    "huber": {"loss": "huber", "fit_intercept": False},
    "bounds": {"loss": "logistic", "bounds": (-0.2, 0.7)},
}


@pytest.mark.parametrize("case", CASES)
def test_a_round_serves_several_lams(case, solves, followed, monkeypatch):
    monkeypatch.setattr(singles, "_SOME_ROWS", np.inf)  # The rounds counted are the later ones.
    options = dict(CASES[case])
    (X, y), tol = words(options["loss"]), options.pop("tol", 1e-6)
    depth = options.pop("lam_min_ratio", 0.03)
    path = mmcore.fit_path(X, y, lam_min_ratio=depth, tol=tol, **options)
    oracle = Oracle(X.toarray(), y, **options)
    assert sum(followed) == 99
    assert 3 < len(solves) < 45
    assert np.median(solves) == 8
    assert max(map(oracle.violation, path[::-11])) <= 1.01 * tol * oracle.divisor()


def test_lams_may_repeat_or_be_uneven(solves):
    X, y = words("logistic")
    shares = np.append(np.random.default_rng(0).uniform(0.08, 1, 60), [0.1] * 10 + [0.2] * 2)
    lams = mmcore.lam_max(X, y, loss="logistic") * shares
    path = mmcore.fit_path(X, y, loss="logistic", lams=lams, tol=1e-8)
    assert solves
    for fit in path[-1], path[-3], path[int(shares.argmin())]:
        expected = mmcore.fit(X, y, loss="logistic", lam=fit.lam, tol=1e-8)
        assert_allclose(fit.coef, expected.coef, atol=1e-5)


def test_a_lane_that_overshoots_is_tried_again_from_nearer(solves, followed, monkeypatch):
    X, y = words("poisson")
    expected, solve = mmcore.fit_path(X, y, loss="poisson", lam_min_ratio=0.05), LaneSet.solve

    def wild(*given):
        found = solve(*given)
        found[5:] *= 1000
        return found

    monkeypatch.setattr(LaneSet, "solve", wild)
    path = mmcore.fit_path(X, y, loss="poisson", lam_min_ratio=0.05)
    assert sum(followed) == 2 * 99
    assert_allclose(path.objectives, expected.objectives, rtol=1e-8)


def reviews(seed):
    """Return short texts, most of whose words occur in only one or two, and a class for each."""
    rng, n, p = np.random.default_rng(seed), 1500, 20_000
    rows, odds = np.arange(n).repeat(rng.geometric(1 / 25, n)), 1 / (3 + np.arange(p)) ** 1.2
    places = rows, rng.choice(p, len(rows), p=odds / odds.sum())
    X = sparse.csc_array((np.ones(len(rows)), places), (n, p))
    X = X[:, np.flatnonzero(X.sum(axis=0))]
    return X, 1.0 * (X[:, 5:105] @ rng.standard_normal(100) > 1 + rng.logistic(size=n))


def test_rare_words_that_add_up_to_others_are_swept_alone(monkeypatch):
    sweeps, solve = [], LaneSet.solve
    monkeypatch.setattr(LaneSet, "solve", lambda *a: (solve(*a), sweeps.append(a[0].sweeps))[0])
    (X, y), options = reviews(0), {"loss": "logistic", "l1_ratio": 0.5}
    path = mmcore.fit_path(X, y, **options)
    oracle = Oracle(X.toarray(), y, **options)
    assert min(sweeps) > 0
    assert sum(sweeps) < 1000  # Whole sweeps alone would number over 1,300.
    assert max(map(oracle.violation, path[::-33])) <= 1.01e-6 * oracle.divisor()


@pytest.mark.parametrize("seed", [3, 4])
def test_lanes_keep_their_way_on_a_coarse_grid(seed, models):
    X, y = reviews(seed)
    path = mmcore.fit_path(X, y, loss="logistic", n_lams=15)
    oracle = Oracle(X.toarray(), y, loss="logistic")
    assert models == ["BrieflyLaned"]
    assert oracle.violation(path[-1]) <= 1.01e-6 * oracle.divisor()


def test_lanes_that_failed_are_not_tried_again(monkeypatch):
    tries = []
    monkeypatch.setattr(LaneSet, "solve", lambda *_: tries.append(1) or np.empty((0, 0)))
    options = {"l1_ratio": 0, "bounds": (-1, 1), "n_lams": 30, "lam_min_ratio": 0.01}
    path = mmcore.fit_path(*words("gaussian"), **options)
    assert all(each.converged for each in path.certificates)
    assert len(tries) == 1


def test_a_ridge_on_far_more_columns_than_rows_has_no_lanes(monkeypatch):
    monkeypatch.setattr(LaneSet, "solve", None)
    X, y = words("gaussian")
    path = mmcore.fit_path(
        X[:600], y[:600], l1_ratio=0, bounds=(-1, 1), n_lams=30, lam_min_ratio=0.01
    )
    assert all(each.converged for each in path.certificates)


def test_lams_that_lanes_fail_at_are_swept_in_turn(followed, models, monkeypatch):
    monkeypatch.setattr(singles, "most_members", lambda _: 0)
    monkeypatch.setattr(singles, "_MOST_NEEDED", 0)
    X, y = words("gaussian")
    expected = mmcore.fit_path(X, y, lam_min_ratio=0.1)
    monkeypatch.setattr(LaneSet, "solve", lambda *_: np.empty((0, 0)))
    assert_allclose(mmcore.fit_path(X, y, lam_min_ratio=0.1).objectives, expected.objectives, 1e-8)
    assert sum(followed) == 2 * 99
    assert models[-1] == "Swept"


def test_columns_that_are_much_like_the_intercept_are_swept_centred():
    A = np.arange(1.0, 41).reshape(10, 4) * (np.arange(10)[:, None] < [3, 9, 0, 10])
    scale, center = np.array([0.0, 2, 2, 2, 2]), np.array([-1.0, 4, 3, 0.5, 0.5])
    design = SparseDesign(sparse.csc_array(A), np.array([0, 0, 1, 2, 3]), scale, center)
    values, rows, counts, shifts = design.entries(np.arange(5))
    whole = sparse.csc_array((values, rows, np.append(0, counts.cumsum())), (10, 5))
    assert counts.tolist() == [10, 3, 10, 0, 10]
    assert shifts.tolist() == [0, 4, 0, 0.5, 0.5]
    assert_allclose(whole.toarray() - shifts, A[:, [0, 0, 1, 2, 3]] * scale - center)


@pytest.mark.parametrize("filled", [0.02, 0.09, 0.5])
@pytest.mark.parametrize("first", [0, 37])
def test_a_gram_matrix_is_right_however_full_the_columns(filled, first):
    rng, n, p = np.random.default_rng(0), 20_000, 60
    A = rng.random((n, p)) * (rng.random((n, p)) < filled)
    columns, (scale, center), weights = rng.permutation(p), rng.random((2, p)), rng.random(n)
    weights[:9000:3] = weights[-5:] = 0.0
    design, Z = (
        SparseDesign(sparse.csc_array(A), columns, scale, center),
        A[:, columns] * scale - center,
    )
    every, expected = np.arange(p), (Z.T * weights @ Z)[first:]
    assert_allclose(design.dense(every[first:]), Z[:, first:], atol=1e-15)
    for curvature in weights, lambda V: weights[:, None] * V:
        assert_allclose(design.gram(curvature, every[first:], every), expected, atol=1e-9)
        assert_allclose(design.rough_gram(curvature, first), expected, atol=0.02)


def answers(copies, noise):
    """Return 0s and 1s, 15% full, with each column nearly copied, and a class for each row."""
    rng, n, p = np.random.default_rng(0), 1500, 720
    draws = rng.random((n, p // copies)).repeat(copies, axis=1)
    X = 1.0 * (np.where(rng.random((n, p)) < noise, rng.random((n, p)), draws) < 0.15)
    eta = X[:, ::9] @ rng.standard_normal(p // 9)
    return X, 1.0 * (eta - eta.mean() > eta.std() * rng.logistic(size=n))


@pytest.mark.parametrize(
    ("copies", "last"), [(1, ["Factored", "BrieflyLaned"]), (12, ["BrieflyLaned", "Factored"])]
)
def test_fuller_columns_keep_their_lanes_unless_they_are_alike(copies, last, models, followed):
    X, y = answers(copies, 0.02)
    path = mmcore.fit_path(sparse.csc_array(X), y, loss="logistic", lam_min_ratio=0.003)
    oracle = Oracle(X, y, loss="logistic")
    assert models[-2:] == last
    assert sum(followed) == 99
    assert max(map(oracle.violation, path[::-11])) <= 1.01e-6 * oracle.divisor()


def test_a_concave_penalty_gets_more_sweeps_for_more_members(models, followed, monkeypatch):
    monkeypatch.setattr(RoughColumns, "most_sweeps", 3)
    X, y = words("gaussian")
    path = mmcore.fit_path(X, y, penalty="scad", lam_min_ratio=0.05)
    oracle = Oracle(X.toarray(), y, penalty="scad")
    assert models == ["Factored", "Swept"]
    assert sum(followed) == 99
    assert oracle.violation(path[-1]) <= 1.01e-6 * oracle.divisor()


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("loss", ["multigaussian", "multinomial"])
def test_texts_of_uneven_length_take_few_sweeps(loss, fit_intercept, followed, monkeypatch):
    rng, n, p = np.random.default_rng(0), 700, 1100
    X = 1.0 * (rng.random((n, p)) < np.geomspace(0.002, 0.3, n)[:, None])
    eta = X[:, ::4] @ rng.standard_normal((p // 4, 3)) / 5
    Y = eta + rng.gumbel(size=eta.shape)
    Y = np.eye(3)[Y.argmax(axis=1)] if loss == "multinomial" else Y
    options = {"loss": loss, "fit_intercept": fit_intercept, "lam_min_ratio": 0.2, "n_lams": 30}
    expected = mmcore.fit_path(X, Y, **options)
    monkeypatch.setattr(RoughSparseColumns, "most_sweeps", 12)
    followed.clear()
    path = mmcore.fit_path(sparse.csc_array(X), Y, **options)
    assert sum(followed) == 29
    assert_allclose(path.objectives, expected.objectives, rtol=1e-9)
