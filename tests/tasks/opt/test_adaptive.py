import numpy as np
import pytest
from helpers import CUBE, assert_same, clusters

import dopt
from dopt.cluster.heartbeat import OutOfTime
from dopt.cluster.runner import Runner
from dopt.tasks.opt.adaptive import MIN_GAIN


def test_it_stops_after_two_negligible_gains_and_records_them(tmp_path):
    x = dopt.examples.get("semibeta").sample(5000, seed=1)
    density = dopt.fit(x, lookahead="adaptive", **CUBE)
    tried = density.info["lookaheads_tried"]
    gains = [trial["gain"] for trial in tried]
    assert [trial["h"] for trial in tried] == list(range(1, len(tried) + 1))
    assert density.info["stopped_by"] == "gain"
    assert max(gains[-2:]) < MIN_GAIN <= gains[-3]
    assert tried[density.info["lookahead"] - 1]["leaves"] == len(density.partition())
    density.save(tmp_path / "m.zarr")
    assert dopt.load(tmp_path / "m.zarr").info == dopt.fit(x, lookahead="adaptive", **CUBE).info


def test_the_first_gain_is_the_posterior_odds_against_no_cut():
    x = np.random.default_rng(0).beta(2, 5, 100)
    density = dopt.fit(x, lookahead="adaptive", max_depth=1, **CUBE)
    stop = dopt.posterior(x, max_depth=1, **CUBE).parameters([0], [1]).stop
    assert density.info["lookaheads_tried"][0]["gain"] * 100 == pytest.approx(np.log((1 - stop) / stop))
    assert density.info["stopped_by"] == "max_depth"


def test_two_blind_lookaheads_do_not_end_the_search():
    x = np.random.default_rng(0).random((8000, 4))
    parity = x[(x[:, :3] > 0.5).sum(axis=1) % 2 == 0]
    density = dopt.fit(parity, lookahead="adaptive", **CUBE)
    assert [trial["leaves"] for trial in density.info["lookaheads_tried"][:2]] == [1, 1]
    assert density.logpdf(parity).mean() == pytest.approx(np.log(2), abs=0.02)


def test_a_spent_budget_leaves_the_first_tree():
    density = dopt.fit(clusters(np.random.default_rng(0), 2000, 3), lookahead="adaptive", time_budget=1e-9, **CUBE)
    assert (density.info["lookahead"], density.info["stopped_by"]) == (1, "time_budget")
    assert len(density.partition()) > 1


def test_a_task_on_a_worker_stops_at_its_deadline(client):
    runner = Runner(client)
    with runner.until(0), runner.phase("subtree", 1) as heartbeat, pytest.raises(OutOfTime):
        runner.each("subtree", heartbeat, [(1,)])


def test_a_cluster_takes_the_same_steps(client):
    x = clusters(np.random.default_rng(1), 20_000, 2)
    here = dopt.fit(x, lookahead="adaptive", **CUBE)
    there = dopt.fit(x, lookahead="adaptive", client=client, chunk_rows=6000, task_rows=4000, **CUBE)
    assert_same(here, there)
    assert here.info == there.info
