from .atomic import replacing as replacing
from .cells import require_categories as require_categories
from .read import FORMATS as FORMATS, read_table as read_table
from .svmlight import SparseTable as SparseTable
from .table import Overrides as Overrides, Table as Table, resolve as resolve
from .write import write_csv as write_csv
