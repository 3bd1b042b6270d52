import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import invoices, orders
from scipy import stats

import dopt
from dopt.checking.privacy import closer_to_fitted


def related(n, seed, noise=0.6):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    return pd.DataFrame({"a": a, "b": 0.8 * a + noise * rng.normal(size=n), "c": rng.normal(size=n)})


@pytest.fixture(scope="module")
def sound():
    return dopt.estimate(related(3000, 0), effort="quick").check(related(2000, 1), fitted=related(3000, 0))


def test_a_sound_model_has_the_figures_of_the_truth(sound):
    assert isinstance(sound, dopt.Check)
    assert sound.faults == []
    assert "looks sound" in repr(sound)
    assert sound.gain == pytest.approx({"a": -np.log(0.6), "b": -np.log(0.6), "c": 0}, abs=0.05)
    assert sound.coverage == pytest.approx(dict.fromkeys("abc", 0.9), abs=0.025)
    assert sound.auc == pytest.approx(0.5, abs=0.04)
    assert sound.comparison.regions() == []
    ideal = {"closer_to_fitted": 0.5, "membership_auc": 0.5, "copied": 0, "rare_labels": 0}
    assert sound.privacy == pytest.approx(ideal, abs=0.05)
    assert json.loads(json.dumps(sound.describe()))["gain"] == sound.gain


@pytest.mark.slow
@pytest.mark.parametrize("rows", [150, 2000])
def test_a_sound_model_of_a_mixed_table_has_no_fault(rows):
    check = dopt.estimate(orders(rows), effort="quick").check(orders(rows, 1), fitted=orders(rows))
    assert check.faults == []
    assert check.coverage.keys() >= {"price", "items", "day"}
    assert check.gain["shop"] < stats.entropy(orders(rows, 1).shop.value_counts()) + 0.05
    assert "shop" in check.gain.keys() - check.coverage.keys()


@pytest.mark.slow
def test_a_shuffled_column_is_named():
    table = related(2000, 0)
    check = dopt.estimate(table.assign(b=np.roll(table.b, 1)), effort="quick").check(related(1000, 1))
    assert "should not be trusted" in check.verdict
    assert "dependence between 'a' and 'b'" in check.verdict
    assert check.auc > 0.65
    assert check.privacy is None


@pytest.mark.slow
@pytest.mark.parametrize("target", [None, "b"])
def test_halved_intervals_are_named(target):
    check = dopt.estimate(related(2000, 0, noise=0.3), effort="quick", target=target).check(related(1000, 1))
    assert "too narrow" in check.verdict
    assert check.coverage["b"] == pytest.approx(2 * stats.norm.cdf(1.645 / 2) - 1, abs=0.06)


@pytest.mark.slow
def test_memorised_rows_are_named():
    rows = related(150, 0).to_numpy()
    blurred = np.repeat(rows, 200, axis=0) + np.random.default_rng(0).normal(0, 0.002, (30_000, 3))
    check = dopt.fit(blurred).check(related(300, 1).to_numpy(), fitted=rows)
    assert "memorised" in check.verdict
    assert min(check.privacy["closer_to_fitted"], check.privacy["membership_auc"]) > 0.9


def test_copied_rows_and_rare_labels_are_counted():
    table = pd.DataFrame({"who": [f"p{k}" for k in range(40)] + ["many"] * 60, "n": [*range(40), *[3] * 60]})
    density = dopt.estimate(table, types={"who": "category"}, effort="quick")
    privacy = density.check(table[40:], fitted=table).privacy
    drawn = density.synthesize(8000, seed=5)
    assert privacy["rare_labels"] == 40
    assert privacy["copied"] == pytest.approx(len(drawn.merge(table.drop_duplicates())) / 8000, abs=0.03)


def test_closeness_allows_for_unequal_numbers_of_rows():
    fitted, unseen, drawn = (related(n, seed).to_numpy() for seed, n in enumerate([4000, 500, 3000]))
    assert closer_to_fitted(drawn, fitted, unseen, [False] * 3) == pytest.approx(0.5, abs=0.05)
    assert closer_to_fitted(fitted[:300], fitted, unseen, [False] * 3) == 1


@pytest.mark.slow
@pytest.mark.parametrize("make", [dopt.fit, dopt.boost, lambda rows: dopt.smooth(dopt.fit(rows))])
def test_every_kind_of_density_is_checked(make):
    check = make(related(2000, 0)[["a", "b"]]).check(related(300, 1))
    assert check.faults == []
    assert check.gain["a"] == pytest.approx(-np.log(0.6), abs=0.2)


def test_too_few_rows_are_refused(of_orders):
    with pytest.raises(dopt.DataError, match="20 usable rows"):
        of_orders.check(orders(5))


def test_a_cluster_gives_the_same_check(client, of_orders, tmp_path):
    orders(500, 1).to_parquet(tmp_path / "new.parquet")
    there, here = of_orders.check(tmp_path / "new.parquet", client=client), of_orders.check(orders(500, 1))
    assert (there.gain, there.auc) == (pytest.approx(here.gain), here.auc)


