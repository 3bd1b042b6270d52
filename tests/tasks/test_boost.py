from pathlib import Path

import numpy as np
import pytest
from helpers import NORMAL, NORMAL_ROWS, store_rows
from scipy import stats

import dopt
from dopt.sklearn import OPTClassifier, OPTDensity


def test_importance_weights_recover_their_target():
    x = np.random.default_rng(0).normal(0, 1.5, (60_000, 3))
    density = dopt.boost(x, weights=NORMAL.pdf(x) / stats.norm(0, 1.5).pdf(x).prod(axis=1), models=2)
    assert np.mean(NORMAL.logpdf(NORMAL_ROWS) - density.logpdf(NORMAL_ROWS)) < 0.1


def test_a_large_table_is_sampled_and_a_cluster_changes_nothing(client, tmp_path):
    x, found = store_rows(tmp_path / "rows.zarr", 200_000, 3), []
    for data, where in ((x, None), (tmp_path / "rows.zarr", client)):
        with pytest.warns(dopt.DoptWarning, match="sample of 5,000 rows of 200,000"):
            found.append(dopt.boost(data, max_rows=5000, chunk_rows=30_001, models=2, client=where).logpdf(x[:500]))
    np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_every_way_in_gives_the_same_model(boosted, dopt_command):
    np.save("x.npy", NORMAL_ROWS)
    Path("c.yaml").write_text("data: {path: x.npy}\nboost: {}\noutput: run")
    Path("e.yaml").write_text(
        "data: {example: five, n: 500}\npoints: 500\noutput: study\nlimits: {seconds: 60}\n"
        "estimators: {a: {boost: {models: 2}}, b: {mixture: {components: 4, scores: normal}}}"
    )
    for command in ("fit x.npy --boost -o m.zarr", "run c.yaml", "plot m.zarr -o m.png", "run e.yaml"):
        assert dopt_command(*command.split()).status == 0
    for other in (dopt.load("m.zarr"), dopt.load("run/model.zarr"), OPTDensity(boost=True).fit(NORMAL_ROWS).density_):
        np.testing.assert_array_equal(other.sample(50, seed=1), boosted.sample(50, seed=1))
    assert Path("study/results.csv").read_text().count(",ok,") == 2
    assert (
        OPTClassifier(boost=True, models=1)
        .fit(NORMAL_ROWS, NORMAL_ROWS[:, 0] > 0)
        .score(NORMAL_ROWS, NORMAL_ROWS[:, 0] > 0)
        > 0.97
    )
    assert "choose --smooth or --boost" in dopt_command("fit", "x.npy", "--boost", "--smooth", "-o", "n.zarr").err


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda _: dopt.boost(NORMAL_ROWS, method="exact"), "cannot take method='exact'"),
        (lambda _: dopt.boost(NORMAL_ROWS, stepp=1), "Did you mean 'step'"),
        (lambda _: dopt.boost(NORMAL_ROWS[:3]), "needs at least"),
        (lambda density: density.partition(), "This one is boosted"),
        (dopt.smooth, "This one is boosted"),
    ],
)
def test_refusals(boosted, ask, words):
    with pytest.raises(dopt.DoptError, match=words):
        ask(boosted)
