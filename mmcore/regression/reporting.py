"""What a fit tells its caller on the side: warnings and progress."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mmcore.engine.certificate import ConvergenceWarning, Status, advice
from mmcore.regression.results import Path

_SEPARATION = (
    " The usual cause is separation: some features predict part of y perfectly. Use a larger lam, "
    "the lasso, or a ridge part (l1_ratio < 1), on every feature."
)


def warn_unconverged(path: Path, stacklevel: int = 3) -> None:
    """Give one warning for each way in which points of a path failed to converge."""
    for status in sorted({each.status for each in path.certificates} - {Status.CONVERGED}):
        failed = [i for i, each in enumerate(path.certificates) if each.status is status]
        first = max(failed, key=lambda i: path.lams[i])
        where = f"at lam {path.lams[first]:.4g}"
        if len(path) > 1:
            where = f"at {len(failed)} of {len(path)} lams; the first, {where}"
        cause = _SEPARATION if status is Status.UNBOUNDED else ""
        message = f"no convergence {where}: {advice(path.certificates[first])}{cause}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


@contextmanager
def progress_bar(shown: bool, label: str, total: int) -> Iterator[Callable[[float], object] | None]:
    """Yield a function that advances a bar on stderr, or None if it is not `shown`."""
    if not shown:
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
