"""Penalised estimation by MM algorithms: any loss, any penalty, a certificate with every answer.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command
line can show its help without numba.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
# These need extras, so neither `import *` nor `help` may reach for them.
__all__ = [name for name in _names if name not in ("estimators", "plot", "testing")]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
