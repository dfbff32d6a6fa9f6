"""Lets an option be declared once, and yet show in every signature that takes it.

Options are the keys of a `TypedDict`, each annotated with its type and an `Option`. A function
takes them as `**options: Unpack[...]`, which editors and mypy read. `takes_options` shows the same
to `help` and `inspect.signature`.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast, get_args, get_type_hints

from mmcore.contracts import explains_memory

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class Option(NamedTuple):
    default: Any
    description: str


@functools.cache
def declared(group: type) -> dict[str, tuple[Any, Option]]:
    """Return the type and the declaration of each option of a group."""
    hints = get_type_hints(group, include_extras=True)
    return {name: cast(Any, get_args(hint)) for name, hint in hints.items()}


def pick(group: type[T], given: Mapping[str, Any]) -> T:
    """Return the options of a group, as they are `given` or else at their defaults."""
    options = declared(cast(type, group)).items()
    return cast(T, {name: given.get(name, option.default) for name, (_, option) in options})


def takes_options(function: F) -> F:
    """Fill in the defaults of `**options`, refuse any others, and list them as parameters."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    options = declared(*get_args(rest.annotation))
    defaults = {name: option.default for name, (_, option) in options.items()}
    shown = own + [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=hint
        )
        for name, (hint, _) in options.items()
    ]
    known = {parameter.name for parameter in shown}

    @explains_memory
    @functools.wraps(function)
    def call(*arguments: Any, **given: Any) -> Any:
        if not known.issuperset(given):
            name = next(name for name in given if name not in known)
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **defaults | given)

    vars(call)["__signature__"] = signature.replace(parameters=shown)
    call.__annotations__ = {each.name: each.annotation for each in shown}
    call.__annotations__["return"] = signature.return_annotation
    lines = (
        textwrap.fill(
            f"{name}: {option.description}", 96, initial_indent=4 * " ", subsequent_indent=8 * " "
        )
        for name, (_, option) in options.items()
    )
    call.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keyword Args:", *lines])
    return cast(F, call)
