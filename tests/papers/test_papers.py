"""A cut-down run of each script. The comparison itself is tested first."""

import re
from dataclasses import replace

import numpy as np
import pytest

import mmcore
from tests.papers import fan_li, hunter_li, mist, mixtures, squarem, sure, thresholding, zou_li
from tests.papers.__main__ import main
from tests.papers.comparison import Estimate, Table, mean, median, streams
from tests.support.shared import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge of the grid")


def values(table, label):
    return {column: cell.value for column, cell in table.rows[label].items()}


def test_bootstrap_errors_match_the_formulae():
    samples = np.random.default_rng(0).standard_normal(2000)
    assert mean(samples).error == pytest.approx(2000**-0.5, rel=0.15)
    assert median(samples).error == pytest.approx((np.pi / 2 / 2000) ** 0.5, rel=0.3)


def test_a_flag_allows_for_the_error_and_rounding_of_the_paper():
    ours = Estimate(1.0, 0.1, runs=100)
    assert ours.differs("1.400", their_runs=10_000)
    assert not ours.differs("1.400", their_runs=100)
    assert not Estimate(1.04, 0.0, runs=100).differs("1.0", their_runs=100)


def test_an_event_too_rare_for_our_runs_is_not_flagged():
    never = mean(np.zeros(20, bool))
    assert not never.differs("0.04", their_runs=100)
    assert never.differs("0.60", their_runs=100)


def test_a_table_shows_ours_beside_theirs():
    table = Table("hunter_li_errors")
    table.add("linear, ρ 0.9: full", [Estimate(0.34, 0.01, 50), Estimate(0.5, 0.01, 50)])
    assert str(table).endswith("| 50 | 0.340 ± 0.010 (0.339) | **0.500 ± 0.010** (0.322) |")


def test_an_unknown_script_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["fan"])
    assert "choose from fan_li" in capsys.readouterr().err


def test_the_command_prints_markdown(capsys):
    main(["--quick", "thresholding"])
    printed = capsys.readouterr().out
    assert "### Thesis, Figure 6.5" in printed
    assert "Warning" not in printed


def test_closed_form_model_error_matches_simulation():
    design, rng = zou_li.DESIGNS["Poisson, n 60"], np.random.default_rng(0)
    design = replace(design, beta=tuple(np.array(design.beta) / 4))
    b = np.array(design.beta) + 0.02
    simulated = replace(design, test_rows=200_000).model_error(rng)(b)
    assert design.model_error(rng)(b) == pytest.approx(simulated, rel=0.1)


def test_cox_design_censors_about_thirty_percent():
    design = hunter_li.DESIGNS["Cox, n 60"]
    events = [design.sample(rng)[1][:, 1] for rng in streams("censoring", 100)]
    # The mean of 1/(1 + U), for U uniform on [1, 3].
    assert 1 - np.mean(events) == pytest.approx(np.log(2) / 2, abs=0.03)


def test_fan_li():
    selection, errors = fan_li.compare({"n 60, σ 1": 12, "robust": 1, "logistic": 2, "Poisson": 2})
    scad, ridge, oracle = (
        values(selection, f"n 60, σ 1: {m}") for m in ("SCAD", "ridge", "oracle")
    )
    assert oracle["MRME"] < scad["MRME"] < ridge["MRME"]
    assert ridge["Correct zeros"] == 0 < 2 < scad["Correct zeros"] <= oracle["Correct zeros"] == 5
    assert all(row["Wrong zeros"].value == 0 for row in selection.rows.values())
    for name, published in [("n 60, σ 1", 0.161), ("robust", 0.171), ("logistic", 0.538)]:
        assert 0.5 < values(errors, f"{name}: SCAD")["SE b1"] / published < 2


def test_gcv_is_the_formula_of_fan_and_li():
    X, y = fan_li.DESIGNS["n 60, σ 1"].sample(np.random.default_rng(0))
    plain = {"fit_intercept": False, "standardize": False}
    tuning = mmcore.tune(X, y, penalty="scad", criterion="gcv", n_lams=20, **plain)
    for lam, b, score in zip(tuning.path.lams, tuning.path.coefs, tuning.scores, strict=True):
        Z, t = X[:, b != 0], np.abs(b[b != 0])
        weights = np.clip((3.7 * lam - t) / 2.7, 0, lam) / t
        size = np.trace(Z @ np.linalg.solve(Z.T @ Z + 60 * np.diag(weights), Z.T))
        assert score == pytest.approx(np.mean((y - X @ b) ** 2) / (1 - size / 60) ** 2)


