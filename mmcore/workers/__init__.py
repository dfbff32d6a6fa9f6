"""Work that is done elsewhere: jobs for joblib, and passes over Dask blocks.

The face is in `__init__.pyi`, and is imported on first use, since only a pass needs Dask.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
