"""Parameters in dicts, tuples and lists."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_equal

import mmcore
from mmcore import minimize
from tests.support.maps import multivariate_t

ARRAYS = arrays(float, array_shapes(min_dims=0, max_side=3), elements=st.floats(-9, 9))
TREES = st.recursive(
    ARRAYS,
    lambda parts: st.one_of(
        st.dictionaries(st.sampled_from(["a", "b", 0]), parts, min_size=1),
        # The array keeps the sequence from being a table of numbers.
        st.lists(parts, max_size=2).map(lambda some: [*some, np.ones(2)]),
        st.lists(parts, max_size=2).map(lambda some: (*some, np.ones(2))),
    ),
    max_leaves=6,
)


class Normal(NamedTuple):
    mean: np.ndarray
    variance: float


def each(function, tree):
    if isinstance(tree, dict):
        return {key: each(function, part) for key, part in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)(each(function, part) for part in tree)
    return function(tree)


def halve(tree):
    return each(lambda part: part / 2, tree)


@given(TREES)
def test_any_nesting_comes_back_as_it_went_in(tree):
    x0 = {"tree": tree}
    result = minimize(lambda x: each(np.abs, x), x0, tol=0)
    assert each(np.shape, result.x) == each(np.shape, x0)
    assert_allclose(*(flat(x) for x in (result.x, each(np.abs, x0))), rtol=0, atol=1e-150)


def flat(tree):
    parts = []
    each(lambda part: parts.extend(np.ravel(part)), tree)
    return np.array(parts)


@pytest.mark.parametrize("front", [minimize, mmcore.diagnose])
def test_every_function_sees_the_shape_and_an_accelerator_one_vector(front):
    x0 = {"mean": np.ones(2), "parts": [np.eye(2), (np.ones(3), 2.0)]}
    seen, vectors = {}, set()

    def watched(name, function):
        def call(*points):
            seen.setdefault(name, set()).update(repr(each(np.shape, x)) for x in points)
            return function(*points)

        return call

    class Doubled(mmcore.Accelerator):
        def propose(self, step, x, memory):
            vectors.add(x.shape)
            return 1.5 * step(x) - x / 2

    functions = {
        "step": halve,
        "objective": lambda x: flat(x) @ flat(x),
        "surrogate": lambda x, at: (flat(x) ** 2 + (flat(x) - flat(at)) ** 2).sum(),
        "stationarity": lambda x: abs(flat(x)).max(),
        "feasible": lambda x: each(np.isfinite, x),
        "project": lambda x: x,
    }
    if front is minimize:
        functions["callback"] = lambda x: None
    watchers = {name: watched(name, function) for name, function in functions.items()}
    assert front(x0=x0, accelerator=Doubled(), **watchers).certificate.converged
    assert seen == {name: {repr(each(np.shape, x0))} for name in functions}
    assert vectors == {(10,)}


@pytest.mark.parametrize("accelerator", [None, "squarem", "anderson", "quasi_newton"])
def test_a_structured_run_equals_one_packed_by_hand(accelerator):
    problem = multivariate_t(rng := np.random.default_rng(0))
    x0 = problem.start(rng)
    result = minimize(problem.step, x0, accelerator=accelerator)
    packed = minimize(
        lambda x: flat(problem.step((x[:5], x[5:].reshape(5, 5)))),
        flat(x0),
        accelerator=accelerator,
    )
    assert_equal(flat(result.x), packed.x)
    assert result.certificate == packed.certificate


@pytest.mark.parametrize("x0", [3, [1, 2], (1.0, 2.0), [[1, 2], [3, 4]], (np.eye(2), np.eye(2))])
def test_whatever_numpy_can_stack_is_one_array(x0):
    x = minimize(lambda x: x, x0).x
    assert isinstance(x, np.ndarray)
    assert_equal(x, np.array(x0, dtype=float), strict=True)


def test_a_named_tuple_keeps_its_fields_and_a_dict_may_change_its_order():
    x = minimize(lambda x: Normal(x.mean / 2, (x.variance + 3) / 2), Normal(np.ones(2), 1.0)).x
    assert x.variance == pytest.approx(3)
    x = minimize(lambda x: {"b": (x["b"] + 2) / 2, "a": x["a"]}, {"a": 1.0, "b": 0.0}).x
    assert x == pytest.approx({"a": 1, "b": 2})


def test_a_step_may_work_in_place_and_the_result_is_immutable():
    def step(x):
        x["a"] /= 2
        return x

    x0 = {"a": np.ones(2), "b": (np.eye(2), 7.0)}
    result = pickle.loads(pickle.dumps(minimize(step, x0)))
    assert_equal(x0["a"], 1)
    assert_allclose(result.x["a"], 0, atol=1e-7)
    assert not result.x["b"][0].flags.writeable
    assert repr(result).startswith("Result(x={'a': [")


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"a": 1, "b": (np.ones(3), np.eye(2))}, r"x\['b'\]\[0\] .* \(2,\); got shape \(3,\)"),
        ({"a": None, "b": (np.ones(2), np.eye(2))}, r"x\['a'\] must have .*; got None"),
        ({"a": 1, "b": (np.ones(2),)}, r"x\['b'\] must be a tuple of 2 parts; got 1"),
        ({"a": 1, "c": 2}, r"keys \['a', 'b'\]; got the keys \['a', 'c'\]"),
        (np.ones(7), "must be a dict"),
    ],
)
def test_a_step_that_changes_the_shape_is_named_with_the_key(returned, message):
    def update(x):
        return returned

    with pytest.raises(ValueError, match=rf"block 1 \(update\).*{message}"):
        minimize([halve, update], {"a": 1.0, "b": (np.ones(2), np.eye(2))})


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ({"a": [1.0, np.inf]}, r"x0\['a'\] must be finite, but entry 1"),
        ((np.ones(2), {"b": "one"}), r"x0\[1\]\['b'\] must be a number"),
        ({"a": None}, r"x0\['a'\] must be a number"),
        ({"a": 1j}, r"x0\['a'\] must hold real numbers"),
    ],
)
def test_a_bad_start_is_named_with_the_key(x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(halve, x0)
