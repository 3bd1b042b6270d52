import numpy as np
import pytest

import dopt


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_draws_of_a_skewed_column_stay_near_its_rows(monkeypatch, seed):
    """One wild draw in ten thousand is enough to ruin a mean or a correlation."""
    monkeypatch.setattr("dopt.tasks.estimate.joint.block_pays", lambda *_: False)
    rng = np.random.default_rng(seed)
    x, noise, jitter = rng.normal(size=(3, 3000))
    y = np.exp((x + np.exp(0.7 * x - 1) * noise).clip(-3, 3) + 0.05 * jitter) * (rng.random(3000) > 0.1)
    drawn = dopt.estimate({"x": x, "y": y}, effort="quick").sample(200_000, seed=1)
    assert drawn[:, 1].max() < 2 * y.max()
