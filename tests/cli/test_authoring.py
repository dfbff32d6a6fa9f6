import sys
import tomllib

import pytest

from tests.support.commands import command
from tests.support.processes import run
from tests.support.shared import ROOT

KINDS = ["loss", "penalty", "majorizer", "accelerator", "multi_loss", "coupled_penalty"]


def test_templates_pass_their_own_tests_as_they_stand(tmp_path):
    for kind in KINDS:
        assert (
            command("new-plugin", f"my_{kind}", "--kind", kind, "--directory", tmp_path).code == 0
        )
        project = tomllib.loads((tmp_path / f"my_{kind}" / "pyproject.toml").read_text())["project"]
        assert project["entry-points"] == {"mmcore": {f"my_{kind}": f"mmcore_my_{kind}"}}
    folders = " ".join(f"my_{kind}" for kind in KINDS)
    report = run(sys.executable, "-m", "pytest", "-v", "-o", f"pythonpath={folders}", cwd=tmp_path)
    assert all(f"My{kind.title().replace('_', '')}" in report for kind in KINDS)


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "README.md").write_text("mine")
    assert "already exists" in command("new-plugin", "mine", "--directory", tmp_path).refusal
    assert [each.read_text() for each in (tmp_path / "mine").iterdir()] == ["mine"]


@pytest.mark.parametrize("name", ["../out", "huber", "9lives"])
def test_bad_names(name, tmp_path):
    assert repr(name) in command("new-plugin", name, "--directory", tmp_path).refusal


def test_check_prints_each_verdict(tmp_path):
    outcome = command("check", "scad:a=3")
    assert outcome.code == 0
    assert "ok          concavity" in outcome.out
    source = (ROOT / "tests" / "support" / "plugins.py").read_text()
    (tmp_path / "wrong.py").write_text(source.replace("return (eta - y)", "return 2 * (eta - y)"))
    outcome = command("check", tmp_path / "wrong.py")
    assert outcome.code == 1
    assert "FAILED      gradient" in outcome.out
    assert outcome.out.endswith("1 failed\n")
