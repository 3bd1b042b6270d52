import json

import pytest
from arrivals import cells

import dopt

RECORDS = [
    {"n": 1, "user": None, "at": "2024-01-01T12:00:00+02:00"},
    {"n": 2.5, "user": {"age": 30, "home": {"town": "Köln"}}, "mixed": 1},
    {"late": True, "mixed": "one", "tags": [1, 2]},
]
COLUMNS = {
    "n": [1, 2.5, None],
    "at": ["2024-01-01T12:00:00+02:00", None, None],
    "user.age": [None, 30, None],
    "user.home.town": [None, "Köln", None],
    "mixed": [None, "1", "one"],
    "late": [None, None, True],
    "tags": [None, None, [1, 2]],
}
LINES = "\n".join(map(json.dumps, RECORDS))


@pytest.mark.parametrize("block", [10, 10**6])
@pytest.mark.parametrize(
    "text", [LINES, f"\n{LINES}\r\n\n", json.dumps(RECORDS), json.dumps({"n": 3, "rows": RECORDS})]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_may_be_late_absent_or_nested(text, block, encoding, tmp_path, monkeypatch):
    monkeypatch.setattr("dopt.io.text.decoding.BLOCK", block)
    (tmp_path / "rows").write_text(text, encoding)
    assert cells(tmp_path / "rows") == COLUMNS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LINES + '\n{"n": 1,\n', "Line 4 of .* is not valid JSON"),
        (LINES + "\n[1]\n", "Line 4 of .* is not a record"),
        ('{"a": {"0": 1, "1": 2}}', "orient='records'"),
        ("[[1, 2], [3, 4]]", "no array of records"),
        ('{"a": [{"x": 1}], "b": [{"y": 1}]}', "several tables .*'a', 'b'"),
        ('{"a":' * 5000 + "1" + "}" * 5000, "rows"),
    ],
)
def test_other_json_is_named_for_what_it_is(text, cause, tmp_path):
    (tmp_path / "rows").write_text(text)
    with pytest.raises(dopt.DataError, match=cause):
        dopt.read(tmp_path / "rows")


def test_an_array_is_chosen_and_codes_are_missing(tmp_path):
    (tmp_path / "rows").write_text('{"a": [{"x": 1}], "b": [{"y": -999, "z": "n.d."}, {"y": 4, "z": "ok"}]}')
    assert cells(tmp_path / "rows", table="b", missing_values=[-999, "n.d."]) == {"y": [None, 4], "z": [None, "ok"]}
