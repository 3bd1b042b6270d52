import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, clusters

import dopt
from dopt.experiments.config import load_config
from dopt.experiments.trial import split

CONFIG = """\
data: {example: semibeta}
fit: {transform: linear, bounds: [0, 1], lookahead: 2}
estimators:
  steps: {}
  exact: {method: exact, min_samples: 5}
  FEE: {fit: {lookahead: 3}, smooth: true}
  KDE: {kde: {bandwidth: cv}}
sweep:
  data.n: [100, 4e2]
replicates: 2
points: 2_000
figures: [{y: hellinger}, {kind: density}, {kind: mesh}]
published:
  - {data.n: 1e2, hellinger: {exact: .381}}
output: out
"""


def results(folder="out"):
    return list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))


def repeatable(rows):
    return [{key: row[key] for key in row.keys() - {"seconds", "memory", "sharing"}} for row in rows]


def test_results_are_those_of_the_functions_on_any_cluster_and_are_not_run_twice(dopt_command, client, browser):
    Path("c.yaml").write_text(CONFIG)
    assert dopt_command("run", "c.yaml").status == 0
    rows, cells = results(), load_config(Path("c.yaml")).work.study.cells
    assert [row["status"] for row in rows] == ["ok"] * 16
    samples = [split(cells[(("data.n", "400"),), name][k])[1] for name, k in (("steps", 1), ("KDE", 1), ("KDE", 0))]
    assert (samples[0] == samples[1]).all() and (samples[1] != samples[2]).all()
    density = dopt.fit(samples[0], transform="linear", bounds=(0, 1), lookahead=2)
    assert float(rows[9]["hellinger"]) == dopt.hellinger(density, dopt.examples.get("semibeta"), 2000, seed=1)
    assert int(rows[9]["leaves"]) == len(density.partition())
    assert dopt_command("run", "c.yaml", "-o", "far", "--scheduler", client.scheduler.address).status == 0
    assert repeatable(results("far")) == repeatable(rows)

    browser.get(Path("out/report.html").absolute().as_uri())
    pair = [float(row["hellinger"]) for row in rows[2:4]]
    assert f"{np.mean(pair):.3f} ({np.std(pair, ddof=1):.3f})\n0.381" in browser.find_element("tag name", "table").text
    assert browser.execute_script("return [...document.images].filter(image => image.naturalWidth > 300).length") == 3

    assert "0 of 16 trial(s)" in dopt_command("run", "c.yaml").err
    assert results() == rows
    assert "8 of 24 trial(s)" in dopt_command("run", "c.yaml", "--set", "sweep.data.n=[50, 100, 400]").err
    assert "4 of 16 trial(s)" in dopt_command("run", "c.yaml", "--set", "estimators.steps.alpha=2").err


@pytest.mark.slow
def test_a_trial_that_fails_or_passes_a_limit_is_recorded_and_the_others_go_on(dopt_command):
    Path("c.yaml").write_text("""
        data: {example: normal4, n: 3000}
        fit: {transform: linear}
        estimators:
          refused: {method: exact, max_memory: 1MB}
          greedy: {method: exact, max_memory: 5GB}
          wrong: {bounds: [0, 0.5]}
          fine: {}
        sweep: {limits.memory: [20MB]}
        metrics: [leaves]
        limits: {seconds: 300}
        output: out""")
    assert dopt_command("run", "c.yaml").status == 0
    assert [row["status"] for row in results()] == ["memory limit", "memory limit", "failed", "ok"]
    assert "outside the bounds" in results()[2]["message"]
    assert "0 of 4 trial(s)" in dopt_command("run", "c.yaml").err
    assert "3 of 4 trial(s)" in dopt_command("run", "c.yaml", "--set", "limits.seconds=200").err


@pytest.mark.slow
def test_a_trial_that_passes_its_time_limit_is_recorded_and_the_next_goes_on(dopt_command):
    Path("c.yaml").write_text("""
        data: {example: normal4, n: 3000}
        estimators: {endless: {method: depth-first, max_depth: 16}}
        replicates: 2
        metrics: [leaves]
        limits: {seconds: 1}
        output: out""")
    assert dopt_command("run", "c.yaml").status == 0
    assert [row["status"] for row in results()] == ["time limit"] * 2
    assert "stopped at time limit" in Path("out/report.html").read_text()
    assert "0 of 2 trial(s)" in dopt_command("run", "c.yaml").err
    assert "2 of 2 trial(s)" in dopt_command("run", "c.yaml", "--set", "limits.seconds=0.5").err


