"""A progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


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


@contextmanager
def share_bar(shown: bool, label: str) -> Iterator[Callable[[float], object] | None]:
    """Yield a function that is told the share done, for a bar that never goes back."""
    done = 0.0
    with progress_bar(shown, label, 100) as advance:
        if advance is None:
            yield None
            return

        def show(share: float) -> None:
            nonlocal done
            if 100 * share > done:
                advance(100 * share - done)
                done = 100 * share

        yield show
        advance(100)
