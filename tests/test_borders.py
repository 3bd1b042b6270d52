import numpy as np
import pytest
from helpers import correlated
from scipy import stats

import dopt
from dopt.space.space import Space
from dopt.space.spline import Spline

ESTIMATORS = {
    "fit": dopt.fit,
    "smooth": lambda rows: dopt.smooth(dopt.fit(rows)),
    "boost": lambda rows: dopt.boost(rows, models=2),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "p"), [(name, p) for name in ESTIMATORS for p in (2, 4)] + [("fit", 10), ("boost", 8)]
)
def test_a_rare_far_cluster_gets_its_mass(name, p, seed):
    rows = np.random.default_rng(seed).normal(size=(20_000, p))
    rows[:100] += 7 * (signs := np.resize([1, -1], p))
    box = np.sort([3.5 * signs, np.inf * signs], axis=0)
    assert ESTIMATORS[name](rows).probability(*box) == pytest.approx(0.005, rel=0.3)


@pytest.mark.parametrize("p", [2, 4, 8])
def test_a_rare_cluster_is_found_where_the_bulk_points_at_it(p):
    rng = np.random.default_rng(p)
    rows = 0.4**0.5 * rng.normal(size=(20_000, p)) + 0.6**0.5 * rng.normal(size=(20_000, 1))
    rows[:100] += 7
    assert dopt.fit(rows).probability(3.5) == pytest.approx(0.005, rel=0.3)


@pytest.mark.parametrize("others", [[0], [0, 2, 3]])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_rare_group_keeps_its_own_distribution(name, others):
    rng = np.random.default_rng(0)
    is_rare = rng.random(20_000) < 0.005
    rows = np.column_stack([np.where(is_rare, 1, rng.choice(others, 20_000)), rng.normal(4.0 * is_rare)])
    assert ESTIMATORS[name](rows).conditional({0: 1}).probability(2) > 0.9


@pytest.mark.parametrize("share", [0.5, 0.3, 0.05])
def test_no_ghost_clusters(share):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2000, 3)) + 20 * (rng.random((2000, 1)) < share)
    boosted = dopt.boost(rows)
    for density in (dopt.fit(rows), ESTIMATORS["smooth"](rows), boosted, boosted.marginal([0, 1])):
        assert density.probability({1: 10}, {0: 10}) + density.probability({0: 10}, {1: 10}) < 0.002


def test_a_parted_density_integrates_to_one_and_its_draws_follow_it():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3000, 2)) + 9 * (rng.random((3000, 1)) < 0.04)
    density, grid = dopt.boost(rows, bounds=(-6, 15)), np.linspace(-6, 15, 700)
    cells = density.pdf(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)).reshape(700, 700) * 0.030043**2
    assert len(density._cube.parting.axis) > 1
    assert cells.sum() == pytest.approx(1, abs=0.005)
    assert cells[350:, 350:].sum() == pytest.approx(
        (density.sample(50_000, seed=1) > 4.5).all(axis=1).mean(), abs=0.003
    )


def test_columns_that_are_unrelated_or_have_no_valley_get_no_borders():
    rng = np.random.default_rng(0)
    for rows in (rng.normal(size=(9000, 6)) + 9 * (rng.random((9000, 6)) < 0.3), correlated(rng, 9000, 4)):
        assert "borders" not in dopt.fit(rows).info


@pytest.mark.parametrize("options", [{"max_depth": 1}, {"alpha": 1e4}, {"min_samples": 3000}])
def test_a_tree_that_could_not_cut_at_borders_keeps_the_marginals(options):
    rows = np.random.default_rng(0).normal(size=(2000, 3))
    rows[:100] += 9
    assert dopt.fit(rows, **options).probability({2: 4.5}) == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("seed", range(5))
