"""dopt's use of numba must harm neither the user's own nor a fit."""

import importlib
import os
import pkgutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import need

import dopt
from dopt.support import compiled, kernel_cache

KERNEL = """
import numpy as np
from dopt.support.compiled import inline, kernel, routine
from dopt.models.opt import atomics
from dopt.models.opt import simd

@kernel
def double(x):
    return 2 * x

@inline
def bits(words):
    return simd.sum_lanes(simd.add_popcounts(simd.zeros(), simd.load(words, 0)))

@kernel
def count(words, total):
    atomics.write(total, 0, total[0] + double(bits(words)))

@routine
def inverses(n):
    return np.ones(n) / np.arange(n)[::-1], 1 / (n - n)

@kernel
def count_and_fail(total):
    total[0] += 1
    raise ValueError("its own")
"""
JITCLASS = """
import numba, dopt.support.compiled
from numba.experimental import jitclass

@jitclass([("count", numba.int64)])
class Counter:
    def __init__(self, count):
        self.count = count

print(Counter(42).count)
"""
CALL = "from kernels import double; print(double(21)); double(0.5)"
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "  # empty files can still be made


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNEL)

    def run(program, prefix=(), **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [*prefix, sys.executable, "-B", "-c", program]
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_a_users_jitclass_compiles(run):
    assert run(JITCLASS).stdout == "42\n"


def test_a_cache_with_no_room_is_mentioned_once_and_stops_nothing(run):
    done = run(NO_ROOM + CALL)
    assert done.stdout == "42\n"
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1


@pytest.mark.slow
@pytest.mark.parametrize("kept", [0, 2000])
def test_a_damaged_cache_is_written_anew(run, tmp_path, kept):
    run(CALL)
    files = list(tmp_path.rglob("*.kernel"))
    assert len(files) == 2
    for file in files:
        file.write_bytes(file.read_bytes()[:kept].ljust(file.stat().st_size * bool(kept), b"\0"))
    assert run(CALL).stdout == "42\n"
    assert run(CALL + "; print(sum(double.stats.cache_hits.values()))").stdout == "42\n2\n"


@pytest.mark.slow
def test_processes_that_start_together_compile_a_kernel_once_for_each_kind_of_processor(run):
    program = "from kernels import double; print(double(21), len(double.stats.cache_misses))"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    with ThreadPoolExecutor(6) as pool:
        printed = list(pool.map(lambda variables: run(program, **variables).stdout, [{}] * 3 + [plain] * 3))
    assert sorted(printed[:3]) == sorted(printed[3:]) == ["42 0\n", "42 0\n", "42 1\n"]


HITS = "from kernels import double; print(double(21), sum(double.stats.cache_hits.values()))"


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_read(run, tmp_path):
    run(HITS)
    cache = tmp_path / "cache"
    for path in [cache, *cache.rglob("*")]:
        path.chmod(0o555)
    prefix = []
    if os.geteuid() == 0:  # root gives up its right to write anywhere
        need("setpriv")
        prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    assert subprocess.run([*prefix, "touch", cache / "new"], capture_output=True).returncode != 0
    nowhere = {"XDG_CACHE_HOME": str(cache / "home")}
    done = run(HITS, prefix, **nowhere)
    assert (done.stdout, done.stderr) == ("42 1\n", "")
    said = run(CALL, prefix, **nowhere).stderr  # which needs one more kernel
    assert "NUMBA_CACHE_DIR" in said
    assert "will reuse" not in said
    home = {"XDG_CACHE_HOME": str(tmp_path / "home")}
    assert "will reuse" in run(CALL, prefix, **home).stderr
    assert run(CALL, prefix, **home).stderr == ""


# Each changes numba as a new release might: dopt's use of a private part fails, and numba's own still works.
CHANGES = {
    "a class is gone": "from numba.core import codegen; del codegen.JITCodeLibrary",
    "a constructor has other parameters": """
from numba.core.registry import CPUDispatcher
old = CPUDispatcher.__init__
CPUDispatcher.__init__ = lambda self, py_func, locals, targetoptions: old(self, py_func, locals, targetoptions)
""",
    "an option is gone": """
from numba.core.cpu import CPUTargetOptions
del next(own for own in CPUTargetOptions.__mro__ if "_nrt" in vars(own))._nrt
""",
    "a method has other parameters": """
from numba.core.dispatcher import Dispatcher
from numba.core.types import Dispatcher as Type
old = Dispatcher.get_call_template
Dispatcher.get_call_template = lambda self, args, kws, context: old(self, args, kws)
def get_call_type(self, context, args, kws):
    template, pysig, args, kws = self.dispatcher.get_call_template(args, kws, context)
    return template(context).apply(args, kws).replace(pysig=pysig)
Type.get_call_type = get_call_type
""",
    "the processor is not told": "from numba.core.codegen import CPUCodegen; del CPUCodegen.magic_tuple",
    "a kernel cannot be loaded": "from numba.core.compiler import CompileResult; del CompileResult._rebuild",
}
SMALL = """
import pickle, numpy as np, kernels
from dopt.support.compiled import is_cached
is_cached(kernels)
total = np.zeros(1, np.int64)
pickle.loads(pickle.dumps(kernels.count))(np.arange(8), total)
values, infinite = kernels.inverses(3)
print(kernels.double(21), total[0], values.tolist(), infinite)
"""
RIGHT = "42 24 [0.5, 1.0, inf] inf\n"  # the numbers below 8 have 12 bits set
FALLBACK = "install an earlier numba"


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_plain_njit_takes_over_from_a_numba_that_has_changed(run, change):
    if "loaded" in change:
        done = run(SMALL)
        assert done.stdout == RIGHT
        assert FALLBACK not in done.stderr
    done = run(CHANGES[change] + SMALL)
    assert done.stdout == RIGHT
    assert done.stderr.count(FALLBACK) == 1


@pytest.mark.slow
def test_a_numba_whose_kernels_cannot_be_saved_runs_them(run):
    done = run("from numba.core.compiler import CompileResult; del CompileResult._reduce" + SMALL)
    assert done.stdout == RIGHT
    assert done.stderr.count("Cannot save") == 1


OWN_ERRORS = """
import numba, numpy as np, pytest, kernels
total = np.zeros(1)
with pytest.raises(ValueError, match="its own"):
    kernels.count_and_fail(total)
with pytest.raises(numba.TypingError):
    kernels.count_and_fail(1.5)
print(total[0], kernels.double(21))
"""


@pytest.mark.slow
def test_a_kernels_own_error_neither_runs_it_twice_nor_gives_up_the_cache(run, tmp_path):
    done = run(OWN_ERRORS)
    assert done.stdout == "1.0 42\n"
    assert FALLBACK not in done.stderr
    assert list(tmp_path.rglob("kernels.double-*.kernel"))


REAL_FIT = """
import numpy as np, dopt
rows = dopt.examples.get("ridge").sample(3000, seed=1)
density = dopt.fit(rows, transform="linear")
np.savez("fit.npz", counts=density.partition().count, scores=density.logpdf(rows), drawn=density.sample(100, seed=1))
"""


@pytest.mark.slow
def test_plain_njit_gives_the_same_fit(run, tmp_path, monkeypatch):
    assert FALLBACK in run(CHANGES["a method has other parameters"] + REAL_FIT).stderr
    with np.load(tmp_path / "fit.npz") as file:
        plain = dict(file)
    monkeypatch.chdir(tmp_path)
    exec(REAL_FIT, {})
    with np.load("fit.npz") as usual:
        assert len(usual["counts"]) > 1  # a tree was grown
        for name in usual:
            np.testing.assert_array_equal(plain[name], usual[name])


def test_this_numba_needs_no_fallback():
    """Or else the other tests would pass, slowly, with no word of it."""
    dopt.fit(dopt.examples.get("ridge").sample(200, seed=1))
    assert compiled._CompiledFunction.failure is None


SWITCHED_OFF = """
import dopt, numpy as np, pytest
with pytest.raises(dopt.OptionError, match="NUMBA_DISABLE_JIT"):
    dopt.fit(np.random.default_rng(0).random((200, 2)))
"""


@pytest.mark.slow
def test_numba_that_is_switched_off_is_named(run):
    assert FALLBACK not in run(SWITCHED_OFF, NUMBA_DISABLE_JIT="1").stderr


AHEAD = """
import numpy as np, dopt
from dopt.tasks import precompile
kernels = precompile.subtree._advance, precompile.moves._carry, precompile.rosenblatt._forward
kernels += precompile.boosting._boost, precompile.splitting._split_each, precompile.growing.best_cut
dopt.estimate(dopt.examples.get("semibeta").sample(3000, seed=1))
needed = [list(kernel.signatures) for kernel in kernels]
for job in precompile._MODULES:
    job()
assert all(needed) and needed == [kernel.signatures for kernel in kernels]
"""


@pytest.mark.slow
def test_what_is_compiled_ahead_is_just_what_an_estimate_needs():
    subprocess.run([sys.executable, "-c", AHEAD], check=True)


def test_kernels_call_only_what_their_cache_is_named_after():
    calls = set()
    for found in pkgutil.walk_packages(dopt.__path__, "dopt."):
        module = importlib.import_module(found.name) if found.name != "dopt.__main__" else dopt
        kernels = {
            name: own.py_func for name, own in vars(module).items() if isinstance(own, compiled._CompiledFunction)
        }
        for caller in (own for own in kernels.values() if own.__module__ == found.name):
            for callee in (kernels[name] for name in caller.__code__.co_names if name in kernels):
                calls.add((Path(caller.__code__.co_filename), Path(callee.__code__.co_filename)))
    outward = {to.stem for start, to in calls if kernel_cache._package_of(start) != kernel_cache._package_of(to)}
    assert "hashing" in outward
    assert outward <= set(kernel_cache._SHARED)
