"""The only code that knows how X is stored in memory, and how to standardise it implicitly."""

from mmcore.design.anchors import anchored
from mmcore.design.base import CHUNK, Columns, Design, Moments, Stored, Sweeper, over_rows
from mmcore.design.by_rows import RidgeInverse, has_room_for_square, row_products
from mmcore.design.dense import DenseDesign
from mmcore.design.forms import is_sparse, store
from mmcore.design.picked import pick
from mmcore.design.stacked import Stacked
