"""Guesses a path's answers, each from the last, for the engine to check a stride at a time."""

from mmcore.solver.following.choice import Choice, choices_for
from mmcore.solver.following.follower import MOST_STEPS
from mmcore.solver.following.leader import Leader
