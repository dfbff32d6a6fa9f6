"""Fits and paths. They are immutable, and hold no training data."""

from mmcore.results.fit import Fit
from mmcore.results.path import Path
from mmcore.results.setup import Setup
from mmcore.results.tables import Summarised, describe_plugin, printable, spread, table
