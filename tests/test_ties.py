import numpy as np
import pytest
from helpers import assert_same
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
