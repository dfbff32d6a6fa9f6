"""Dask's current scheduler, which is the local one or a cluster's."""

import sys
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
from dask.utils import parse_timedelta


def client_for(tasks: Sequence[Any]) -> Any:
    """Return the client of the cluster that would compute some delayed objects, or None."""
    client = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
    distributed = sys.modules.get("distributed")
    return client if distributed and isinstance(client, distributed.Client) else None


def compute(tasks: Sequence[Any]) -> Sequence[Any]:
    """Return the values of delayed objects. On a cluster, fail rather than wait for the lost."""
    if (client := client_for(tasks)) is None:
        return dask.compute(*tasks, optimize_graph=False)
    import distributed

    futures = client.compute(list(tasks), optimize_graph=False)
    try:
        _wait(client, futures)
        return client.gather(futures)
    except (CancelledError, distributed.CancelledError, distributed.KilledWorker) as error:
        raise RuntimeError(
            "a block of the data was lost with its worker and Dask could not compute it again, so "
            "the fit is abandoned; use data that can be read again, such as files, in blocks "
            f"that fit a worker's memory ({type(error).__name__}: {error})"
        ) from error


def _wait(client: Any, futures: Sequence[Any]) -> None:
    """Wait until all have ended or one has failed, for as long as some worker is running."""
    import distributed

    patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    staffed = time.monotonic()
    while not any(future.status == "error" for future in futures):
        try:
            distributed.wait(futures, timeout=1)
        except TimeoutError:
            # A worker that has paused for want of memory is not running, and may never be.
            if client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)):
                staffed = time.monotonic()
            if time.monotonic() - staffed > patience:
                raise RuntimeError(
                    f"the Dask cluster has had no running worker for {patience:g} s, so the "
                    "fit is abandoned; start workers, or give paused ones more memory"
                ) from None
        else:
            return
