"""Files to and from plain data.

The face is in `__init__.pyi`, and is imported on first use, since only reading needs polars.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
