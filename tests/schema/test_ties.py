import numpy as np
import pytest
from helpers import assert_same, covered, significant
from scipy import stats

import dopt

LINEAR = {"transform": "linear"}


@pytest.mark.parametrize(("step", "offset"), [(0.1, 0), (1, 0), (0.25, 0.1), (2.54e-7, 0), (300, 1e9)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_step_is_found_in_any_unit(step, offset, dtype):
    offset = offset if dtype == np.float64 else min(offset, 1)
    x = (np.random.default_rng(0).normal(0, 12, 5000).round() * step + offset).astype(dtype)
    assert dopt.fit(x, **LINEAR).info["resolution"]["x0"] == pytest.approx(step, rel=1e-4)


def test_spreading_recovers_the_density_that_ties_would_wreck():
    x, between = np.random.default_rng(0).normal(size=50_000).round(1), np.linspace(-2, 2, 401)
    for resolution in ("auto", 0.1, {"x0": 0.1}):
        found = dopt.fit(x, **LINEAR, resolution=resolution).pdf(between)
        np.testing.assert_allclose(found, stats.norm.pdf(between), rtol=0.3)
    assert dopt.fit(x, **LINEAR, resolution=None).pdf(0.0)[0] > 1000


def test_continuous_columns_are_left_alone():
    x = np.random.default_rng(0).normal(size=(20_000, 2))
    assert_same(dopt.fit(x, **LINEAR), dopt.fit(x, **LINEAR, resolution=None))


def test_spread_values_fold_inside_the_bounds():
    x = np.random.default_rng(0).integers(0, 5, 40_000)
    density = dopt.fit(x, **LINEAR, bounds=(0, 4))
    np.testing.assert_allclose(density.pdf([0.2, 1, 2.3, 3.9]), [0.4, 0.2, 0.2, 0.4], rtol=0.05)


def test_the_seed_decides_the_spreading():
    x = np.random.default_rng(0).poisson(5, 5000)
    assert_same(dopt.fit(x, **LINEAR, seed=3), dopt.fit(x, **LINEAR, seed=3))
    assert dopt.fit(x, **LINEAR, seed=3).pdf(4.2) != dopt.fit(x, **LINEAR, seed=4).pdf(4.2)


def test_a_pile_is_spread_narrowly_and_keeps_its_mass():
    rng = np.random.default_rng(0)
    density = dopt.fit(np.where(rng.random(40_000) < 0.3, 0, rng.uniform(-1, 3, 40_000)), **LINEAR)
    assert np.mean(np.abs(density.sample(100_000, 1)) < 0.003) == pytest.approx(0.3, abs=0.01)
    np.testing.assert_allclose(density.pdf([-0.5, 0.2, 2]), 0.7 / 4, rtol=0.15)
    assert density.pdf(0.0)[0] == pytest.approx(0.3 / 0.002, rel=0.2)


def test_uneven_steps_are_filled():
    x = np.log(np.random.default_rng(0).integers(10, 60, 50_000))
    between = np.linspace(np.log(12), np.log(55), 200)
    np.testing.assert_allclose(dopt.fit(x, **LINEAR).pdf(between), np.exp(between) / 50, rtol=0.3)


AMOUNTS = {  # and how near to 0 the pile's mass must lie
    "whole": (lambda rng, n: np.ceil(rng.lognormal(7, 1.5, n)), 0.5),
    "cents": (lambda rng, n: np.ceil(100 * rng.lognormal(7, 1.5, n)) / 100, 0.005),
    "continuous": (lambda rng, n: rng.lognormal(7, 1.5, n), 0.5),
    "both signs": (lambda rng, n: rng.lognormal(7, 1.5, n) * rng.choice([-1, 1], n), 0.5),
    "many decades": (lambda rng, n: rng.lognormal(0, 5, n), None),
    "tiny": (lambda rng, n: rng.lognormal(-20, 2, n), None),
    "three digits": (lambda rng, n: significant(rng.lognormal(7, 2, n), 3), 0.1),
}


@pytest.mark.parametrize("name", AMOUNTS)
def test_a_pile_keeps_its_mass_to_itself_whatever_the_rest_is_like(name):
    rng, (make, reach) = np.random.default_rng(0), AMOUNTS[name]
    rest, is_zero = make(rng, 20_000), rng.random(20_000) < 0.6
    rows, near = np.column_stack([np.where(is_zero, 0, rest), rng.normal(is_zero)]), reach or rest.min()
    densities = [dopt.fit(rows[:, 0]), dopt.fit(rows), dopt.boost(rows, models=1)]
    for density in densities + ([dopt.fit(rows[:, 0], **LINEAR)] if reach else []):
        assert density.probability({0: -near}, {0: near}) == pytest.approx(is_zero.mean(), abs=0.01)


def test_a_stated_step_is_the_width_of_a_pile():
    rng = np.random.default_rng(0)
    density = dopt.fit(np.where(rng.random(20_000) < 0.6, 0, np.ceil(rng.lognormal(7, 1.5, 20_000))), resolution=1)
    np.testing.assert_allclose(density.pdf([-0.3, 0, 0.3]), 0.6, rtol=0.05)


@pytest.mark.parametrize("n", [500, 10_000, 200_000])
@pytest.mark.parametrize("digits", [1, 2, 3])
def test_a_step_may_grow_with_the_value(digits, n):
    rng, truth = np.random.default_rng(0), stats.lognorm(1, scale=20)
    density, fresh = dopt.fit(significant(truth.rvs(n, rng), digits)), truth.rvs(20_000, rng)
    assert covered(density, fresh) == pytest.approx(0.9, abs=0.04)
    assert np.mean(truth.logpdf(fresh) - density.logpdf(fresh)) < 0.02 + 50 / n


@pytest.mark.parametrize("top", [10, 100, 10_000])
@pytest.mark.parametrize("then", [lambda x: x, lambda x: significant(x, 7)], ids=["float32", "written"])
def test_a_step_may_carry_the_noise_of_float32(top, then):
    rng = np.random.default_rng(0)
    start = rng.uniform(0, top, 10_000).round(1)
    end = (start + rng.poisson(4, 10_000) / 10).round(1)
    density = dopt.fit(then(end.astype("f4") - start.astype("f4")))
    np.testing.assert_allclose(density.pdf([0.2, 0.4, 0.63]), 10 * stats.poisson(4).pmf([2, 4, 6]), rtol=0.1)


def test_a_far_mark_is_not_taken_for_the_step():
    rng = np.random.default_rng(0)
    density = dopt.fit(np.where(rng.random(20_000) < 0.05, 999_999, rng.normal(50, 10, 20_000).round(1)))
    assert density.info["resolution"]["x0"] == pytest.approx(0.1)
    assert density.probability(999_998.9, 999_999.1) == pytest.approx(0.05, abs=0.005)


def test_few_whole_values_far_apart_keep_their_masses():
    values = [1, 2, 3, 5, 8, 13, 21, 34]
    density = dopt.fit(np.random.default_rng(0).choice(values, 20_000))
    np.testing.assert_allclose([density.probability(v - 0.5, v + 0.5) for v in values], 1 / 8, rtol=0.1)


def test_the_middles_of_uneven_classes_fill_them():
    edges = np.array([0, 10, 15, 25, 35, 50, 75, 100, 150, 200])
    which = np.digitize(np.random.default_rng(0).lognormal(3.8, 0.6, 20_000).clip(1, 199), edges) - 1
    density = dopt.fit((edges[:-1] + edges[1:])[which] / 2)
    np.testing.assert_allclose(
        density.pdf([56, 70, 120]), (np.bincount(which) / 20_000 / np.diff(edges))[[5, 5, 7]], rtol=0.3
    )
