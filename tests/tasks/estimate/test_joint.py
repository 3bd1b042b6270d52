import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import orders, real_data
from scipy import special, stats

import dopt
from dopt.tasks.estimate.effort import EFFORTS

COVARIANCE = np.array([[1, 0.7, 0.5], [0.7, 1, 0.6], [0.5, 0.6, 1]])
TRUTH = stats.multivariate_normal(np.zeros(3), COVARIANCE)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("steepness", [2, 100])
def test_gaps_that_depend_on_another_column_leave_the_estimate_right(steepness, seed):
    rng = np.random.default_rng(seed)
    full = TRUTH.rvs(4000, rng)
    rows = full.copy()
    rows[:, 1:][rng.random((4000, 2)) < special.expit(steepness * (full[:, :1] - 0.15))] = np.nan
    density = dopt.estimate(rows)
    drawn = density.sample(100_000, seed=0)
    assert density.n_samples == 4000
    np.testing.assert_allclose(drawn.mean(axis=0), full.mean(axis=0), atol=0.08)
    np.testing.assert_allclose(np.corrcoef(drawn.T), np.corrcoef(full.T), atol=0.06)
    fresh = TRUTH.rvs(4000, rng)
    assert np.mean(TRUTH.logpdf(fresh) - density.logpdf(fresh)) < 0.02


def test_a_table_with_no_complete_row():
    rows = TRUTH.rvs(6000, np.random.default_rng(0))
    rows[np.arange(6000), np.arange(6000) % 3] = np.nan
    np.testing.assert_allclose(np.cov(dopt.estimate(rows).sample(50_000, seed=0).T), COVARIANCE, atol=0.07)


@pytest.mark.parametrize("gaps", [0, 30])
def test_a_table_of_numbers_with_few_gaps_scores_gaps(gaps):
    rows = TRUTH.rvs(3000, np.random.default_rng(0))
    rows[:gaps, 1] = np.nan
    density = dopt.estimate(rows)
    assert density.n_samples == 3000
    points = [[0.5, np.nan, 1], [np.nan, np.nan, -1], [np.nan] * 3]
    truth = [stats.multivariate_normal.logpdf([0.5, 1], cov=COVARIANCE[::2, ::2]), stats.norm.logpdf(-1), 0]
    np.testing.assert_allclose(density.logpdf(points), truth, atol=0.06)
    assert density.marginal([2, 0]).logpdf([-1, np.nan]) == pytest.approx(truth[1], abs=0.06)
    assert density.synthesize(30_000, seed=0)["x1"].isna().mean() == pytest.approx(gaps / 3000, abs=0.003)
    assert np.isnan(dopt.fit(rows[gaps:]).logpdf(points)).all()


def test_dropping_and_infinities_are_warned_of():
    table = orders(500)
    with pytest.warns(dopt.DoptWarning, match="Dropped"):
        density = dopt.estimate(table, missing="drop")
    assert density.n_samples == len(table.dropna())
    assert density.synthesize(500).notna().all(axis=None)
    with pytest.warns(dopt.DoptWarning, match="taken as missing, in 'price'"):
        np.testing.assert_array_equal(
            dopt.estimate(table.fillna(np.inf)).logpdf(table), dopt.estimate(table).logpdf(table)
        )


