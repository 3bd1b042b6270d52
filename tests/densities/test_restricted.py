"""Ranges and lists of numbers, on every kind of density, against a normal's closed forms and filtered draws."""

import numpy as np
import pytest
from helpers import NORMAL_ROWS
from scipy import stats

import dopt
from dopt.results.density import cube_of

X0, X1, X2 = NORMAL_ROWS.T
MIXED = {"x0": X0, "x1": X1, "x2": X2, "sign": np.where(X2 > 0, "up", "down")}
KINDS = {
    "fit": lambda: dopt.fit(NORMAL_ROWS),
    "smooth": lambda: dopt.smooth(dopt.fit(NORMAL_ROWS[:3000])),
    "boost": lambda: dopt.boost(NORMAL_ROWS),
    "numbers": lambda: dopt.estimate(NORMAL_ROWS, effort="quick"),
    "mixed": lambda: dopt.estimate(MIXED, effort="quick"),
}
# With the rows of a large sample that meet each. A listed value is stood for by a thin range.
CONDITIONS = {
    "half": ({"x0": slice(1, None)}, lambda x: x[0] >= 1),
    "rare": ({"x0": slice(2.3, None)}, lambda x: x[0] >= 2.3),
    "list": ({"x0": [-1, 1.5]}, lambda x: (abs(x[0] + 1) < 0.02) | (abs(x[0] - 1.5) < 0.02)),
    "two": ({"x0": slice(0, 1), "x2": slice(None, -1)}, lambda x: (x[0] >= 0) & (x[0] <= 1) & (x[2] <= -1)),
    "value": ({"x0": slice(0, None), "x2": 0.7}, lambda x: (x[0] >= 0) & (abs(x[2] - 0.7) < 0.03)),
}


@pytest.fixture(scope="module", params=KINDS)
def density(request):
    return KINDS[request.param]()


@pytest.fixture(scope="module")
def draws(density):
    return density.sample(300_000, seed=0).T


@pytest.mark.parametrize("name", CONDITIONS)
def test_every_answer_agrees_with_filtered_draws(density, draws, name):
    given, holds = CONDITIONS[name]
    expected = draws[1, holds(draws)]
    part = density.conditional(given).marginal("x1")
    assert stats.ks_2samp(part.sample(4000, seed=1)[:, 0], expected).statistic < 0.06
    quartiles = np.quantile(expected, [0.25, 0.5, 0.75])
    np.testing.assert_allclose(part.cdf(quartiles), [0.25, 0.5, 0.75], atol=0.05)
    assert part.probability(upper=quartiles[0]) == pytest.approx(0.25, abs=0.05)
    x = np.linspace(-4, 5, 301)
    masses = part.pdf(x) * 0.03
    assert (masses.sum(), masses[x < quartiles[1]].sum()) == pytest.approx((1, 0.5), abs=0.07)
    assert density.mean("x1", given=given) == pytest.approx(expected.mean(), abs=0.1 * expected.std())


def test_a_half_line_gives_the_moments_of_a_truncated_normal(density):
    truncated = stats.truncnorm(0.5, np.inf)
    drawn = density.synthesize(5000, seed=1, given={"x0": slice(0.5, None)})
    assert drawn["x0"].min() >= 0.5
    expected = np.multiply(truncated.mean(), [1, 0.95])
    np.testing.assert_allclose(drawn[["x0", "x1"]].mean(), expected, atol=0.07)
    assert density.mean("x0", given={"x0": slice(0.5, None)}) == pytest.approx(truncated.mean(), abs=0.05)


def test_listed_values_come_exactly_and_as_often_as_their_densities(density):
    drawn = density.synthesize(4000, seed=1, given={"x0": [0.25, 1.5]})["x0"]
    assert set(drawn) == {0.25, 1.5}
    heights = stats.norm.pdf([0.25, 1.5])
    assert np.mean(drawn == 1.5) == pytest.approx(heights[1] / heights.sum(), abs=0.06)


@pytest.mark.filterwarnings("ignore:.*rough")
def test_a_range_that_no_draw_would_meet_is_drawn_from(density):
    drawn = density.synthesize(300, seed=1, given={"x0": slice(6, 6.001), "x2": slice(None, -3)})
    assert drawn["x0"].between(6, 6.001).all()
    assert drawn["x2"].max() <= -3
    assert drawn["x1"].nunique() == 300


def test_it_is_saved_and_answers_as_any_density(density, tmp_path):
    part = density.conditional({"x2": slice(None, 0)}).marginal(["x1", "x0"])
    part.save(tmp_path / "part.zarr")
    loaded = dopt.load(tmp_path / "part.zarr")
    assert (loaded.columns, loaded.info["given"]) == (["x1", "x0"], {"x2": {"to": 0}})
    np.testing.assert_array_equal(loaded.sample(20, seed=1), part.sample(20, seed=1))
    np.testing.assert_allclose(loaded.logpdf(NORMAL_ROWS[:5, :2]), part.logpdf(NORMAL_ROWS[:5, :2]))
    assert loaded.predict("x1", {"x0": [-1.0, 1.0]}).median() == pytest.approx([-0.95, 0.95], abs=0.2)
    filled = loaded.impute({"x0": [1.0] * 200, "x1": [None] * 200}, draws=1, seed=1)[0]
    assert np.mean(filled["x1"]) == pytest.approx(0.95, abs=0.2)
    assert loaded.conditional({"x0": slice(1, None)}).mean("x1") == pytest.approx(1.35, abs=0.15)
    assert np.diff(loaded.outlier_score({"x0": [0, 2], "x1": [0, -2]})) > 1
    assert loaded.plot().has_data()
    assert loaded.plot("x0").has_data()


def test_within_keeps_the_axes_and_gives_the_probability(density):
    cube = cube_of(density)
    u = cube.sample(100_000, np.random.default_rng(0))
    inside, probability = cube.within({0: np.array([[0.1, 0.2], [0.6, 0.9]])})
    holds = ((u[0] > 0.1) & (u[0] < 0.2)) | ((u[0] > 0.6) & (u[0] < 0.9))
    assert probability == pytest.approx(holds.mean(), rel=0.03)
    expected = np.where(holds[:50], cube.logpdf(u[:, :50].copy()) - np.log(probability), -np.inf)
    np.testing.assert_allclose(inside.logpdf(u[:, :50].copy()), expected, atol=1e-6)
    _, again = inside.within({0: np.array([[0.15, 0.5]])})
    assert again == pytest.approx(np.mean((u[0, holds] > 0.15) & (u[0, holds] < 0.5)), rel=0.06)
    assert inside.within({0: np.array([[0.3, 0.5]])})[1] == 0


@pytest.mark.parametrize("kind", ["fit", "smooth"])
def test_one_tree_is_exact(kind):
    density = KINDS[kind]()
    both = density.probability({"x0": 0.5, "x1": 1}, {"x0": 2})
    part = density.conditional({"x0": slice(0.5, 2)})
    assert part.probability({"x1": 1}) == pytest.approx(both / density.probability({"x0": 0.5}, {"x0": 2}), rel=1e-9)
