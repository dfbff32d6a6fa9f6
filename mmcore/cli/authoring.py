"""The commands for those who write plugins."""

import inspect
import keyword
import re
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Annotated

from typer import Argument

import mmcore
from mmcore.cli.options import Plugins, build, import_file, text

_HOOKS = {
    "loss": "losses",
    "penalty": "penalties",
    "majorizer": "majorizers",
    "accelerator": "accelerators",
}
_SCAFFOLDS = {kind: kind for kind in _HOOKS} | {"multi-loss": "loss", "coupled-penalty": "penalty"}


def plugins(_: Plugins) -> None:
    """List every plugin, with its parameters and package."""
    from mmcore.registry import entries
    from mmcore.results import printable

    rows = [["kind", "name", "parameters", "package", "description"]]
    for entry in (entry for kind in _HOOKS for entry in entries(kind)):
        parameters = " ".join(
            name if each.default is each.empty else f"{name}={each.default}"
            for name, each in entry.parameters.items()
        )
        rows.append([entry.kind, entry.name, parameters, entry.package, entry.description])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, map(printable, row), widths)).rstrip())


def check(
    name: Annotated[str, Argument(metavar="NAME|FILE.py", help="A plugin, or a file of them.")],
    _: Plugins,
    seed: Annotated[int, text("--seed", "N", "For the examples that are tried.")] = 0,
) -> int:
    """Check a plugin's maths, law by law."""
    from mmcore.testing import laws_for

    failures = 0
    for plugin in _defined_in(name) if name.endswith(".py") else _called(name):
        print(plugin)
        for law in laws_for(plugin):
            try:
                verdict, detail = "ok" if law.verify(plugin, seed) else "not claimed", ""
            except AssertionError as error:
                verdict, detail = "FAILED", "\n" + re.sub(r"(?m)^", "      ", str(error))
                failures += 1
            print(f"  {verdict:<11} {law.name}: {law.statement}{detail}")
    print(f"{failures} failed" if failures else "every law holds on the examples tried")
    return int(failures > 0)


def new_plugin(
    name: Annotated[str, Argument(metavar="NAME", help="Lower case, such as student_t.")],
    _: Plugins,
    kind: Annotated[str, text("--kind", "KIND", f"One of {', '.join(_SCAFFOLDS)}.")] = "loss",
    directory: Annotated[str, text("--directory", "DIR", "Where to put its folder.")] = ".",
) -> None:
    """Start an installable plugin, with tests that pass, in a new folder NAME."""
    if (scaffold := kind.replace("_", "-")) not in _SCAFFOLDS:
        raise ValueError(f"--kind must be one of {', '.join(_SCAFFOLDS)}; got {kind!r}")
    kind = _SCAFFOLDS[scaffold]
    if not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name):
        raise ValueError(f"NAME must be lower-case letters, digits and underscores; got {name!r}")
    folder, name = Path(directory, name), name.replace("-", "_")
    title = name.title().replace("_", "")
    if name in (*mmcore.available(kind), "auto", "standard") or keyword.iskeyword(title):
        raise ValueError(f"the name {name!r} is taken; choose another")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(
            f"{folder} already exists, and nothing is overwritten; choose another name"
        )
    words = {"name": name, "Name": title, "kind": kind, "hook": _HOOKS[kind]}
    for template, target in {
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
        f"{scaffold}.py": f"mmcore_{name}.py",
        "test.py": f"tests/test_{name}.py",
    }.items():
        source = files("mmcore.cli").joinpath("templates", f"{template}.txt").read_text("utf-8")
        (folder / target).parent.mkdir(parents=True, exist_ok=True)
        with (folder / target).open("x", encoding="utf-8") as file:
            file.write(Template(source).substitute(words))
    print(f"Wrote {folder}. Put your maths in mmcore_{name}.py, and from that folder run:")
    print(f"  mmcore check mmcore_{name}.py\n  pip install -e .")


def _called(spec: str) -> list[object]:
    """Return every plugin of this name, whatever its kind."""
    import difflib

    name, known = spec.partition(":")[0], {kind: mmcore.available(kind) for kind in _HOOKS}
    if found := [build(kind, spec) for kind, names in known.items() if name in names]:
        return found
    near = difflib.get_close_matches(name, [each for names in known.values() for each in names])
    hint = f"did you mean {' or '.join(map(repr, near))}?" if near else "see 'mmcore plugins'"
    raise ValueError(f"there is no plugin {name!r}; {hint}")


def _defined_in(path: str) -> list[object]:
    """Return the plugins that a file's hooks offer, or without hooks, those that it defines."""
    module = import_file(path)
    contracts = mmcore.Loss, mmcore.Penalty, mmcore.Majorizer, mmcore.Accelerator
    hooks = [getattr(module, f"mmcore_{hook}", dict) for hook in _HOOKS.values()]
    factories = [factory for hook in hooks for factory in hook().values()] or [
        each
        for name, each in inspect.getmembers(module, inspect.isclass)
        if issubclass(each, contracts) and each.__module__ == module.__name__ and name[0] != "_"
    ]
    if not factories:
        raise ValueError(f"{path} defines no loss, penalty, majorizer or accelerator")
    return [factory() for factory in factories]
