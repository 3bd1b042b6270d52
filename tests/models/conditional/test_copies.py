import numpy as np
import pandas as pd
import pytest

import dopt
from dopt.models.conditional.copies import find_sources


def bills(n, seed):
    """Those who pay in full do so seven times in ten, and the others never."""
    rng = np.random.default_rng(seed)
    bill = rng.lognormal(7, 0.5, n).round()
    in_full = rng.random(n) < 0.5
    paid = np.where(in_full & (rng.random(n) < 0.7), bill, (bill * rng.uniform(0.1, 0.9, n)).round())
    return pd.DataFrame({"in_full": in_full, "bill": bill, "paid": paid})


@pytest.fixture(scope="module")
def density():
    return dopt.estimate(bills(3000, 0), effort="quick")


def test_synthetic_rows_copy_as_often_as_real_ones(density):
    drawn = density.synthesize(10_000, seed=0)
    shares = (drawn["paid"] == drawn["bill"]).groupby(drawn["in_full"]).mean()
    assert shares.tolist() == pytest.approx([0, 0.7], abs=0.04)


@pytest.mark.parametrize("bill", [900, None])
def test_scores_and_predictions_add_up_with_their_copies(density, bill, tmp_path):
    density.save(tmp_path / "model")
    loaded = dopt.load(tmp_path / "model")
    given = {"in_full": True, "bill": bill}
    paid = np.arange(-500, 20_000)
    scores = loaded.pdf(pd.DataFrame(given | {"paid": paid})) / loaded.pdf(given | {"paid": None})
    for masses in scores, loaded.predict("paid", [given]).pdf(paid):
        assert masses.sum() == pytest.approx(1, abs=0.02)
        assert masses[paid == 900][0] == pytest.approx(0.7 if bill else 0, abs=0.08)


def test_a_column_that_is_only_near_is_no_source():
    rng = np.random.default_rng(0)
    x = rng.integers(1000, size=3000).astype(float)
    near = x + rng.integers(-3, 4, 3000)
    often = np.where(rng.random(3000) < 0.05, x, rng.permutation(x))
    assert find_sources(x, 1.0, np.array([near, rng.permutation(x), often])) == [2]
