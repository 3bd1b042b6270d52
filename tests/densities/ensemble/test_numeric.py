"""An average is a real density, and its queries agree with sums of its own heights and with closed forms."""

import pickle

import numpy as np
import pytest
from helpers import NORMAL, NORMAL_ROWS, covered, midpoints, shape
from scipy import stats

import dopt

CELLS = 500


@pytest.fixture(scope="module", params=["board-4", "ring"])
def boxed(request):
    """A density in the unit square, with mass against its bounds, and its heights on a grid."""
    rows = shape(request.param, np.random.default_rng(0), 4000)
    rows = np.abs(rows[(np.abs(rows) < 1).all(axis=1)])
    density = dopt.estimate(rows, bounds=(0, 1))
    return density, density.pdf(midpoints(CELLS, 2)).reshape(CELLS, CELLS)


@pytest.fixture(scope="module")
def normal():
    return dopt.estimate(NORMAL_ROWS)


def test_it_adds_up_to_one_and_is_finite_just_inside_its_bounds(boxed):
    density, heights = boxed
    assert heights.mean() == pytest.approx(1, abs=0.003)
    assert (heights > 0).all()
    assert np.isfinite(density.logpdf([[0, 0], [0, 1], [1, 0], [1, 1]])).all()
    assert (density.pdf([[-1e-9, 0.5], [0.5, 1 + 1e-9]]) == 0).all()


def test_its_draws_follow_it(boxed):
    density, heights = boxed
    counts = np.histogramdd(density.sample(100_000, seed=1), 10, [(0, 1)] * 2)[0]
    expected = 1000 * heights.reshape(10, CELLS // 10, 10, -1).mean(axis=(1, 3))
    assert counts.sum() == 100_000
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 0.01 * expected + 2).all()


@pytest.mark.parametrize("box", [(0.1, 0.1, 0.6, 0.9), (0, 0.7, 0.3, 1), (0.6, 0.6, 0.7, 0.7), (0.3, 0.1, 0.4, 0.2)])
def test_the_mass_of_a_box_is_the_sum_of_its_heights(boxed, box):
    density, heights = boxed
    left, bottom, right, top = np.round(np.multiply(box, CELLS)).astype(int)
    expected = heights[left:right, bottom:top].sum() / CELLS**2
    assert density.probability(box[:2], box[2:]) == pytest.approx(expected, rel=0.04)


def test_its_marginals_and_conditionals_are_sums_of_its_heights(boxed):
    density, heights = boxed
    along = midpoints(CELLS, 1)
    errors = density.marginal(0).pdf(along[::5]) / heights[::5].mean(axis=1) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.04
    given = density.conditional({0: along[170, 0]})
    np.testing.assert_allclose(given.pdf(along), heights[170] / heights[170].mean(), rtol=0.04)
    below = np.cumsum(heights[170]) / heights[170].sum()
    assert (
        stats.kstest(given.sample(5000, seed=1)[:, 0], lambda x: np.interp(x, along[:, 0] + 0.001, below)).pvalue > 1e-4
    )


@pytest.mark.slow
def test_it_and_its_views_are_saved_and_pickled_whole(boxed, tmp_path):
    density, _ = boxed
    for own in (density, density.marginal(1), density.conditional({1: 0.4})):
        own.save(tmp_path / "model.zarr")
        points = own.sample(30, seed=1)
        for again in (dopt.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(own))):
            np.testing.assert_array_equal(again.logpdf(points), own.logpdf(points))
            np.testing.assert_array_equal(again.sample(30, seed=1), points)
            assert again.describe() == own.describe()


def test_queries_of_a_normal_match_its_closed_forms(normal):
    assert normal.probability(lower={0: 0, 1: 0}) == pytest.approx(0.25 + np.arcsin(0.95) / (2 * np.pi), abs=0.01)
    pair = stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]])
    assert (
        np.abs(
            normal.marginal([2, 0]).logpdf(NORMAL_ROWS[:300, [2, 0]]) - pair.logpdf(NORMAL_ROWS[:300, [2, 0]])
        ).mean()
        < 0.03
    )
    given = normal.conditional({0: 1.0}).marginal("x1")
    assert given.probability(upper=0.95) == pytest.approx(0.5, abs=0.03)
    assert covered(normal, NORMAL.rvs(5000, random_state=1)) == pytest.approx(0.9, abs=0.015)


