"""Choosing lam, and the features that are worth fitting at all."""
