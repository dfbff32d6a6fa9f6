"""One table gives one fit, however it was saved."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

import mmcore
from tests.support.commands import command
from tests.support.problems import make

X, Y = (array.round(4) for array in make(n=30, p=2))
FRAME = pd.DataFrame({"größe": X[:, 0], "b": X[:, 1], "site": ["né", "s", "w"] * 10, "y": Y})
CSV = FRAME.to_csv(index=False, lineterminator="\n")


def saved(**options):
    return FRAME.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def binary(write, **options):
    write(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def with_cell(row, column, cell):
    frame = FRAME.astype(object)
    frame.loc[row, column] = cell
    return frame.to_csv(index=False)


@pytest.fixture
def fit(tmp_path):
    def fit(content, *flags):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return command("fit", tmp_path / "table", "--target", "y", "--lam", 0.01, "--json", *flags)

    return fit


def assert_fits(outcome, frame=FRAME):
    wanted = mmcore.fit(frame.drop(columns="y"), frame["y"], lam=0.01)
    coef = dict(zip(wanted.feature_names, wanted.coef, strict=True))
    assert outcome.json["coef"] == pytest.approx(coef, rel=1e-12)


FORMS = {
    "plain": (lambda: CSV, ""),
    "gzip": (lambda: gzip.compress(CSV.encode()), ""),
    "semicolons": (lambda: saved(sep=";"), "semicolon"),
    "tabs": (lambda: saved(sep="\t"), "tab"),
    "pipes": (lambda: saved(sep="|"), "pipe"),
    "aligned": (lambda: FRAME.to_string(index=False), "space"),
    "decimal comma": (lambda: saved(sep=";", decimal=","), "decimal comma"),
    "quoted decimal comma": (lambda: saved(decimal=","), "decimal comma"),
    "excel's hint": (lambda: "sep=;\n" + saved(sep=";"), "semicolon"),
    "bom": (lambda: CSV.encode("utf-8-sig"), ""),
    "utf-16": (lambda: saved(sep="\t", lineterminator="\r\n").encode("utf-16"), "utf-16"),
    "utf-16 with no bom": (lambda: CSV.encode("utf-16-be"), "utf-16"),
    "windows-1252": (lambda: CSV.encode("cp1252"), "windows-1252"),
    "crlf": (lambda: saved(lineterminator="\r\n"), ""),
    "cr": (lambda: saved(lineterminator="\r"), ""),
    "quoted": (lambda: saved(quoting=1), ""),
    "spaces": (lambda: CSV.replace(",", " , ").replace("\n", " \n"), ""),
    "spaces and quotes": (lambda: saved(quoting=1).replace(",", ", "), ""),
    "title": (lambda: "Trial 3, final\n\n" + CSV, "1 line above"),
    "padded title": (lambda: "Trial 3,,,\n,,,\n" + CSV, "1 line above"),
    "empty rows": (lambda: CSV.replace("\n", "\n,,,\n\n", 3) + "\n\n", "empty rows"),
    "empty columns": (lambda: re.sub(r"(?m)^(.+)$", r",\1,,", CSV), "3 empty columns"),
    "pandas index": (lambda: saved(index=True), "index"),
    "r row names": (lambda: saved(index=True, index_label=False, quoting=2), "index"),
    "letter case": (lambda: CSV.replace(",y\n", ",Y\n"), "took 'Y' for 'y'"),
    "excel": (lambda: binary(FRAME.to_excel, startrow=2, startcol=1), "index"),
    "parquet": (lambda: binary(FRAME.set_axis(FRAME.index**2).to_parquet), "index"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit_and_says_what_it_guessed(fit, form):
    content, note = FORMS[form]
    assert_fits(outcome := fit(content()))
    assert note in outcome.err
    assert outcome.err.count("\n") == bool(note)


def test_standard_input(monkeypatch):
    pipe = io.BufferedReader(io.BytesIO(gzip.compress(CSV.encode())))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(pipe))
    assert_fits(command("fit", "-", "--target", "y", "--lam", 0.01, "--json"))


@pytest.mark.parametrize("zero_based", [True, False])
def test_svmlight(fit, zero_based):
    Z = X * (X > 0)
    content = binary(lambda file: dump_svmlight_file(Z, Y, file, zero_based=zero_based))
    names = ["x0", "x1"] if zero_based else ["x1", "x2"]
    assert_fits(fit(content), pd.DataFrame(Z, columns=names).assign(y=Y))


def test_flags_override_guesses(fit):
    assert_fits(fit(saved(sep=":").encode("mac-roman"), "--sep", ":", "--encoding", "mac-roman"))
    assert_fits(fit("a,b,c,d\n" + CSV, "--header", 2))
    assert_fits(fit(saved(index=True), "--keep-index"), FRAME.reset_index())
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        FRAME[:9].to_excel(book, sheet_name="pilot", index=False)
        FRAME.to_excel(book, sheet_name="main", index=False)
    assert "took the sheet 'pilot' of 2" in fit(buffer.getvalue()).err
    assert_fits(fit(buffer.getvalue(), "--sheet", "main"))


def test_an_ambiguous_mark_is_asked_about(fit):
    content = "x;y\n1,250;1\n2,500;3\n4,125;4\n"
    assert "pass --decimal" in fit(content).refusal
    slopes = [fit(content, "--decimal", mark).json["coef"]["x"] for mark in ",."]
    assert slopes[0] == pytest.approx(1000 * slopes[1])


@pytest.mark.parametrize("cell", ["", "NA", "NaN", "#N/A", "null"])
@pytest.mark.parametrize("column", ["b", "site", "y"])
def test_missing_values(fit, column, cell):
    content = with_cell(4, column, cell)
    assert f"1 in '{column}'; the first is on line 6" in fit(content).refusal
    assert_fits(outcome := fit(content, "--drop-missing"), FRAME.drop(index=4))
    assert "dropped 1 of 30 rows" in outcome.err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell(7, "b", "1.2O"), "column 'b' holds numbers, but line 9 has '1.2O'"),
        (with_cell(7, "y", "1..2"), "column 'y' must hold numbers, but line 9 has '1..2'"),
        (with_cell(7, "b", "inf"), "line 9 has 'inf'"),
        (FRAME.assign(id=[f"P{i}" for i in range(30)]).to_csv(), "'id' looks like an identifier"),
        (FRAME.assign(day=["2024-01-02", "2024-03-04"] * 15).to_csv(), "'day' looks like dates"),
        (CSV + "1,2,s,4,5\n", "line 32 has 5 cells"),
        (CSV.replace("b,", "y,", 1), "more than one column named 'y'"),
        (saved(header=False).replace("né", "1"), "pass --header 0"),
        (CSV.replace(",y\n", ",z\n"), "there is no column 'y'"),
        (CSV.splitlines()[0], "no rows"),
        ("", "it is empty"),
        (gzip.compress(CSV.encode())[:-20], "truncated"),
        (b"PK\x03\x04 and no more", "not an Excel workbook"),
        (bytes(range(256)), "zero bytes"),
        ("1 1:2\n0 2:x\n", "line 2 has '2:x'"),
        ("1 1:2\n0 3000000:1\n", "the limit is 2,000,000"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(fit, content, message):
    assert message in fit(content).refusal


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_table_that_cannot_fit_in_memory_is_refused(fit, monkeypatch, pack):
    monkeypatch.setattr("mmcore.io.limits.free_memory", lambda: 10**7)
    assert "too large for memory" in fit(pack(b"x,y\n" + b"1,2\n" * 2 * 10**6)).refusal


def test_a_text_target_says_which_value_is_1(fit):
    labels = np.where(Y > 0, "sick", "healthy")
    outcome = fit(FRAME.assign(y=labels).to_csv(index=False), "--loss", "logistic")
    assert outcome.json["classes"] == ["healthy", "sick"]
    assert outcome.json["base_levels"] == {"site": "né"}
    assert outcome.json["coef"]["größe"] > 0


def test_a_title_is_not_taken_for_the_header_of_a_table_split_at_its_decimal_commas(fit):
    frame = FRAME[["b", "site", "y"]].round({"y": 0}).astype({"y": int})
    assert_fits(fit("Trial\n" + frame.to_csv(index=False, sep=";", decimal=",")), frame)


def test_one_column_with_decimal_commas(tmp_path):
    model, file = tmp_path / "model.json", tmp_path / "doses.csv"
    mmcore.fit(pd.DataFrame({"dose": [0.0, 1.0]}), [0.0, 2.0], lam=0.0).save(model)

    def predictions(*flags):
        return [float(line) for line in command("predict", model, file, *flags).out.split()[1:]]

    file.write_text("dose\n0,5\n3,25\n")
    assert predictions() == pytest.approx([1, 6.5])
    file.write_text("dose\n1,5\n2,25\n")
    assert "separators or decimal marks" in command("predict", model, file).refusal
    assert predictions("--decimal", ",") == pytest.approx([3, 4.5])
    assert predictions("--sep", ",", "--header", 1) == pytest.approx([10, 50])


@pytest.mark.parametrize("slip", ["W", "w.", "ｗ"])
def test_levels_that_look_like_slips_are_pointed_out(fit, slip):
    outcome = fit(with_cell(0, "site", slip))
    assert repr(slip) in outcome.err
    assert len(outcome.json["coef"]) == 5