def test_a_tables_rows_are_held_out_and_names_stay_text(dopt_command, browser):
    evil = "=1+1<script>document.title='x'</script>$\\frac{$"
    np.savetxt(
        "t.csv", clusters(np.random.default_rng(0), 500, 2).round(2), delimiter=",", header=f"a,{evil}", comments=""
    )
    study = {"estimators": {evil: {}, "KDE": {"kde": {}}}, "sweep": {"fit.alpha": [0.5, 2]}, "title": evil}
    figures = [{"kind": kind} for kind in ("curve", "partition", "marginals")]
    Path("c.yaml").write_text(
        json.dumps({"data": {"path": "t.csv", "held_out": 0.3}, "figures": figures, "output": "out"} | study)
    )
    assert "3 of 3 trial(s)" in dopt_command("run", "c.yaml").err
    _, fitted, held_out = split(next(iter(load_config(Path("c.yaml")).work.study.cells.values()))[0])
    assert (len(fitted), len(np.unique(np.vstack([fitted, held_out()])[:, 0]))) == (350, 500)
    assert float(results()[0]["log_likelihood"]) == dopt.fit(fitted, resolution=None).logpdf(held_out()).mean()
    assert results()[0]["estimator"] == f"'{evil}"
    Path("d.yaml").write_text("data: {path: t.csv}\noutput: one")
    assert dopt_command("run", "d.yaml").status == 0
    for folder, headings in (("out", "Leaves"), ("one", "Density Partition Time by phase")):
        browser.get(Path(folder, "report.html").absolute().as_uri())
        assert browser.execute_script("return document.scripts.length") == 0
        assert evil in browser.find_element("tag name", "h1").text
        assert all(word in browser.find_element("tag name", "body").text for word in headings.split())
    np.savetxt("t.csv", clusters(np.random.default_rng(1), 500, 2), delimiter=",")
    assert "3 of 3 trial(s)" in dopt_command("run", "c.yaml").err


@pytest.mark.slow
def test_the_quick_reproduction(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/reproduction.py", "--quick", "-o", tmp_path], check=True)
    for config in (ROOT / "configs/paper").glob("*.yaml"):
        assert {row["status"] for row in results(tmp_path / config.stem)} == {"ok"}
    assert "<small>0.381 (0.048)</small>" in (tmp_path / "semibeta-accuracy/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicatse", "line 10: There is no section 'replicatse'. Did you mean 'replicates'"),
        ("min_samples", "min_sample", "line 5: There is no option 'min_sample'. Did you mean 'min_samples'"),
        ("lookahead: 3", "lookahead: deep", "line 6: lookahead must be"),
        ("bandwidth", "bandwith", "line 7: There is no option 'bandwith'. Did you mean 'bandwidth'"),
        ("{kde:", "{alpha: 2, kde:", "line 7: kde is an estimator by itself"),
        ("  KDE", "  FEE", "line 7: the key 'FEE' is given twice"),
        ("data.n: [", "data.m: [", "line 9: There is no option 'm'"),
        ("4e2", "-4", "line 9: n must be a whole number"),
        ("4e2", "1e2", "line 9: data.n has a value twice"),
        ("[100, 4e2]", "100", "line 9: sweep must be a list of values"),
        ("data.n: [", "output: [", "line 9: 'output' cannot be swept"),
        ("replicates: 2", "replicates: 1e6", "at most 100,000"),
        ("{y: hellinger}", "{y: helinger}", "line 12: y must be"),
        ("{y: hellinger}", "{x: n}", "line 12: This experiment has no 'n'"),
        ("{kind: mesh}", "{knid: mesh}", "line 12: There is no option 'knid'"),
        ("{exact: .381}", "{exakt: .381}", "line 14: There is no estimator 'exakt'"),
        ("semibeta", "normal4", "cannot show 4 column(s)"),
        ("lookahead: 2", "lookahead: 40", "For steps, data.n=100: lookahead=40"),
        ("lookahead: 2", "weights: x0", "line 2: an experiment compares"),
    ],
)
def test_the_config_is_checked_whole_first(dopt_command, old, new, message):
    Path("c.yaml").write_text(CONFIG.replace(old, new, 1))
    outcome = dopt_command("run", "c.yaml")
    assert (outcome.status, message in outcome.err, Path("out").exists()) == (2, True, False), outcome.err
