"""The kernels that decide which columns need not be read, and those on runs of neighbours."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mmcore import kernels

RNGS = st.integers(0, 10_000).map(np.random.default_rng)


def runs(rng, count):
    starts = np.append(0, rng.integers(1, 6, count).cumsum())
    return starts, np.split(np.arange(starts[-1]), starts[1:-1])


@given(RNGS, st.sampled_from([(), (1,), (3,)]))
def test_runs(rng, rows):
    starts, groups = runs(rng, 9)
    weights, v = rng.random(starts[-1]), rng.standard_normal((*rows, starts[-1]))
    norms = np.stack([np.linalg.norm((weights * v)[..., own], axis=-1) for own in groups], -1)
    assert_allclose(kernels.run_norms(starts, weights, v), norms)
    assert_allclose(kernels.run_products(starts, norms, v), norms.repeat(np.diff(starts), -1) * v)
    some = rng.permutation(9)[: rng.integers(5)]
    assert kernels.run_members(starts, some).tolist() == [j for g in some for j in groups[g]]


@given(RNGS)
def test_a_box_leaves_only_some_pulls(rng):
    box = np.array([[0, -1, -1, 0], [1, 0, 1, 0.0]])[:, rng.integers(4, size=30)]
    which, lams = rng.permutation(30)[:20], rng.uniform(1, 2, 3)
    products, errors = rng.standard_normal((3, 20)), rng.random((3, 20))
    out = kernels.Entrants(box=box).pulls(which, products, errors, lams)

    def pulls(g):
        return np.maximum(g * (box[0, which] < 0), -g * (box[1, which] > 0)).clip(0) / lams[:, None]

    assert_allclose(out[:-1].clip(0), pulls(products))
    assert (out[-1] >= np.maximum(pulls(products - errors), pulls(products + errors)) - 1e-14).all()


@given(RNGS, st.integers(1, 3))
def test_the_pull_on_a_group_is_a_norm_over_its_outputs(rng, K):
    (starts, groups), lams = runs(rng, 7), rng.uniform(1, 2, 2)
    unit, G = rng.uniform(0.5, 2, starts[-1]), rng.standard_normal((2, K, starts[-1]))
    which, errors = rng.permutation(7)[:4], rng.random(G.shape)
    columns = np.concatenate([groups[g] for g in which])
    given = (np.ascontiguousarray(each[..., columns]).reshape(2 * K, -1) for each in (G, errors))
    out = kernels.Entrants(starts=starts, unit=unit, outputs=K).pulls(which, *given, lams)

    def pulls(G):
        return np.array([np.linalg.norm((G / unit)[..., groups[g]], axis=(1, 2)) for g in which]).T

    assert_allclose(out[:-1], pulls(G) / lams[:, None])
    assert (out[-1] >= pulls(abs(G) + errors) / lams[:, None] - 1e-14).all()


@given(RNGS, st.integers(0, 60), st.integers(0, 60))
def test_the_most_pulled_are_taken_first(rng, fewest, spare):
    which, (pulls, before), limits = np.arange(50) * 3, rng.random((2, 50)), rng.uniform(1, 2, 50)
    limits[rng.random(50) < 0.2] = np.inf
    taken, left, passing = kernels.most_pulled(
        which, pulls, before, 1.5, limits, 0.8, fewest, fewest + spare
    )
    scores, is_open = (pulls + 1.5 * (pulls - before).clip(0)) / (0.8 * limits), limits < np.inf
    assert passing == np.count_nonzero(scores >= 1)
    assert_array_equal(np.sort([*taken, *left]), which[is_open])
    assert len(taken) == min(np.clip(passing, fewest, fewest + spare), is_open.sum())
    assert scores[left // 3].max(initial=0) <= 1.02 * scores[taken // 3].min(initial=np.inf) + 0.01


@given(RNGS, st.integers(1, 3), st.booleans(), st.sampled_from([0.0, 0.01, 1.0]))
def test_the_sieve_clears_nothing_that_passes_its_limit(rng, K, is_euclidean, bend):
    Z, lams = rng.standard_normal((12, 200)), np.linspace(2, 1, 6)
    left, right = rng.standard_normal((2, 12 * K))
    R = np.linspace(left, right, 6) + bend * rng.standard_normal((6, 12 * K))
    pulls = np.linalg.norm(Z.T @ R.reshape(6, 12, K), axis=2) / lams[:, None]
    ends = (kernels.End(lams[i], R[i], pulls[i]) for i in (0, -1))
    lengths = np.linalg.norm(Z, axis=0) if is_euclidean else abs(Z).max(axis=0) * 12
    limits = pulls.max(axis=0) * rng.uniform(0.9, 2, 200)
    left_in = kernels.uncleared(
        np.arange(200), R[1:-1], lams[1:-1], *ends, lengths, limits,
        outputs=K, is_euclidean=is_euclidean,
    )  # fmt: skip
    assert {*np.flatnonzero((pulls[1:-1] > limits).any(axis=0))} <= {*left_in}
    if not bend:  # On a straight stretch, the ends alone decide.
        assert {*left_in} <= {*np.flatnonzero(pulls.max(axis=0) > 0.999 * limits)}


def test_the_sieve_clears_nothing_given_a_nan():
    r, bounds = np.ones(4), np.array([0.0, np.nan, 0.0])
    ends = kernels.End(2.0, r, bounds), kernels.End(1.0, r / 2, bounds)

    def sift(row):
        given = np.arange(3), row[None], np.array([1.5]), *ends, np.ones(3), np.ones(3)
        return [
            kernels.uncleared(*given, outputs=1, is_euclidean=each).tolist()
            for each in (False, True)
        ]

    assert sift(0.75 * r) == [[1]] * 2
    assert sift(np.array([1, np.nan, 1, 1])) == [[0, 1, 2]] * 2


def test_groups_that_turn_back_are_not_extrapolated():
    earlier, x = np.array([1.0, 1.0, 3.0, 3.0]), np.array([2.0, 1.0, 1.0, 1.0, 0.5])
    out = kernels.extrapolated(np.array([0, 2, 4, 5]), earlier, x, 1.0)
    assert out.tolist() == [3, 1, 0, 0, 1]


@given(RNGS, st.sampled_from([3, 900]))
def test_scatter(rng, size):
    values = rng.standard_normal((40, size)) * (rng.random((40, size)) < 0.5)
    rows, columns = rng.permutation(50)[:40], rng.permutation(1000)[:size]
    out, wanted = np.zeros((2, 50, 1000))
    wanted[np.ix_(rows, columns)] = values
    kernels.scatter(values, rows, columns, out)
    assert_array_equal(out, wanted)


@pytest.mark.parametrize("K", [1, 3])
def test_a_gauge_is_the_least_lam_that_holds_a_group_at_zero(K):
    rng, lams = np.random.default_rng(0), np.array([2.0, 0.5])
    starts = K * np.append(0, rng.integers(1, 6, 60).cumsum())
    size, weights = starts[-1], rng.random(60) * (np.arange(60) % 3 > 0)
    unit, slopes = rng.uniform(0.5, 2, (2, size))
    box = rng.choice([0.0, 1.0, np.inf], (2, size)) * [[-1], [1]]
    gradients, errors = rng.normal(size=(2, size)), 0.1 * rng.random((2, size))
    gauges = kernels.Gauges(starts, unit, K, weights, slopes, box)

    def left_over(gradient, g, lam):
        own = slice(*starts[g : g + 2])
        is_open = np.where(gradient > 0, box[0], box[1]) != 0
        excess = (abs(gradient) * is_open - lam * slopes).clip(0) / unit
        return np.linalg.norm(excess[own]) - lam * weights[g]

    def by_column(rows):
        return np.ascontiguousarray(rows.reshape(2, -1, K).mT.reshape(2 * K, -1))

    out = gauges.pulls(np.arange(60), by_column(gradients), by_column(errors), lams)
    for g, limit in enumerate(gauges.limits):
        for gradient, error, lam, pull in zip(gradients, errors, lams, out[:2, g], strict=True):
            least = lam * pull / limit
            assert left_over(gradient, g, least) <= 1e-12
            assert least == 0 or left_over(gradient, g, 0.999 * least) > 0
            assert (
                left_over(gradient, g, lam)
                <= lam * max(pull - limit, 0) * gauges.steepness[g] + 1e-12
            )
            worst = gradient + np.sign(gradient) * error
            assert left_over(worst, g, lam * out[2, g] / limit) <= 1e-12
