"""Which models a follower may use for a problem. Every limit here is a matter of speed alone."""

from mmcore.solver.following.choice.groups import TALLEST_SWEPT
from mmcore.solver.following.choice.kinds import Choice
from mmcore.solver.following.choice.paths import choices_for, widest_gap
