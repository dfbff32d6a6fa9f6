"""The majorizer contract: build a surrogate at a point, and minimise it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from mmcore.contracts.arrays import Matrix, Vector
from mmcore.contracts.problem import Problem

SUFFICIENT_DECREASE = 1e-4
"""The share of its surrogate's fall that the objective must see in a local majorizer's step."""


@dataclass(frozen=True, slots=True)
class Surrogate:
    """A function that touches the objective at the point where it was built."""

    value: Callable[[Vector], float]
    """The function itself, constants included, so that the engine can check it."""

    minimizer: Vector
    """The next iterate: the function's minimiser, or any point that lowers it."""

    state: Any = None
    """Work that the next step may reuse."""


class Majorizer(ABC):
    """An MM algorithm for penalised regression. Only `majorize` is required."""

    needs: ClassVar[frozenset[str]] = frozenset()
    """Any of "curvature_bound", "exponential_form", "convex_loss", "finite_slope" and "rows"."""

    supports: ClassVar[frozenset[str]] = frozenset(
        {"weights", "offset", "strata", "sparse", "penalty_factor", "ridge"}
    )
    """The features of a problem that it honours; any other is refused.

    The default lists what `Problem` handles for every majorizer, and will never grow. "kinks",
    "groups", "bounds", "outputs", "coupled" and "convex_penalty" may be added.
    """

    losses: ClassVar[tuple[str, ...]] = ()
    """The names of the only losses that it is for, if it is not for any."""

    local: ClassVar[bool] = False
    """False if the surrogate lies above F everywhere; True if steps are made safe by damping."""

    rank: ClassVar[int] = 0
    """`majorizer="auto"` picks the highest that can take the problem."""

    accelerator: ClassVar[str | None] = None
    """What `accelerator="auto"` picks."""

    max_iter: ClassVar[int] = 100_000
    """What `max_iter=None` means."""

    working_sets: ClassVar[bool] = False
    """Whether it may be run on a subset of the columns, which then grows at its end."""

    extrapolates: ClassVar[bool] = False
    """Whether a path's answers may be guessed, each from the last. The engine checks every guess,
    and leaves to the majorizer the lams at which one fails. A subclass does not inherit it."""

    needs_pilot: ClassVar[bool] = False
    """Whether it cannot leave 0, so that each lam must start from the pilot fit."""

    jumps: ClassVar[bool] = False
    """Whether it can leave a stationary point, even 0 under an infinite slope. If so it needs no
    pilot, and a run ends only where it `is_at_rest`."""

    @abstractmethod
    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        """Return the surrogate of `problem` at `at`, with its minimiser.

        `state` is that of the last surrogate, or None. The loss is the same as it was then, but
        lam may have changed and a working set may have grown.
        """

    def reformulate(self, problem: Problem, start: Vector) -> Problem:
        """Return the problem that the steps really minimise, on which descent is asserted."""
        return problem

    def is_at_rest(self, problem: Problem, b: Vector) -> bool:
        """Say whether a majorizer that `jumps` would stay at b, which is stationary."""
        return True

    def conclude(self, problem: Problem, b: Vector) -> Vector:
        """Return the estimate for the true `problem`, given the last iterate."""
        return b

    def solve_many(self, problem: Problem, start: Vector) -> Matrix | None:
        """Solve at many lams at once, a row each, or return None to be run step by step.

        Offered where the loss is quadratic; the penalty then has a leading axis of falling lams.
        Every row is checked, and the ordinary loop takes over from the first that fails.
        """
        return None
