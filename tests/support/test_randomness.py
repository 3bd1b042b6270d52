import re

import numpy as np
import pytest
from helpers import ROOT
from scipy import stats

import dopt
from dopt.support.randomness import mix, private_generator, row_uniforms, shuffled, some_rows


def test_the_hash_is_splitmix64():
    golden = np.arange(1, 4, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    assert mix(golden).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_a_rows_number_is_uniform_whatever_rows_come_with_it():
    whole = row_uniforms(np.arange(20_000), "sample", 0)
    assert stats.kstest(whole, "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(row_uniforms(np.array([19_999, 7]), "sample", 0), whole[[19_999, 7]])


def test_no_two_streams_are_related():
    """NumPy gives one stream for the seeds 0, [0] and [0, 0]."""
    n = 20_000
    ours = [("a",), ("a", 0), ("a", 0, 0), ("a", 1), ("b", 0)]
    streams = [row_uniforms(np.arange(n), *own) for own in ours] + [private_generator(*own).random(n) for own in ours]
    streams += [np.random.default_rng(seed).random(n) for seed in (0, 1)]
    assert np.abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 5 / n**0.5


def test_each_row_is_as_likely_to_be_chosen_or_to_come_first():
    chosen = [some_rows(10, 3, "test", seed) for seed in range(2000)]
    assert {len(rows) for rows in chosen} == {3}
    assert stats.chisquare(np.bincount(np.concatenate(chosen))).pvalue > 1e-3
    assert stats.chisquare(np.bincount([shuffled(10, "test", seed)[0] for seed in range(2000)])).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_table_that_was_drawn_with_the_seed_of_its_fit_is_sampled_fairly(seed):
    rng = np.random.default_rng(seed)
    is_web = rng.random(300_000) < 0.3
    table = {"shop": np.where(is_web, "web", "north"), "price": rng.normal(10 + 5 * is_web)}
    density = dopt.estimate(table, effort="quick", seed=seed)
    assert density.probability(lower={"price": 12.5}) == pytest.approx(np.mean(table["price"] > 12.5), abs=0.01)


@pytest.mark.slow
def test_and_so_is_one_with_a_target():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 8, 300_000)
    density = dopt.estimate({"x": x, "y": rng.normal(np.sin(x), 0.1)}, effort="quick", target="y")
    assert np.std(density.predict("y", {"x": x[:2000]}).mean() - np.sin(x[:2000])) < 0.03


@pytest.mark.parametrize("seed", [0, 1])
def test_weighted_halves_that_were_drawn_with_the_seed_do_not_differ(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.random(10_000), rng.uniform(0.1, 1, 10_000)
    assert dopt.compare(x[:5000], x[5000:], weights=(weights[:5000], weights[5000:]), seed=seed).log_bayes_factor < 3


def test_the_code_that_prepares_or_compares_rows_makes_no_stream_of_its_own():
    parts = "io", "preprocess", "tasks", "comparison"
    files = [file for part in parts for file in (ROOT / "dopt" / part).rglob("*.py")]
    assert len(files) > 50
    assert [file.name for file in files if re.search(r"default_rng|PCG64|RandomState", file.read_text("utf-8"))] == []