def test_rare_events_and_conditions_are_neither_zero_nor_noise(normal):
    masses = [normal.probability(lower={0: edge}) for edge in (3, 3.5, 4, 4.01, 4.02, 6, 12, 100)]
    assert (np.diff(masses) < 0).all()
    assert masses[-1] > 0
    assert masses[1] == pytest.approx(stats.norm.sf(3.5), rel=0.4)
    assert 0 < normal.probability(lower={0: 2}, upper={1: -2}) < 1e-6
    drawn = normal.conditional({0: 3.8}).sample(2000, seed=1)[:, 0]
    np.testing.assert_allclose(np.quantile(drawn, [0.25, 0.75]), stats.norm(3.61, 0.31).ppf([0.25, 0.75]), atol=0.1)


@pytest.mark.parametrize("others", [lambda x, y: [y, x + y], lambda x, y: [1.8 * x + 32]], ids=["total", "unit"])
def test_an_exact_relation_between_columns_leaves_the_marginals_right(others):
    x, y = np.random.default_rng(0).normal(size=(2, 3000))
    density = dopt.estimate(np.column_stack([x, *others(x, y)]))
    np.testing.assert_allclose(density.marginal(0).pdf([-1, 0, 1]), stats.norm.pdf([-1, 0, 1]), rtol=0.15)


def test_ties_that_are_not_spread_give_finite_scores():
    rows = (2 * np.random.default_rng(0).normal(size=(2000, 2))).round()
    density = dopt.estimate(rows, resolution=None)
    assert np.isfinite(density.pdf(rows)).all()
    assert density.probability(-0.5, 0.5) == pytest.approx((rows == 0).all(axis=1).mean(), rel=0.2)


@pytest.mark.slow
def test_a_marginal_of_many_columns_adds_up():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(3000, 3)) @ rng.normal(size=(3, 25)) + 0.3 * rng.normal(size=(3000, 25))).clip(0)
    density = dopt.estimate(rows, effort="quick", bounds=(0, None))
    heights = density.marginal(20).pdf(0.1 + 0.9 * midpoints(50, 1))
    assert 0.9 * heights.mean() == pytest.approx(density.probability({20: 0.1}, {20: 1}), rel=0.07)


def test_far_rows_are_finite_and_ranked(normal):
    scores = normal.logpdf(np.outer([0, 3, 10, 1e3, 1e30, 1e300], [1, -1, 1]))
    assert np.isfinite(scores).all()
    assert (np.diff(scores) < 0).all()


def test_zeros_are_unlikely_among_positive_columns():
    rows = np.exp(NORMAL_ROWS)
    density = dopt.estimate(rows)
    assert density.pdf([0, 0, 0]) < 1e-3 * density.pdf([1, 1, 1])
    assert density.sample(100_000, seed=1).max() < 30 * rows.max()


def test_its_pictures_show_its_masses(boxed):
    density, heights = boxed
    space, cube = density._space, density._cube
    edges = [marginal.to_unit(np.linspace(0, 1, 101)) for marginal in space.marginals]
    expected = heights.reshape(10, CELLS // 10, 10, -1).mean(axis=(1, 3)) / 100
    assert np.abs(cube.raster([0, 1], edges).reshape(10, 10, 10, 10).sum(axis=(1, 3)) - expected).sum() < 0.08
    assert np.abs(cube.raster([1], edges[1:]).reshape(10, 10).sum(axis=1) - expected.sum(axis=0)).sum() < 0.03


def test_every_view_can_be_drawn(normal):
    assert normal.plot().shape == (3, 3)
    for view in (normal.marginal(0), normal.conditional({2: 1.0}), normal.conditional({2: 1.0}).marginal(0)):
        assert view.plot().has_data()


def test_it_has_no_tree(normal):
    for ask in (dopt.smooth, dopt.Density.partition):
        with pytest.raises(dopt.OptionError, match="This one is an ensemble"):
            ask(normal)
