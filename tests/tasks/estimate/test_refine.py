import numpy as np
import pytest
from helpers import invoices, orders, ripples
from scipy import stats

import dopt
from dopt.tasks.estimate.effort import EFFORTS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_sample")]

TABLE, _ = ripples(80_000)
FRESH, MEAN = ripples(20_000, 1)
TRUTH = stats.norm(MEAN).logpdf(FRESH.y)


def estimate(table, **options):
    return dopt.estimate(table, effort="quick", **options)


def with_and_without(monkeypatch, table, **options):
    refined = estimate(table, **options)
    monkeypatch.setitem(EFFORTS, "quick", EFFORTS["quick"]._replace(rounds=0))
    return refined, estimate(table, **options)


def joint_loss(density):
    return np.mean(TRUTH - np.log(3) - density.logpdf(FRESH))


def error_of_mean(density):
    return np.mean((np.asarray(density.predict("y", FRESH[:3000].drop(columns="y")).mean()) - MEAN[:3000]) ** 2)


def test_the_density_and_the_predictions_gain_from_the_rows_beyond_the_sample(monkeypatch, tmp_path):
    refined, of_sample = with_and_without(monkeypatch, TABLE)
    assert 0 < joint_loss(refined) < 0.5 * joint_loss(of_sample)
    assert error_of_mean(refined) < 0.5 * error_of_mean(of_sample)
    assert refined.info["held_out"] == pytest.approx(refined.logpdf(FRESH).mean(), abs=0.05)
    refined.save(tmp_path / "model.zarr")
    np.testing.assert_array_equal(dopt.load(tmp_path / "model.zarr").logpdf(FRESH), refined.logpdf(FRESH))


def test_it_is_still_a_density_and_draws_from_itself():
    density = estimate(TABLE)
    assert np.mean(np.exp(density.logpdf(FRESH) - TRUTH + np.log(3))) == pytest.approx(1, abs=0.02)
    drawn = density.synthesize(20_000, seed=0)
    assert np.mean(drawn.y * np.sin(20 * drawn.a) * np.sin(17 * drawn.b)) == pytest.approx(0.25, abs=0.04)


def test_a_target_gains_too(monkeypatch):
    refined, of_sample = with_and_without(monkeypatch, TABLE, target="y")
    assert error_of_mean(refined) < 0.5 * error_of_mean(of_sample)


def test_missing_values_and_weights(monkeypatch):
    """Rows of next to no weight follow the opposite law."""
    rng = np.random.default_rng(2)
    is_light = rng.random(len(TABLE)) < 0.3
    table = TABLE.assign(y=np.where(is_light, -TABLE.y, TABLE.y), a=TABLE.a.mask(rng.random(len(TABLE)) < 0.1))
    refined, of_sample = with_and_without(monkeypatch, table, weights=np.where(is_light, 0.01, 1))
    assert error_of_mean(refined) < 0.6 * error_of_mean(of_sample)
    assert joint_loss(refined) < joint_loss(of_sample) - 0.02


def test_a_table_with_no_detail_loses_nothing(monkeypatch):
    def plain(table, seed):
        return table.assign(y=np.random.default_rng(seed).normal(table.a))

    refined, of_sample = with_and_without(monkeypatch, plain(TABLE, 3))
    fresh = plain(FRESH, 4)
    assert np.mean(refined.logpdf(fresh) - of_sample.logpdf(fresh)) > -0.001


def test_the_model_is_the_same_for_every_chunking_and_on_a_cluster(client):
    expected = estimate(TABLE).logpdf(FRESH)
    for options in {"chunk_rows": 7001}, {"chunk_rows": 33_333, "client": client}:
        np.testing.assert_allclose(estimate(TABLE, **options).logpdf(FRESH), expected, atol=1e-9)


@pytest.mark.parametrize("make", [orders, invoices])
def test_dates_rules_and_point_masses_lose_nothing(make, monkeypatch):
    refined, of_sample = with_and_without(monkeypatch, make(40_000))
    fresh = make(10_000, 1)
    assert np.mean(refined.logpdf(fresh) - of_sample.logpdf(fresh)) > -0.002
    assert list(map(str, refined.rules)) == list(map(str, of_sample.rules))
