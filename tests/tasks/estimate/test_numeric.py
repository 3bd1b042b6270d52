from pathlib import Path

import numpy as np
import pytest
from helpers import NORMAL, NORMAL_ROWS, correlated, covered, shape
from scipy import stats

import dopt
from dopt.sklearn import OPTClassifier, OPTDensity

FRESH = NORMAL.rvs(20_000, random_state=1)


@pytest.mark.parametrize("effort", ["quick", "normal", "thorough"])
def test_a_normal_costs_little_more_than_its_parameters(effort):
    density = dopt.estimate(NORMAL_ROWS[:2000], effort=effort)
    assert np.mean(NORMAL.logpdf(FRESH) - density.logpdf(FRESH)) < 0.01
    assert density.info["held_out"] == pytest.approx(-NORMAL.entropy(), abs=0.25)
    assert sum(member["weight"] for member in density.info["members"]) == pytest.approx(1)


def test_sharp_edges_are_left_to_trees():
    rng = np.random.default_rng(0)
    rows, fresh = shape("board-4", rng, 5000), shape("board-4", rng, 5000)
    density = dopt.estimate(rows)
    assert density.logpdf(fresh).mean() > dopt.boost(rows).logpdf(fresh).mean() - 0.01
    assert "trees" in max(density.info["members"], key=lambda member: member["weight"])["kind"]


def test_it_finds_that_one_column_is_the_ratio_of_two_others():
    logs = np.random.default_rng(0).normal(size=(6000, 3)) * [1, 0.5, 1e-3]
    rows = np.exp(logs @ [[1, 0, 1], [0, 1, -1], [0, 0, 1]])
    truth = stats.norm(0, [1, 0.5, 1e-3]).logpdf(logs).sum(axis=1) - np.log(rows).sum(axis=1)
    for sign in (1, -1):
        assert np.mean(truth[3000:] - dopt.estimate(sign * rows[:3000]).logpdf(sign * rows[3000:])) < 0.03


def test_importance_weights_recover_their_target():
    x = np.random.default_rng(0).normal(0, 1.5, (30_000, 3))
    density = dopt.estimate(x, weights=NORMAL.pdf(x) / stats.norm(0, 1.5).pdf(x).prod(axis=1))
    assert np.mean(NORMAL.logpdf(FRESH) - density.logpdf(FRESH)) < 0.03


def test_counts_stand_for_the_expanded_table():
    rows = correlated(np.random.default_rng(0), 20_000).round(1)
    distinct, counts = np.unique(rows, axis=0, return_counts=True)
    density = dopt.estimate(distinct, counts=counts)
    assert density.n_samples == 20_000
    assert density.logpdf(rows).mean() == pytest.approx(dopt.estimate(rows).logpdf(rows).mean(), abs=0.01)


def test_a_chains_repeated_rows_make_no_spikes():
    rng = np.random.default_rng(0)
    chain = np.repeat(correlated(rng, 1500), rng.geometric(0.2, 1500), axis=0)
    assert covered(dopt.estimate(chain), correlated(rng, 5000)) == pytest.approx(0.9, abs=0.03)


def test_piles_and_levels_keep_their_mass():
    rng = np.random.default_rng(0)
    rows = correlated(rng, 6000, 3)
    rows = np.column_stack([np.where(rows[:, 0] > 0.3, np.exp(rows[:, 0]), 0), rows[:, 1] > 1, rows[:, 2]])
    density = dopt.estimate(rows)
    assert density.probability({0: -0.01}, {0: 0.01}) == pytest.approx(np.mean(rows[:, 0] == 0), abs=0.015)
    assert density.probability({1: 0.5}) == pytest.approx(rows[:, 1].mean(), abs=0.015)
    assert density.conditional({0: 0}).sample(4000, seed=1)[:, 1].mean() == pytest.approx(
        rows[rows[:, 0] == 0, 2].mean(), abs=0.06
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_flag_keeps_its_own_distribution(seed):
    flag = np.arange(3000) < 15
    density = dopt.estimate(np.column_stack([flag, np.random.default_rng(seed).normal(size=3000) + 6 * flag]))
    assert density.conditional({0: 1}).probability(lower=3) > 0.85
    assert density.probability(lower={0: 0.5}) == pytest.approx(0.005, rel=0.2)


def test_one_hot_columns_stay_one_hot():
    rng = np.random.default_rng(0)
    density = dopt.estimate(np.column_stack([np.eye(4)[rng.integers(4, size=1000)], rng.normal(size=1000)]))
    assert np.mean(density.sample(5000, seed=1)[:, :4].round().sum(axis=1) == 1) > 0.95


def test_a_rare_far_cluster_gets_its_mass():
    rows = np.random.default_rng(0).normal(size=(10_000, 5))
    rows[:50] += 7
    assert dopt.estimate(rows).probability(lower=3.5) == pytest.approx(0.005, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "most"), [(2, 1, 0.5), (15, 3, 0.25), (16, 1, 0.05), (17, 4, 0.25), (30, 30, 0.1), (200, 30, 0.04)]
)
def test_few_rows_cost_little_more_than_if_the_family_were_known(n, p, most):
    """Student's t is the Bayesian prediction for independent normal columns. The loss is in nats for each column."""
    rng = np.random.default_rng(n)
    losses = []
    for rows in rng.normal(size=(5, n, p)):
        density = dopt.estimate(rows)
        fresh = rng.normal(size=(2000, p))
        informed = stats.t(n - 1, rows.mean(axis=0), rows.std(axis=0, ddof=1) * np.sqrt(1 + 1 / n))
        losses.append(informed.logpdf(fresh).mean() - density.logpdf(fresh).mean() / p)
    assert np.isfinite(losses).all()
    assert np.median(losses) < most
    assert np.isfinite(density.logpdf(density.sample(200, seed=1))).all()
    assert 0 < density.probability(lower={0: 0}) < 1


