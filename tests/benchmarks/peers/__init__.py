"""Finds or installs the other solvers, and runs each in a process of its own."""

import os
import select
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

HERE = Path(__file__).parent
HOME = Path(os.environ.get("MMCORE_PEERS", Path.home() / ".cache" / "mmcore-peers"))
PATIENCE = float(os.environ.get("MMCORE_PATIENCE", "60"))  # seconds for one run of a peer
_IN_R = "glmnet", "grpreg"
_REQUIREMENTS = {
    "adelie": ["numpy<2", "adelie"],
    "hidimstat": ["hidimstat", "packaging"],
    "skglm": ["skglm", "scikit-learn"],
}
# The settings of each peer's own tolerance that are tried in turn. 0 stands for its default.
_LADDERS = {
    "glmnet": [0, *10.0 ** -np.arange(8, 17)],
    "grpreg": [0, *10.0 ** -np.arange(4.5, 10, 0.5)],
    "adelie": [0, *10.0 ** -np.arange(8, 17)],
    "skglm": [0, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8],
    "glum": [0, *10.0 ** -np.arange(5, 10)],
    "sortedl1": [0, *10.0 ** -np.arange(5, 13)],
    "sklearn": [0, *10.0 ** -np.arange(5, 13)],
}


def python_for(name):
    """Return the interpreter of a peer's environment, making that if need be."""
    python = HOME / name / "bin" / "python"
    if not python.exists() or subprocess.run([python, "-c", f"import {name}"]).returncode:
        print(f"installing {name} in {HOME / name}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", HOME / name], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", *_REQUIREMENTS.get(name, [name])], check=True
        )
    return python


def rscript(package):
    """Return the Rscript of a package's own environment among the peers, or else the system's."""
    own = HOME / package / "bin" / "Rscript"
    return own if own.exists() else "Rscript"


def has_r_package(name):
    """Say whether R can load a package, and if not, how to get it."""
    command = [rscript(name), "-e", f"library({name})"]
    found = shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode
    if not found:
        cure = f"micromamba create -p {HOME / name} -c conda-forge r-{name.lower()}"
        print(f"{name} is left out; get it with: {cure}", file=sys.stderr)
    return bool(found)


def write(folder, workload, X, y, lams):
    """Write a problem as raw column-major arrays, which R and every NumPy can read."""
    arrays = {"X": X, "y": y, "lams": lams}
    if workload.sizes:
        arrays["groups"] = workload.groups().astype("i4")
    if workload.nonnegative:
        arrays["lower"] = np.zeros(workload.p)
    if workload.apart:
        arrays["apart"] = np.ones(1)
    if workload.l1_ratio < 1:
        arrays["l1_ratio"] = np.full(1, workload.l1_ratio)
    if sparse.issparse(X):
        arrays |= {"X": X.data, "indices": X.indices.astype("i4"), "indptr": X.indptr.astype("i4")}
    for name, array in arrays.items():
        array.ravel("F").tofile(Path(folder) / name)


class Peer:
    """A solver that reads requests from stdin, one a line, and replies with the seconds taken.

    A request holds, between tabs: a folder, "path" or "cv", the loss, the penalty, n, p and a
    tolerance. The folder holds the problem, and gets the `answer`: intercept and slopes by lam,
    and within that by output.
    """

    def __init__(self, name):
        self.name, self.ladder, self.process = name, _LADDERS[name], None
        if name in _IN_R:
            self.command = [rscript(name), HERE / "r_peers.R", name]
        else:
            python = python_for("skglm" if name == "sklearn" else name)
            self.command = [python, HERE / "python_peers.py", name]

    def version(self):
        code = f"cat(as.character(packageVersion('{self.name}')))"
        if self.name not in _IN_R:
            package = "scikit-learn" if self.name == "sklearn" else self.name
            code = f"from importlib.metadata import version; print(version('{package}'))"
        command = [self.command[0], "-e" if self.name in _IN_R else "-c", code]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    def takes(self, workload):
        only = {"tweedie": "glum", "slope": "sortedl1"}
        if (
            own := only.get(workload.loss) or only.get(workload.penalty)
        ) or self.name in only.values():
            return self.name == own
        if workload.orthonormal or self.name == "grpreg":
            return workload.orthonormal and self.name == "grpreg"
        if workload.apart or workload.l1_ratio < 1:
            return self.name == "glmnet" or (self.name == "adelie" and not workload.apart)
        if workload.outputs:
            return self.name in ("glmnet", "adelie") or (self.name, workload.loss) == (
                "skglm",
                "multigaussian",
            )
        if workload.sizes:
            # skglm's logistic groups take no sparse X.
            return self.name == "adelie" or (self.name == "skglm" and workload.design != "dummies")
        if workload.penalty != "lasso":
            return self.name == "skglm"
        return self.name != "sklearn" or workload.loss == "gaussian"

    def run(self, folder, workload, tol, task="path", patience=PATIENCE):
        """Return the seconds, intercepts and slopes; or None if it takes too long."""
        if self.process is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self.process = subprocess.Popen(self.command, text=True, **pipes)
        fields = folder, task, workload.loss, workload.penalty, workload.n, workload.p, tol
        print(*fields, sep="\t", file=self.process.stdin, flush=True)
        if not select.select([self.process.stdout], [], [], patience + 5)[0]:
            self.close()
            return None
        if not (reply := self.process.stdout.readline()):
            raise RuntimeError(f"{self.name} failed on {workload}")
        answer = np.fromfile(Path(folder) / "answer").reshape(-1, workload.p + 1)
        return float(reply), answer[:, 0], answer[:, 1:]

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.process = None


def find_peers(names=tuple(_LADDERS)):
    return [Peer(name) for name in names if name not in _IN_R or has_r_package(name)]
