import numpy as np
import pytest
from scipy.stats import norm

import dopt
from dopt.comparison.size import total_variation


def test_scores_that_part_the_tables_give_their_share():
    is_second = np.arange(2000) >= 1000
    assert total_variation((np.arange(2000) >= 1700).astype(float), is_second) == pytest.approx(0.3)
    assert total_variation(np.zeros(2000), is_second) == 0


@pytest.mark.parametrize("replaced", [0, 0.02, 0.1, 0.5])
@pytest.mark.parametrize("rows", [10_000, pytest.param(200_000, marks=pytest.mark.slow)])
def test_the_size_is_the_fraction_of_rows_that_were_replaced(replaced, rows):
    a, b = np.random.default_rng(0).normal(size=(2, rows, 4))
    b[: round(replaced * rows), :2] += 5
    found = dopt.compare(a, b, permutations=0)
    assert found.size == pytest.approx(replaced, abs=0.01 + replaced / 5)
    assert all(region.size == abs(region.share_a - region.share_b) <= found.size for region in found.regions())


def test_a_shift_of_every_row_has_the_distance_of_two_normals():
    a, b = np.random.default_rng(0).normal(size=(2, 10_000, 3))
    assert dopt.compare(a, b + np.array([0.5, 0, 0]), permutations=0).size == pytest.approx(
        2 * norm.cdf(0.25) - 1, abs=0.03
    )


def test_rare_labels_do_not_tell_tables_of_other_sizes_apart():
    rng = np.random.default_rng(0)
    a, b = ({"plane": [f"N{k}" for k in rng.zipf(1.3, n) % 3000], "x": rng.normal(size=n)} for n in (6000, 1500))
    found = dopt.compare(a, b, permutations=0)
    assert found.log_bayes_factor < 3
    assert found.size < 0.03
