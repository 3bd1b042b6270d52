from types import SimpleNamespace

import numpy as np

from dopt.models.refinement.fit_grids import GridProblem, count_grids, propose_grids, weigh_grids
from dopt.models.regression.grids import GridAxis, GridLayout, grid_arrays, grids_from_arrays, sum_of
from dopt.models.regression.inputs import Inputs
from dopt.models.regression.regressor import Regressor


def parity(bins):
    return 0.3 * (-1.0) ** (bins[[0, 2, 3]] > 64).sum(axis=0)


def problem_of(rows, seed, truth=parity, lowest=1):
    rng = np.random.default_rng(seed)
    bins = rng.integers(lowest, 129, (5, rows), dtype=np.uint8)
    y = truth(bins) + rng.normal(size=rows)
    inputs = Inputs(bins, np.empty((0, rows), np.float32), np.empty((0, rows), np.int32))
    squared = SimpleNamespace(logs=lambda at: -((y - at) ** 2) / 2, derivatives=lambda at: (y - at, np.ones(rows)))
    return GridProblem(inputs, np.ones(rows), squared, np.zeros(rows))


def test_sums_are_those_of_a_plain_loop():
    problem = problem_of(3000, 0, lowest=0)
    gradients = problem.derivatives()[0]
    for is_for_hidden in False, True:
        layout = GridLayout((GridAxis(1, 4, 7), GridAxis(3, 5, 5)), is_for_hidden)
        expected = np.zeros((7, 5, 2))
        for bins, gradient in zip(problem.inputs.bins.T.tolist(), gradients, strict=True):
            if (0 in bins) == is_for_hidden:
                expected[min(-(-bins[1] // 16), 6), -(-bins[3] // 32)] += gradient, 1
        np.testing.assert_allclose(count_grids(problem, [layout])[layout][:-1], expected.reshape(-1, 2), atol=1e-4)


def test_an_effect_that_only_three_inputs_show_together_is_found_and_stored():
    held_out = problem_of(20_000, 1)
    proposed = propose_grids(held_out, Regressor.constant(0, 0.0), 10, False)
    assert [axis.feature for axis in max(proposed, key=proposed.get).axes] == [0, 2, 3]
    grids = weigh_grids(held_out, count_grids(problem_of(200_000, 2), list(proposed))).grids
    fresh = problem_of(5000, 3).inputs
    stored = grids_from_arrays({name: own.ravel() for name, own in grid_arrays(grids).items()})
    assert np.mean((sum_of(stored, fresh) - parity(fresh.bins)) ** 2) < 0.25 * 0.3**2


def test_noise_seldom_proposes_a_grid():
    problems = [problem_of(5000, seed, lambda _: 0) for seed in range(20)]
    assert sum(len(propose_grids(own, Regressor.constant(0, 0.0), 10, False)) for own in problems) <= 5
