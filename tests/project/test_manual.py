"""The code of the README and the manual, run as a reader would run it."""

import contextlib
import doctest
import importlib
import os
import pkgutil
import re
import runpy
import sys
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

import mmcore
from tests.support.processes import run
from tests.support.shared import ROOT

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Return the (language, file name, text) of each block that is to be run or saved."""
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in found if block[1] or block[0] in ("python", "sh")]


def shell(script, folder):
    """Run a script, with anything that it installs kept inside `folder`."""
    return run(
        *("bash", "-eo", "pipefail", "-c", script),
        cwd=folder,
        PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        PYTHONPATH=folder / "site",
        PIP_TARGET=folder / "site",
        PIP_NO_DEPS=1,
        PIP_NO_INDEX=1,
        PIP_NO_BUILD_ISOLATION=0,  # which is how pip spells "yes" for this option
    )


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.stem)
@pytest.mark.usefixtures("fresh_registry")
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    module = ModuleType(f"page_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for language, name, text in blocks(page):
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
        elif language == "sh":
            print(shell(text, tmp_path))
        else:
            importlib.invalidate_caches()
            exec(compile(text, f"<a block of {page.name}>", "exec"), vars(module))
    plt.close("all")
    assert not re.search(r"(stalled|max_iter|unbounded) after", capsys.readouterr().out)


def test_the_examples_in_docstrings():
    names = [each.name for each in pkgutil.walk_packages(mmcore.__path__, "mmcore.")]
    modules = [importlib.import_module(name) for name in names if name != "mmcore.__main__"]
    results = [doctest.testmod(module) for module in modules]
    assert sum(each.attempted for each in results) > 15
    assert not any(each.failed for each in results)


def test_squarem_factorises_as_well_in_a_fraction_of_the_cycles(capsys):
    with contextlib.chdir(ROOT / "docs" / "examples"):
        runpy.run_path("nmf.py")
    found = re.findall(r"error ([\d.]+), (\d+) cycles", capsys.readouterr().out)
    (plain_error, plain), (error, accelerated) = [map(float, each) for each in found]
    assert error == pytest.approx(plain_error, rel=1e-3)
    assert 3 * accelerated < plain


def test_the_api_page_has_a_line_for_each_public_name():
    sections = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("\n## ")[1:]
    names = [name for section in sections for name in re.findall(r"^::: (.+)", section, re.M)]
    assert len(names) == 8
    for section in sections:
        for name in re.findall(r"^::: (.+)", section, re.M):
            public = importlib.import_module(name).__all__
            assert [each for each in public if f"`{each}`" not in section] == []
