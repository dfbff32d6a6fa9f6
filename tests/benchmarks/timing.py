"""What the benchmarks share: side-by-side timing, and tables."""

import time
import tracemalloc

import mmcore


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def best_of(*functions, rounds=5):
    """Return each function's best time over interleaved rounds, after one that warms it up."""
    times = [[seconds(function) for function in functions] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def options(workload, lams, top=None):
    """Return the arguments with which mmcore solves a workload to the benchmark's accuracy.

    That is a share of `lam_max`, and mmcore's is one of `top`, the largest gradient entry.
    """
    loss = mmcore.get_loss("cox", ties="breslow") if workload.loss == "cox" else workload.loss
    structure = {"groups": workload.groups()} if workload.sizes else {}
    structure |= {"bounds": (0, None)} if workload.nonnegative else {}
    structure |= {"group_ratio": 0.0} if workload.apart else {}
    return {
        "l1_ratio": workload.l1_ratio,
        "lams": lams,
        "loss": loss,
        "penalty": workload.penalty,
        "standardize": "groups" if workload.orthonormal else False,
        "tol": 0.99e-5 * (workload.share * lams[0] / top if top else 1.0),
    } | structure


def show(time):
    if time < 0.9995:
        return f"{time * 1e3:.3g} ms"
    return f"{time:.3g} s" if time < 100 else f"{time:,.0f} s"


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
