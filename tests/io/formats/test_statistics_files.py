import datetime as dt

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from arrivals import cells

import dopt


def test_spss_labels_and_missing_codes(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2, 9, 1, 3], "age": [30, 41, 99, 52, 98], "day": [dt.date(2024, 2, 29)] * 5})
    labels = {"sex": {1: "male", 2: "female", 9: "no answer"}, "age": {98: "Refused", 99: "Not asked"}}
    missing = {"sex": [9], "age": [{"lo": 99, "hi": 100}]}
    pyreadstat.write_sav(frame, tmp_path / "a", variable_value_labels=labels, missing_ranges=missing, compress=True)
    with pytest.warns(dopt.DoptWarning, match="'age' keeps its values.* '98 = Refused'"):
        assert cells(tmp_path / "a")["age"] == [30, 41, None, 52, 98]
    assert cells(tmp_path / "a", missing_values=[98]) == {
        "sex": ["male", "female", None, "male", "3"],
        "age": [30, 41, None, 52, None],
        "day": [dt.date(2024, 2, 29)] * 5,
    }


def test_stata_labels_missing_codes_and_periods(tmp_path, monkeypatch):
    monkeypatch.setattr("dopt.io.formats.statistics_files.CHUNK_VALUES", 16)
    months = pd.to_datetime(["2024-04-01", "1955-10-01", None, "2000-01-01", "2000-01-01"])
    frame = pd.DataFrame({"size": pd.Categorical(["10", "20", None, "10", "30"]), "month": months, "quarter": months})
    frame.to_stata(tmp_path / "a", write_index=False, convert_dates={"month": "tm", "quarter": "tq"})
    days = [None if pd.isna(month) else month.date() for month in months]
    assert cells(tmp_path / "a") == {"size": ["10", "20", None, "10", "30"], "month": days, "quarter": days}
    assert dopt.read(tmp_path / "a").numeric() == []
    coded = pd.DataFrame({"x": [1.5, "a", np.nan, "z"]})
    pyreadstat.write_dta(coded, tmp_path / "b", missing_user_values={"x": ["a", "z"]})
    assert cells(tmp_path / "b") == {"x": [1.5, None, None, None]}


def test_a_missing_value_is_found_among_statas_floats(tmp_path):
    pd.DataFrame({"mm": np.float32([0.1, -999.9, 2.5])}).to_stata(tmp_path / "rain.dta", write_index=False)
    (rows,) = dopt.read(tmp_path / "rain.dta", missing_values=[-999.9]).batches([0])
    assert np.allclose(rows[:, 0], [0.1, np.nan, 2.5], equal_nan=True)
