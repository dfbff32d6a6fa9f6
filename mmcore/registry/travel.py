"""Carries the names given to `register` into other processes."""

import contextlib
import pickle

from mmcore.registry.catalogue import BROKEN, LOCK, catalogue

Parcel = dict[tuple[str, str], bytes]


def export() -> Parcel:
    """Return each name that a fresh process would lack, with its pickled entry."""
    import cloudpickle

    with LOCK:
        parcel = dict(catalogue().adopted)
        for _, entries in catalogue().registered.values():
            for entry in entries:
                with contextlib.suppress(*BROKEN):  # It fails only a worker that asks for it.
                    parcel[entry.kind, entry.name] = cloudpickle.dumps(entry)
    return parcel


def adopt(parcel: Parcel) -> None:
    """Add the names of another process, but never in place of those that this one has itself."""
    with LOCK:
        for (kind, name), pickled in parcel.items():
            known = catalogue().adopted.get((kind, name))
            if known != pickled and (
                known or all(e.gives_way for e in catalogue().claims[kind].get(name, ()))
            ):
                with contextlib.suppress(*BROKEN):
                    catalogue().adopt(pickle.loads(pickled), pickled)
