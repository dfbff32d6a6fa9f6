"""The laws of an accelerator, on gradient steps that shrink each error by its own rate."""

from collections.abc import Callable
from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import Accelerator, Memory, Vector
from mmcore.engine import Algorithm, Block, run
from mmcore.testing.law import Broken, Law, law

LAWS: list[Law] = []
_CONTRACT = "the accelerator contract"


def _maps(accelerator: Accelerator) -> st.SearchStrategy[dict[str, Any]]:
    """The map is x ↦ answer + rates·(x − answer), and runs start at 0."""
    pairs = st.tuples(
        st.sampled_from([0.5, 0.9, 0.0, 0.2, 0.97]), st.sampled_from([1.0, -2.0, 30.0])
    )
    return st.lists(pairs, min_size=1, max_size=5).map(
        lambda rows: dict(zip(("rates", "answer"), np.array(rows).T, strict=True))
    )


def _step(rates: Vector, answer: Vector) -> Callable[[Vector], Vector]:
    return lambda x: answer + rates * (x - answer)


@law(LAWS, _CONTRACT, _maps)
def inputs_alone(accelerator: Accelerator, rates: Vector, answer: Vector) -> None:
    """A proposal has the shape of x, and neither x nor what the map returns is changed."""
    x, memory, handed = np.zeros(len(rates)), Memory(), []

    def step(point: Vector) -> Vector:
        image = _step(rates, answer)(point)
        handed.append((image, image.copy()))
        return image

    for _ in range(4):
        handed.append((x, x.copy()))
        proposal = accelerator.propose(step, x, memory)
        if not all(np.array_equal(*pair, equal_nan=True) for pair in handed):
            raise Broken("`propose` changed an array in place")
        if np.shape(proposal) != x.shape:
            raise Broken(f"the proposal has shape {np.shape(proposal)}, and x {x.shape}")
        x = _step(rates, answer)(x)


@law(LAWS, _CONTRACT, _maps)
def zero_step(accelerator: Accelerator, rates: Vector, answer: Vector) -> None:
    """A step of length 0, or two equal steps, still give a finite proposal."""
    for step in (_step(rates, answer), lambda x: x + 1.0):
        x, memory = answer.copy(), Memory()
        for _ in range(3):
            if not np.isfinite(proposal := accelerator.propose(step, x, memory)).all():
                raise Broken(f"from {x}, with the step {step(x) - x}, it proposes {proposal}")
            x = step(x)


@law(LAWS, "Meyer's condition Z4", _maps)
def keeps_fixed_points(accelerator: Accelerator, rates: Vector, answer: Vector) -> None:
    """At a fixed point of the map, the proposal is that point."""
    memory = Memory()
    for _ in range(3):
        proposal = accelerator.propose(_step(rates, answer), answer.copy(), memory)
        if not np.allclose(proposal, answer, rtol=1e-12, atol=0):
            raise Broken(f"at the fixed point {answer} it proposes {proposal}")


@law(LAWS, "thesis section 4.2.2", _maps, count=15)
def reaches_the_answer(accelerator: Accelerator, rates: Vector, answer: Vector) -> None:
    """A run reaches the plain map's answer, and not by the engine's fallback alone."""
    rates, answer, verdicts = np.append(rates, 0.9), np.append(answer, 1.0), []

    class Watched(Accelerator):
        def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
            verdicts.append(memory.accepted)
            return accelerator.propose(step, x, memory)

    step = _step(rates, answer)
    algorithm = Algorithm(
        [Block("the map", lambda x: (step(x), None))],
        lambda x: float((1 - rates) @ (x - answer) ** 2),
    )
    result = run(algorithm, 0 * answer, accelerator=Watched(), tol=1e-8, max_iter=3000)
    if not np.allclose(result.x, answer, atol=1e-5):
        raise Broken(f"the run ends at {result.x}", rates=rates, answer=answer)
    if len(verdicts) > 10 and np.mean(verdicts[1:]) < 0.1:
        refused = f"{verdicts.count(False)} of its {len(verdicts)} proposals"
        raise Broken(f"{refused} were worse than the plain step", rates=rates, answer=answer)
