import numpy as np
import pytest
from helpers import NORMAL, NORMAL_ROWS, shape

import dopt


def test_flows_invert_and_their_log_density_is_their_jacobian(boosted):
    u = boosted._cube.sample(2000, np.random.default_rng(0)).T.copy()
    assert any(len(flow.opening.columns) and len(flow.closing.columns) for flow in boosted._cube.flows)
    for flow in boosted._cube.flows:
        scores, nudged = flow.forward(moved := u.copy()), [u + step for step in 1e-9 * np.eye(3)]
        for points in nudged:
            flow.forward(points)
        volumes = np.abs(np.linalg.det((np.stack(nudged, axis=1) - moved[:, None]) / 1e-9))
        assert np.mean(np.isclose(np.log(volumes), scores, atol=1e-3)) > 0.99  # a few steps cross a cut
        flow.back(moved)
        np.testing.assert_allclose(moved, u, atol=1e-7)


def test_it_is_near_the_truth_and_beats_one_tree(boosted):
    fresh = NORMAL.rvs(20_000, random_state=1)
    ours, tree = (np.mean(NORMAL.logpdf(fresh) - f.logpdf(fresh)) for f in (boosted, dopt.fit(NORMAL_ROWS)))
    assert 0 < ours < tree / 2
    assert sum((shares := boosted.info["gain_shares"]).values()) == pytest.approx(1)
    assert shares["x2"] < min(shares["x0"], shares["x1"])
    assert np.isfinite(boosted.logpdf([[1e300, -1e300, 0], [-9, 9, 9]])).all()
    np.testing.assert_array_equal(boosted.logpdf(fresh[:20]), [boosted.logpdf(row)[0] for row in fresh[:20]])


@pytest.mark.parametrize("name", ["ring", "parabola", "board-4", "board-8", None])
def test_no_blind_spots_and_nothing_in_noise(name):
    x = (rng := np.random.default_rng(0)).normal(size=(30_000, 12))
    x[:, [4, 11]] = shape(name, rng, len(x)) if name else x[:, [4, 11]]
    gain = dopt.boost(x[:20_000], models=1).logpdf(x[20_000:]) - dopt.fit(x[:20_000], max_depth=0).logpdf(x[20_000:])
    assert gain.mean() > 0.45 if name else abs(gain.mean()) < 0.005
