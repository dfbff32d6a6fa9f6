"""The accelerators beside R's SQUAREM on classic maps, and the engine's own cost."""

import time
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import partial

import numpy as np

import mmcore
from tests.benchmarks.peers import has_r_package
from tests.benchmarks.peers.squarem import Squarem
from tests.benchmarks.timing import header, peak_memory, row, seconds
from tests.support.maps import MAPS

OURS = ("squarem", "anderson", "quasi_newton")
DATA_SETS, STARTS = 10, 10  # starts on each data set
TOL, BUDGET = 1e-8, 20_000


def ours(accelerator, step, x0, **options):
    with warnings.catch_warnings(action="ignore", category=mmcore.ConvergenceWarning):
        return mmcore.minimize(step, x0, accelerator=accelerator, **options).x


def measure(minimize, problem, x0, with_objective):
    """Return the calls of the map and of the objective, and the objective where the run ends."""
    calls = Counter()

    def counted(name):
        def call(x):
            calls[name] += 1
            return getattr(problem, name)(x)

        return call

    objective = counted("objective") if with_objective else None
    options = {"feasible": problem.feasible, "tol": TOL, "max_iter": BUDGET}
    with np.errstate(all="ignore"):
        try:
            end = problem.objective(minimize(counted("step"), x0, objective=objective, **options))
        except (mmcore.DescentError, np.linalg.LinAlgError):
            end = np.inf
    return calls["step"], calls["objective"], end


def race(name, methods, seeds=range(DATA_SETS)):
    """Return the runs of the plain map, and of each method without and with the objective."""
    plain, runs = [], {(method, given): [] for method in methods for given in (False, True)}
    for seed in seeds:
        problem = MAPS[name](rng := np.random.default_rng(seed))
        for x0 in [problem.start(rng) for _ in range(STARTS)]:
            plain.append(measure(partial(ours, None), problem, x0, False))
            for (method, given), found in runs.items():
                found.append(measure(methods[method], problem, x0, given))
    return np.array(plain), {key: np.array(found) for key, found in runs.items()}


def typical(counts):
    return np.exp(np.mean(np.log(counts)))


def no_worse(runs, plain):
    return runs[:, 2] <= plain[:, 2] + 1e-6 * (1 + abs(plain[:, 2]))


@contextmanager
def contestants():
    methods = {name: partial(ours, name) for name in OURS}
    if has_r_package("SQUAREM"):
        with Squarem() as peer:
            yield {"R's SQUAREM": peer.minimize} | methods
    else:
        yield methods


def optima(names):
    """Count the runs that end worse than the plain map, from 1,000 further starts on each map."""
    with contestants() as methods:
        header("map", "objective given", *methods)
        for name in names or ("Gaussian mixture", "SMACOF"):
            plain, runs = race(name, methods, range(1000, 1100))
            for given in (False, True):
                worse = [(~no_worse(runs[method, given], plain)).sum() for method in methods]
                row(name, "yes" if given else "no", *worse)


def acceleration(names):
    """Each cell: evaluations of the map (+ of the objective), and the runs that end no worse."""
    with contestants() as methods:
        races = {name: race(name, methods) for name in names or MAPS}
    races["all"] = (
        np.vstack([plain for plain, _ in races.values()]),
        {
            (method, given): np.vstack([runs[method, given] for _, runs in races.values()])
            for method in methods
            for given in (False, True)
        },
    )
    for given in (False, True):
        header("with the objective" if given else "with no objective", "plain", *methods)
        for name, (plain, runs) in races.items():
            cells = [cell(runs[method, given], plain, given) for method in methods]
            row(name, f"{typical(plain[:, 0]):,.0f}", *cells)


def cell(runs, plain, given):
    counts = " + ".join(f"{typical(runs[:, k]):.0f}" for k in range(1 + given))
    return f"{counts} ({100 * no_worse(runs, plain).mean():.4g}%)"


class Timed(mmcore.Accelerator):
    """An accelerator, with the time that its own arithmetic takes."""

    chains = True

    def __init__(self, name):
        self.inner, self.seconds = mmcore.get_accelerator(name), 0.0

    def propose(self, step, x, memory):
        memory.admit = partial(self.clock, -1, memory.admit)
        return self.clock(1, self.inner.propose, partial(self.clock, -1, step), x, memory)

    def clock(self, sign, function, *arguments):
        began = time.perf_counter()
        try:
            return function(*arguments)
        finally:
            self.seconds += sign * (time.perf_counter() - began)


def quadratic(size):
    """Return a slow linear map, its objective and a start."""
    rates = 1 - np.geomspace(1e-5, 1, size)
    return lambda x: rates * x + 1, lambda x: x @ ((1 - rates) * x - 2), np.zeros(size)


def overhead(_):
    """The microseconds a step that are not spent in the user's functions, and the peak memory."""
    header("accelerator", "engine", "engine, with an objective", "accelerator", "copies of x")
    for name in (None, *OURS):
        step, objective, x0 = quadratic(30)
        (bare, own), (checked, _) = (
            np.min([own_times(name, step, x0, each) for _ in range(15)], axis=0)
            for each in (None, objective)
        )
        step, _, x0 = quadratic(200_000)
        peak = peak_memory(partial(ours, name, step, x0, max_iter=30))
        times = [f"{1e6 * each:.0f} µs" for each in (bare, checked, own)]
        row(name or "none", *times, f"{peak / x0.nbytes:.0f}")


def own_times(name, step, x0, objective):
    """Return the seconds a step that the engine takes, and that the accelerator does."""
    timed = name and Timed(name)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=mmcore.ConvergenceWarning):
        limit = 100 if name else 1000
        result = mmcore.minimize(step, x0, objective=objective, accelerator=timed, max_iter=limit)
    whole, own = time.perf_counter() - began, timed.seconds if timed else 0.0
    steps, values = result.certificate.n_map_evals, result.trace.n_objective_evals[-1]
    users = seconds(
        lambda: ([step(x0) for _ in range(steps)], [objective(x0) for _ in range(values)])
    )
    return (whole - own - users) / steps, own / steps
