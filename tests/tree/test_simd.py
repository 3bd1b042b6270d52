"""The kernels on this CPU and on plainer ones."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from helpers import CUBE, ROOT, clusters

import dopt
from dopt.tree import simd
from dopt.tree.lookahead import counting, splitting
from dopt.tree.lookahead.lattice import lookahead_lattice

FIT = """
import numpy as np, dopt
from dopt.tree import simd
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


def assembly(kernel, *arguments):
    (fresh := numba.njit(kernel.py_func, _nrt=False, error_model="numpy"))(*arguments)  # a cached one keeps none
    return fresh.inspect_asm(fresh.signatures[0])


@pytest.mark.skipif(not simd.HAS_COMPRESS, reason="this CPU has no AVX-512")
def test_the_hot_loops_use_vector_instructions():
    codes, planes, lattice = np.zeros((2, 64), np.uint32), counting.new_planes(2, 2), lookahead_lattice(2, 2)
    assert "vpcompressd" in assembly(splitting.split_rows, codes, codes.copy(), 0, 64, (0, 64, 64), 0, 0, planes)
    counts = assembly(
        counting.add_counts, codes, 0, 64, np.zeros(2, np.int64), lattice, planes, np.zeros((1, lattice.size), np.int64)
    )
    assert "vptestmd" in counts
    assert "vpopcntq" in counts or "vpshufb" in counts
