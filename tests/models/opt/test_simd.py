"""The kernels on this CPU and on plainer ones."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from helpers import CUBE, ROOT, clusters

import dopt

FIT = """
import numpy as np, dopt
from dopt.models.opt import simd
assert not simd.HAS_COMPRESS
np.save("counts.npy", dopt.fit(np.load("x.npy"), transform="linear", bounds=(0, 1), resolution=None).partition().count)
"""


@pytest.mark.slow
def test_a_cpu_without_avx512_grows_the_same_tree_and_compiles_once_outside_the_install(tmp_path):
    np.save(tmp_path / "x.npy", x := clusters(np.random.default_rng(0), 100_001, 4))
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = {"env": os.environ | plain, "cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    assert ["Compiling" in subprocess.run([sys.executable, "-c", FIT], **run).stderr for _ in range(2)] == [True, False]
    np.testing.assert_array_equal(np.load(tmp_path / "counts.npy"), dopt.fit(x, **CUBE).partition().count)
    assert not list((ROOT / "dopt").rglob("*.nbi"))


ASSEMBLY = """
import numba, numpy as np
from dopt.models.opt.lookahead import counting
from dopt.models.opt.lookahead import splitting
from dopt.models.opt.lookahead.lattice import lookahead_lattice
codes, planes, lattice = np.zeros((2, 64), np.uint32), counting.new_planes(2, 2), lookahead_lattice(2, 2)
counts = np.zeros((1, lattice.size), np.int64)
for kernel, arguments in (
    (splitting.split_rows, (codes, codes, 0, 64, (0, 64, 64), 0, 0, planes)),
    (counting.add_counts, (codes, 0, 64, np.zeros(2, np.int64), lattice, planes, counts)),
):
    kernel.compile(types := tuple(map(numba.typeof, arguments)))
    print(kernel.inspect_asm(types))
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are the instructions of x86")
@pytest.mark.parametrize(
    ("cpu", "features", "instructions"),
    [
        ("haswell", "+avx2", ["vpermd", "vpmovmskb", "vpshufb"]),
        ("icelake-server", "+avx2,+avx512f", ["vpcompressd", "vpmovb2m", "vpopcntq"]),
    ],
)
def test_the_hot_loops_use_vector_instructions(cpu, features, instructions, tmp_path):
    """They are compiled and not run, so this machine may be of any kind."""
    chosen = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    assembly = subprocess.check_output([sys.executable, "-c", ASSEMBLY], env=os.environ | chosen, text=True)
    assert [name for name in instructions if name not in assembly] == []
