"""Choosing lam, and the features that are worth fitting at all."""

from mmcore.tuning.api import tune
from mmcore.tuning.criteria import log_choose, warn_unless_frequencies
from mmcore.tuning.folds import Folds
from mmcore.tuning.options import ManyPenalties, SearchOptions
from mmcore.tuning.results import Tuning
from mmcore.tuning.scoring import familiar
