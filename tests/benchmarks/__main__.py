"""python -m tests.benchmarks [BENCHMARK [WORKLOAD ...]]"""

import os
import sys
from importlib import import_module

BENCHMARKS = {
    "paths": "paths",
    "tuning": "paths",
    "floors": "costs",
    "plugins": "costs",
    "scaling": "costs",
    "outputs": "costs",
    "threads": "costs",
    "startup": "costs",
    "poisson": "methods",
    "quantile": "kinks",
    "gehan": "kinks",
    "survival": "methods",
    "mixture": "methods",
    "acceleration": "acceleration",
    "optima": "acceleration",
    "overhead": "acceleration",
    "mixture_search": "methods",
    "coverage": "intervals",
    "debiasing": "intervals",
    "reading": "files",
    "cluster": "cluster",
    "dask_glm": "cluster",
}

name, *workloads = sys.argv[1:] or ["paths"]
if name not in BENCHMARKS:
    sys.exit(f"{__doc__}\nBENCHMARK is one of: {', '.join(BENCHMARKS)}")
# Before NumPy loads, and inherited by the peers.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "2" if name in ("threads", "reading") else "1"
getattr(import_module(f"tests.benchmarks.{BENCHMARKS[name]}"), name)(workloads)
