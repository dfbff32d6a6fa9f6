"""A law, and the search for an example that breaks it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import hypothesis
import numpy as np
from hypothesis.strategies import SearchStrategy

from mmcore.contracts import Vector

EPSILON = float(np.finfo(float).eps)


class Broken(Exception):
    """What was seen, and the values at which it was, if they are narrower than the example."""

    def __init__(self, finding: str, **example: Any) -> None:
        super().__init__(finding)
        self.example = example


@dataclass(frozen=True)
class Law:
    """`check(plugin, **example)` must pass for every example that `examples(plugin)` draws."""

    name: str
    statement: str
    source: str
    check: Callable[..., None]
    examples: Callable[[Any], SearchStrategy[dict[str, Any]]]
    applies: Callable[[Any], object]
    count: int

    def __call__(self, plugin: Any, seed: int = 0) -> None:
        self.verify(plugin, seed)

    def verify(self, plugin: Any, seed: int) -> bool:
        """Raise an AssertionError if the law is broken. Return whether it applies at all."""
        __tracebackhide__ = True
        if not self.applies(plugin):
            return False
        failures: list[tuple[Exception, dict[str, Any]]] = []

        @hypothesis.seed(seed)
        @hypothesis.settings(
            max_examples=self.count,
            database=None,
            deadline=None,
            phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
            report_multiple_bugs=False,
            suppress_health_check=list(hypothesis.HealthCheck),
            verbosity=hypothesis.Verbosity.quiet,
        )
        @hypothesis.given(self.examples(plugin))
        def search(example: dict[str, Any]) -> None:
            try:
                with np.errstate(all="ignore"):
                    self.check(plugin, **example)
            except Exception as error:
                failures.append((error, example))
                raise Broken("") from None

        try:
            search()
        except (Broken, hypothesis.errors.Flaky):
            error, example = failures[-1]  # The last that hypothesis runs is the smallest.
            raise self.failure(plugin, error, example) from (
                None if isinstance(error, Broken) else error
            )
        return True

    def failure(self, plugin: Any, error: Exception, example: dict[str, Any]) -> AssertionError:
        if isinstance(error, Broken):
            finding, example = str(error), error.example or example
        else:
            finding = f"it raised {type(error).__name__}: {error}"
        code = "".join(f"\n    {name} = {_code(value)}" for name, value in example.items())
        return AssertionError(
            f"{plugin!r} breaks the law '{self.name}': {self.statement} ({self.source}).\n"
            f"Here {finding}.\nExample:{code}"
        )


def law(
    book: list[Law],
    source: str,
    examples: Callable[[Any], SearchStrategy[dict[str, Any]]],
    applies: Callable[[Any], object] = lambda plugin: True,
    count: int = 25,
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Enter a function in a book of laws, under its own name and with its docstring's words."""

    def enter(check: Callable[..., None]) -> Callable[..., None]:
        text = (check.__doc__ or "").partition("\n")[0].rstrip(".")
        name = check.__name__.removeprefix("bound_").replace("_", " ")
        book.append(Law(name, text[:1].lower() + text[1:], source, check, examples, applies, count))
        return check

    return enter


def overrides(plugin: object, contract: type, method: str) -> bool:
    return getattr(type(plugin), method) is not getattr(contract, method)


def simplest(bad: Any, x: Vector) -> int | None:
    """Return the place of the bad x that is nearest to 1 in size, or None if none is bad."""
    places = np.flatnonzero(bad)
    return int(places[np.argmin(np.abs(np.abs(x[places]) - 1))]) if len(places) else None


def slope_errors(
    function: Callable[[Vector], Vector],
    slope: Callable[[Vector], Vector],
    x: Vector,
    h: Vector,
    size: Vector,
) -> tuple[Vector, Any]:
    """Return a difference quotient at each x, and where the claimed slope cannot be right.

    By the mean value theorem the quotient lies among the slopes on its interval, kink or no kink.
    An error counts only if it recurs on a shorter interval, as rounding's and a jump's are not.
    `size` is that of the terms that `function` may have cancelled.
    """
    gaps, quotients = [], []
    for step in (h, h / 3):
        ahead, behind = function(x + step), function(x - step)
        slopes = np.array([slope(x + share * step) for share in np.linspace(-1, 1, 7)])
        quotient, steepest = (
            (ahead - behind) / ((x + step) - (x - step)),
            np.abs(slopes).max(axis=0),
        )
        noise = 64 * EPSILON * (np.abs(ahead) + size * (1 + steepest)) / step
        # A slope that is worked out in logs loses as many digits as the value has.
        noise += steepest * np.clip(64 * EPSILON * np.abs(ahead), 1e-7, 1e-4)
        gap = quotient - np.clip(quotient, slopes.min(axis=0), slopes.max(axis=0))
        gaps.append(np.where(np.abs(gap) > noise, gap, 0.0))
        quotients.append(quotient)
    agree = np.abs(quotients[0] - quotients[1]) < 0.3 * np.abs(gaps[0])
    return quotients[1], (gaps[0] * gaps[1] > 0) & agree


def require_pure(
    name: str, function: Callable[..., Any], shape: tuple[int, ...], *arguments: Any
) -> None:
    """Require a call to leave its arguments alone, and to return one float array of this shape."""
    copies = [np.copy(each) if isinstance(each, np.ndarray) else each for each in arguments]
    result = function(*copies)
    if not all(np.array_equal(*pair) for pair in zip(copies, arguments, strict=True)):
        raise Broken(f"`{name}` changed one of its arguments in place")
    if np.shape(result) != shape:
        raise Broken(f"`{name}` returned shape {np.shape(result)}, where {shape} is needed")
    if not np.array_equal(np.copy(result), function(*copies), equal_nan=True):
        raise Broken(f"`{name}` gave two answers to one question")


def _code(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"np.array({value.tolist()})"
    if hasattr(value, "toarray"):
        return f"scipy.sparse.csc_array({_code(value.toarray())})"
    if isinstance(value, dict):
        return f"dict({', '.join(f'{key}={_code(each)}' for key, each in value.items())})"
    return repr(value.item() if isinstance(value, np.generic) else value)
