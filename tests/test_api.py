"""Options together: Python, flags and YAML give the same density, or the same refusal."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import clusters

import dopt

ROWS = np.column_stack([clusters(np.random.default_rng(0), 1500, 2).round(3), np.arange(1500) % 3 + 0.5])
WEIGHTED = {"weights": "w"}


@pytest.fixture(autouse=True)
def table(dopt_command):
    np.savetxt("t.csv", ROWS, delimiter=",", header="a,b,w", comments="")


def in_python(fit, stage, own, client=None):
    if stage == "boost":
        return dopt.boost("t.csv", client=client, **fit, **own)
    density = dopt.fit("t.csv", client=client, **fit)
    return dopt.smooth(density, data="t.csv", client=client, **own) if stage else density


def commands(fit, stage, own):
    Path("c.yaml").write_text(json.dumps({"data": {"path": "t.csv"}, "fit": fit} | ({stage: own} if stage else {})))
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in (fit | own).items()] + [f"--{stage}"] * bool(stage)
    return ["fit", "t.csv", "-o", "m.zarr", *flags], ["run", "c.yaml", "-o", "run"]


@pytest.mark.parametrize(
    ("fit", "stage", "own"),
    [
        (WEIGHTED | {"method": "exact", "min_samples": 5, "rho": 0.7, "max_memory": "1GB"}, None, {}),
        (WEIGHTED | {"method": "depth-first", "max_depth": 5, "masses": "empirical"}, "smooth", {"blocks": 2}),
        (WEIGHTED | {"lookahead": "adaptive", "time_budget": 300, "chunk_rows": 400, "task_rows": 300}, None, {}),
        (WEIGHTED | {"lookahead": 3, "commit": 2, "alpha": 1, "seed": 3}, "smooth", {"penalty": "cv"}),
        (WEIGHTED | {"transform": "linear", "resolution": 0.01}, "smooth", {"objective": "paper", "penalty": 0.001}),
        (WEIGHTED | {"transform": "linear", "lookahead": 1, "missing": "error"}, "boost", {"step": 0.3, "trees": 9}),
        ({"columns": "b", "method": "exact", "scratch": "."}, "smooth", {}),
        ({"columns": "a"}, "boost", {"models": 1}),
    ],
)
def test_every_way_in_gives_the_same_density(fit, stage, own, dopt_command, client):
    expected = in_python(fit, stage, own).logpdf("t.csv")
    is_finite = np.isfinite(expected)
    assert is_finite.any() if own.get("objective") == "paper" else is_finite.all()  # that objective allows zeros
    for command in commands(fit, stage, own):
        assert (outcome := dopt_command(*command)).status == 0, outcome.err
    for other in (dopt.load("m.zarr"), dopt.load("run/model.zarr")):
        np.testing.assert_allclose(other.logpdf("t.csv"), expected, atol=1e-9)
    there = in_python(fit, stage, own, client).logpdf("t.csv")
    if "blocks" in own:  # a block that Dask moves loses its warm start: docs/methods/smoothing.md promises 1e-4 in L1
        assert np.abs(np.expm1(there - expected)).mean() < 1e-4
    else:
        np.testing.assert_allclose(there, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("fit", "stage", "words"),
    [
        ({"method": "exact", "lookahead": 2}, None, "belong to method='lookahead'"),
        ({"time_budget": 5}, None, "belongs to lookahead='adaptive'"),
        ({"lookahead": 2, "commit": 3}, None, "commit"),
        ({"masses": "empirical"}, "boost", "cannot take masses='empirical'"),
        ({"lookahead": "adaptive"}, "boost", "cannot take lookahead='adaptive'"),
        ({"max_memory": "1GB"}, "boost", "cannot take max_memory"),
    ],
)
def test_every_way_in_refuses_by_name(fit, stage, words, dopt_command):
    with pytest.raises(dopt.OptionError, match=words):
        in_python(fit, stage, {})
    for command in commands(fit, stage, {}):
        assert ((outcome := dopt_command(*command)).status, words in outcome.err) == (2, True)


@pytest.mark.parametrize("estimator", [dopt.fit, dopt.posterior, dopt.boost])
@pytest.mark.parametrize("other", [["a", "b"], [True, False], np.array(["2024-01-01", "2024-01-02"], "M8[s]")])
def test_a_column_that_is_not_numeric_is_left_out_with_a_warning(estimator, other, caplog):
    table = {"x": ROWS[:100, 0], "other": np.tile(other, 50)}
    estimator(table, columns="x")
    assert "Left out" not in caplog.text
    estimator(table)
    levels = [record.levelname for record in caplog.records if "Left out, as not numeric: 'other'" in record.message]
    assert levels == ["WARNING"]
