import os
import signal
import subprocess
import sys
from functools import partial

import dask
import numpy as np
import pytest
from helpers import CUBE, assert_same, case_name, clusters, leaves, reference_cases, reference_rows
from naive import Naive

import dopt
from dopt.cluster.runner import Runner
from dopt.models.opt.evidence import make_prior
from dopt.models.opt.exact.projection import project
from dopt.models.opt.exact.regions import new_table
from dopt.models.opt.exact.solver import Solver


@pytest.mark.parametrize(
    "case", [case for case in reference_cases("partitions.jsonl") if "lookahead" not in case["options"]], ids=case_name
)
def test_reference_partitions_and_evidences(case):
    density = dopt.fit(reference_rows(case), **case["options"], **CUBE)
    assert leaves(density) == sorted(case["leaves"])
    assert density.log_evidence == pytest.approx(case["log_evidence"], rel=1e-5)


def small_case(seed):
    rng = np.random.default_rng(seed)
    p = int(rng.integers(1, 5))
    x = clusters(rng, int(rng.integers(1, 120)), p)
    prior = {
        "rho": rng.choice([0.2, 0.5, 0.8]),
        "alpha": rng.choice([0.5, 1, 4]),
        "min_samples": rng.choice([1, 2, 10]),
        "max_depth": int(rng.integers(0, [40, 11, 7, 6][p - 1])),
    }
    return (x.round(1) if seed % 4 == 0 else x), prior


@pytest.mark.parametrize("seed", range(30))
def test_exact_depth_first_and_a_full_lookahead_equal_the_naive_twin(seed):
    x, prior = small_case(seed)
    exact, naive = dopt.fit(x, method="exact", **prior, **CUBE), Naive(x, **prior)
    assert leaves(exact) == naive.leaves()[0]
    assert exact.log_evidence == pytest.approx(naive.solve(naive.root)[0], rel=1e-10, abs=1e-10)
    depth_first = dopt.fit(x, method="depth-first", **prior, **CUBE)
    assert_same(depth_first, exact)
    assert depth_first.log_evidence == exact.log_evidence
    if prior["max_depth"] <= 12:
        assert_same(dopt.fit(x, lookahead=max(prior["max_depth"], 1), **prior, **CUBE), exact)


def test_an_axis_takes_at_most_thirty_cuts():
    x = np.full((9, 2), 0.3)
    density, naive = dopt.fit(x, method="exact", max_depth=100, **CUBE), Naive(x, min_samples=1, max_depth=100)
    assert leaves(density) == naive.leaves()[0]
    assert density.log_evidence == pytest.approx(naive.solve(naive.root)[0])


def test_many_columns_work_where_they_fit():
    x = clusters(np.random.default_rng(0), 60, 30)
    density = dopt.fit(x, method="exact", max_depth=2, **CUBE)
    assert leaves(density) == Naive(x, min_samples=1, max_depth=2).leaves()[0]


def solved(codes, prior, slots, cached=True):
    solver, visits = Solver(codes, prior, new_table(slots, False), cached), []
    return solver, solver.hmap(visits.append, lambda slots: 2 * slots), sum(visits)


def test_a_table_that_grows_gives_the_same_answer():
    codes, prior = (
        (clusters(np.random.default_rng(0), 500, 3) * 2**32).astype(np.uint32),
        make_prior(3, 0.5, 0.5, 2, 60),
    )
    (small, (draft, evidence), _), (large, expected, _) = solved(codes, prior, 8), solved(codes, prior, 1 << 21)
    assert small.regions == large.regions > 10_000
    np.testing.assert_array_equal(draft, expected[0])
    assert evidence == expected[1]


def test_depth_first_keeps_next_to_nothing():
    codes, prior = (
        (clusters(np.random.default_rng(0), 500, 2) * 2**32).astype(np.uint32),
        make_prior(2, 0.5, 0.5, 5, 14),
    )
    solver, (draft, _), visits = solved(codes, prior, 8, cached=False)
    assert solver.regions <= 4 * len(draft)
    assert 1 <= visits / project(codes, prior, 14, False, lambda _: None) < 3


@pytest.mark.slow
def test_long_work_shows_progress_and_stops_at_ctrl_c(tmp_path):
    x = np.random.default_rng(0).random((3000, 4))  # hours of work
    np.save(tmp_path / "x.npy", x)
    dopt.fit(x[:9], method="depth-first", min_samples=5, **CUBE)  # compiles
    flags = "fit x.npy -o m.zarr --method depth-first --min-samples 2"
    with subprocess.Popen(
        [sys.executable, "-m", "dopt", *flags.split()], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any(line.startswith("Growing the tree (depth-first): ") for line in process.stderr)
            os.kill(process.pid, signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    assert not (tmp_path / "m.zarr").exists()


@pytest.mark.parametrize(("p", "rows", "min_samples"), [(1, 5000, 1), (2, 3000, 1), (4, 1000, 5), (7, 100, 10)])
def test_the_projection_is_near_the_regions_kept(p, rows, min_samples):
    x = np.random.default_rng(p).beta(np.arange(1, p + 1), 3, (rows, p))
    codes, prior = (x * 2**32).astype(np.uint32), make_prior(p, 0.5, 0.5, min_samples, 20 * p)
    projected = project(codes, prior, prior.max_depth, True, lambda _: None)
    assert projected == pytest.approx(solved(codes, prior, 1024)[0].regions, rel=0.2)


@pytest.mark.parametrize("threads", [2, 3, 8])
@pytest.mark.parametrize(("p", "n"), [(1, 30_000), (2, 4000), (4, 400)])
def test_threads_that_share_a_growing_table_find_the_very_same_evidence(p, n, threads):
    codes = (clusters(np.random.default_rng(p), n, p) * (2**32 - 1)).astype(np.uint32)
    prior = make_prior(p, 0.5, 0.5, 2, 20 * p)
    alone, shared = (Solver(codes, prior, new_table(64, False), True) for _ in range(2))
    draft, log_evidence = alone.hmap(lambda _: None, lambda slots: 2 * slots)
    with dask.config.set(num_workers=threads):
        shared.fill(threads, partial(Runner().each, "exact"), lambda _: None, lambda slots: 2 * slots)
    assert alone.regions <= shared.regions <= 1.05 * alone.regions
    found = shared.hmap(lambda _: None, lambda slots: 2 * slots)
    assert found[1] == log_evidence
    np.testing.assert_array_equal(found[0], draft)


def test_the_posterior_is_the_same_on_one_thread_and_on_three():
    x = clusters(np.random.default_rng(0), 3000, 2)
    found = []
    for threads in 1, 3:
        with dask.config.set(num_workers=threads):
            found.append(dopt.posterior(x, **CUBE).mean(x[:300] * 0.999))
    np.testing.assert_allclose(*found, rtol=1e-12)
