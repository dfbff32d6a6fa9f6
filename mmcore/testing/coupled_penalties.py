"""The laws of a penalty on all the slopes at once."""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import CoupledPenalty, Vector
from mmcore.testing.law import Broken, Law, law, require_pure

LAWS: list[Law] = []
_CONTRACT = "the contract of a coupled penalty"


def _examples(penalty: CoupledPenalty) -> st.SearchStrategy[dict[str, Any]]:
    def is_taken(shape: tuple[int, ...]) -> bool:
        try:
            penalty.check_shape(shape)
            return np.shape(penalty.prox(np.ones(shape), 1.0, 1.0)) == shape
        except (ValueError, IndexError):
            return False

    def make(shape: tuple[int, ...], seed: int, scale: float) -> Vector:
        return scale * np.random.default_rng(seed).standard_normal(shape).round(1)

    kinds: list[list[tuple[int, ...]]] = [[(2,), (5,), (12,)], [(2, 3), (3, 6)]]
    shapes = [*filter(is_taken, kinds[0])] or [*filter(is_taken, kinds[1])]
    scales = st.sampled_from([1.0, 0.1, 10.0])
    z = st.builds(make, st.sampled_from(shapes or [(5,)]), st.integers(0, 99), scales)
    return st.fixed_dictionaries({"z": z, "lam": scales, "step": st.sampled_from([1.0, 0.3, 4.0])})


@law(LAWS, _CONTRACT, _examples, count=10)
def shapes(penalty: CoupledPenalty, z: Vector, lam: float, step: float) -> None:
    """`value` is one finite number and `prox` is shaped like z, and neither changes it."""
    require_pure("value", penalty.value, (), z, lam)
    require_pure("prox", penalty.prox, z.shape, z, lam, step)
    if not np.isfinite(value := penalty.value(0 * z, lam)):
        raise Broken(f"the value at 0 is {value}")


@law(LAWS, _CONTRACT, _examples, count=40)
def convexity(penalty: CoupledPenalty, z: Vector, lam: float, step: float) -> None:
    """The penalty is convex."""
    for other in (0 * z, -z / 2, np.roll(z, 1), 3 * z):
        ends = (penalty.value(z, lam) + penalty.value(other, lam)) / 2
        if (middle := penalty.value((z + other) / 2, lam)) > ends + 1e-10 * abs(ends):
            raise Broken(f"halfway to {other} it is {middle:.8g}, above the ends' mean {ends:.8g}")


@law(LAWS, _CONTRACT, _examples, count=60)
def prox(penalty: CoupledPenalty, z: Vector, lam: float, step: float) -> None:
    """The prox minimises ‖b − z‖²/2 + step·value(b, lam)."""

    def cost(b: Vector) -> float:
        return float(np.sum((b - z) ** 2) / 2 + step * penalty.value(b, lam))

    found, axes = penalty.prox(z, lam, step), np.eye(z.size).reshape(-1, *z.shape)
    others = (penalty.prox(z, lam, step * share) - found for share in (0.5, 2.0))
    for way in (z - found, found, *others, *axes):
        for rival in (found + share * way for share in (1e-3, -1e-3, 0.1, -0.1)):
            if cost(rival) < cost(found) - 1e-10 * abs(cost(found)):
                raise Broken(f"`prox` gives {found}, but {rival} is lower")
