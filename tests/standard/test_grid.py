"""Every built-in loss against every built-in penalty."""

import pytest

import mmcore
from tests.support import grid
from tests.support.problems import fit_at
from tests.support.shared import ROOT

STRUCTURES = [
    {},
    {"groups": [0, 1, 0, 2]},
    {"bounds": (-0.3, 0.3)},
    {"groups": [0, 1, 0, 2], "bounds": (-0.3, None)},
]


@pytest.mark.parametrize("loss", grid.LOSSES)
def test_each_pair_is_certified_or_refused_as_it_declares(loss):
    X, y = grid.data(loss)
    for penalty in grid.PENALTIES:
        verdict = grid.verdict(loss, penalty)
        for structure in STRUCTURES:
            options = {"loss": loss, "penalty": penalty, **structure}
            if verdict == "all" or (verdict == "plain" and not structure):
                assert fit_at(X, y, 0.5, **options).certificate.converged, options
            else:
                with pytest.raises(ValueError, match=f"(?i)the penalty '?{penalty}"):
                    mmcore.fit(X, y, lam=0.1, **options)


def test_the_manual_shows_that_grid():
    assert grid.table() in (ROOT / "docs" / "fitting.md").read_text(encoding="utf-8")
