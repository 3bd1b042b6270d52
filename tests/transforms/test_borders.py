import numpy as np
import pytest
from helpers import correlated
from scipy import stats

import dopt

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


def test_smoothing_does_not_tilt_the_groups_beside_a_border():
    truth = dopt.examples.get("semibeta")
    steps = dopt.fit(truth.sample(200_000, seed=0))
    assert "borders" in steps.info
    assert dopt.hellinger(dopt.smooth(steps), truth, 50_000) < dopt.hellinger(steps, truth, 50_000)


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
