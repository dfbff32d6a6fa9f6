"""Reading a table for a fit, beside the bare reader."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from mmcore.cli.inputs import open_inputs
from mmcore.cli.options import File, Roles
from mmcore.data.features import as_matrix
from tests.benchmarks.timing import best_of, header, row, show


def ours(path):
    with open_inputs(File(str(path)), Roles("column_0")) as inputs:
        return as_matrix(inputs.X)


def reading(_):
    """From a CSV file to a checked matrix."""
    header("table", "mmcore", "polars.read_csv", "cost")
    for shape in [(1_000_000, 50), (500, 50_000)]:
        with tempfile.TemporaryDirectory() as folder:
            path, values = Path(folder, "table.csv"), np.random.default_rng(0).normal(size=shape)
            pl.DataFrame(values).write_csv(path, float_precision=6)
            times = best_of(partial(ours, path), partial(pl.read_csv, path), rounds=3)
        row("{:,} × {:,}".format(*shape), *map(show, times), f"{times[0] / times[1]:.2f}×")
