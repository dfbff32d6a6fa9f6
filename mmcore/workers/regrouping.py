"""Deals the contents of blocks into other blocks, by Dask's shuffle, and keeps the result."""

import operator
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import dask

from mmcore.workers.rounds import Rounds
from mmcore.workers.scheduler import client_for, compute

Deal = Callable[[int, Any], Iterable[tuple[int, Any]]]
"""Cuts a block, given its number, into pieces, each with the number of the block that it is for."""

Gather = Callable[[int, list[Any]], Any]
"""Makes a block, given its number and its pieces in the order of the blocks that they came from."""


def regroup(blocks: Sequence[Any], deal: Deal, gather: Gather, count: int) -> list[Any]:
    """Return `count` new blocks, as delayed objects.

    A piece travels as one cell of a frame, so it may be anything, such as a sparse matrix.
    """
    import dask.dataframe as dd

    pack = dask.delayed(partial(_pack, deal), traverse=False)
    unpack = dask.delayed(partial(_unpack, gather), traverse=False)
    call = dask.delayed(operator.call)
    frames = [call(pack, number, block) for number, block in enumerate(blocks)]
    parcels = dd.from_delayed(frames, meta=_frame([], 0, []), verify_meta=False)
    parts = parcels.set_index("place", divisions=list(range(count + 1))).to_delayed()
    return [call(unpack, number, part) for number, part in enumerate(parts)]


def keep(blocks: Sequence[Any]) -> Rounds:
    """Make some blocks once, and return the passes over them.

    A cluster holds them, spills them to disk as it must, and makes them again if a worker dies.
    The local scheduler would hold them all in memory, so there they go to temporary files.
    """
    if (client := client_for(blocks)) is not None:
        return Rounds(client.persist(list(blocks), optimize_graph=False))
    folder = tempfile.mkdtemp(prefix="mmcore-", dir=dask.config.get("temporary_directory", None))
    paths = [Path(folder, str(number)) for number in range(len(blocks))]
    rounds = Rounds([dask.delayed(_read)(path) for path in paths])
    weakref.finalize(rounds, shutil.rmtree, folder, ignore_errors=True)
    compute([dask.delayed(_write)(*each) for each in zip(paths, blocks, strict=True)])
    return rounds


def _frame(places: list[int], origin: int, pieces: list[bytes]) -> Any:
    import pandas as pd
    import pyarrow as pa

    cells = pd.Series(pieces, dtype=pd.ArrowDtype(pa.large_binary()))
    frame = pd.DataFrame({"place": places, "origin": origin, "piece": cells})
    return frame.astype({"place": "int64", "origin": "int64"})


def _pack(deal: Deal, number: int, block: Any) -> Any:
    pieces = {place: cloudpickle.dumps(piece) for place, piece in deal(number, block)}
    return _frame([*pieces], number, [*pieces.values()])


def _unpack(gather: Gather, number: int, frame: Any) -> Any:
    """A shuffle leaves pieces in the order of their arrival, on which no result may depend."""
    cells = frame["piece"].array
    pieces = [pickle.loads(cells[place]) for place in frame["origin"].to_numpy().argsort()]
    return gather(number, pieces) if pieces else None


def _write(path: Path, block: Any) -> None:
    with path.open("wb") as file:
        cloudpickle.dump(block, file)


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)
