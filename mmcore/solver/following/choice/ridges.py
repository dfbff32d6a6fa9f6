"""Where a basis of the rows' span can stand for all the columns."""

from mmcore.model import Model, Penalties

# So few columns are better kept as they are.
_FEW_COLUMNS = 64
# Finding the basis takes several n × n arrays. Past so many rows, X must be so many times as large,
# and past so many it is too slow in any case.
_FEW_ROWS, _ROOMY, _MOST_ROWS = 1500, 3, 4000
# Unless the loss is quadratic, it pays up to so many rows for each time that X is as large as such
# an array: with one output, and with several. With those, X may be only this share as large.
_ROWS_PER_WIDTH, _NARROWEST = (150, 2500), 1 / 3


def suits_spectral(model: Model, penalties: Penalties) -> bool:
    """Say whether this is a convex loss under a ridge alone, on few rows."""
    loss, K = model.loss.local(), model.loss.outputs
    if penalties.l1_ratio > 0 or penalties.box is not None or not model.settings.loss.convex:
        return False
    n, p = loss.design.n // K, model.size // K
    width = loss.column_cost * p / n**2
    if p <= _FEW_COLUMNS or n > (_MOST_ROWS if width >= _ROOMY else _FEW_ROWS):
        return False
    if K == 1 and callable(loss.bound.hessian(loss.offsets)):
        return False
    if loss.quadratic:
        return width >= 1
    return width >= (1 if K == 1 else _NARROWEST) and n <= _ROWS_PER_WIDTH[K > 1] * width
