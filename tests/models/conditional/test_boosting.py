import numpy as np
import pytest
from scipy.special import expit

from dopt.models.conditional import boosting, polya
from dopt.models.conditional.forest import LEAF, Forest
from dopt.models.conditional.growing import TreeHyperparameters

PARAMS = TreeHyperparameters(0.2, 4, 16, 0.7, 1.0, 2.0, 0.5, 0.5, 1.0, 5, 3.0, max_trees=200)


def fitted(problem, params=PARAMS):
    return boosting.average_folds(problem, [boosting.fit_fold(problem, params, k, 4, 0, int) for k in range(4)])


def naive_outputs(forest, features):
    totals = np.tile(forest.start, (len(features), 1))
    for first_node, first_entry in zip([0, *forest.node_ends[:-1]], [0, *forest.entry_ends], strict=False):
        for row, total in zip(features, totals, strict=True):
            node = forest.nodes[first_node]
            while node["feature"] != LEAF:
                node = forest.nodes[first_node + node["first"] + (row[node["feature"]] >= node["threshold"])]
            for output, amount in forest.entries[first_entry + node["first"] :][: node["count"]]:
                total[output] += amount
    return totals


@pytest.fixture(scope="module")
def of_cells():
    rng = np.random.default_rng(0)
    features = rng.random((6000, 3)).astype(np.float32)
    masses = np.where(features[:, [1]] < 0.4, [0.6, 0.1, 0.1, 0.1, 0.1], [0.1, 0.1, 0.1, 0.3, 0.4])
    cell = np.sum(rng.random((6000, 1)) > np.cumsum(masses, axis=1), axis=1)
    problem = polya.of_cells(features, cell, np.ones(6000), np.ones(5))
    return problem, fitted(problem), masses, cell


def test_the_kernel_walks_the_trees_as_a_naive_twin_does(of_cells):
    problem, found, _, _ = of_cells
    assert found.forest.trees > 8
    some = problem.features[:300]
    np.testing.assert_allclose(found.forest.outputs(some), naive_outputs(found.forest, some), atol=1e-9)
    mean = np.mean([fold.outputs(some) for fold in found.folds], axis=0)
    np.testing.assert_allclose(found.forest.outputs(some), mean, atol=1e-5)


def test_a_polya_tree_learns_the_masses_of_its_cells(of_cells):
    problem, found, masses, cell = of_cells
    learnt = polya.cell_masses(found.held_out)
    assert np.abs(learnt - masses).mean() < 0.015
    np.testing.assert_allclose(learnt.sum(axis=1), 1)
    np.testing.assert_allclose(polya.log_masses(problem, found.held_out), np.log(learnt[range(6000), cell]), atol=1e-5)


def test_one_whole_step_is_newtons_on_each_side_of_the_best_cut():
    rng = np.random.default_rng(0)
    features = rng.integers(2, size=(400, 2)).astype(np.float32)
    is_high = rng.random(400) < expit(2 * features[:, 1] - 1)
    weights = rng.uniform(0.5, 1.5, 400)
    problem = polya.of_cells(features, is_high.astype(int), weights, np.ones(2))
    params = PARAMS._replace(learning_rate=1.0, max_depth=1, row_fraction=1.0, max_trees=1)
    tree = boosting.fit_fold(problem, params, 0, 4, 0, int).forest.first(1)
    for side in (0, 1):
        own = (features[:, 1] == side) & ~boosting.held_out(400, 0, 4)
        expected = weights[own] @ (is_high[own] - 0.5) / (weights[own].sum() / 4 + params.ridge)
        assert tree.outputs(np.float32([[0, side]]))[0, 0] == pytest.approx(expected, rel=1e-6)


def test_noise_is_left_alone():
    rng = np.random.default_rng(0)
    features = rng.random((2000, 20)).astype(np.float32)
    found = fitted(boosting.of_values(boosting.LOCATION, features, rng.normal(size=2000), np.ones(2000), 0.0))
    assert found.forest.outputs(features).std() < 0.05


@pytest.mark.parametrize(("name", "wrong"), [("feature", 3), ("first", 10**6), ("first", -1), ("output", 4)])
def test_stored_trees_that_would_lead_a_kernel_astray_are_refused(of_cells, name, wrong):
    arrays = of_cells[1].forest.arrays()
    assert Forest.from_arrays(3, 4, arrays).trees == of_cells[1].forest.trees
    with pytest.raises(ValueError, match="trees do not fit"):
        Forest.from_arrays(3, 4, arrays | {name: np.r_[wrong, arrays[name][1:]]})
