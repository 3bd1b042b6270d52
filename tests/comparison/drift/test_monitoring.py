import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import months_of_sales, status_of

import dopt
from dopt.comparison.drift.monitoring import standing_out

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Left out:dopt.DoptWarning")]


def test_a_spike_stands_out_and_a_season_does_not():
    season = 0.2 + 0.15 * np.sin(np.arange(12) / 2)
    assert standing_out(season) == []
    assert standing_out(season + 0.5 * (np.arange(12) == 11)) == [11]
    assert sorted(standing_out(0.3 * np.isin(np.arange(12), [4, 5]))) == [4, 5]
    assert sorted(standing_out(np.isin(np.arange(7), [1, 6]) * 1.0)) == [1, 6]
    assert standing_out(0.03 * (np.arange(12) == 4)) == []


@pytest.mark.parametrize("how", ["files", "frames", "month", "every", "chunks", "cluster"])
def test_batches_are_compared_however_they_come(how, tmp_path, request):
    reference, months = months_of_sales(tmp_path / "months")
    whole = pd.concat(months.values()).sample(frac=1, random_state=0)
    every = {"by": "at", "every": "month"}
    batches, options, names = {
        "files": (tmp_path / "months", {}, [f"{name}.csv" for name in months]),
        "frames": (list(months.values()), {}, range(6)),
        "month": (whole, {"by": "month"}, range(1, 7)),
        "every": (tmp_path / "months" / "*.csv", every, months),
        "chunks": (whole.sort_values("at"), every | {"chunk_rows": 700}, months),
        "cluster": (whole, every | {"chunk_rows": 2000}, months),
    }[how]
    client = request.getfixturevalue("client") if how == "cluster" else None
    found = dopt.monitor(reference, batches, permutations=0, client=client, **options)
    assert [name for name, _ in found] == list(names)
    assert [own.info["rows"][1] for _, own in found] == [800] * 6
    assert [own.size for _, own in found] == pytest.approx([0, 0, 0, 0.33, 0, 0], abs=0.06)
    assert [own.info["unusual"] for _, own in found] == [[], [], [], ["price"], [], []]


def test_the_divider_need_not_be_in_the_reference(tmp_path):
    reference, months = months_of_sales(tmp_path)
    whole = pd.concat(months.values())[["shop", "price", "at"]]
    found = dopt.monitor(reference[["price"]], whole[["price", "shop"]], by="shop", permutations=0)
    assert [(name, own.columns, own.schema_changes) for name, own in found] == [
        (shop, ("price",), []) for shop in ("north", "south", "web")
    ]
    weeks = dopt.monitor(reference, months["2024-01"], by="at", every="week", permutations=0)
    assert [name for name, _ in weeks] == [f"2024-01-{day:02}" for day in (1, 8, 15, 22, 29)]
    for options, cause in (({"every": "day"}, "named in `by`"), ({"by": "shop", "every": "day"}, "needs dates")):
        with pytest.raises(dopt.OptionError, match=cause):
            dopt.monitor(reference, whole, **options)
    with pytest.raises(dopt.OptionError, match="over 1,000 batches"):
        dopt.monitor(reference, whole, by="at")


def test_the_command_and_a_config_are_gates(dopt_command, browser):
    reference, months = months_of_sales(Path("months"))
    reference.to_csv("reference.csv", index=False)
    months["2024-06"].assign(**{"<b>note</b>": 1}).to_csv("months/2024-06.csv", index=False)
    fast = ["--permutations", 39]
    outcome = dopt_command(
        "monitor", "reference.csv", "months", *fast, "--json", "--fail-below", 0.05, "--fail-above", 0.1
    )
    assert outcome.status == 3
    assert [own["name"] for own in json.loads(outcome.out) if own["failure"]] == ["2024-04.csv"]
    april = ["compare", "reference.csv", "months/2024-04.csv"]
    assert dopt_command(*april, "--fail-below", 0.01, "--fail-above", 0.6).status == 0  # both must be passed
    assert dopt_command(*april, "--fail-above", 2).status == 2

    Path("c.yaml").write_text("monitor: {reference: reference.csv, batches: months, fail_unusual: true}\noutput: out")
    assert dopt_command("run", "c.yaml").status == 3
    assert status_of("out")["state"] == "done"
    assert "failed (2024-04.csv: it stands out in 'price')" in dopt_command("status", "out").out
    assert len(json.loads(Path("out/monitor.json").read_text())) == 6
    browser.get(Path("out/report.html").absolute().as_uri())
    text = browser.find_element("tag name", "body").text
    assert "These stand out: 2024-04.csv (price)" in text and "'<b>note</b>' was added" in text
    assert all(image.get_property("naturalWidth") for image in browser.find_elements("tag name", "img"))

    for gate, status in (("fail_above: 0.1", 3), ("fail_above: 0.6", 0)):
        Path("c.yaml").write_text(f"compare: {{a: reference.csv, b: months/2024-04.csv}}\n{gate}\noutput: one")
        assert dopt_command("run", "c.yaml", "--force").status == status
        assert status_of("one")["gate"].startswith("failed" if status else "passed")
    Path("c.yaml").write_text("data: {path: reference.csv}\nfail_above: 0.1\noutput: fit")
    assert "belongs to compare or monitor" in dopt_command("run", "c.yaml").err


def test_small_batches_of_one_source_do_not_stand_out():
    rng = np.random.default_rng(2)
    reference, *batches = ({"shop": rng.choice(list("nsw"), n), "x": rng.normal(size=n)} for n in [3000, *[200] * 40])
    assert not any(own.info["unusual"] for _, own in dopt.monitor(reference, batches, permutations=0))


def test_rows_that_lost_their_time_are_a_batch(tmp_path, dopt_command):
    reference, months = months_of_sales(tmp_path / "months")
    batch = months["2024-01"].assign(at=lambda table: table["at"].mask(table.index % 2 == 0))
    found = dict(dopt.monitor(reference, batch, by="at", every="month", permutations=0))
    assert list(found) == ["2024-01", "(missing)"] and found["(missing)"].size > 0.9
    assert "fewer than 4" in dopt_command("monitor", *["months/2024-01.csv"] * 2, "--fail-unusual").err


def test_a_month_of_the_reference_is_like_it_but_bunched_dates_are_not(tmp_path):
    reference, _ = months_of_sales(tmp_path / "months")
    reference = reference[["at", "shop", "price"]]
    month = reference[reference["at"].dt.month == 3]
    bunched = month.assign(at=month["at"].min() + (month["at"] - month["at"].min()) / 30)
    sound, faulty = (dopt.monitor(reference, [own], permutations=0)[0][1] for own in (month, bunched))
    assert sound.size < 0.05 and faulty.size > 0.9
