"""The two analyses of real data in docs/examples."""

import re
import runpy
import sys

from tests.support.shared import ROOT, data_file


def run(example, data, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example, str(data_file(data))])
    runpy.run_path(str(ROOT / "docs" / "examples" / example), run_name="__main__")
    return capsys.readouterr().out


def test_dlbcl_finds_ten_genes_and_the_three_most_cited_of_the_thesis(monkeypatch, capsys):
    printed = run("dlbcl.py", "dlbcl.csv.gz", monkeypatch, capsys)
    assert re.findall(r"(.+): 10 genes", printed) == ["one-step SCAD", "SCAD", "MCP"]
    shared = [set(line.split()) for line in re.findall(r"both:(.*)", printed)]
    assert set.intersection(*shared) >= {"24376", "31981", "32679"}
    assert shared[1] == shared[2]


def test_ozone_beats_the_bic_of_the_thesis(monkeypatch, capsys):
    printed = run("ozone.py", "ozone.csv", monkeypatch, capsys)
    found = dict(re.findall(r"(.+): BIC ([\d.]+)", printed))
    assert float(found["main effects"]) <= 357.2
    assert float(found["with squares"]) <= 246.3
    assert printed.count("converged after") == 2