@pytest.mark.filterwarnings("ignore::mmcore.ConvergenceWarning")  # Plain LQA can stall.
def test_hunter_li():
    selection, errors = hunter_li.compare(
        {"linear, ρ 0.5": 2, "logistic, ρ 0.25": 1, "Cox, n 60": 1}
    )
    plain, perturbed = (values(selection, f"linear, ρ 0.5: {m}") for m in ("LQA", "perturbed LQA"))
    assert perturbed == pytest.approx(plain, rel=0.01)
    assert perturbed["MRME"] < 1
    assert perturbed["Wrong zeros"] == 0
    ours, oracle = (values(errors, f"linear, ρ 0.5: {m}") for m in ("perturbed LQA", "oracle"))
    assert ours["SE"] == pytest.approx(oracle["SE"], rel=0.2)
    assert values(selection, "Cox, n 60: perturbed LQA")["Correct zeros"] >= 2


def test_zou_li():
    table = zou_li.compare({"linear, n 100": 3, "logistic": 1, "Poisson, n 120": 1})
    for method in zou_li.METHODS:
        row = values(table, f"linear, n 100: {method}")
        assert row["Kept"] == 3
        assert row["MRME"] < 1
    # Their Proposition 2: one step of the bridge penalty tends to one step of the logarithm.
    log, bridge = (values(table, f"linear, n 100: one-step {m}") for m in ("log", "L0.01"))
    assert bridge["MRME"] == pytest.approx(log["MRME"], rel=0.1)


def test_mist_reaches_the_minimiser_of_a_convex_problem():
    gaps = values(mist.convex({"p 35, σ 1": 1}, rhos=[0.5]), "p 35, σ 1, ρ 0.5")
    assert max(gaps.values()) < 1


def test_mist_improves_on_the_one_step_estimate():
    table = mist.scad({"p 35, σ 1": 2})
    for lam in (0.1, 1):
        one_step, lla = (values(table, f"p 35, σ 1, λ {lam}: {m}") for m in ("one-step", "LLA"))
        assert one_step["One-step: share"] == 1
        assert one_step["One-step: distance"] > lla["One-step: distance"]


def test_squarem_saves_map_evaluations():
    linear = squarem.compare({"p 81, σ 3": 2}, penalties=["lasso", "SCAD"])
    assert all(row["Saving"].value >= 4 for row in linear.rows.values())
    logistic = squarem.compare({"logistic, q 25": 1}, penalties=["adaptive lasso"])
    assert values(logistic, "logistic, q 25: adaptive lasso")["Saving"] >= 10


def test_mixtures():
    for table in mixtures.compare({("M3", "MCP", 0, True): 1}):
        row = values(table, "M3 MCP-0")
        assert (row["Right components"], row["Missed"]) == (1, 0)
        assert row["Truth"] < row["Test loss"] == pytest.approx(201, rel=0.1)


def test_a_proportion_that_the_penalty_lowers_does_not_make_a_fit_crowded():
    truth, X, y, _ = mixtures.sample(streams("M3", 1)[0], *mixtures.MODELS["M3"])
    lams = mixtures.LAMS[2:7]
    best = mmcore.tune_mixture(X, y, n_components=2, lams=lams, fit_intercept=False).best
    assert best.penalized_proportions[1] < 0.2 < best.proportions[1]
    assert mixtures.mistakes(best, truth)[0] == 0
    assert best.bic < 640


def test_empirical_bayes_beats_sure_on_both_parameters_for_mcp_under_high_sparsity():
    row = sure.compare({0.9: 60}).rows["90% zeros: MCP"]
    assert row["ii − i"].value < -2 * row["ii − i"].error
    assert row["ii − i"].value == pytest.approx(row["ii"].value - row["i"].value)


def test_every_gap_in_the_manual_has_a_cause_beside_it():
    lines = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8").splitlines()
    causes = {line[3] for line in lines if re.match(r"\| \*[A-Z]\* \|", line)}
    flagged = [
        line.split("|")[-2].strip() for line in lines if line.startswith("|") and "**" in line
    ]
    assert flagged
    assert all(cell and set(cell.split(", ")) <= causes for cell in flagged)


def test_least_risks_are_those_of_soft_thresholding_and_the_oracle():
    table = thresholding.least_risks()
    for risks in (values(table, label) for label in table.rows):
        assert risks["Hard"] == pytest.approx(risks["Oracle"], abs=1e-3)
        assert [risks["SCAD"], risks["MCP"]] == pytest.approx([risks["Soft"]] * 2, abs=3e-3)
        assert risks["Ideal linear"] <= risks["Soft"]


def test_bayes_risks():
    mcp = values(thresholding.bayes_risks(sizes=[40]), "n 40: MCP")
    assert 2.5 < mcp["Best a"] < 4
    assert mcp["Risk there"] < mcp["Soft"]
    scad = values(thresholding.normal_prior(sizes=[40]), "d 40: variance aλ")
    assert scad["a 2.1"] < scad["a 3"] < scad["a 3.7"] < scad["a 5.5"]
