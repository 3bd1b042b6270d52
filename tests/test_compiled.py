"""dopt's use of numba must harm neither the user's own nor a fit."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

KERNEL = """
from dopt.compiled import kernel

@kernel
def double(x):
    return 2 * x
"""
JITCLASS = """
import numba, dopt.compiled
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

    def run(program, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, "-B", "-c", program]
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


AHEAD = """
import numpy as np, dopt
from dopt.phases import ahead
kernels = ahead.subtree._advance, ahead.moves._move_points, ahead.rosenblatt._forward
dopt.estimate(dopt.examples.get("semibeta").sample(3000, seed=1))
needed = [list(kernel.signatures) for kernel in kernels]
for job in ahead._MODULES:
    job()
assert all(needed) and needed == [kernel.signatures for kernel in kernels]
"""


@pytest.mark.slow
def test_what_is_compiled_ahead_is_just_what_an_estimate_needs():
    subprocess.run([sys.executable, "-c", AHEAD], check=True)
