"""Paths beside glmnet, grpreg, adelie, skglm and scikit-learn, at equal accuracy."""

import tempfile
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

import mmcore
from tests.benchmarks.peers import PATIENCE, Peer, find_peers, write
from tests.benchmarks.timing import header, options, row, seconds, show
from tests.benchmarks.workloads import ACCURACY, WORKLOADS
from tests.support.shared import SHARED

_PLAIN_LASSO = [*WORKLOADS][:11]
# A peer that is stopped must not carry the mean.
_HIGHEST_RATIO = 30


@dataclass
class Standing:
    """A peer's time at its defaults, and at the tolerance that it needs."""

    peer: Peer
    default: float = PATIENCE
    time: float = PATIENCE
    tol: float = 0.0
    objective: float = np.nan
    passed: bool = False

    def __str__(self):
        return f"{show(self.time)}{'' if self.passed else '†'} ({show(self.default)})"


def calibrate(peer, folder, workload, problem):
    """Tighten a peer's tolerance until its path passes the check."""
    small = replace(workload, n=2000 if workload.design == "sparse" else 60, p=20, nonzeros=3)
    small = replace(small, design="ar") if small.design == "dlbcl" else small
    with tempfile.TemporaryDirectory() as scratch:  # to load and compile it
        write(scratch, small, *replace(small, ratio=0.5).generate())
        peer.run(scratch, small, 0, patience=300)
    standing, loosest = Standing(peer), np.inf
    for tol in peer.ladder:
        if tol > loosest:
            continue
        if (answer := peer.run(folder, workload, tol)) is None:
            standing.time = PATIENCE
            break
        standing.time, standing.tol = answer[0], tol
        standing.default = standing.default if tol else standing.time
        violation, standing.objective = workload.check(*problem, *answer[1:])
        standing.passed = violation <= ACCURACY
        if standing.passed:
            break
        # No peer's violation falls faster than its tolerance, so some rungs need not be tried.
        if tol and violation < np.inf:
            loosest = 3 * tol * ACCURACY / violation
    return standing


def race(standings, ours, folder, workload, task="path", rounds=5):
    """Interleave runs, and keep each peer's best times. Return the best time of each of `ours`.

    The second of those, if any, runs beside the peers' defaults. Far slower peers run only once.
    """
    best = np.full(len(ours), np.inf)
    for _ in range(rounds):
        for k, field in enumerate(("time", "default")[: len(ours)]):
            best[k] = min(best[k], seconds(ours[k]))
            limit = min(2 * min(getattr(each, field) for each in standings), 15, PATIENCE)
            for each in standings:
                if getattr(each, field) < limit:
                    answer = each.peer.run(folder, workload, 0 if k else each.tol, task)
                    setattr(each, field, min(getattr(each, field), answer[0] if answer else np.inf))
    return best


def paths(names):
    """Print each solver's time, with its time at default settings in brackets."""
    workloads = [WORKLOADS[name] for name in names or WORKLOADS]
    peers, lasso_ratios = [peer for peer in find_peers() if any(map(peer.takes, workloads))], []
    print(", ".join(f"{peer.name} {peer.version()}" for peer in peers))
    titles = "ratio", "at the defaults", "objective gap"
    header("workload", "mmcore", *(peer.name for peer in peers), *titles)
    for name in names or WORKLOADS:
        workload = WORKLOADS[name]
        if name == "dlbcl" and not SHARED.exists():
            continue
        problem = X, y, lams = workload.generate()
        given = options(workload, lams, workload.top(X, y))
        usual = {key: value for key, value in given.items() if key != "tol"}
        ours = [partial(mmcore.fit_path, X, y, **each) for each in (given, usual)]
        path = ours[0]()
        violation, objective = workload.check(*problem, path.intercepts, path.coefs)
        assert violation <= ACCURACY, (name, violation)
        with tempfile.TemporaryDirectory() as folder:
            write(folder, workload, *problem)
            able = [peer for peer in peers if peer.takes(workload)]
            standings = {peer: calibrate(peer, folder, workload, problem) for peer in able}
            time, default = race(standings.values(), ours, folder, workload)
        rival = min(standings.values(), key=lambda each: each.time)
        lasso_ratios += [min(rival.time / time, _HIGHEST_RATIO)] * (name in _PLAIN_LASSO)
        row(
            name,
            f"{show(time)} ({show(default)})",
            *(standings.get(peer, "") for peer in peers),
            f"**{rival.time / time:.1f}×**",
            f"{min(each.default for each in standings.values()) / default:.1f}×",
            f"{objective / rival.objective - 1:+.0e}",
        )
    if lasso_ratios:
        mean = np.exp(np.log(lasso_ratios).mean())
        print(
            f"\nGeometric mean over lasso workloads, each capped at {_HIGHEST_RATIO}: {mean:.1f}×"
        )
    print(f"† never reached the accuracy, or was stopped after {PATIENCE:g} s")
    for peer in peers:
        peer.close()


def tuning(names):
    """Ten-fold tuning beside cv.glmnet and LassoCV, each at the tolerance that its path needs."""
    peers = find_peers(["glmnet", "sklearn"])
    header("workload", "mmcore", *(peer.name for peer in peers), "ratio")
    for name in names or ["lasso-wide", "lasso-tall"]:
        workload = WORKLOADS[name]
        problem = X, y, lams = workload.generate()
        folds = np.arange(len(y)) % 10
        cv = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(10)]
        ours = partial(mmcore.tune, X, y, cv=cv, **options(workload, lams))
        with tempfile.TemporaryDirectory() as folder:
            write(folder, workload, *problem)
            standings = [calibrate(peer, folder, workload, problem) for peer in peers]
            for each in standings:
                answer = each.peer.run(folder, workload, each.tol, "cv")
                each.time, each.passed = (answer[0], each.passed) if answer else (PATIENCE, False)
            (time,) = race(standings, [ours], folder, workload, "cv", rounds=3)
        cells = (show(each.time) + "†" * (not each.passed) for each in standings)
        row(name, show(time), *cells, f"**{min(each.time for each in standings) / time:.1f}×**")
    for peer in peers:
        peer.close()
