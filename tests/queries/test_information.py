import numpy as np
import pytest
from helpers import CUBE, NORMAL, NORMAL_ROWS
from scipy import stats

import dopt


@pytest.mark.parametrize(("estimator", "error"), [(dopt.estimate, 0.03), (dopt.boost, 0.2)])
def test_a_normal_has_its_closed_forms(estimator, error):
    density = estimator(NORMAL_ROWS)
    assert density.entropy() == pytest.approx(NORMAL.entropy(), abs=error)
    assert density.mutual_information("x0", "x1") == pytest.approx(-np.log(1 - 0.95**2) / 2, abs=error)
    of_last = np.log(np.linalg.det(NORMAL.cov[:2, :2]) / np.linalg.det(NORMAL.cov)) / 2
    assert density.mutual_information(2, [1, 0]) == pytest.approx(of_last, abs=0.03)


def test_steps_have_the_entropy_of_their_leaves():
    steps = dopt.fit(dopt.examples.get("ridge").sample(3000, seed=1), **CUBE)
    leaves = steps.partition()
    exact = -leaves.mass @ np.log(leaves.mass / np.prod(leaves.upper - leaves.lower, axis=1))
    assert steps.entropy() == pytest.approx(exact, abs=0.01)
    apart = steps.marginal(0).entropy() + steps.marginal(1).entropy()
    assert steps.mutual_information(0, 1) == pytest.approx(apart - exact, abs=0.02)
    assert dopt.smooth(steps).mutual_information(0, 1) == pytest.approx(apart - exact, abs=0.15)


def test_labels_count_by_their_probabilities(of_orders):
    shop = np.array([0.5, 0.3, 0.2])
    paid = np.array([0.9, 0.6, 0.3])
    assert of_orders.marginal("shop").entropy() == pytest.approx(stats.entropy(shop), abs=0.02)
    expected = stats.bernoulli(shop @ paid).entropy() - shop @ stats.bernoulli(paid).entropy()
    assert of_orders.mutual_information("shop", "paid") == pytest.approx(expected, abs=0.02)
    with pytest.raises(dopt.OptionError, match="both sides"):
        of_orders.mutual_information("shop", ["paid", "shop"])
