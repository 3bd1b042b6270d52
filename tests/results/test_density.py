import csv
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import CUBE, clusters, midpoints
from matplotlib.contour import ContourSet
from scipy import stats

import dopt

N = 200_000

ROWS = clusters(np.random.default_rng(3), 3000, 3) * [1, 100, 0.01]


@pytest.fixture(scope="module", params=["linear steps", "linear smooth", "copula steps", "copula smooth"])
def density(request):
    transform, kind = request.param.split()
    steps = dopt.fit(ROWS, transform=transform, max_depth=9)
    return dopt.smooth(steps) if kind == "smooth" else steps


def check_boxes(density):
    """Probabilities against the density's own draws."""
    drawn, rng = density.sample(N, seed=1), np.random.default_rng(0)
    assert density.probability() == pytest.approx(1, abs=1e-9)
    for _ in range(10):
        lower, upper = np.sort(drawn[rng.integers(N, size=2)], axis=0)
        upper[rng.random(len(upper)) < 0.3] = np.inf
        share = ((lower <= drawn) & (drawn <= upper)).all(axis=1).mean()
        assert density.probability(lower, upper) == pytest.approx(share, abs=4.5 * np.sqrt((share + 1 / N) / N))


def along(density, axis, cells):
    """Points and weights that integrate over all of a column."""
    marginal = density._space.marginals[axis]
    x = marginal.from_unit(midpoints(cells, 1)[:, 0])
    return x, np.exp(-density._space.select([axis]).log_jacobian(x[None])) / cells


def test_probability_follows_draws_and_adds_up(density):
    check_boxes(density)
    halves = density.probability({"x2": 0.002}, {"x1": 40}) + density.probability({"x1": 40, "x2": 0.002})
    assert halves == pytest.approx(density.probability([None, -np.inf, 0.002], np.inf), rel=1e-10)
    assert density.probability([0.5, 0, 0], [0.5, 100, 1]) == 0


def test_a_marginal_is_the_integral(density):
    pair, (x, weights) = density.marginal(["x2", "x0"]), along(density, 1, 1 << 14)
    for a, _, c in ROWS[:8]:
        integral = density.pdf(np.column_stack([np.full_like(x, a), x, np.full_like(x, c)])) @ weights
        assert pair.pdf([c, a])[0] == pytest.approx(integral, rel=2e-3)
    np.testing.assert_allclose(pair.marginal("x0").pdf(ROWS[:50, 0]), density.marginal(0).pdf(ROWS[:50, 0]))
    x, weights = along(density, 0, 1 << 11)
    assert density.marginal(0).pdf(x) @ weights == pytest.approx(1, abs=2e-3)
    check_boxes(pair)


@pytest.mark.parametrize("u", [0.31, 0.5, 0.0, 1.0])
def test_a_conditional_is_the_ratio_also_on_a_cut_or_a_face(density, u):
    value = float(density._space.marginals[1].from_unit(np.array([u])).clip(-1e300, 1e300)[0])
    given, points = (
        density.conditional({"x1": value}),
        np.column_stack([ROWS[:50, 0], np.full(50, value), ROWS[:50, 2]]),
    )
    expected = density.logpdf(points) - density.marginal(1).logpdf(value)
    np.testing.assert_allclose(given.logpdf(points[:, [0, 2]]), expected, atol=1e-8)
    check_boxes(given)
    check_boxes(given.marginal("x2"))
    line, (x, weights) = given.conditional({"x0": 0.4}), along(density, 2, 1 << 14)
    assert line.pdf(x) @ weights == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(line.pdf(x), density.conditional({0: 0.4, 1: value}).pdf(x))


def test_a_level_set_holds_its_mass(density):
    for part in (density, density.conditional({1: 40}), density.marginal([0, 1])):
        heights = part.pdf(part.sample(20_000, seed=5))
        for mass, level in zip((0.1, 0.5, 0.95), part.level([0.1, 0.5, 0.95]), strict=True):
            assert np.mean(heights > level * (1 + 1e-9)) - 0.02 < mass < np.mean(heights >= level * (1 - 1e-9)) + 0.02
    assert density.level(0.5) == density.level([0.5])[0]


def test_a_smooth_level_is_exact():
    density = dopt.smooth(dopt.fit(ROWS[:, 0], max_depth=5, **CUBE))
    heights = density.pdf(midpoints(1 << 21, 1))
    assert np.mean(heights * (heights >= density.level(0.8))) == pytest.approx(0.8, abs=1e-5)


def test_views_save_and_plot(density, tmp_path):
    for part in (density.marginal([2, 1]), given := density.conditional({1: 40}), given.marginal(0)):
        part.save(tmp_path / "m.zarr")
        loaded, x = dopt.load(tmp_path / "m.zarr"), part.sample(20, seed=1)
        np.testing.assert_array_equal(loaded.logpdf(x), part.logpdf(x))
        assert loaded.plot().get_xlabel() == part.columns[0]


