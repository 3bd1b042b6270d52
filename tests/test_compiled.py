"""dopt's use of numba must harm neither the user's own nor a fit."""

import os
import subprocess
import sys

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

    def run(program):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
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
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_anew(run, tmp_path, suffix):
    run(CALL)
    for file in tmp_path.rglob(f"*.{suffix}"):
        file.write_bytes(b"")
    assert run(CALL).stdout == "42\n"
    assert run(CALL + "; print(sum(double.stats.cache_hits.values()))").stdout == "42\n2\n"
