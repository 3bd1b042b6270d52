import os
import subprocess
import sys
from itertools import combinations_with_replacement

import numpy as np
import pytest
from helpers import ROOT

from dopt.models.opt.lookahead.counting import count_regions
from dopt.models.opt.lookahead.lattice import lookahead_lattice, lookahead_size, pairs_lattice, pairs_size

SIZES = [0, 1, 15, 16, 63, 64, 65, 511, 513, 4096, 4097, 9000]


def histogram(codes, depth, shape, weights):
    cell, seen = np.zeros(codes.shape[1], np.int64), depth.copy()
    for axis in shape:
        cell = 2 * cell + ((codes[axis] >> (31 - seen[axis])) & 1)
        seen[axis] += 1
    return np.bincount(cell, weights, minlength=1 << len(shape))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(("p", "h"), [(1, 9), (2, 5), (4, 3), (7, 2)])
def test_counts_and_weights_equal_histograms(n, p, h):
    rng = np.random.default_rng([n, p])
    codes, depth = (rng.random((p + 1, n + 10)) ** 3 * 2**32).astype(np.uint32), rng.integers(0, 4, p)
    shapes = [shape for k in range(h + 1) for shape in combinations_with_replacement(range(p), k)]
    inside = codes[:, 3 : n + 3]
    expected = [np.concatenate([histogram(inside, depth, shape, w) for shape in shapes]) for w in (None, inside[p])]
    lattice = lookahead_lattice(p, h)
    assert lattice.size == lookahead_size(p, h)
    np.testing.assert_array_equal(count_regions(codes, 3, n + 3, depth, lattice), expected)
    np.testing.assert_array_equal(count_regions(codes[:p], 3, n + 3, depth, lattice), expected[:1])


def test_the_pairs_lattice_ends_with_each_pair_s_grid():
    codes, depth = np.random.default_rng(0).integers(0, 2**32, (3, 5000), np.uint32), np.array([0, 2, 1])
    lattice = pairs_lattice(3, 3)
    assert lattice.size == pairs_size(3, 3)
    grids = [histogram(codes, depth, (i,) * 3 + (j,) * 3, None) for i, j in [(0, 1), (0, 2), (1, 2)]]
    np.testing.assert_array_equal(count_regions(codes, 0, 5000, depth, lattice)[0, -192:], np.concatenate(grids))


@pytest.mark.slow
def test_the_kernels_are_right_without_vector_extensions():
    check = (
        "import dopt.models.opt.simd as s, pytest, sys; assert not s.HAS_COMPRESS; sys.exit(pytest.main(sys.argv[1:]))"
    )
    files = [__file__, ROOT / "tests/models/opt/lookahead/test_splitting.py", ROOT / "tests/support/test_slabs.py"]
    command = [sys.executable, "-c", check, "-q", *files, "-k", "not vector_extensions"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"NUMBA_CPU_NAME": "generic"}, capture_output=True)
    assert done.returncode == 0, done.stdout.decode() + done.stderr.decode()
