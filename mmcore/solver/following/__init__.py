"""Guesses a path's answers, each from the last, for the engine to check a stride at a time."""

from mmcore.solver.following.leader import Leader, can_follow
