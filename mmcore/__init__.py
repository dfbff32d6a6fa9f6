"""Penalised estimation by MM algorithms: any loss, any penalty, a certificate with every answer.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command
line can show its help without numba.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
