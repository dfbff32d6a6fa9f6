from .atomic import replacing as replacing
from .cells import MOST_LEVELS as MOST_LEVELS, require_categories as require_categories
from .overrides import Overrides as Overrides
from .read import FORMATS as FORMATS, read_table as read_table
from .svmlight import SparseTable as SparseTable
from .table import (
    NoRows as NoRows,
    Table as Table,
    holds_numbers as holds_numbers,
    resolve as resolve,
    tidy as tidy,
)
from .write import write_csv as write_csv