def test_a_marginal_of_steps_has_leaves_and_smooths_unless_they_are_too_many(monkeypatch):
    density = dopt.fit(ROWS)
    pair = density.marginal([0, 1])
    assert pair.partition().count.sum() == len(ROWS)
    assert dopt.hellinger(dopt.smooth(pair), pair, 20_000) < 0.2
    monkeypatch.setattr("dopt.densities.steps._MAX_PAIRS", 10)
    np.testing.assert_allclose((lazy := density.marginal([0, 1])).logpdf(ROWS[:, :2]), pair.logpdf(ROWS[:, :2]))
    check_boxes(lazy.conditional({0: 0.3}))
    with pytest.raises(dopt.OptionError, match="too many leaves"):
        lazy.partition()


def test_a_conditional_is_near_the_truth():
    x = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]).rvs(200_000, random_state=1)
    drawn = dopt.fit(x).conditional({0: 1}).sample(N, seed=1)
    assert (drawn.mean(), drawn.std()) == pytest.approx((0.8, 0.6), abs=0.06)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda d: d.probability([1, 1, 1], [0, 2, 2]), "lower must be at most upper"),
        (lambda d: d.probability([1, 1], None), "a number for each"),
        (lambda d: d.probability(np.nan, 1), "lower must be at most"),
        (lambda d: d.marginal([]), "at least one"),
        (lambda d: d.marginal(["x9"]), "no column 'x9'"),
        (lambda d: d.conditional({0: 1, 1: 1, 2: 0.001}), "leave a column free"),
        (lambda d: d.conditional({0: 7}), "density is 0 wherever"),
        (lambda d: d.conditional({0: np.nan}), "'x0' must be a finite number"),
        (lambda d: d.conditional([0.5]), "values by column"),
        (lambda d: d.level(90), "mass must be from 0 to 1"),
    ],
)
def test_bad_questions_are_named(ask, words):
    with pytest.raises(dopt.DoptError, match=words):
        ask(dopt.fit(ROWS, transform="linear"))


def test_the_commands_give_the_same_answers(dopt_command):
    (density := dopt.fit(ROWS)).save("m.zarr")
    for command, expected in (
        ("probability m.zarr --box x1=20:,x0=:0.5", density.probability({1: 20}, {0: 0.5})),
        ("probability m.zarr --box -1:0.5,20:inf,:", density.probability([-1, 20, None], [0.5, None, None])),
        ("probability m.zarr --box 0:0.9", density.probability(0, 0.9)),
        ("level m.zarr 0.9", density.level(0.9)),
    ):
        assert float(dopt_command(*command.split()).out) == expected
    dopt_command("conditional", "m.zarr", "--given", "x1=40", "-o", "c.zarr")
    dopt_command("marginal", "c.zarr", "--columns", "x2", "-o", "d.zarr")
    assert dopt.load("d.zarr").pdf(0.004) == density.conditional({1: 40}).marginal("x2").pdf(0.004)
    assert dopt_command("conditional", "m.zarr", "--given", "40", "-o", "e.zarr").status == 2


@pytest.mark.parametrize("names", [["=1+1", "$\\frac{$"], ["<b>&", "@x", "a\x01$y$"]])
def test_names_stay_text(names, dopt_command, tmp_path):
    dopt.fit(pd.DataFrame(ROWS[:, : len(names)], columns=names)).save("m.zarr")
    assert dopt_command("plot", "m.zarr", "-o", "p.svg").status == 0
    ElementTree.parse(tmp_path / "p.svg")
    labels = [ax.xaxis.label for ax in np.ravel(dopt.load("m.zarr").plot()) if ax.get_xlabel()]
    assert labels[0].get_text() == names[0]
    assert not any(label.get_parse_math() for label in labels)
    header = next(csv.reader(dopt_command("sample", "m.zarr", "-n", "1").out.splitlines()))
    assert [name.removeprefix("'") for name in header] == names
    assert not any(name.startswith(("=", "@")) for name in header)


def test_contours_hold_their_masses():
    density = dopt.smooth(dopt.fit(stats.multivariate_normal([5, 0], [[1, 8], [8, 100]]).rvs(20_000, random_state=1)))
    drawn, lines = density.sample(20_000, seed=1), density.plot(contours=[0.3, 0.8]).findobj(ContourSet)
    inside = [
        sum(part.contains_points(drawn) * 1 for part in map(type(path), path.to_polygons())) % 2
        for (path,) in (line.get_paths() for line in lines)
    ]
    assert np.mean(inside, axis=1) == pytest.approx([0.3, 0.8], abs=0.02)
