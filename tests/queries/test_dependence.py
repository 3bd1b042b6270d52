import numpy as np
import pytest

import dopt


@pytest.mark.parametrize("make", [dopt.estimate, dopt.boost])
def test_it_is_the_mutual_information_of_normal_columns(make):
    correlations = np.array([[1, 0.8, 0.4, 0], [0.8, 1, 0.32, 0], [0.4, 0.32, 1, 0], [0, 0, 0, 1]])
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(4), correlations, 5000)
    density = make(rows)
    learned = np.corrcoef(density.sample(50_000, seed=1).T)
    np.testing.assert_allclose(density.dependence(), -np.log1p(-((learned - np.eye(4)) ** 2)) / 2, atol=0.04)


def test_it_agrees_with_mutual_information_for_labels(of_orders):
    j, k = map(of_orders.columns.index, ["shop", "price"])
    assert of_orders.dependence()[j, k] == pytest.approx(of_orders.mutual_information("shop", "price"), abs=0.04)


def test_a_wide_table_is_drawn_by_its_most_telling_columns():
    rows = np.random.default_rng(0).normal(size=(2000, 18))
    rows[:, 17] += 3 * rows[:, 15]
    panels = dopt.fit(rows).plot()
    assert panels.shape == (8, 8)
    assert {"x15", "x17"} <= {ax.get_xlabel() for ax in panels[-1]}
