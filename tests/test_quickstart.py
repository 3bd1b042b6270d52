import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, orders

import dopt

pytestmark = pytest.mark.slow


@pytest.fixture
def quickstart(tmp_path):
    """In a clone whose environment is that of these tests, and which notes the extras that it is asked for."""
    (tmp_path / "scripts").mkdir()
    shutil.copy(ROOT / "scripts/quickstart", tmp_path / "scripts")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    environment = tmp_path / "scripts/environment"
    environment.write_text('#!/bin/sh\nprintf %s "${1-dev}" >extras\n')
    environment.chmod(0o755)
    return lambda *words: subprocess.run(["scripts/quickstart", *words], cwd=tmp_path, capture_output=True, text=True)


def test_a_workbook_of_every_type_gets_to_the_page_of_a_check(quickstart, tmp_path):
    orders(120).to_excel(tmp_path / "My Orders.XLSX", index=False)
    done = quickstart("My Orders.XLSX", "--effort=quick")
    assert done.returncode == 0, done.stderr
    out = tmp_path / "runs/quickstart"
    assert f"Open:    {out}/check.html" in done.stdout
    assert len(done.stdout.splitlines()) <= 8
    page = (out / "check.html").read_text("utf-8")
    assert 'id="verdict"' in page
    assert "trial model" in page
    assert dopt.load(out / "model.zarr").columns == list(orders(1))
    assert (tmp_path / "extras").read_text() == "excel"


def test_an_option_of_one_tree_still_fits_one(quickstart, tmp_path):
    orders(300).to_csv(tmp_path / "orders.csv", index=False)
    done = quickstart("orders.csv", "--columns", "items,tip", "--lookahead", "1")
    assert done.returncode == 0, done.stderr
    assert dopt.load(tmp_path / "runs/quickstart/model.zarr").info["lookahead"] == 1
    assert (tmp_path / "runs/quickstart/density.png").exists()
    assert (tmp_path / "extras").read_text() == ""
