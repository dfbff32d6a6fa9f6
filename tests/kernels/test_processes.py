"""The disk cache, threads and forks."""

import os
import shutil
import sys

import pytest

from tests.support.processes import python, run
from tests.support.shared import ROOT

COUNT = """
import logging
compiled = []
logging.getLogger("mmcore.compile").setLevel("INFO")
logging.getLogger("mmcore.compile").addFilter(compiled.append)
import mmcore
"""
THRESHOLD = COUNT + "print(mmcore.kernels.soft_threshold(3, 1), bool(compiled))"


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    shutil.copytree(ROOT / "mmcore", tmp_path / "mmcore", ignore=lambda *_: ["__pycache__"])
    return tmp_path


def test_a_second_process_compiles_nothing_and_an_edit_takes_effect(copy):
    assert python(THRESHOLD, cwd=copy) == "2.0 True\n"
    cache = sorted(copy.rglob("*.nb?"))
    assert python(THRESHOLD, cwd=copy) == "2.0 False\n"
    assert sorted(copy.rglob("*.nb?")) == cache != []
    source = copy / "mmcore" / "kernels" / "thresholds.py"
    source.write_text(source.read_text().replace("np.sign(z[i]) * best", "10 * best"))
    assert python(THRESHOLD, cwd=copy) == "20.0 True\n"


def test_the_cache_is_outside_the_package_and_follows_numba_cache_dir(copy):
    python(THRESHOLD, cwd=copy)
    assert list((copy / "home").rglob("*.nbc"))
    assert not list((copy / "mmcore").rglob("*.nb?"))
    assert python(THRESHOLD, cwd=copy, NUMBA_CACHE_DIR=copy / "chosen") == "2.0 True\n"
    assert list((copy / "chosen").rglob("*.nbc"))


def test_an_edit_to_how_kernels_are_compiled_takes_effect(copy):
    python(THRESHOLD, cwd=copy)
    source = copy / "mmcore" / "kernels" / "_jit.py"
    source.write_text(source.read_text().replace('"nsz"', '"arcp"'))
    assert python(THRESHOLD, cwd=copy) == "2.0 True\n"


def test_other_libraries_keep_their_own_cache(copy):
    (copy / "other.py").write_text("import numba\nf = numba.njit(cache=True)(lambda x: x + 1)\n")
    python(THRESHOLD + "; import other; other.f(1)", cwd=copy)
    assert list((copy / "__pycache__").glob("other*.nbc"))


@pytest.mark.parametrize(
    ("pattern", "spoil"),
    [
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[:100]),
        ("*.nbc", lambda data: data[:2000] + bytes(200) + data[2200:]),
    ],
)
def test_a_damaged_file_is_compiled_afresh_and_mended(copy, pattern, spoil):
    python(THRESHOLD, cwd=copy)
    (file,) = copy.rglob(pattern)
    file.write_bytes(spoil(file.read_bytes()))
    assert [python(THRESHOLD, cwd=copy) for _ in range(2)] == ["2.0 True\n", "2.0 False\n"]


ROUND_AND_COUNT = """
import numpy as np
import mmcore
from mmcore.kernels.coarse import CoarseColumns
from tests.support.problems import make

X, y = make("cox", n=30, p=4)
estimate, _ = CoarseColumns(X).standardised(np.arange(4), np.ones(4), np.zeros(4))
print(estimate(y[:, 0], np.arange(4))[0].round(6))
print(round(mmcore.concordance(y, mmcore.fit(X, y, lam=0.01, loss="cox").predict(X)), 9))
X, y = make("logistic", n=12, p=8)
for groups in (None, np.arange(8) // 2):
    options = {"loss": "logistic", "groups": groups, "n_lams": 8, "lam_min_ratio": 0.3}
    print(mmcore.fit_path(X, y, **options).objectives.round(8))
print(mmcore.fit_path(X, y, **options | {"loss": "gaussian"}).objectives.round(8))
"""


def test_every_kernel_runs_as_python():
    tests = "tests/kernels/test_against_numpy.py", "tests/kernels/test_tiles.py"
    quick = "-k", "not eight_bit and not panels and not at_once and not 20001 and not helped"
    assert " passed" in run(sys.executable, "-m", "pytest", *tests, *quick, NUMBA_DISABLE_JIT=1)
    some = "3-0.01 or 8-1-True-1.0 or 3-3-1 or 1-shared-3-1 or 4-softmax-3-1"
    some += " or 5-22 or (strong and 3-3) or 2-blocks-3-0.4-radii"
    lanes = "tests/kernels/test_lanes.py", "tests/kernels/test_sweeps.py", "-k", some
    assert " passed" in run(sys.executable, "-m", "pytest", *lanes, NUMBA_DISABLE_JIT=1)
    assert python(ROUND_AND_COUNT, NUMBA_DISABLE_JIT=1) == python(ROUND_AND_COUNT)


def test_kernels_work_in_narrow_registers_too():
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert python("from mmcore.kernels._lanes import BYTES; print(BYTES)", **plain) == "32\n"
    tests = "tests/kernels/test_against_numpy.py", "tests/solver/test_many_classes.py"
    some = "-k", "vectors or rough_gram or (panels and False-150) or product_is"
    assert " passed" in run(sys.executable, "-m", "pytest", *tests, *some, **plain)


