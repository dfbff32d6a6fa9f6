"""Monte Carlo estimates, and tables that set them beside the published figures."""

import math
import tomllib
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text(encoding="utf-8"))
LEGEND = (
    "A cell is ours ± its Monte Carlo standard error (the published figure). Bold marks a gap of "
    "over three standard errors, the paper's own included. Runs is our number of data sets. "
    "† marks a setting that was chosen after the fact, and that the paper does not state."
)


def printed(method):
    """Return the paper's name for a method, without any setting that was chosen after the fact."""
    return method.partition(",")[0] if method.endswith("†") else method


def streams(name, runs):
    """Return a generator for each data set. A longer run of a setting extends a shorter one."""
    return [np.random.default_rng([zlib.crc32(name.encode()), run]) for run in range(runs)]


class Estimate(NamedTuple):
    """A statistic of `runs` data sets. One with no `error` is shown, but never flagged."""

    value: float
    error: float = math.nan
    runs: int = 1
    is_count: bool = False

    def differs(self, published, their_runs):
        """Say whether a figure, as printed, is over three standard errors of the gap away."""
        theirs, variance = float(published), self.error**2 * self.runs
        if self.is_count:
            # A rare event may not turn up in our runs, but whole numbers with a mean of m have a
            # variance of at least frac(m)·(1 − frac(m)).
            part = np.average([self.value, theirs], weights=[self.runs, their_runs]) % 1
            variance = max(variance, part * (1 - part))
        rounding = 10.0 ** -len(published.partition(".")[2]) / 2
        error = math.sqrt(variance / self.runs + variance / their_runs)
        return bool(abs(self.value - theirs) > 3 * error + rounding)


def estimate(statistic, samples):
    """Return a statistic of one sample from each data set, with its bootstrap standard error."""
    samples = np.asarray(samples)
    if (runs := len(samples)) < 2:
        return Estimate(float(statistic(samples)) if runs else math.nan)
    draws = np.random.default_rng(0).integers(runs, size=(400, runs))
    error = np.std([statistic(samples[draw]) for draw in draws]) * math.sqrt(runs / (runs - 1))
    is_count = statistic is np.mean and samples.dtype.kind in "bi"
    return Estimate(float(statistic(samples)), float(error), runs, is_count)


def mean(samples):
    return estimate(np.mean, samples)


def median(samples):
    return estimate(np.median, samples)


class Table:
    """Our rows for one table of `published.toml`."""

    def __init__(self, key):
        self.source, self.rows, self._beside = PUBLISHED[key], {}, {}

    def add(self, label, cells, beside=None):
        """Add a row, to be shown beside the published one of that label, if there is one."""
        self.rows[label] = dict(zip(self.source["columns"], cells, strict=True))
        figures = self.source["rows"].get(beside or label, "- " * len(cells)).split()
        self._beside[label] = dict(zip(self.source["columns"], figures, strict=True))

    def __str__(self):
        source, counted = self.source, "runs" in self.source
        lines = [["", *["Runs"] * counted, *source["columns"]]]
        lines.append(["---"] * len(lines[0]))
        for label, cells in self.rows.items():
            runs = [str(max(cell.runs for cell in cells.values()))] * counted
            lines.append([label, *runs, *(self._cell(label, column) for column in cells)])
        parts = [f"### {source['title']}", source["note"]]
        return "\n\n".join([*parts, "\n".join(f"| {' | '.join(line)} |" for line in lines)])

    def _cell(self, label, column):
        ours, theirs = self.rows[label][column], self._beside[label][column]
        digits = self.source["digits"][self.source["columns"].index(column)]
        text = "–" if math.isnan(ours.value) else f"{ours.value:.{digits}f}"
        if not math.isnan(ours.error):
            text += f" ± {ours.error:.{digits}f}"
            if theirs != "-" and ours.differs(theirs, self.source["runs"]):
                text = f"**{text}**"
        return text if theirs == "-" else f"{text} ({theirs})"