@pytest.mark.parametrize(
    "change", [lambda x: x * 1e-200, lambda x: x * 1e200, lambda x: x + 1e9], ids=["tiny", "huge", "far"]
)
def test_units_do_not_matter(change):
    scale = np.log(np.ptp(change(np.array([0.0, 1.0]))))
    scores = dopt.estimate(change(NORMAL_ROWS[:2000])).logpdf(change(FRESH)) + 3 * scale
    assert np.mean(NORMAL.logpdf(FRESH) - scores) < 0.015


@pytest.mark.parametrize("value", [20, 9999, 1e12])
def test_a_wild_value_does_no_harm(value):
    rows = NORMAL_ROWS[:3000].copy()
    rows[5, 0] = value
    assert np.mean(NORMAL.logpdf(FRESH) - dopt.estimate(rows).logpdf(FRESH)) < 0.02


def test_a_copied_column_stays_a_copy():
    copied = dopt.estimate(NORMAL_ROWS[:3000, [0, 0, 2]]).sample(1000, seed=1)
    assert np.median(np.abs(copied[:, 0] - copied[:, 1])) < 1e-3


@pytest.mark.slow
def test_every_way_in_gives_the_same_model(dopt_command, client):
    rows = NORMAL_ROWS[:1500]
    np.save("x.npy", rows)
    Path("c.yaml").write_text("data: {path: x.npy}\nestimate: {effort: quick}\noutput: run")
    Path("e.yaml").write_text(
        "data: {example: five, n: 500}\npoints: 500\noutput: study\nfit: {rho: 0.4}\n"
        "estimators: {a: {estimate: {effort: quick}}, b: {estimate: true, seed: 3}, c: {}}"
    )
    for command in ("estimate x.npy --effort quick -o m.zarr", "run c.yaml", "plot m.zarr -o m.png", "run e.yaml"):
        assert dopt_command(*command.split()).status == 0
    expected = dopt.estimate(rows, effort="quick").sample(50, seed=1)
    for other in (
        dopt.load("m.zarr"),
        dopt.load("run/model.zarr"),
        OPTDensity(estimate=True, effort="quick").fit(rows).density_,
        dopt.estimate(rows, effort="quick", chunk_rows=400, client=client),
    ):
        np.testing.assert_array_equal(other.sample(50, seed=1), expected)
    assert Path("study/results.csv").read_text().count(",ok,") == 3
    assert "Each member" in Path("run/report.html").read_text()


def test_the_classifier_nears_bayes_rule_and_takes_a_tiny_class():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=6000)
    rows = correlated(rng, 6000, 4)
    rows[labels == 1, 0] *= -1
    best = np.mean((rows[:, 0] * rows[:, 1:].sum(axis=1) < 0)[2000:] == labels[2000:])
    labels[:3] = 2
    classifier = OPTClassifier(estimate=True).fit(rows[:2000], labels[:2000])
    assert classifier.score(rows[2000:], labels[2000:]) > best - 0.015
    assert [own.describe()["kind"] for own in classifier.densities_] == ["average", "average", "steps"]


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: dopt.estimate(NORMAL_ROWS, lookahead=3), "estimate takes no lookahead"),
        (lambda: dopt.estimate(NORMAL_ROWS, efort="quick"), "Did you mean 'effort'"),
        (lambda: dopt.estimate(NORMAL_ROWS, effort="fast"), "'quick', 'normal' or 'thorough'"),
        (lambda: OPTDensity(estimate=True, boost=True).fit(NORMAL_ROWS), "takes no boost"),
        (lambda: OPTDensity(effort="quick").fit(NORMAL_ROWS), "effort belongs to estimate=True"),
    ],
)
def test_refusals(ask, words):
    with pytest.raises(dopt.OptionError, match=words):
        ask()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("estimate: {}\nboost: {}", "estimate and boost cannot go together"),
        ("estimate: {}\nfit: {rho: 0.2}", "estimate takes no rho"),
        ("estimators: {a: {estimate: true, rho: 0.2}}", "estimate takes no rho"),
    ],
)
def test_a_config_is_refused_by_line(dopt_command, text, words):
    Path("c.yaml").write_text(f"data: {{example: five, n: 500}}\noutput: out\n{text}")
    outcome = dopt_command("run", "c.yaml")
    assert (outcome.status, words in outcome.err, "c.yaml" in outcome.err) == (2, True, True)
