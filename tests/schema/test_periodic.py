import numpy as np
import pytest
from scipy import stats

import dopt

ESTIMATORS = {
    "fit": dopt.fit,
    "boost": lambda rows, **options: dopt.boost(rows, models=2, **options),
    "smooth": lambda rows, **options: dopt.smooth(dopt.fit(rows, **options), data=rows, penalty="cv"),
    "estimate": dopt.estimate,
    "gaps": lambda rows, **options: dopt.estimate(
        np.where(np.arange(rows.size).reshape(-1, 2) % 7, rows, np.nan), **options
    ),
}


def winds(n, seed=0):
    rng = np.random.default_rng(seed)
    angle = rng.vonmises(0, 2, n)
    return np.column_stack([np.degrees(angle) + 360 * rng.integers(-1, 2, n), rng.normal(np.sin(angle), 0.5)])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_density_joins_up_and_wraps_around(name, tmp_path):
    ESTIMATORS[name](winds(5000), periodic={0: (0, 360)}).save(tmp_path / "m.zarr")
    density = dopt.load(tmp_path / "m.zarr")
    heights = density.pdf([[1e-7, 0.1], [360 - 1e-7, 0.1], [720, 0.1], [-360, 0.1]])
    np.testing.assert_allclose(heights, heights[0], rtol=1e-4)
    fresh = winds(5000, seed=1)
    angle = np.radians(fresh[:, 0])
    truth = stats.vonmises.logpdf(angle, 2) + np.log(np.pi / 180) + stats.norm.logpdf(fresh[:, 1], np.sin(angle), 0.5)
    assert -0.01 < np.mean(truth - density.logpdf(fresh)) < 0.08
    north = 2 * stats.vonmises.cdf(np.pi / 6, 2) - 1
    assert density.probability({0: 330}, {0: 30}) == pytest.approx(north, abs=0.03)
    assert density.probability({0: -30}, {0: 30}) + density.probability({0: 30}, {0: 330}) == pytest.approx(1, abs=0.01)
    drawn = density.sample(2000, seed=0)[:, 0]
    assert 0 <= drawn.min() < 1
    assert 359 < drawn.max() < 360
    assert density.conditional({0: -60}).probability(0) == pytest.approx(stats.norm.sf(np.sqrt(3)), abs=0.06)


@pytest.mark.parametrize("estimator", [dopt.fit, dopt.estimate])
def test_whole_hours_keep_their_shares(estimator):
    hours = np.rint(np.random.default_rng(0).vonmises(0, 1, 20_000) * 12 / np.pi).astype(int) % 24
    density = estimator({"hour": hours}, periodic={"hour": (0, 24)})
    shares = np.bincount(hours) / len(hours)
    np.testing.assert_allclose(density.pdf(np.arange(24)), shares, atol=0.008)
    np.testing.assert_allclose(
        np.bincount(density.synthesize(50_000, seed=0)["hour"]) / 50_000, density.pdf(np.arange(24)), atol=0.006
    )
    ax = density.plot()
    heights, edges, _ = ax.patches[0].get_data()
    assert ax.get_xlim() == (0, 24)
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert heights[[0, -1]] == pytest.approx(density.pdf(0)[0], abs=0.001)


def test_a_range_of_hours_holds_both_of_its_ends():
    density = dopt.estimate({"hour": np.arange(48_000) % 24}, periodic={"hour": (0, 24)})
    for low, high, hours in ((22, 2, 5), (0, 23, 24), (20, None, 4), (None, 3, 4), (5, 5, 1), (0, 24, 24)):
        assert density.probability(low, high) == pytest.approx(hours / 24, abs=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periodic": {0: (1, 1)}}, "low below high"),
        ({"periodic": {0: (0, 360)}, "bounds": {0: (0, 90)}}, "no other bounds"),
    ],
)
def test_a_wrong_period_is_refused(options, message):
    with pytest.raises(dopt.OptionError, match=message):
        dopt.fit(winds(100), **options)
