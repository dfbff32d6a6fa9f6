"""The command line on a table in parts, against the same table in one file."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support.commands import command
from tests.support.problems import make

CUTS = [0, 0, 70, 71, 200]


def table():
    """The first part is empty, and the others each lack a ward."""
    X, y = make("cox", n=200, p=2)
    rows = np.arange(200)
    return pd.DataFrame(X, columns=["a", "b"]).assign(
        ward=np.array(["west", "north", "east"])[rows // 70],
        grade=pd.Categorical(np.array(["low", "high"])[rows % 2], ["low", "high"]),
        dose=10 - rows % 3,
        site=np.array(["p", "q", "r", "s", "t"])[rows % 5],
        time=y[:, 0],
        state=np.where(y[:, 1], "dead", "alive"),
    )


def save(frame, folder, kind):
    def write(some, path):
        some.to_parquet(path, index=False) if kind == "parquet" else some.to_csv(path, index=False)

    (folder / "parts").mkdir()
    for number, (start, stop) in enumerate(pairwise(CUTS)):
        write(frame[start:stop], folder / "parts" / f"{number}.{kind}")
    write(frame, folder / f"whole.{kind}")
    return folder / "parts", folder / f"whole.{kind}"


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize(
    "flags",
    [
        "--target time,state --positive dead --loss cox --strata site --categorical dose",
        "--target state --drop time --loss logistic --base ward=west",
        "--target site --drop time --loss multinomial",
    ],
)
def test_parts_give_the_fit_of_the_whole(tmp_path, kind, flags):
    ours, theirs = (
        command("fit", path, *flags.split(), "--lam", 0.01, "--tol", 1e-9, "--json").json
        for path in save(table(), tmp_path, kind)
    )
    ours, theirs = (pd.json_normalize(each["coef"]) for each in (ours, theirs))
    assert list(ours) == list(theirs)
    assert_allclose(ours, theirs, atol=1e-6)


def test_bad_cells_of_a_part_are_named_by_file_and_line(tmp_path):
    frame = table().astype({"a": object})
    frame.loc[75, "a"] = None
    parts, _ = save(frame, tmp_path, "csv")
    flags = "--target", "time", "--lam", 0.1
    assert "3.csv: missing values: 1 in 'a'; the first is on line 6" in (
        command("fit", parts, *flags).refusal
    )
    assert "dropped 1 of 200 rows" in command("fit", parts, *flags, "--drop-missing").err
    frame.loc[75, "a"] = "1.o"
    frame[71:].to_csv(parts / "3.csv", index=False)
    assert "3.csv: column 'a' must hold numbers, but line 6 has '1.o'" in (
        command("fit", parts, *flags).refusal
    )
    frame[71:].drop(columns="b").assign(a=0.0).to_csv(parts / "3.csv", index=False)
    assert "3.csv: the column 'b' is missing" in command("fit", parts, *flags).refusal