def test_stretching_scales_each_part_of_a_spline(seed):
    rng = np.random.default_rng(seed)
    spline = Spline(np.cumsum(rng.lognormal(0, 1, 8)), np.sort(rng.random(8)), rng.lognormal(-2, 1, 8))
    places, x = np.array([spline.x[2], spline.x[4:6].mean()]), rng.uniform(spline.x[0] - 3, spline.x[-1] + 3, 500)
    stretched = Spline.from_table(spline.stretched(places, np.array([0.25, 0.5])).table())
    old, new = np.r_[0, spline.to_unit(places), 1], [0, 0.25, 0.5, 1]
    np.testing.assert_allclose(
        stretched.to_unit(np.r_[places, spline.x]), np.r_[0.25, 0.5, np.interp(spline.u, old, new)]
    )
    x = x[spline.x.searchsorted(x) != spline.x.searchsorted(places[1])]  # the piece that is divided bends a little
    np.testing.assert_allclose(stretched.to_unit(x), np.interp(spline.to_unit(x), old, new), atol=1e-7)
    before, after = (Space("copula", ("x",), (curve,)).log_jacobian(x[None]) for curve in (spline, stretched))
    np.testing.assert_allclose(after - before, np.log(np.diff(new) / np.diff(old))[places.searchsorted(x)], atol=1e-4)


def nested_samples(rng):
    volume = np.exp(-np.cumsum(rng.exponential(1 / 500, 10_500)))
    radius = 100 * np.cbrt(volume)
    return stats.uniform_direction(3).rvs(10_500, rng) * radius[:, None], volume * np.exp(-(radius**2) / 2)


@pytest.mark.parametrize(
    ("estimate", "options"),
    [(dopt.fit, {}), (dopt.fit, {"bounds": (-100, 100)}), (dopt.fit, {"transform": "linear"}), (dopt.boost, {})],
)
def test_rows_of_almost_no_weight_do_not_stretch_the_tails(estimate, options):
    rows, weights = nested_samples(np.random.default_rng(0))
    density = estimate(rows, weights=weights, **options)
    assert density.n_samples == np.count_nonzero(weights)
    np.testing.assert_allclose(density.sample(40_000, seed=1).std(axis=0), 1.05, atol=0.15)


def test_far_bounds_draw_no_mass_to_themselves_and_still_hold():
    density = dopt.fit(np.random.default_rng(0).normal(size=1000), bounds=(-1e4, 1e9))
    assert density.probability(-20, 20) > 0.9999
    assert density.probability(-1e4, 1e9) == pytest.approx(1, abs=1e-12)
    assert np.isfinite(density.logpdf([-1e4, 1e6, 1e9])).all()
    assert np.isneginf(density.logpdf([-1e4 - 1, 1e9 + 1])).all()


@pytest.mark.parametrize("turn", [2, 3, 4, 8])
def test_a_subsample_sees_sources_that_take_turns(turn):
    side = np.where(np.arange(24_000) % turn, -3.0, 3.0)
    with pytest.warns(dopt.DoptWarning, match="max_rows"):
        density = dopt.boost(
            np.random.default_rng(0).normal(side[:, None] * [1, -1]), max_rows=24_000 // turn, models=1
        )
    assert density.probability({0: 0}, {1: 0}) == pytest.approx(1 / turn, abs=0.02)


def test_borders_do_not_break_a_thin_ridge():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000) + 12 * (rng.random(6000) < 0.4)
    rows, noise = (
        np.column_stack([x, x + rng.normal(0, 0.01, 6000), x + rng.normal(0, 0.01, 6000)]),
        stats.norm(0, 0.01),
    )
    truth = np.log(0.6 * stats.norm.pdf(x) + 0.4 * stats.norm.pdf(x - 12)) + noise.logpdf(rows[:, 1:].T - x).sum(axis=0)
    density = dopt.boost(rows[:5000])
    assert "borders" in dopt.fit(rows).info
    assert density.logpdf(rows[5000:]).mean() > truth[5000:].mean() - 0.3
