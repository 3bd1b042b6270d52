"""What each released format version stored still opens. The files in tests/stored never change."""

import json

import numpy as np
import pytest
from helpers import ROOT

import dopt
from dopt.densities.kinds import KINDS
from dopt.densities.storage import VERSION

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("path", sorted(STORED.glob("*/models/*.zarr")), ids=lambda path: path.stem)
def test_a_stored_model_scores_the_same(path, tmp_path):
    then, density = json.loads(path.with_suffix(".json").read_text()), dopt.load(path)
    assert density.describe().items() >= then["describe"].items()
    density.save(tmp_path / "again.zarr")
    for model in (density, dopt.load(tmp_path / "again.zarr")):
        np.testing.assert_allclose(scores(model, then["points"]), then["logpdf"], rtol=1e-9, atol=1e-9)
    assert "target" in density.info or np.isfinite(density.logpdf(density.sample(100, seed=0))).all()


def scores(model, points):
    if target := model.info.get("target"):
        return model.predict(target, points).logpdf([point[target] for point in points])
    return model.logpdf(points)


def test_a_stored_lookout_gives_the_stored_outlier_scores():
    then = json.loads((STORED / "2/models/lookout.json").read_text())
    density = dopt.load(STORED / "2/models/lookout.zarr")
    np.testing.assert_allclose(density.outlier_score(then["points"]), then["outlier_score"], atol=0.05)


@pytest.mark.parametrize("version", range(2, VERSION + 1))
def test_a_stored_comparison_says_the_same(version):
    then = json.loads((STORED / f"{version}/comparison.json").read_text("utf-8"))
    comparison = dopt.load(STORED / f"{version}/comparison.zarr")
    assert comparison.describe().items() >= then["describe"].items()
    np.testing.assert_allclose(comparison.log_ratio(then["points"]), then["log_ratio"], rtol=1e-9)
    assert np.size(comparison.plot()) >= min(len(then["describe"]["regions"]), 2) > 0


def test_every_kind_of_todays_version_is_stored():
    stored = {dopt.load(path).describe()["kind"] for path in STORED.glob(f"{VERSION}/models/*.zarr")}
    assert stored == set(KINDS) - {"classes", "conditional"}  # nothing fits those any more


@pytest.mark.parametrize("folder", sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def test_a_stored_table_and_run_open(folder, dopt_command):
    density = dopt.fit(folder / "table.zarr")
    assert (density.columns, density.n_samples) == (["a", "b", "c"], 50)
    assert json.loads(dopt_command("status", folder / "run", "--json").out)["state"] == "done"


def test_a_stored_run_of_estimate_opens_with_its_model(dopt_command):
    run = STORED / "2/estimate-run"
    assert json.loads(dopt_command("status", run, "--json").out)["state"] == "done"
    drawn = dopt.load(run / "model.zarr").synthesize(200, seed=0)
    assert (set(drawn["shop"]), set(drawn["year"])) == ({"north", "south", "web"}, {2024})
    assert drawn["at"].dt.strftime("%Y %M %z").unique().tolist() == ["2024 00 +0900"]


def test_a_stored_table_of_labels_and_times_gives_the_stored_scores():
    density = dopt.load(STORED / "2/models/classes.zarr")
    then = json.loads((STORED / "2/models/classes.json").read_text())
    np.testing.assert_allclose(density.logpdf(STORED / "2/typed.zarr")[:10], then["logpdf"], rtol=1e-9)
    drawn = density.synthesize(200, seed=0)
    assert (set(drawn["shop"]), drawn["day"].dtype.kind) == ({"$web$", "north", "south"}, "M")
    assert drawn["price"].isna().any()


def test_stored_codes_and_periods_come_back():
    density = dopt.load(STORED / "3/models/chain.zarr")
    then = json.loads((STORED / "3/models/chain.json").read_text())
    np.testing.assert_allclose(density.logpdf(STORED / "3/typed.zarr")[:6], then["logpdf"], rtol=1e-9)
    drawn = density.synthesize(200, seed=0)
    assert (set(drawn["zip"]), drawn["month"].dtype) == ({"02134", "60614", "94110"}, "period[M]")
    assert drawn["account"].str.fullmatch(r"\d{6}").all()


@pytest.mark.parametrize("path", sorted(STORED.glob("1/models/*.zarr")), ids=lambda path: path.stem)
def test_a_model_with_no_types_synthesizes_plain_numbers(path):
    density = dopt.load(path)
    assert set(density.types.values()) == {"real"}
    np.testing.assert_array_equal(density.synthesize(5, seed=0), density.sample(5, seed=0))
