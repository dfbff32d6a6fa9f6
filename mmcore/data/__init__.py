"""The one door: what users hand in becomes checked rows and their `Schema`."""

from mmcore.data.arrow import materialised
from mmcore.data.door import (
    admit,
    admit_new,
    admit_risks,
    over_new_rows,
    readmit,
    require_memory,
    with_features,
)
from mmcore.data.features import describe_column, is_lazy
from mmcore.data.frames import Coding
from mmcore.data.labels import canonical, classifies, match_labels, warn_if_reversed
from mmcore.data.memory import InMemory
from mmcore.data.pairing import warn_if_misaligned, without_index
from mmcore.data.rows import Data, NewRows
from mmcore.data.scalars import (
    check_choice,
    check_count,
    check_flag,
    check_grid,
    check_number,
    check_ratio,
)
from mmcore.data.schema import Names, Schema
from mmcore.data.source import BlockFolds, Fold, Scores, Selector, Source, Split, each_predictor
from mmcore.data.structure import Grouping, check_bounds, check_groups
from mmcore.data.units import RowScores, Units
from mmcore.data.vectors import as_codes