def towns(n, seed):
    """A thousand towns, each in one of 20 regions and with a mean of its own; and the true log densities."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng(seed)
    shares, means = fixed.dirichlet(np.full(1000, 5)), fixed.normal(0, 2, 1000)
    town = rng.choice(1000, n, p=shares)
    table = pd.DataFrame(
        {"town": [f"t{k}" for k in town], "region": [f"r{k % 20}" for k in town], "x": rng.normal(means[town])}
    )
    return table, np.log(shares[town]) + stats.norm.logpdf(table["x"], means[town])


@pytest.mark.slow
def test_a_thousand_levels():
    density = dopt.estimate(towns(30_000, 1)[0])
    fresh, truth = towns(5000, 2)
    assert np.mean(truth - density.logpdf(fresh)) < 0.2  # with `x` independent it would be 0.8
    drawn = density.synthesize(5000, seed=0)
    assert (drawn["town"].str[1:].astype(int) % 20 == drawn["region"].str[1:].astype(int)).mean() > 0.995
    assert density.plot("town").get_xticklabels()[-1].get_text() == "(977 others)"


def test_names_of_levels_and_the_order_of_rows_do_not_matter(of_orders):
    fresh = orders(4000, seed=1)
    names = {"shop": {"north": "z", "south": "a", "$web$": "m"}}
    other = dopt.estimate(orders(4000).replace(names).sort_values(["shop", "day"]))
    assert other.logpdf(fresh.replace(names)).mean() == pytest.approx(of_orders.logpdf(fresh).mean(), abs=0.03)


def test_categories_that_depend_only_three_at_a_time():
    a, b = np.random.default_rng(0).integers(2, size=(2, 2000)).astype(bool)
    drawn = dopt.estimate({"a": a, "b": b, "c": a ^ b}).synthesize(2000, seed=0)
    assert (drawn["a"] ^ drawn["b"] == drawn["c"]).mean() > 0.98


@pytest.mark.parametrize("scale", [1, 10**6])
def test_counts_are_the_rows_of_a_contingency_table(scale):
    cells = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv"), "n": scale * np.array([400, 100, 50, 450])})
    density = dopt.estimate(cells, counts="n", effort="quick")
    assert density.n_samples == 1000 * scale
    np.testing.assert_allclose(density.pdf(cells), [0.4, 0.1, 0.05, 0.45], atol=0.005)


def test_weights_count():
    table = orders(3000)
    density = dopt.estimate(table, weights=np.where(table["shop"] == "north", 0.002, 0.008))
    assert density.probability({"shop": "north"}) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("n", [2, 5, 20])
def test_a_tiny_table(n):
    table = pd.DataFrame({"c": np.resize(["a", "b"], n), "x": np.sin(np.arange(n)), "same": "s"})
    density = dopt.estimate(table)
    assert np.isfinite(density.logpdf(table)).all()
    assert set(density.synthesize(100, seed=0)["c"]) == {"a", "b"}


def test_a_large_table_gives_one_model_on_a_cluster_and_off_it(client, monkeypatch, tmp_path):
    monkeypatch.setitem(EFFORTS, "quick", EFFORTS["quick"]._replace(rows=2000))
    rng = np.random.default_rng(0)
    code = np.r_[rng.integers(3, size=39_990), [7] * 10]
    rows = np.column_stack(
        [code, rng.normal(code % 7), np.where(rng.random(40_000) < 0.3, np.nan, rng.normal(size=40_000))]
    )
    options = {"types": {0: "category"}, "effort": "quick"}
    here = dopt.estimate(rows, **options)
    there = dopt.estimate(da.from_array(rows, (7000, 3)), client=client, scratch=tmp_path, **options)
    np.testing.assert_allclose(there.logpdf(rows[::100]), here.logpdf(rows[::100]), atol=1e-6)
    assert there.probability({0: 7}) == pytest.approx(10 / 40_000, rel=0.2)


def test_a_few_gaps_are_filled_on_a_cluster(client, tmp_path):
    rng = np.random.default_rng(0)
    rows, fresh = TRUTH.rvs(9000, rng), TRUTH.rvs(3000, rng)
    rows[::40, 1] = np.nan
    density = dopt.estimate(da.from_array(rows, (2000, 3)), effort="quick", client=client, scratch=tmp_path)
    assert density.n_samples == 9000
    assert np.mean(TRUTH.logpdf(fresh) - density.logpdf(fresh)) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dopt.errors.DoptWarning")
@pytest.mark.parametrize(("name", "left_out"), [("adult.csv", 0), ("housing.csv", 0), ("exoplanets.txt", 3)])
def test_a_public_table_needs_no_options(name, left_out):
    table = pd.read_csv(real_data(name), skipinitialspace=True, na_values="?")
    density = dopt.estimate(real_data(name), effort="quick")
    drawn = density.synthesize(20_000, seed=0)
    assert (density.n_samples, len(density.columns)) == (len(table), table.shape[1] - left_out)
    np.testing.assert_allclose(drawn.isna().mean(), table[density.columns].isna().mean(), atol=0.03)


def test_a_table_of_small_counts_has_true_probabilities():
    rng = np.random.default_rng(0)
    flag = rng.integers(2, size=3000)
    density = dopt.estimate(np.column_stack([flag, rng.poisson(1 + 2 * flag)]))
    assert density.pdf([[a, b] for a in (0, 1) for b in range(30)]).sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("centres", [[(6, 6)], [(6, 6), (-5, 0), (4, -4)]], ids=["one", "three"])
def test_rare_levels_among_millions_of_rows_are_learned_with_their_frequencies(centres):
    rng = np.random.default_rng(0)
    n = 2_000_000
    kind = np.zeros(n, int)
    kind[rng.choice(n, 60 * len(centres), replace=False)] = np.repeat(1 + np.arange(len(centres)), 60)
    table = pd.DataFrame(rng.normal(size=(n, 2)) + np.array([(0, 0), *centres])[kind], columns=["a", "b"])
    density = dopt.estimate(table.assign(kind=pd.Categorical(kind)), effort="quick")
    for level, centre in enumerate(centres, 1):
        assert density.probability({"kind": [level]}) == pytest.approx(60 / n, rel=0.2)
        drawn = density.conditional({"kind": level}).sample(2000, seed=0)
        np.testing.assert_allclose(np.median(drawn, axis=0), centre, atol=0.6)
    found = density.predict("kind", pd.DataFrame(rng.normal(6, 1, (500, 2)), columns=["a", "b"]))
    assert found.probabilities[:, list(found.levels).index(1)].mean() > 0.8
