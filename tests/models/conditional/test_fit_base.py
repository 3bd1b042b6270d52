import numpy as np

import dopt


def test_a_far_input_leaves_the_scale_finite():
    """The log scale is linear in x, and one x lies where that line would give a scale of e to the 5,000."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (3000, 2))
    y = x[:, 1] + np.exp(x[:, 0]) * rng.normal(size=3000)
    x[:3, 0] = [5000, -5000, 9]
    prediction = dopt.estimate(np.column_stack([x, y]), target=2).predict(2, [[5000, 0], [-5000, 0], [1, 0]])
    low, high = prediction.interval(0.68)
    assert np.isfinite(prediction.logpdf(0.5)).all()
    assert (high - low < 4 * np.ptp(y)).all()
    assert 0.8 < (high[2] - low[2]) / (2 * np.e) < 1.25
