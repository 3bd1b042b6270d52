import numpy as np
import pytest

import dopt


@pytest.mark.parametrize("turn", [2, 3, 4, 8])
def test_a_subsample_sees_sources_that_take_turns(turn):
    side = np.where(np.arange(24_000) % turn, -3.0, 3.0)
    with pytest.warns(dopt.DoptWarning, match="max_rows"):
        density = dopt.boost(
            np.random.default_rng(0).normal(side[:, None] * [1, -1]), max_rows=24_000 // turn, models=1
        )
    assert density.probability({0: 0}, {1: 0}) == pytest.approx(1 / turn, abs=0.02)
