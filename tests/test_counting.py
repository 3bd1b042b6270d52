import os
import subprocess
import sys
from itertools import combinations_with_replacement

import numpy as np
import pytest
from helpers import ROOT

from dopt.space.slabs import extremes
from dopt.tree.counting import WORDS, count_regions
from dopt.tree.lattice import lookahead_lattice, lookahead_size, pairs_lattice, pairs_size
from dopt.tree.splitting import count_high, split_rows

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


@pytest.mark.parametrize("n", SIZES)
def test_a_split_is_stable_and_touches_nothing_else(n):
    codes = np.random.default_rng(n).integers(0, 2**32, (3, n + 40), np.uint32)
    target, inside = np.full_like(codes, 7), codes[:, 5 : n + 5]
    expected = target.copy()
    expected[:, 5 : n + 5] = inside[:, np.argsort((inside[1] >> 29) & 1, kind="stable")]
    middle = n + 5 - count_high(codes, 5, n + 5, 1, 2)
    split_rows(codes, target, 5, n + 5, (5, middle, middle), 1, 2, np.empty(WORDS, np.int64))
    np.testing.assert_array_equal(target, expected)


def test_the_kernels_are_right_without_vector_extensions():
    check = "import dopt.tree.simd as s, pytest, sys; assert not s.HAS_COMPRESS; sys.exit(pytest.main(sys.argv[1:]))"
    command = [sys.executable, "-c", check, "-q", __file__, "-k", "not vector_extensions"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"NUMBA_CPU_NAME": "generic"}, capture_output=True)
    assert done.returncode == 0, done.stdout.decode() + done.stderr.decode()


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8"])
@pytest.mark.parametrize("shape", [(1, 1), (31, 3), (33, 7), (1000, 30)])
def test_extremes_are_numpys_and_show_any_gap(shape, dtype):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=shape).astype(dtype)
    np.testing.assert_array_equal(extremes(rows), [rows.min(axis=0), rows.max(axis=0)])
    for gap in (np.nan, np.inf, -np.inf):
        for row in (0, len(rows) // 2, -1):
            (spoilt := rows.copy())[row, column := rng.integers(shape[1])] = gap
            assert np.flatnonzero(~np.isfinite(extremes(spoilt)).all(axis=0)).tolist() == [column]
