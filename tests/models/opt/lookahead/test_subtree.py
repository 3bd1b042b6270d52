import numpy as np
import pytest
from helpers import CUBE, case_name, clusters, leaves, midpoints, reference_cases, reference_rows
from naive import Naive

import dopt


@pytest.mark.parametrize(
    "case", [case for case in reference_cases("partitions.jsonl") if "lookahead" in case["options"]], ids=case_name
)
def test_reference_partitions(case):
    assert leaves(dopt.fit(reference_rows(case), **case["options"], **CUBE)) == sorted(case["leaves"])


@pytest.mark.parametrize("seed", range(40))
def test_equal_to_the_naive_twin(seed):
    rng = np.random.default_rng(seed)
    p = int(rng.integers(1, 5))
    h = int(rng.integers(1, 7 - p))
    q = int(rng.integers(1, h + 1))
    x = clusters(rng, int(rng.integers(2, 400)), p)
    x = x.round(2) if seed % 4 == 0 else x  # ties, which reach the depth limits
    prior = {
        "rho": rng.choice([0.2, 0.5, 0.8]),
        "alpha": rng.choice([0.5, 1, 4]),
        "min_samples": rng.choice([1, 5, 20]),
        "max_depth": rng.choice([3, 9, 20 * p]),
    }
    density = dopt.fit(x, lookahead=h, commit=q, **prior, **CUBE)
    expected, masses = Naive(x, **prior).leaves(h, q)
    assert leaves(density) == expected
    part = density.partition()
    np.testing.assert_allclose(np.sort(part.mass), np.sort(masses), rtol=1e-12)


def test_an_axis_takes_at_most_thirty_cuts():
    x = np.full((50, 2), 0.3)
    density = dopt.fit(x, lookahead=2, max_depth=100, **CUBE)
    part = density.partition()
    assert (part.upper - part.lower).min(axis=0).tolist() == [2.0**-30] * 2
    assert leaves(density) == Naive(x, max_depth=100).leaves(2)[0]


def test_a_tie_between_axes_takes_the_lowest():
    column = np.random.default_rng(0).uniform(0, 0.5, 100)
    density = dopt.fit(np.column_stack([column, column]), max_depth=1, **CUBE)
    assert leaves(density) == [[0, 0.5, 0, 1, 100], [0.5, 1, 0, 1, 0]]


def test_a_tie_between_stopping_and_cutting_stops():
    # With α = 1, three rows against one give T = 16·B(4, 2) = 4/5, and so ρ = 4/9 stops with probability 1/2.
    x, options = [0.1, 0.2, 0.3, 0.9], {"alpha": 1, "lookahead": 1, "min_samples": 3, **CUBE}
    assert len(dopt.fit(x, rho=4 / 9, **options).partition()) == 1
    assert len(dopt.fit(x, rho=4 / 9 - 1e-6, **options).partition()) == 2


def test_the_midpoint_goes_high_and_one_is_in_the_last_cell():
    density = dopt.fit([0.5] * 20 + [1.0] * 20, max_depth=1, **CUBE)
    assert leaves(density) == [[0, 0.5, 0], [0.5, 1, 40]]
    np.testing.assert_allclose(density.pdf([0, 0.5, 1]), [1 / 41, 81 / 41, 81 / 41])


def test_counts_beyond_the_tables_of_log_gamma():
    x = clusters(np.random.default_rng(1), 300_000, 2)
    assert leaves(dopt.fit(x, lookahead=2, max_depth=5, **CUBE)) == Naive(x, max_depth=5).leaves(2)[0]


def test_a_tree_larger_than_its_first_draft():
    x = np.repeat(np.random.default_rng(1).random((400, 1)), 8, axis=0)
    found = leaves(dopt.fit(x, lookahead=1, rho=0.01, **CUBE))
    assert len(found) > 2048
    assert found == Naive(x, rho=0.01).leaves(1)[0]


@pytest.mark.parametrize("masses", ["posterior", "empirical"])
@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_density_integrates_to_one(p, masses):
    x = clusters(np.random.default_rng(p), 3000, p) * 5 - 2
    density = dopt.fit(x, transform="linear", bounds=(-2, 3), max_depth=6, masses=masses)
    assert density.pdf(midpoints(64, p) * 5 - 2).mean() * 5**p == pytest.approx(1, abs=1e-12)
    part = density.partition()
    assert np.allclose(part.mass, part.count / 3000, rtol=0, atol=1e-15) == (masses == "empirical")


def test_the_default_looks_deeper_before_it_stops():
    x = np.random.default_rng(0).random((40_000, 3))
    board = x[(np.floor(8 * x[:, 0]) + np.floor(8 * x[:, 2])) % 2 == 0]
    assert len(dopt.fit(board, lookahead=3, **CUBE).partition()) == 1
    assert dopt.fit(board, **CUBE).logpdf(board).mean() == pytest.approx(np.log(2), abs=0.02)
    assert len(dopt.fit(x, **CUBE).partition()) == 1