def test_the_page_opens_offline_and_keeps_text_as_text(browser, dopt_command, tmp_path):
    name = "<script>document.title='x'</script>"
    for seed, file in enumerate(["old.csv", "new.csv"]):
        invoices(600, seed).rename(columns={"shop": name}).to_csv(file, index=False)
    dopt_command("estimate", "old.csv", "-o", "model", "--effort", "quick")
    assert "looks sound" in dopt_command("check", "model", "new.csv", "--fitted", "old.csv", "-o", "check.html").out
    browser.get((tmp_path / "check.html").as_uri())
    text = browser.find_element("tag name", "body").text
    assert browser.title == "Can this model be trusted?"
    assert all(part in text for part in (name, "total = net + postage + tax", "no sign that the model has memorised"))
    assert [image.get_property("naturalWidth") > 0 for image in browser.find_elements("tag name", "img")] == [True] * 3


@pytest.mark.slow
def test_a_run_reports_a_check_and_a_config_makes_one(dopt_command, tmp_path):
    for seed, file in enumerate(["old.csv", "new.csv"]):
        invoices(600, seed).to_csv(file, index=False)
    (tmp_path / "a.yaml").write_text("data: {path: old.csv}\nestimate: {effort: quick}\noutput: a\n")
    (tmp_path / "b.yaml").write_text(
        "data: {path: new.csv}\ncheck: {model: a/model.zarr, fitted: old.csv}\noutput: b\n"
    )
    for name in "ab":
        assert dopt_command("run", f"{name}.yaml").status == 0
        assert "looks sound" in (tmp_path / name / "report.html").read_text()
    assert json.loads((tmp_path / "b/check.json").read_text())["privacy"]["copied"] < 0.5


@pytest.mark.parametrize(
    ("rows", "options", "reason"), [(79, [], "needs 80 rows"), (300, ["--weights", "tip"], "weights or counts")]
)
def test_an_estimate_that_cannot_be_checked_is_saved_and_says_why(dopt_command, rows, options, reason):
    orders(rows)[["shop", "items", "tip"]].assign(tip=lambda table: table.tip + 1).to_csv("orders.csv", index=False)
    done = dopt_command("estimate", "orders.csv", "-o", "orders.zarr", "--report", "check.html", *options)
    assert (done.status, Path("check.html").exists(), dopt.load("orders.zarr").n_samples) == (0, False, rows)
    assert reason in done.err


def test_a_report_with_a_wrong_name_is_refused_before_the_fit(dopt_command):
    orders(100).to_csv("orders.csv", index=False)
    done = dopt_command("estimate", "orders.csv", "-o", "orders.zarr", "--report", "check.pdf")
    assert (done.status, Path("orders.zarr").exists()) == (2, False)
    assert "must end in .html" in done.err


def test_single_precision_does_not_tell_synthetic_rows_from_real_ones():
    fitted, unseen = (np.random.default_rng(0).integers(3, size=(2, 400, 3)) / 10).astype(np.float32)
    check = dopt.estimate(fitted, effort="quick").check(unseen, fitted=fitted)
    assert check.privacy["copied"] > 0.95
    assert check.faults == []


def test_labels_that_may_be_people_get_a_caution_and_pooled_ones_are_not_called_rare(dopt_command):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"customer": [f"c{k}" for k in rng.geometric(0.03, 1000)], "sum": rng.gamma(2, size=1000)})
    table.to_csv("sales.csv", index=False)
    caution = "carry the real labels of 'customer'"
    made = dopt_command("estimate", "sales.csv", "-o", "m", "--effort=quick", "--min-count=5", "--report=check.html")
    assert caution in made.out
    page = Path("check.html").read_text("utf-8")
    assert ("carry the real labels" in page, "rare label(s)" in page) == (True, False)
    assert caution in dopt_command("synthesize", "m", "-n", "3").err
    dopt_command("marginal", "m", "--columns", "sum", "-o", "sums")
    assert dopt_command("synthesize", "sums", "-n", "3").err == ""


def test_one_extreme_value_brings_a_caution():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"count": rng.geometric(0.25, 800), "price": rng.lognormal(3, 1, 800)})
    rows.loc[5, "count"] = 480
    check = dopt.fit(rows[:600]).check(rows[600:], fitted=rows[:600])
    assert "One real value of 'count' (480) is far larger" in repr(check)
    assert "far larger" not in repr(dopt.fit(rows[6:600]).check(rows[600:], fitted=rows[6:600]))


def test_a_pair_that_few_rows_share_is_no_fault():
    rng = np.random.default_rng(0)
    fitted, *unseen = (
        pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("c").mask(rng.random((n, 6)) < [0, *[0.85] * 5])
        for n in (600, *[200] * 3)
    )
    model = dopt.estimate(fitted, effort="quick")
    assert [model.check(rows).faults for rows in unseen] == [[]] * 3
