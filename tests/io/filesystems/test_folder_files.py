from pathlib import Path

import pandas as pd
import pytest

import dopt


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for year, folder in {2023: "archive/2023", 2024: "table/year=2024"}.items():
        Path(folder).mkdir(parents=True)
        pd.DataFrame({"x": [year + 0.5]}).to_parquet(f"{folder}/part.parquet")
    Path("table/year=2023").symlink_to(tmp_path / "archive/2023")


def rows(name, positions):
    return [row for batch in dopt.read(name).batches(positions) for row in batch.tolist()]


def test_a_partition_may_be_a_link():
    assert rows("table", [0, 1]) == [[2023.5, 2023], [2024.5, 2024]]


@pytest.mark.parametrize("name", ["table", "table/**/*.parquet"])
@pytest.mark.parametrize(("link", "target"), [("latest", "year=2024"), ("year=2024/loop", "..")])
def test_no_folder_is_read_twice(name, link, target):
    Path("table", link).symlink_to(target)
    with pytest.warns(dopt.DoptWarning, match="read already"):
        assert rows(name, [0]) == [[2023.5], [2024.5]]


def test_a_link_that_leads_up_brings_in_no_neighbours():
    pd.DataFrame({"x": [0.5]}).to_parquet("neighbour.parquet")
    Path("table/up").symlink_to("..")
    with pytest.warns(dopt.DoptWarning, match="lies above"):
        assert rows("table", [0]) == [[2023.5], [2024.5]]


def test_a_link_that_leads_nowhere_is_an_error():
    Path("archive").rename("elsewhere")
    with pytest.raises(dopt.DataError, match=r"year=2023 .* leads nowhere"):
        dopt.read("table")
