"""The laws of anyone's MM algorithm, from starts that hypothesis draws."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from hypothesis import strategies as st

from mmcore.contracts import Accelerator, Vector
from mmcore.engine import (
    Algorithm,
    Block,
    CheckedMap,
    ConvergenceWarning,
    DescentError,
    Function,
    Layout,
    Measure,
    Point,
    Status,
    Step,
    Steps,
    Surrogates,
    Verdict,
    check_run,
    describe,
    run,
    show,
    stationary_at,
)
from mmcore.registry import get_accelerator
from mmcore.testing.law import Broken, Law, law

LAWS: list[Law] = []
# The cycles of the map that are checked from each start, and those whose surrogates are.
_CYCLES, _SURROGATE_CYCLES = 50, 3
# How far along the way to another point a surrogate is tried.
_SHARES = (1.0, 0.5, 0.1, 0.01, 0.001)


def check_mm(
    step: Steps,
    objective: Measure,
    starts: st.SearchStrategy[Any],
    *,
    surrogate: Surrogates = None,
    stationarity: Measure | None = None,
    feasible: Measure | None = None,
    project: Step | None = None,
    accelerator: str | Accelerator | None = "squarem",
    tol: float = 1e-6,
    max_iter: int = 2_000,
    max_examples: int = 25,
    seed: int = 0,
) -> None:
    """Check descent, tangency, domination, and that the map's fixed points are stationary.

    The functions are those of `minimize`. A failure is shrunk to a small start, ready to paste.

    Args:
        starts: A hypothesis strategy for x0. Points between two starts are taken to be in the
            domain, unless `feasible` refuses them.
        surrogate: S(x, at). Tangency and domination are checked only if it is given.
        stationarity: A measure that must be at most `tol` at each fixed point. Without it, the
            objective is searched for a direction in which it falls.
        accelerator: Serves only to reach the fixed points, within `max_iter` iterations.
        max_examples: The starts that are drawn for each law.

    Example:
        >>> from hypothesis.strategies import floats
        >>> check_mm(lambda x: x / 2, lambda x: x**2, floats(-10, 10))
    """
    __tracebackhide__ = True
    if not isinstance(starts, st.SearchStrategy):
        raise TypeError(
            f"starts must be a hypothesis strategy, such as st.just(x0); got {starts!r}"
        )
    if not callable(objective):
        raise TypeError(f"objective must be a function; got {objective!r}")
    if not (isinstance(max_examples, int) and max_examples >= 1):
        raise ValueError(f"max_examples must be a whole number from 1; got {max_examples!r}")
    check_run(tol, max_iter)
    functions = {"objective": objective, "surrogate": surrogate, "stationarity": stationarity}
    functions |= {"feasible": feasible, "project": project}
    chosen = None if accelerator is None else get_accelerator(accelerator)
    subject = _Subject(step, functions, starts, chosen, tol, max_iter)
    try:
        for each in LAWS:
            replace(each, count=max_examples)(subject, seed)
    except AssertionError:
        if subject.refusal is None:
            raise
        raise subject.refusal from None
    if not subject.fixed_points:
        warnings.warn(
            "no start led to a fixed point whose stationarity could be judged; raise max_iter, or "
            "give `stationarity`, `feasible` or `project`",
            ConvergenceWarning,
            stacklevel=2,
        )


@dataclass(repr=False)
class _Subject:
    step: Steps
    functions: dict[str, Any]
    starts: st.SearchStrategy[Any]
    accelerator: Accelerator | None
    tol: float
    max_iter: int
    fixed_points: int = field(default=0, init=False)
    refusal: Exception | None = field(default=None, init=False)
    """What was wrong with the arguments, which is no fault in the maths."""

    def __repr__(self) -> str:
        return "The algorithm"

    def begin(self, start: "_Pasted") -> tuple[CheckedMap, Layout, Point]:
        try:
            algorithm, layout = describe(self.step, start.value, **self.functions)
            here = (mm := CheckedMap(algorithm)).point(layout.pack(start.value))
            if not math.isfinite(here.value):
                raise ValueError(f"the objective is {here.value}; draw starts where it is finite")
        except (TypeError, ValueError) as error:
            error.add_note(f"The start was {start!r}.")
            self.refusal = error
            raise
        return mm, layout, here


@dataclass(frozen=True, repr=False)
class _Pasted:
    """Parameters that print as the code which builds them."""

    value: Any

    def __repr__(self) -> str:
        return show(self.value, lambda x: f"np.array({x.tolist()})" if x.ndim else repr(x.item()))

    def vector(self, layout: Layout) -> list[Vector]:
        """Return this point as a vector, unless the strategy drew it in another shape."""
        try:
            return [layout.pack(self.value)]
        except ValueError:
            return []


def _one(subject: _Subject) -> st.SearchStrategy[dict[str, Any]]:
    return st.fixed_dictionaries({"x0": subject.starts.map(_Pasted)})


def _two(subject: _Subject) -> st.SearchStrategy[dict[str, Any]]:
    return st.fixed_dictionaries(dict.fromkeys(("x0", "other"), subject.starts.map(_Pasted)))


def _has_surrogate(subject: _Subject) -> bool:
    return subject.functions["surrogate"] is not None


def _without_surrogates(algorithm: Algorithm) -> Algorithm:
    return algorithm._replace(blocks=[block.bare() for block in algorithm.blocks])


def _surrogates(mm: CheckedMap, here: Point) -> Iterator[tuple[Block, Point, Point, Function]]:
    """Yield each block of the first cycles, its point, its step and its surrogate."""
    for block in [*mm.algorithm.blocks] * _SURROGATE_CYCLES:
        x, surrogate = block.advance(here.x)
        new = mm.point(x)
        if surrogate is not None:
            yield block, here, new, surrogate
        here = new


@law(LAWS, "thesis (3.3)", _one)
def descent(subject: _Subject, x0: _Pasted) -> None:
    """No step raises the objective, or leaves the domain."""
    mm, _, here = subject.begin(x0)
    _iterate(_without_surrogates(mm.algorithm), here.x, None, _CYCLES)


@law(LAWS, "thesis condition R2", _one, _has_surrogate)
def tangency(subject: _Subject, x0: _Pasted) -> None:
    """A surrogate touches the objective where it is built."""
    mm, layout, here = subject.begin(x0)
    for block, at, _, surrogate in _surrogates(mm, here):
        touch = surrogate(at.x)
        if mm.exceeds(abs(touch - at.value), at, at, mm.value, surrogate):
            raise Broken(
                f"the surrogate of {block.name} is {touch!r}, and the objective {at.value!r}",
                at=_Pasted(layout.unpack(at.x)),
            )


@law(LAWS, "thesis condition R3", _two, _has_surrogate)
def domination(subject: _Subject, x0: _Pasted, other: _Pasted) -> None:
    """A surrogate lies above the objective."""
    mm, layout, here = subject.begin(x0)
    for block, at, new, surrogate in _surrogates(mm, here):
        # One of several blocks answers only for the entries that it moves.
        moves = (new.x != at.x) | (len(mm.algorithm.blocks) == 1)
        for target in (*other.vector(layout), new.x):
            for share in _SHARES:
                x = np.where(moves, at.x + share * (target - at.x), at.x)
                if not mm.is_feasible(x) or (point := mm.appraise(Point(x))) is None:
                    continue
                above = surrogate(x)
                if mm.exceeds(point.value - above, at, point, mm.value, surrogate):
                    raise Broken(
                        f"the surrogate of {block.name} is {above!r}, and the objective "
                        f"{point.value!r}",
                        x=_Pasted(layout.unpack(x)),
                        at=_Pasted(layout.unpack(at.x)),
                    )


@law(LAWS, "thesis (3.2)", _one, _has_surrogate)
def surrogate_descent(subject: _Subject, x0: _Pasted) -> None:
    """No step raises its own surrogate."""
    mm, _, here = subject.begin(x0)
    _iterate(mm.algorithm, here.x, None, _CYCLES)


@law(LAWS, "Zangwill's condition Z3", _two)
def stationary_fixed_points(subject: _Subject, x0: _Pasted, other: _Pasted) -> None:
    """A fixed point of the map is a stationary point of the objective."""
    mm, layout, here = subject.begin(x0)
    algorithm = _without_surrogates(mm.algorithm)
    try:
        limit = _iterate(algorithm, here.x, subject.accelerator, subject.max_iter)
    except Broken:  # That may be the accelerator's doing.
        limit = _iterate(algorithm, here.x, None, subject.max_iter)
    if limit is None:
        return
    place = _Pasted(layout.unpack(limit))
    if algorithm.stationarity is None:
        others = [here.x, *filter(mm.is_feasible, other.vector(layout))]
        found = stationary_at(CheckedMap(algorithm), limit, others, np.random.default_rng(0))
        if found.verdict is Verdict.VIOLATED:
            raise Broken(f"the run ends at {place!r}, but {found.evidence}")
        subject.fixed_points += found.verdict is Verdict.OBSERVED
        return
    # The measure may only lag behind the steps, so let the map go on for as long as that helps.
    end = run(algorithm, limit, accelerator=None, tol=subject.tol, max_iter=subject.max_iter)
    if end.certificate.status is Status.STALLED:
        measure = end.certificate.stationarity
        raise Broken(f"the run ends at {place!r}, where stationarity is {measure:.3g}", x0=x0)
    subject.fixed_points += end.certificate.converged


def _iterate(
    algorithm: Algorithm, start: Vector, accelerator: Accelerator | None, max_iter: int
) -> Vector | None:
    """Run the checked map, and return its fixed point if it comes to one."""
    try:
        result = run(
            algorithm._replace(stationarity=None),
            start,
            accelerator=accelerator,
            tol=1e-14 * float(np.linalg.norm(start)),
            rtol=1e-12,
            max_iter=max_iter,
        )
    except DescentError as error:
        raise Broken(str(error)) from None
    return result.x if result.certificate.converged else None
