import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mmcore import ConvergenceWarning
from mmcore.testing import check_mm
from tests.support.maps import MAPS


def square(x):
    return np.sum(x**2)


def above(x, at):
    return square(x) + square(x - at)


SOUND = {
    "step": lambda x: x / 2,
    "objective": square,
    "starts": arrays(float, st.integers(1, 3), elements=st.floats(-10, 10)),
    "surrogate": above,
    "max_examples": 10,
}


def failure(**changes):
    with pytest.raises(AssertionError) as caught:
        check_mm(**SOUND | changes)
    return str(caught.value)


def pasted(message):
    """Return the variables that the example of a failure defines."""
    example = {"np": np}
    for line in message.partition("Example:\n")[2].splitlines():
        exec(line.strip(), example)
    return example


@pytest.mark.parametrize("stationarity", [None, lambda x: abs(2 * x).max()])
def test_a_sound_algorithm_passes(stationarity):
    assert check_mm(**SOUND, stationarity=stationarity) is None


@pytest.mark.parametrize("name", MAPS)
def test_the_classic_maps_pass(name):
    problem = MAPS[name](np.random.default_rng(0))
    starts = st.integers(0, 99).map(lambda seed: problem.start(np.random.default_rng(seed)))
    options = {"feasible": problem.feasible, "max_examples": 2}
    assert check_mm(problem.step, problem.objective, starts, **options) is None


def test_blocks_pass_each_with_its_own_surrogate():
    steps = [lambda x: x | {"a": x["b"] / 2}, lambda x: x | {"b": x["a"] / 2}]

    def bowl(x):
        return x["a"] ** 2 - x["a"] * x["b"] + x["b"] ** 2

    starts = st.fixed_dictionaries(dict.fromkeys("ab", st.floats(-5, 5)))
    assert check_mm(steps, bowl, starts, surrogate=[lambda x, at: bowl(x)] * 2) is None


@pytest.mark.parametrize(
    ("law", "changes"),
    [
        ("descent", {"step": lambda x: -1.1 * x}),
        ("tangency", {"surrogate": lambda x, at: above(x, at) + 1e-6}),
        ("domination", {"surrogate": lambda x, at: square(x) - square(x - at) / 100}),
        ("surrogate descent", {"surrogate": lambda x, at: square(x) + 100 * square(x - at)}),
        ("stationary fixed points", {"step": lambda x: np.where(abs(x) > 1, x / 2, x)}),
        ("stationary fixed points", {"step": lambda x: x, "stationarity": square}),
    ],
)
def test_each_fault_breaks_its_own_law(law, changes):
    assert f"breaks the law '{law}'" in failure(**changes)


def test_a_failure_is_shrunk_to_a_small_start_that_can_be_pasted():
    def step(x):
        return {"v": np.where(x["v"] > 3, 2 * x["v"], x["v"] / 2)}

    entries = st.integers(-50, 50).map(float)
    starts = st.lists(entries, min_size=1, max_size=9).map(lambda v: {"v": np.array(v)})
    message = failure(step=step, objective=lambda x: square(x["v"]), starts=starts, surrogate=None)
    assert pasted(message)["x0"]["v"].tolist() == [4.0]


def test_a_failure_of_domination_gives_points_that_show_it():
    def lower(x, at):
        return above(x, at) - np.sum((x - at) ** 4) / 30

    example = pasted(failure(surrogate=lower, max_examples=50))
    assert lower(example["x"], example["at"]) < square(example["x"])


def test_passing_without_a_fixed_point_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="no start led to a fixed point"):
        check_mm(lambda x: 0.999 * x, square, st.floats(1, 2), accelerator=None, max_iter=5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": [1.0]}, "starts must be a hypothesis strategy"),
        ({"starts": st.just(np.nan)}, "x0 must be finite"),
        ({"objective": None}, "objective must be a function"),
        ({"objective": lambda x: np.inf}, "draw starts where it is finite"),
        ({"feasible": lambda x: x > 99}, "x0 is not feasible"),
        ({"max_examples": 0}, "max_examples must be"),
    ],
)
def test_bad_arguments_are_not_called_bad_maths(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_mm(**SOUND | changes)
