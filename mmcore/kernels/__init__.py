"""Compiled routines: arrays in, arrays out. Plugins may build on those in `__all__`."""

from mmcore.kernels._threads import add_up, on_one_pool, spare_threads, split_blas, thread_limit
from mmcore.kernels.active_set import ActiveSet, Pieces, no_pieces
from mmcore.kernels.carried import CarriedFactor
from mmcore.kernels.coarse import CoarseColumns
from mmcore.kernels.column_system import ColumnSystem
from mmcore.kernels.columns import by_columns, gather, moments, scatter
from mmcore.kernels.compressed import CompressedColumns
from mmcore.kernels.contrasts import Contrasts, RoughContrasts, contrasts_of
from mmcore.kernels.entrants import Entrants, most_pulled
from mmcore.kernels.gauges import Gauges
from mmcore.kernels.gram_rows import rough_gram
from mmcore.kernels.group_system import GroupPieces, GroupSystem
from mmcore.kernels.lane_set import LaneSet
from mmcore.kernels.log_sums import LogSums, within_rows
from mmcore.kernels.norms import no_box, shrink_groups
from mmcore.kernels.orders import fused_threshold, sorted_threshold
from mmcore.kernels.pairs import HingeSums, concordant_pairs, hinge_sums
from mmcore.kernels.products import combine, dots
from mmcore.kernels.ranked_set import RankedSet
from mmcore.kernels.risk_sets import RiskSets, Softmax
from mmcore.kernels.rough_apart import RoughApart
from mmcore.kernels.rough_columns import RoughColumns, Singles
from mmcore.kernels.rough_dense import RoughDenseColumns
from mmcore.kernels.rough_set import Ray, RoughSet
from mmcore.kernels.rough_sparse import RoughSparseColumns
from mmcore.kernels.rough_square import RoughGram
from mmcore.kernels.rough_sweeps import extrapolated
from mmcore.kernels.row_curves import RowCurves
from mmcore.kernels.runs import run_members, run_norms, run_products
from mmcore.kernels.separable import SeparableExponential
from mmcore.kernels.sieve import End, uncleared
from mmcore.kernels.simplex import Hinges, Simplex
from mmcore.kernels.softmax_products import softmax_product
from mmcore.kernels.thresholds import (
    Knots,
    knot_threshold,
    mcp_threshold,
    pieces_of,
    scad_threshold,
    soft_threshold,
)

__all__ = [
    "ActiveSet",
    "ColumnSystem",
    "GroupPieces",
    "GroupSystem",
    "HingeSums",
    "LogSums",
    "Pieces",
    "RiskSets",
    "SeparableExponential",
    "Softmax",
    "fused_threshold",
    "hinge_sums",
    "knot_threshold",
    "mcp_threshold",
    "scad_threshold",
    "soft_threshold",
    "sorted_threshold",
]
