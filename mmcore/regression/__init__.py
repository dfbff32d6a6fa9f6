"""Penalised regression on the engine: from checked data to certified fits and paths."""
