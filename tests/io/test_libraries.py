import sys

import pytest
from arrivals import WRITERS, sales

import dopt


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("openpyxl.xlsx", "python_calamine", "python-calamine"),
        ("rows.duckdb", "duckdb", "duckdb"),
        ("pandas.dta", "pyreadstat", "pyreadstat"),
        ("compound.h5", "h5py", "h5py"),
    ],
)
def test_an_absent_library_is_one_message(name, module, package, dopt_command, monkeypatch):
    WRITERS[name](sales(), name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dopt.OptionError, match=f"pip install {package}$"):
        dopt.read(name)
    outcome = dopt_command("estimate", name, "-o", "model.zarr")
    assert outcome.status and outcome.err.count("pip install") == 1
