"""Penalised mixtures of regressions: MIST-MIX (thesis chapter 5), as blocks for the engine."""

from mmcore.mixture.results import Mixture, MixtureTuning
