"""Labels and stored types stay as they were written, and totals are not data."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mmcore
from tests.support.commands import command

RNG, N = np.random.default_rng(0), 36
FRAME = pd.DataFrame({"x": RNG.normal(10, 2, N).round(2), "y": RNG.exponential(50, N).round(1) + 1})
SLOPE = np.polyfit(FRAME["x"], FRAME["y"], 1)[0]
EVENTS = np.resize([1, 0, 1], N)


@pytest.fixture
def fit(tmp_path):
    def fit(frame, *flags, kind="csv", target="y"):
        file = tmp_path / f"table.{kind}"
        if isinstance(frame, str):
            file.write_text(frame, encoding="utf-8")
        else:
            getattr(frame, f"to_{'excel' if kind == 'xlsx' else kind}")(file, index=False)
        saved = "--save", tmp_path / "m.json"
        return command("fit", file, "--target", target, "--lam", 0, "--json", *saved, *flags)

    return fit


@pytest.fixture
def predict(tmp_path):
    def predict(text, *flags):
        (tmp_path / "new.csv").write_text(text)
        outcome = command("predict", tmp_path / "m.json", tmp_path / "new.csv", *flags)
        assert outcome.code == 0, outcome.err
        return outcome.out.splitlines()[1:]

    return predict


def test_strata_stay_as_written(fit, predict, tmp_path):
    frame = FRAME.assign(d=1, site=np.resize(["1.1", "1.10", "007"], N))
    outcome = fit(frame, "--loss", "cox", "--strata", "site", target="y,d")
    wanted = mmcore.fit(frame[["x"]], frame[["y", "d"]], lam=0, loss="cox", strata=frame["site"])
    assert outcome.json["coef"]["x"] == pytest.approx(wanted.coef[0])
    new = pd.DataFrame({"x": [9] * 3})
    curves = wanted.predict_survival(new, [30], strata=["1.10", "1.1", "007"])[:, 0]
    lines = predict("x,site\n9,1.10\n9,1.1\n9,7\n", "--times", 30)
    np.testing.assert_allclose(np.array(lines, float), curves)


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["007", "010"], ["007", "010"]),
        (["9.50", "10.50"], ["9.50", "10.50"]),
        (["1", "2"], [1, 2]),
        (["FALSE", "TRUE"], [False, True]),
    ],
)
def test_classes_stay_as_written(fit, predict, labels, classes):
    is_high = FRAME["x"] + RNG.normal(0, 2, N) > 10
    outcome = fit(FRAME.assign(y=np.where(is_high, *labels[::-1])), "--loss", "logistic")
    assert outcome.json["classes"] == classes
    assert predict("x\n0\n20\n", "--kind", "class") == list(map(str, classes))


def test_a_quoted_na_is_a_label_and_a_bare_one_only_if_the_model_has_it(fit, predict):
    frame = FRAME.assign(land=np.resize(["DE", "NA", "FR"], N))
    assert "12 in 'land'" in fit(frame).refusal
    coef = fit(frame.to_csv(index=False, quoting=2)).json["coef"]
    first, second = map(float, predict("x,land\n1,DE\n1,NA\n"))
    assert second - first == pytest.approx(coef["land=NA"])
    numbers = FRAME.astype(str).assign(x=["NA", *FRAME["x"][1:]]).to_csv(index=False, quoting=1)
    assert "1 in 'x'" in fit(numbers).refusal


def test_codes_in_text_are_pointed_out(fit):
    assert "'007' looks like a label" in fit(FRAME.assign(code=np.resize(["007", "12"], N))).err
    assert not fit(FRAME.assign(small=np.resize(["0.007", "1e-07"], N))).err


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_stored_types_are_trusted(fit, kind):
    dose = np.resize([1.125, 2.375, 3.625, 4.875], N)
    frame = pd.DataFrame({"dose": dose, "visits": np.resize(["1,2", "1,3", "007"], N)})
    coef = fit(frame.assign(y=8 * dose), kind=kind).json["coef"]
    assert coef == pytest.approx({"dose": 8, "visits=1,2": 0, "visits=1,3": 0}, abs=1e-9)
    outcome = fit(FRAME.astype({"x": str}), kind=kind)
    assert outcome.json["coef"] == pytest.approx({"x": SLOPE})
    assert "as numbers" in outcome.err


def test_text_among_a_sheets_numbers(fit):
    def with_first(cell):
        return FRAME.assign(x=[cell, *FRAME["x"][1:]])

    typed = str(FRAME["x"][0]).replace(".", ",")
    assert fit(with_first(typed), kind="xlsx").json["coef"] == pytest.approx({"x": SLOPE})
    assert "1 in 'x'" in fit(with_first("NA"), kind="xlsx").refusal
    assert "row 2 has '1.2O'" in fit(with_first("1.2O"), kind="xlsx").refusal


def test_hidden_sheets_are_skipped_and_others_named(tmp_path):
    book = openpyxl.Workbook()
    for name, rows in ("old", -FRAME.values[:5]), ("notes", []), ("data", FRAME.values):
        sheet = book.create_sheet(name)
        for row in [["x", "y"], *map(list, rows)] if len(rows) else [["From"], ["the clinic"]]:
            sheet.append(row)
    book["old"].sheet_state = "hidden"
    book.save(file := tmp_path / "a.xlsx")
    line = "fit", file, "--target", "y", "--lam", 0, "--json"
    assert "'data'), pass --sheet" in command(*line).refusal
    book["notes"].sheet_state = "veryHidden"
    book.save(file)
    assert command(*line).json["coef"] == pytest.approx({"x": SLOPE})
    assert command(*line, "--sheet", "old").json["n_rows"] == 5


def test_a_stored_index_is_no_feature_unless_it_is_asked_for(tmp_path):
    FRAME.set_index("x").assign(z=EVENTS).to_parquet(file := tmp_path / "a.parquet")
    for flags, names in ([], ["z"]), (["--keep-index"], ["z", "x"]), (["--features", "x"], ["x"]):
        coef = command("fit", file, "--target", "y", "--lam", 0, "--json", *flags).json["coef"]
        assert list(coef) == names


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("label", ["Total", "Zwischenergebnis", "合計", None])
def test_a_last_row_of_totals_is_left_out(fit, kind, label):
    frame = FRAME.assign(site=np.resize(["a", "b"], N))
    frame.loc[N] = [*FRAME.sum().round(2), label]
    outcome = fit(frame, "--drop", "site", kind=kind)
    assert outcome.json["coef"] == pytest.approx({"x": SLOPE})
    assert f"{N + 2 - (kind == 'parquet')}, which holds totals" in outcome.err
    assert fit(frame, "--drop", "site", "--keep-totals", kind=kind).json["n_rows"] == N + 1


@pytest.mark.parametrize(
    "ending",
    [
        "{N1},{x:.2f},{y:.1f}\n",
        "Итого,{x:.0f},{y:.0f}\n\n",
        ",,\nSum,,{y:.1f}\n",
        "Total,{x:.2f},{y:.1f}\nMean,{mx:.2f},{my:.2f}\n",
    ],
)
def test_totals_of_other_shapes(fit, ending):
    (x, y), (mx, my) = FRAME.sum(), FRAME.mean()
    text = FRAME.rename_axis("id").to_csv() + ending.format(N1=N, x=x, y=y, mx=mx, my=my)
    outcome = fit(text, "--drop", "id")
    assert (outcome.json["n_rows"], outcome.json["coef"]) == (N, pytest.approx({"x": SLOPE}))


def test_no_real_row_is_taken_for_totals(fit):
    rng = np.random.default_rng(0)
    tables = [
        [[1, 2], [2, 4], [3, 6]],
        [[1, 2], [1, 2], [2, 4], [4, 8]],
        [[1, 0], [0, 1]] * 2 + [[2, 2]],
    ]
    tables += [
        rng.poisson(rate, (n, 3)) for rate in (0.1, 0.5, 3) for n in (4, 5, 12) for _ in range(8)
    ]
    for rows in tables:
        frame = pd.DataFrame(rows).add_prefix("x").rename(columns={"x0": "y"})
        assert fit(frame).json["n_rows"] == len(frame)
    firms = FRAME.assign(firm=[*(f"F{i}" for i in range(N - 1)), "Total"])
    outcome = fit(firms, "--drop", "firm")
    assert outcome.json["n_rows"] == N
    assert "labelled 'Total'" in outcome.err


@pytest.mark.parametrize(
    ("status", "label"),
    [
        (EVENTS + 1, "2"),
        (np.resize([2, 0, 2, 2, 1, 2], N), "2.0"),
        (np.where(EVENTS, "dead", "up"), "dead"),
    ],
)
def test_positive_names_the_event(fit, status, label):
    frame, flags = FRAME.assign(d=status), ("--loss", "cox")
    assert "--positive" in fit(frame, *flags, target="y,d").refusal
    wanted = mmcore.fit(FRAME[["x"]], np.column_stack([FRAME["y"], EVENTS]), lam=0, loss="cox")
    outcome = fit(frame, *flags, "--positive", label, target="y,d")
    assert outcome.json["coef"]["x"] == pytest.approx(wanted.coef[0])
    assert "is not in the column" in fit(frame, *flags, "--positive", 7, target="y,d").refusal


def test_positive_names_the_class(fit, predict, tmp_path):
    is_ill = FRAME["x"] + RNG.normal(0, 2, N) > 10
    frame, flags = FRAME.assign(y=np.where(is_ill, "ill", "well")), ("--loss", "logistic")
    wanted = mmcore.fit(FRAME[["x"]], is_ill, lam=0, loss="logistic").coef[0]
    outcome = fit(frame, *flags, "--positive", "ill")
    assert outcome.json["coef"]["x"] == pytest.approx(wanted)
    assert predict("x\n0\n20\n", "--kind", "class") == outcome.json["classes"] == ["well", "ill"]
    (tmp_path / "parts").mkdir()
    frame.to_parquet(tmp_path / "parts" / "0.parquet")
    line = "fit", tmp_path / "parts", "--target", "y", "--lam", 0, "--json", "--positive", "ill"
    assert command(*line, *flags).json["coef"]["x"] == pytest.approx(wanted)
    frame.loc[frame.index[~is_ill][:4], "y"] = "unsure"
    assert "--positive" in fit(frame, *flags).refusal
    assert fit(frame, *flags, "--positive", "ill").json["coef"]["x"] == pytest.approx(wanted)


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_typo_in_a_dropped_row_is_blamed_on_its_cell(fit, column):
    frame = FRAME.assign(z=[None, *range(N - 1)]).astype(object)
    frame.loc[0, column] = "pending"
    assert "line 2 has 'pending'" in fit(frame, "--drop-missing").refusal


def test_the_limit_on_levels_is_named(fit):
    frame = pd.DataFrame({"y": range(404), "site": [f"s{i % 101}" for i in range(404)]})
    assert "the limit is 100 levels" in fit(frame).refusal
