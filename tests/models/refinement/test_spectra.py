import numpy as np

from dopt.models.refinement.spectra import newton_step


def sums_of(truth, rows, rng):
    """Of a squared loss, with cells of very different rows."""
    hessians = rng.poisson(rows * np.outer(*[np.linspace(0.2, 1.8, len(truth))] * 2)).astype(float)
    return hessians * truth + np.sqrt(hessians) * rng.normal(size=truth.shape), hessians


def test_a_wave_is_found_far_better_than_by_the_mean_of_each_cell():
    place = (np.arange(64) + 0.5) / 64
    truth = 0.2 * np.outer(np.sin(20 * place), np.sin(27 * place))
    gradients, hessians = sums_of(truth, 30, np.random.default_rng(0))
    by_cell = gradients / hessians.clip(1)
    errors = [
        np.average((own - truth) ** 2, weights=hessians) for own in (newton_step(gradients, hessians, 1, 1), by_cell)
    ]
    assert errors[0] < 0.1 * errors[1]


def test_noise_gives_next_to_nothing():
    rng = np.random.default_rng(1)
    costs = []
    for _ in range(20):
        gradients, hessians = sums_of(np.zeros((64, 64)), 30, rng)
        costs.append(np.sum(hessians * newton_step(gradients, hessians, 1, 1) ** 2) / 2)
    assert np.mean(costs) < 10  # nats, where the mean of each cell would cost 2,048