def test_no_kind_of_input_makes_a_second_process_compile():
    fit = COUNT + "from tests.support.problems import make\nX, y = make('logistic')\n"
    python(fit + "mmcore.fit_path(X, y, loss='logistic')")
    again = "X = X.astype('f4'); X.flags.writeable = False\n"
    again += "mmcore.fit_path(X, y > 0, loss='logistic', penalty='log'); print(len(compiled))"
    assert python(fit + again) == "0\n"


def test_a_fit_works_with_nowhere_to_cache(copy):
    # Permissions do not bind root, so a file stands where the cache folder would be made.
    (copy / "home").touch()
    code = "import mmcore; print(mmcore.fit([[0], [1], [2]], [1, 3, 5], lam=0).coef.round(6))"
    assert python(code, cwd=copy, HOME=copy / "home", XDG_CACHE_HOME=copy / "home") == "[2.]\n"
    assert not list(copy.rglob("*.nb?"))


CONCURRENT = """
import os
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from threadpoolctl import threadpool_limits
import mmcore
from mmcore.kernels._threads import thread_limit
from tests.support.problems import make

X, y = make(n=300, p=18_000)
def path(_=None):
    return mmcore.fit_path(X, y, n_lams=10, lam_min_ratio=0.1, tol=1e-10).coefs

with threadpool_limits(1):
    assert thread_limit() == 1
    alone = path()
with ThreadPoolExecutor(3) as pool:
    print(max(abs(each - alone).max() for each in pool.map(path, range(3))) < 1e-9, flush=True)
if os.fork() == 0:
    print(abs(path() - alone).max() < 1e-9, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a safe fork")
def test_threads_and_forks_give_the_answer_of_one_thread():
    limits = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], min(os.cpu_count(), 2))
    assert python(CONCURRENT, **limits).split() == ["True", "True"]


TALL = """
import contextlib, threading
import numpy as np
from scipy.special import expit
from threadpoolctl import ThreadpoolController, threadpool_limits
import mmcore
from tests.support.oracle import Oracle
from tests.support.problems import make

X, y = make("logistic", n=40_000, p=50)
X, blas, seen = np.asfortranarray(X), ThreadpoolController().select(user_api="blas"), set()
def limits():
    return {each.num_threads for each in blas.lib_controllers}

class Watched(mmcore.Loss):
    fails = False
    def value(self, y, eta):
        return np.logaddexp(0, eta) - y * eta
    def gradient(self, y, eta):
        seen.update(limits())
        if self.fails and 1 in seen:
            raise KeyboardInterrupt
        return expit(eta) - y

def path():
    seen.clear()
    return mmcore.fit_path(X, y, loss=Watched(), n_lams=40, lam_min_ratio=0.001)

with threadpool_limits(2):
    shared, oracle = path(), Oracle(X, y, loss="logistic")
    assert (seen, limits()) == ({1, 2}, {2})
    assert max(map(oracle.violation, (shared[20], shared[39]))) < 1.1e-6 * oracle.divisor()
    done = threading.Event()
    (other := threading.Thread(target=done.wait, args=[60])).start()
    assert abs(path().coefs - shared.coefs).max() < 1e-5
    done.set()
    other.join()
    assert seen == {2}
    Watched.fails = True
    with contextlib.suppress(KeyboardInterrupt):
        path()
    print(seen == {1}, limits() == {2})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a BLAS that can be limited")
def test_blas_lends_its_threads_only_to_a_lone_caller_and_always_gets_them_back():
    assert python(TALL, OPENBLAS_NUM_THREADS=2, OMP_NUM_THREADS=2).split() == ["True", "True"]


@pytest.mark.parametrize("is_on", [True, False])
def test_compiling_leaves_the_cycle_collector_as_it_was(copy, is_on):
    code = f"import gc\n{is_on} or gc.disable()\n{THRESHOLD}; print(gc.isenabled())"
    assert python(code, cwd=copy).split() == ["2.0", "True", str(is_on)]


POOLS = """
import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController, threadpool_limits
import mmcore
from tests.solver.test_collinear import spectra

blas, seen, solve = ThreadpoolController().select(user_api="blas"), set(), lapack.dposv
def limits():
    return tuple(sorted(each.num_threads for each in blas.lib_controllers))

lapack.dposv = lambda *a, **k: seen.add(limits()) or solve(*a, **k)
X, Y = spectra(200, 300, 8)
with threadpool_limits(2):
    usual = limits()
    path = mmcore.fit_path(X, Y, loss="multigaussian", lam_min_ratio=0.05)
    assert (1,) * len(usual) in seen and limits() == usual
    seen.clear()
    mmcore.fit(X, Y, loss="multigaussian", lam=path.lams[-1], init=path[0])
    print([each.count(2) for each in seen], limits() == usual)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a BLAS that can be limited")
def test_numpy_and_scipy_never_both_have_threads_in_a_solve():
    """Each one's would spin on the cores that the other's need, and take several times as long."""
    assert python(POOLS, OPENBLAS_NUM_THREADS=2, OMP_NUM_THREADS=2).split() == ["[1]", "True"]
