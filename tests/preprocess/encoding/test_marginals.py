from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
from helpers import assert_same, clusters, shape
from scipy import integrate, stats

import dopt


def awkward(rng, n):
    """A heavy tail, a column that follows it, rounded values, and exact zeros."""
    z = rng.normal(size=(n, 4))
    return np.column_stack([np.exp(2 * z[:, 0]), z[:, 0] + z[:, 1], np.rint(3 * z[:, 2]), np.maximum(z[:, 3], 0)])


@pytest.mark.parametrize(
    ("truth", "bounds"),
    [(stats.norm(), None), (stats.cauchy(), None), (stats.lognorm(3), (0, None)), (stats.beta(0.5, 2), (0, 1))],
)
def test_a_marginal_is_near_the_truth_and_integrates_to_one(truth, bounds):
    density, fresh = dopt.fit(truth.rvs(20_000, random_state=1), bounds=bounds), truth.rvs(100_000, random_state=2)
    assert 0 < np.mean(truth.logpdf(fresh) - density.logpdf(fresh)) < 0.005
    (marginal,) = density._space.marginals
    parts = [integrate.quad(lambda x: density.pdf(x)[0], *ends)[0] for ends in pairwise(marginal.x)]
    assert sum(parts) + marginal.u[0] + 1 - marginal.u[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_chunks_and_clusters_change_nothing(client, weighted):
    rng = np.random.default_rng(0)
    x, weights = awkward(rng, 150_000), rng.lognormal(size=150_000) if weighted else None
    whole = dopt.fit(x, weights=weights)
    for data, options in (
        (x, {"chunk_rows": 7001, "task_rows": 20_000}),
        (da.from_array(x, (40_000, 1)), {"client": client}),
    ):
        assert_same(other := dopt.fit(data, weights=weights, **options), whole)
        np.testing.assert_array_equal(other.logpdf(x[:999]), whole.logpdf(x[:999]))


def test_scores_are_finite_but_beyond_a_bound_and_where_a_value_is_missing():
    steps = dopt.fit(np.abs(awkward(np.random.default_rng(0), 3000))[:, :2], bounds={0: (0, None)})
    for density in (steps, dopt.smooth(steps)):
        assert np.isfinite(density.logpdf([[0, 0], [1.7e308, -1.7e308], [1e-320, 1e99]])).all()
        scores = density.logpdf([[-1e-300, 0], [np.nan, 1], [1, 1], [1, np.inf]])
        np.testing.assert_array_equal(scores, [-np.inf, np.nan, density.logpdf([1, 1])[0], -np.inf])
        assert density.partition().lower.min(axis=0).tolist() == [0, -np.inf]
        assert np.isfinite(drawn := density.sample(50_000, seed=1)).all()
        assert drawn[:, 0].min() >= 0


@pytest.mark.parametrize("n", [300, 5000, 100_000])
def test_a_change_of_unit_adds_a_constant(n):
    x, scale = awkward(np.random.default_rng(n), n), np.array([1e-7, 1e3, 2.54, 1e10])
    moved = x * scale + [0, 273.15, -40, 0]
    np.testing.assert_allclose(dopt.fit(moved).logpdf(moved) + np.log(scale).sum(), dopt.fit(x).logpdf(x), atol=1e-6)


def test_a_row_scores_the_same_in_any_company():
    x = awkward(np.random.default_rng(0), 20_000)[:, :3]
    steps = dopt.fit(x)
    for density in (steps, smooth := dopt.smooth(steps), smooth.marginal([0, 1]), smooth.conditional({2: 1})):
        rows = x[:300, : len(density.columns)]
        np.testing.assert_array_equal(density.logpdf(rows), [density.logpdf(row[None])[0] for row in rows])


def test_smoothing_is_still_continuous():
    density = dopt.smooth(dopt.fit(awkward(np.random.default_rng(0), 5000)[:, :2]))
    corners = density.partition().lower
    knots = np.column_stack([np.resize(marginal.x, 50) for marginal in density._space.marginals])
    points = np.vstack([corners[np.isfinite(corners).all(axis=1)], knots])
    np.testing.assert_allclose(density.logpdf(points * (1 - 1e-11)), density.logpdf(points * (1 + 1e-11)), atol=1e-4)


@pytest.mark.parametrize("bounds", [None, (0, 3)])
def test_piles_keep_their_mass_and_leave_the_rest_alone(bounds):
    x = np.random.default_rng(0).normal(1, 2, 40_000).clip(0, 3)
    density, inside = dopt.fit(x, bounds=bounds), np.linspace(0.01, 2.99, 300)
    assert density.probability(None, 0.005) == pytest.approx(np.mean(x < 0.005), abs=0.002)
    assert density.probability(2.995, None) == pytest.approx(np.mean(x > 2.995), abs=0.002)
    np.testing.assert_allclose(density.pdf(inside), stats.norm(1, 2).pdf(inside), rtol=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_a_rounded_column_scores_the_share_of_its_value(seed):
    x = np.random.default_rng(seed).poisson(3, 100_000)
    np.testing.assert_allclose(dopt.fit(x).pdf(np.arange(9)), np.bincount(x)[:9] / len(x), rtol=0.08)


@pytest.mark.parametrize(
    "rows",
    [
        np.arange(200).reshape(100, 2) ** 2,
        clusters(np.random.default_rng(0), 500, 2).astype(">f4"),
        np.random.default_rng(0).normal(size=(3, 20)),
        np.random.default_rng(0).normal(size=(2000, 1)) * [1, 2, -1],
        np.random.default_rng(0).normal(size=(2000, 2)) * [1e-150, 1e150],
        np.random.default_rng(0).random((500, 2)) < 0.02,
        1.7e18 + np.random.default_rng(0).normal(0, 2000, (500, 1)),
        np.r_[np.zeros(100_000), 1.0][:, None],
        np.array([[1.0], [2.0]]),
    ],
    ids=["integers", "big-endian", "wide", "collinear", "scales", "flags", "timestamps", "lone", "two"],
)
def test_odd_tables_give_sound_densities(rows):
    density = dopt.fit(rows)
    assert np.isfinite(density.logpdf(rows)).all()
    assert np.isfinite(density.logpdf(density.sample(1000, seed=1))).all()
    assert (
        density.probability(rows.min(axis=0) - 1.0, rows.max(axis=0) + 1.0)
        > 0.99 * ((len(rows) - 3) / len(rows)) ** rows.shape[1] - 1e-9
    )


@pytest.mark.parametrize("name", ["ring", "parabola", "board-4", "board-5", "board-8"])
@pytest.mark.parametrize(("p", "lookahead"), [(2, None), (2, "adaptive"), (12, None), (12, "adaptive")])
def test_no_blind_spots(name, p, lookahead, client):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30_000, p))
    x[:, [p // 3, p - 1]] = shape(name, rng, len(x))
    density = dopt.fit(x[:20_000], lookahead=lookahead)
    assert np.mean(density.logpdf(x[20_000:]) - dopt.fit(x[:20_000], max_depth=0).logpdf(x[20_000:])) > 0.45
    if name in ("ring", "board-8"):
        assert_same(dopt.fit(x[:20_000], lookahead=lookahead, client=client, task_rows=6000), density)


@pytest.mark.parametrize(("n", "p"), [(1000, 2), (100_000, 2), (1_000_000, 3), (30_000, 12)])
@pytest.mark.parametrize("lookahead", [None, "adaptive"])
def test_nothing_is_found_in_independent_columns(n, p, lookahead):
    rng = np.random.default_rng(0)
    x = np.column_stack([awkward(rng, n)[:, j % 4] for j in range(p)])
    assert len(dopt.fit(x, lookahead=lookahead).partition()) == 1
