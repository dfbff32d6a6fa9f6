"""The package as others get it: from a wheel or a git URL, and outside the checkout."""

import ast
import importlib
import json
import shutil
import sys
import zipfile

import numpy as np
import pytest

from tests.support.processes import python, run
from tests.support.shared import ROOT

pytestmark = pytest.mark.xdist_group("packaging")
PIP = sys.executable, "-m", "pip"
OFFLINE = "--quiet", "--no-deps", "--no-index", "--no-build-isolation"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the project, so that building leaves nothing in the checkout."""
    folder = tmp_path_factory.mktemp("source") / "project"
    litter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
    shutil.copytree(ROOT, folder, ignore=litter)
    return folder


@pytest.fixture(scope="module")
def wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source.parent, source)
    return next(source.parent.glob("*-none-any.whl"))


def test_the_wheel_holds_the_two_packages_whole_and_nothing_else(source, wheel):
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info" not in name}
    assert shipped == {
        path.relative_to(package.parent).as_posix()
        for package in (source / "mmcore", source / "plugins" / "mmcore_standard")
        for path in package.rglob("*")
        if path.is_file()
    }


def test_a_fit_from_the_wheel(wheel, tmp_path):
    site, rng = tmp_path / "site", np.random.default_rng(0)
    run(*PIP, "install", *OFFLINE, "--target", site, wheel)
    X = rng.standard_normal((200, 3))
    rows = np.column_stack([rng.logistic(size=200) < 2 * X[:, 0], X])
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="y,a,b,c", comments="")
    outside = {"cwd": tmp_path, "PYTHONPATH": site}
    assert str(site) in python("import mmcore_standard as m; print(m)", **outside)
    arguments = "fit data.csv --target y --loss logistic --penalty scad --json"
    fit = json.loads(run(site / "bin" / "mmcore", *arguments.split(), **outside))
    assert fit["certificate"]["converged"]
    assert fit["coef"]["a"] == pytest.approx(2, abs=0.6)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_git_url_installs_the_same_files(source, wheel, tmp_path):
    shutil.copy(ROOT / ".gitignore", source)
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.com"
    for step in (["init"], ["add", "."], ["commit", "--message", "Everything"]):
        run(*git, *step, cwd=source)
    run(*PIP, "install", *OFFLINE, "--target", tmp_path, f"git+{source.as_uri()}")
    with zipfile.ZipFile(wheel) as archive:
        assert all((tmp_path / name).exists() for name in archive.namelist())


def test_the_example_plugin_is_found_by_entry_point_and_passes_its_tests(source, tmp_path):
    example = source / "plugins" / "mmcore_example"
    run(*PIP, "install", *OFFLINE, "--target", tmp_path, example)
    outside = {"cwd": tmp_path, "PYTHONPATH": tmp_path}
    assert run(sys.executable, "-m", "mmcore", "plugins", **outside).count("mmcore-example") == 4
    assert " passed" in run(sys.executable, "-m", "pytest", example / "tests", **outside)


def test_plugins_import_only_public_names():
    imports = {
        (node.module, alias.name)
        for path in (ROOT / "plugins").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "mmcore"
        for alias in node.names
    }
    assert ("mmcore.kernels", "ActiveSet") in imports
    for module, name in imports:
        assert name in getattr(importlib.import_module(module), "__all__", ()), (module, name)
