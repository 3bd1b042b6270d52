import numpy as np
import pytest

import dopt

N = 10_000
MOSTLY_ONE_VALUE = {
    "zeros": (0, 0.96, lambda rng: rng.gamma(4, 25, N)),
    "nearly all zeros": (0, 0.99, lambda rng: rng.gamma(4, 25, N)),
    "counts": (0, 0.97, lambda rng: rng.poisson(40, N)),
    "a cap": (100, 0.95, lambda rng: rng.normal(60, 10, N)),
    "amid": (0, 0.92, lambda rng: rng.normal(0, 50, N)),
    "decades": (0, 0.4, lambda rng: rng.lognormal(3, 3, N)),
    "whole decades": (0, 0.7, lambda rng: np.ceil(rng.lognormal(7, 2.5, N))),
    "negative decades": (0, 0.5, lambda rng: -rng.lognormal(3, 3, N)),
}


@pytest.mark.parametrize("name", MOSTLY_ONE_VALUE)
@pytest.mark.parametrize("estimate", [dopt.fit, dopt.boost])
def test_a_curve_shows_the_pile_and_the_rest(name, estimate):
    rng, (pile, share, make) = np.random.default_rng(0), MOSTLY_ONE_VALUE[name]
    rest = make(rng)
    ax = estimate(np.where(rng.random(N) < share, pile, rest)).plot()
    ax.figure.canvas.draw()
    across = (ax.transData + ax.transAxes.inverted()).transform(
        np.c_[np.r_[pile, np.quantile(rest, [0.1, 0.9])], [0] * 3]
    )
    assert ((across[:, 0] >= 0) & (across[:, 0] <= 1)).all()
    assert across[2, 0] - across[1, 0] > 0.2
    heights, edges, _ = ax.patches[0].get_data()
    assert heights[edges.searchsorted(np.quantile(rest, 0.6))] > ax.get_ylim()[1] / 5
    assert float(ax.texts[0].get_text().partition("%")[0]) == pytest.approx(100 * share, abs=2)


def test_a_conditional_is_drawn_where_it_lies():
    rng = np.random.default_rng(0)
    is_rare = rng.random(50_000) < 0.01
    low, high = dopt.fit(np.c_[is_rare, rng.normal(100.0 * is_rare)]).conditional({0: 1}).plot().get_xlim()
    assert 80 < low < 98
    assert 102 < high < 120


@pytest.mark.parametrize(
    "column",
    [
        lambda rng: 1 + 1e-14 * rng.normal(size=500),
        lambda rng: 1e-200 * rng.lognormal(0, 3, 500),
        lambda rng: 1e250 * rng.normal(size=500),
        lambda rng: np.r_[np.zeros(499), 1],
        lambda rng: 10.0 ** rng.uniform(-250, 0, 500) * rng.integers(2, size=500),
        lambda rng: 1.7e18 + rng.normal(0, 2000, 500),
    ],
)
@pytest.mark.parametrize("transform", ["copula", "linear"])
def test_odd_columns_are_drawn(column, transform):
    rng = np.random.default_rng(0)
    density = dopt.fit(np.c_[column(rng), rng.normal(size=500)], transform=transform)
    for ax in (density.plot(0), density.plot()):
        ax.figure.canvas.draw()
        assert ax.get_xlim()[0] < np.median(density.sample(101, seed=0)[:, 0]) <= ax.get_xlim()[1]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("signs", [[1], [-1, 1]])
def test_zeros_among_many_decades_get_a_label_and_an_axis_of_decades(signs, seed):
    rng = np.random.default_rng(seed)
    ax = dopt.fit(np.where(rng.random(5000) < 0.4, 0, rng.lognormal(0, 4, 5000) * rng.choice(signs, 5000))).plot()
    ax.figure.canvas.draw()
    assert ax.get_xscale() == "asinh"
    assert float(ax.texts[0].get_text().partition("%")[0]) == pytest.approx(40, abs=3)


def test_a_map_labels_a_thin_pile_and_colours_a_wide_one():
    rng = np.random.default_rng(0)
    ax = dopt.fit(np.where(rng.random((N, 1)) < 0.9, 0, rng.gamma(4, 25, (N, 2)))).plot()
    assert [float(text.get_text().partition("%")[0]) for text in ax.texts] == pytest.approx([90, 90], abs=2)
    ax = dopt.fit(np.c_[rng.random(N) < 0.02, rng.normal(size=N)]).plot()
    assert not ax.texts
    assert ax.collections[0].norm.vmax == pytest.approx(0.39, rel=0.2)
