"""What models and comparisons show in a notebook."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from selenium.webdriver.common.by import By

import dopt

TRAP = "<img src=x onerror=\"document.title='run'\"> $5 & $6"


def table(seed, shift=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            TRAP: 1e6 + rng.normal(shift, size=3000),
            "shop": rng.choice([TRAP, "web"], 3000, p=[0.8, 0.2]),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(100, size=3000), "D"),
            "items": np.where(rng.random(3000) < 0.25, np.nan, rng.poisson(3, 3000)),
        }
    )


def lines_of(thing, browser, tmp_path):
    (page := tmp_path / "page.html").write_text(f"<meta charset=utf-8><title>calm</title>{thing._repr_html_()}")
    browser.get(page.as_uri())
    assert browser.title == "calm"
    assert not browser.find_elements(By.TAG_NAME, "img")
    return [
        [cell.text for cell in line.find_elements(By.TAG_NAME, "td")]
        for line in browser.find_elements(By.CSS_SELECTOR, "tbody tr")
    ]


def test_a_density_sums_up_each_column(browser, tmp_path):
    number, shop, day, items = lines_of(dopt.estimate(table(0)), browser, tmp_path)
    assert number[:2] == [TRAP, "real"]
    shown = [float(own.replace(",", "")) for own in re.findall(r"[\d,.]+", number[3])]
    np.testing.assert_allclose(np.subtract(shown, 1e6), [0, -1.645, 1.645], atol=0.2)
    assert re.fullmatch(re.escape(TRAP) + r" (7[6-9]|8[0-4])%, web \d+%", shop[3])
    assert re.fullmatch(r"2024-02-\d\d \(2024-01-0\d to 2024-04-0\d\)", day[3])
    assert float(items[4].rstrip("%")) == pytest.approx(25, abs=4)


def test_a_comparison_lists_its_regions(browser, tmp_path):
    comparison = dopt.compare(table(0), table(1, 0.5))
    assert [line[1] for line in lines_of(comparison, browser, tmp_path)] == [own.where for own in comparison.regions()]
    assert TRAP in comparison.regions()[0].where


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/stored/*/models/*.zarr")), ids=lambda path: path.stem)
def test_every_stored_kind_shows_its_columns(path):
    density = dopt.load(path)
    assert all(f">{name}</td>" in density._repr_html_() for name in density.columns)


@pytest.mark.slow
def test_a_real_notebook_shows_progress_and_results_with_no_warning():
    import nbclient
    from nbformat import v4

    slow = "with dopt.support.progress.phase('scan', 4) as phase: phase.advance(); time.sleep(3)"
    cells = ["import time, dopt, dopt.support.progress", slow, "dopt.fit([0.1, 0.5, 0.7])"]
    notebook = v4.new_notebook(cells=list(map(v4.new_code_cell, cells)))
    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *others):
            updates.append(message["content"].get("data", {}).get("text/html", ""))
            return super().process_message(message, *others)

    Client(notebook, timeout=120, kernel_name="python3").execute()
    assert any(text.startswith('<progress value="0.250"></progress> Reading the table (scan): 25%') for text in updates)
    assert [output["data"]["text/html"] for output in notebook.cells[1].outputs] == [""]
    assert "fitted to 3 rows" in notebook.cells[2].outputs[-1]["data"]["text/html"]


def test_the_methods_that_a_display_suggests_exist(of_orders):
    for thing in of_orders, dopt.compare(table(0), table(1)):
        names = re.findall(r" \.(\w+)\(", thing._repr_html_())
        assert names
        assert all(hasattr(thing, name) for name in names)
