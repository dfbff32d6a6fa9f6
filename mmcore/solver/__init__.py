"""Solves a model at any number of lams: the choice of method, working sets, starts and grids."""

from mmcore.solver.abreast import side_by_side
from mmcore.solver.answers import Solution
from mmcore.solver.choice import absorbs, choose_majorizer, obstacle_to
from mmcore.solver.grid import Grid, largest_lam
from mmcore.solver.path import Solver
from mmcore.solver.problem import Carry, RegressionProblem
from mmcore.solver.relaxing import Relaxing
from mmcore.solver.starts import PILOT_RIDGE, solve_convex
