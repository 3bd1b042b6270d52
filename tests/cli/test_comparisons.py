import json
from pathlib import Path

import numpy as np
import pytest
from helpers import orders

import dopt

HOSTILE = "<script>document.title='hacked'</script>"


@pytest.fixture
def tables(dopt_command):
    a, b = orders(500), orders(500, 1)
    b.loc[:99, "shop"] = HOSTILE
    for name, table in {"a": a, "b": b}.items():
        table.rename(columns={"shop": "<i>$shop^$"}).to_csv(f"{name}.csv", index=False)


@pytest.mark.usefixtures("tables")
def test_the_status_tells_a_script_whether_the_tables_differ(dopt_command):
    found = dopt_command("compare", "a.csv", "b.csv", "--json", "--fail-below", "0.01")
    assert (found.status, json.loads(found.out)["regions"][0]["share_b"]) == (3, 0.2)
    alike = dopt_command("compare", "a.csv", "a.csv", "--fail-below", "0.01")
    assert (alike.status, alike.out[:23]) == (0, "No difference was found")
    assert "--permutations 1999" in dopt_command("compare", "a.csv", "b.csv", "--fail-below", "0.001").err
    assert "must end in .html" in dopt_command("compare", "a.csv", "b.csv", "-o", "a.csv", "--force").err


@pytest.mark.usefixtures("tables")
def test_the_report_opens_offline_and_keeps_text_as_text(dopt_command, browser):
    assert dopt_command("compare", "a.csv", "b.csv", "-o", "report.html").status == 0
    browser.get(Path("report.html").absolute().as_uri())
    assert browser.title == "a.csv against b.csv"
    assert browser.find_element("id", "verdict").text.startswith("The tables differ")
    words = browser.find_element("id", "regions").text
    assert all(part in words for part in (HOSTILE, "<i>$shop^$", "only in b", "100 rows"))
    assert min(browser.execute_script("return [...document.images].map(image => image.naturalWidth)")) > 100
    assert "--force" in dopt_command("compare", "a.csv", "b.csv", "-o", "report.html").err


@pytest.mark.usefixtures("tables")
@pytest.mark.parametrize(
    "text",
    [
        "compare: {a: ../a.csv, b: {path: ../b.csv}, permutations: 19}",
        "data: {path: ../a.csv}\ncompare: {b: [../b.csv], permutations: 19}",
    ],
)
def test_a_config_leaves_the_comparison_and_its_report(dopt_command, text):
    Path("in").mkdir()
    Path("in/c.yaml").write_text(f"{text}\ntitle: Drift\noutput: out")
    assert dopt_command("run", "in/c.yaml").status == 0
    assert dopt.load("in/out/model.zarr").regions() == dopt.compare("a.csv", "b.csv", permutations=0).regions()
    assert "<h1>Drift</h1>" in Path("in/out/report.html").read_text("utf-8")
    assert json.loads(Path("in/out/run.json").read_text())["config"]["compare"]["permutations"] == 19


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("compare: {a: a.csv}", "needs the two tables"),
        ("compare: {a: a.csv, b: b.csv}\nfit: {}", "line 2: compare and fit cannot go together"),
        ("compare:\n  a: a.csv\n  b: b.csv\n  metod: scan", "line 4: There is no option 'metod'"),
        ("compare: {a: {path: a.csv, columns: x}, b: b.csv}", "columns does not belong"),
    ],
)
def test_a_mistake_in_a_config_is_named(dopt_command, text, message):
    Path("c.yaml").write_text(f"{text}\noutput: out")
    assert message in dopt_command("run", "c.yaml").err


@pytest.mark.slow
def test_changes_are_printed(dopt_command):
    x = np.random.default_rng(0).normal(size=600) + 9 * (np.arange(600) >= 250)
    np.savetxt("x.csv", np.column_stack([np.arange(600) + 1000, x]), delimiter=",", header="t,x", comments="")
    assert dopt_command("changes", "x.csv", "--by", "t").out.startswith("A change at t 1250.")
    assert [own["at"] for own in json.loads(dopt_command("changes", "x.csv", "--columns", "x", "--json").out)] == [250]


def test_a_partition_is_one_batch_and_its_key_is_no_change_of_schema(dopt_command):
    for k, name in enumerate(["old/month=1", "old/month=2", "new/month=3", "new/month=4"]):
        Path(name).mkdir(parents=True)
        for part in range(2):
            table = orders(300, seed=2 * k + part)[["shop", "items", "tip"]]
            table.assign(items=table["items"] * (100 if k == 3 else 1)).to_parquet(f"{name}/part-{part}.parquet")
    gate = "--fail-on-schema", "--fail-below", "0.01", "--fail-above", "0.05"
    sound = dopt_command("monitor", "old", "new/month=3", "--json", *gate)
    assert (sound.status, [batch["name"] for batch in json.loads(sound.out)]) == (0, ["month=3"])
    both = dopt_command("monitor", "old", "new", *gate)
    assert both.status == 3
    assert "failed (month=4: p is below" in both.err
    assert "most of all in 'items'" in both.err
    blind = dopt_command("monitor", "old", "new", "--fail-unusual")
    assert (blind.status, "fewer than 4" in blind.err) == (2, True)


def test_only_the_judged_batch_fails_the_gate(dopt_command):
    orders(600)[["shop", "items"]].to_csv("old.csv", index=False)
    Path("new").mkdir()
    for month in 1, 2:
        table = orders(600, seed=month)[["shop", "items"]]
        table.assign(items=table["items"] * 100 ** (month == 1)).to_csv(f"new/{month}.csv", index=False)
    command = "monitor", "old.csv", "new", "--permutations", 0, "--json"
    faulty, sound = (dopt_command(*command, "--fail-above", 0.2, "--judge", f"{month}.csv") for month in (1, 2))
    assert (faulty.status, sound.status) == (3, 0)
    assert [batch["failure"] for batch in json.loads(sound.out)] == [None, None]
    assert "no batch '3.csv'" in dopt_command(*command, "--fail-above", 0.2, "--judge", "3.csv").err
    assert "needs a gate" in dopt_command(*command, "--judge", "2.csv").err
