"""R's SQUAREM, with its default settings, on maps that are written in Python."""

import subprocess

import numpy as np

from mmcore.engine.layout import layout_of
from tests.benchmarks.peers import HERE, rscript

_DONE, _STEP = 0, 1


class Squarem(subprocess.Popen):
    """One R process, which asks this one for every value of the map and the objective."""

    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        super().__init__([rscript("SQUAREM"), HERE / "squarem.R"], **pipes)

    def minimize(self, step, x0, *, objective, feasible, tol, max_iter):
        """Return the last point. Outside the domain R is told NaN, at no cost in evaluations."""
        layout = layout_of(x0)
        size = len(start := layout.pack(x0))
        self._send([size, objective is not None, tol, max_iter, *start])
        while True:
            message = np.frombuffer(self.stdout.read(8 * (size + 1)))
            code, x = message[0], layout.unpack(message[1:])
            if code == _DONE:
                return x
            inside = np.isfinite(message).all() and (feasible is None or feasible(x))
            if code == _STEP:
                self._send(layout.pack(step(x)) if inside else np.full(size, np.nan))
            else:
                self._send(objective(x) if inside else np.nan)

    def _send(self, values):
        self.stdin.write(np.asarray(values, float).tobytes())
        self.stdin.flush()
