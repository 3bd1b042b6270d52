import gzip
import logging
import time

import numpy as np
import pandas as pd
import pytest
from helpers import real_data
from tables import assert_reads, parsed

import dopt
from dopt.io.source import MAX_FILE_COLUMNS, Exclusion
from dopt.io.text.decoding import BLOCK, MAX_LINE
from dopt.io.values.labels import LabelEncoder

NAN = np.nan
CLEAN = "a,place,größe\n1.5,Köln,-20\n2.25,Bonn,3000.5\n0.125,Ulm,7\n"
BODY = CLEAN.partition("\n")[2]
NAMES, ROWS = ["a", "größe"], [[1.5, -20], [2.25, 3000.5], [0.125, 7]]
MARKS = ["%", "//", ";", "!"]
STRIKES = ["#", "##", "  #", *MARKS, "% ", "// "]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "table.dat").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def each_line(form, text=CLEAN):
    return "".join(form(line) + "\n" for line in text.splitlines())


TWINS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "runs of spaces": each_line(lambda line: "  " + line.replace(",", "  \t  ") + " "),
    "spaces and quotes": CLEAN.replace(",", " ").replace("Bonn", '"Bonn, am Rhein"'),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "thousands points": GERMAN.replace("3000", "3.000"),
    "thousands spaces": GERMAN.replace("3000", "3\xa0000").encode("cp1252"),
    "thousands commas": CLEAN.replace("3000.5", '"3,000.5"'),
    "minus sign": CLEAN.replace("-", "−"),
    "blank rows": "\n" + CLEAN.replace("\n2", "\n\n  \n2") + "\n\n",
    "rows of delimiters": ",,\n" + CLEAN.replace("\n2", "\n,,\n2") + ',,\n"","",""\n',
    "sep line": "sep=;\n" + GERMAN,
    "title": "Survey of 2024, second wave\n\n" + CLEAN,
    "padded title": "Survey,,\nRows,3,\n,,\n" + CLEAN,
    "group names": "Left,,Right\n" + CLEAN,
    "comments": "# by me, on a, day\n#\n" + CLEAN.replace("\n2", "\n# 9,Kiel,9\n#note\n2"),
    **{f"row struck out with {mark!r}": CLEAN.replace("\n2", f"\n{mark}9.5,Kiel,9\n2") for mark in STRIKES},
    **{f"notes after {mark}": f"{mark} by me, on a, day\n" + CLEAN + f"{mark} n = 3\n{mark}end\n" for mark in MARKS},
    **{f"header after {mark}": (f"{mark} a note\n{mark} " + CLEAN).replace(",", " ") for mark in MARKS},
    "first rows struck out": CLEAN.replace("\n1", "\n" + "#9.5,Kiel,9\n" * 3000 + "1"),
    "struck out between spaces": CLEAN.replace("\n2", "\n% 9.5,Kiel,9\n#9,Kiel,9\n2").replace(",", " "),
    "full-width digits": CLEAN.replace("-20", "－２０").replace("1.5", "１．５"),
    "brackets": CLEAN.replace("-20", "(20)"),
    "trailing minus": GERMAN.replace("-20", "20,0-"),
    "fortran": CLEAN.replace("1.5", "0.15D+01").replace("2.25", "2.25q0").replace("-20", "-.2d2"),
    "index of two levels": ",,a,place,größe\n0,-1,1.5,Köln,-20\n0,1,2.25,Bonn,3000.5\n1,0,0.125,Ulm,7\n",
    "index written twice": ",Unnamed: 0,a,place,größe\n" + each_line(lambda line: "4,7," + line, BODY),
    "many comments": "# a note\n" * 3000 + CLEAN,
    "commented header": "# a note\n# " + CLEAN,
    "commented header with spaces": "# a place größe\n" + BODY,
    "tight commented header": "#" + CLEAN,
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "padding": CLEAN.replace(",", " , ").replace("Bonn", '"Bonn, West"'),
    "trailing delimiters": each_line(lambda line: line + ",,"),
    "trailing delimiters in rows": "a,place,größe\n" + each_line(lambda line: line + ",", BODY),
    "trailing delimiter in header": "a,place,größe,\n" + BODY,
    "line break in text": CLEAN.replace("Bonn", '"Bonn\n9,""Kiel"",9\n"'),
    "stray quotes": CLEAN.replace("Köln", '"Köln').replace("Ulm", '5" disk'),
    "pandas index": ",a,place,größe\n4,1.5,Köln,-20\n0,2.25,Bonn,3000.5\n9,0.125,Ulm,7\n",
    "R index": '"a" "place" "größe"\n"1" 1.5 "Köln" -20\n"2" 2.25 "Bonn" 3000.5\n"5" 0.125 "Ulm" 7\n',
    "empty column": "a,place,größe,z\n" + each_line(lambda line: line + ",NA", BODY),
}


@pytest.mark.parametrize("form", TWINS)
def test_a_file_as_people_save_it_equals_its_clean_twin(saved, form):
    assert_reads(saved(TWINS[form]), NAMES, ROWS)


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        (BODY, ["x0", "x2"], ROWS),
        ("A title\n" + BODY, ["x0", "x2"], ROWS),
        ("1.5,2,\n3,4,\n", ["x0", "x1"], [[1.5, 2], [3, 4]]),
        ("NA,2.5\n3,4\n", ["x0", "x1"], [[NAN, 2.5], [3, 4]]),
        ("A,,\nB,1,2.5\nC,3,4\n", ["x1", "x2"], [[NAN, NAN], [1, 2.5], [3, 4]]),
        ("A,1,\nB,1,2.5\nC,3,4\n", ["x1", "x2"], [[1, NAN], [1, 2.5], [3, 4]]),
        ("A,,1\nB,,2.5\n", ["x2"], [[1], [2.5]]),
        ("7", ["x0"], [[7]]),
        ('body mass\n1.5\n""\n#N/A\n2\n', ["body mass"], [[1.5], [NAN], [NAN], [2]]),
        ("A title\n\nv\n1\n2\n", ["v"], [[1], [2]]),
        ("Na,K\n1,n/a\nNULL, NA\n-,3\n", ["Na", "K"], [[1, NAN], [NAN, NAN], [NAN, 3]]),
        ("id,v\n#1,5\n#2,6\n", ["v"], [[5], [6]]),
        ("id,v\n#1,\n#2,6\n", ["v"], [[NAN], [6]]),
        ("c,v\n#ff0000,5\n#000000,6\nNA,7\n", ["v"], [[5], [6], [7]]),
        ("day,v\n2024-03-09,5\n#2024-03-10,9999\n2024-03-11,6\n", ["v"], [[5], [6]]),
        ("day,v\n9-Mar-24,5\n%10-Apr-24,9999\n", ["v"], [[5]]),
        ("id,v\nS1,5\n#S2,9999\nS3,6\n", ["v"], [[5], [6]]),
        ('who,v\n"A, B",5\n#"A, B",9999\nC,6\n', ["v"], [[5], [6]]),
        ('who,v\nA,5\n"#1 fan",6\n', ["v"], [[5], [6]]),
        ("unit,v\nkg,5\n%,6\n", ["v"], [[5], [6]]),
        ("% fat,% water\n1.5,2\n3,4\n", ["% fat", "% water"], [[1.5, 2], [3, 4]]),
        ("%fat,mass\n1.5,2\n3,4\n", ["%fat", "mass"], [[1.5, 2], [3, 4]]),
        ("a;b\n;2\n3;4\n", ["a", "b"], [[NAN, 2], [3, 4]]),
        ('a,b\n"(1,234.50)",12.5-\n7,3-\n', ["a", "b"], [[-1234.5, -12.5], [7, -3]]),
        ("(1),(2)\n1.5,(2)\n3,4\n", ["(1)", "(2)"], [[1.5, -2], [3, 4]]),
        ("0-64,65-\n1.5,2\n3,4\n", ["0-64", "65-"], [[1.5, 2], [3, 4]]),
        ("0.15-100\n0.2E+01\n-0.3+101\n", ["x0"], [[0.15e-100], [2], [-0.3e101]]),
        ("a b\n1.5d1 1D+2\n15d1 2D-1\n", ["a", "b"], [[15, 100], [150, 0.2]]),
        ("dice,v\n3d6,1\n1d4,2\n", ["v"], [[1], [2]]),
        (",0\n1.5,2\n,3\n", ["x0", "x1"], [[NAN, 0], [1.5, 2], [NAN, 3]]),
        ("NA,0\n1.5,2\n2.5,3\n", ["x0", "x1"], [[NAN, 0], [1.5, 2], [2.5, 3]]),
        ("control,0\nT1,5\nT2,6\n", ["x1"], [[0], [5], [6]]),
        ("#,v\n1,5\n2,6\n", ["#", "v"], [[1, 5], [2, 6]]),
        ("Site 1,5\nSite 2,6\n", ["x1"], [[5], [6]]),
        (",0,1\n0,1.5,2\n1,3,4\n", ["0", "1"], [[1.5, 2], [3, 4]]),
        (",v\n0.5,1\n1.5,2\n", ["x0", "v"], [[0.5, 1], [1.5, 2]]),
        ("a,a\n1,2\n", ["a", "a"], [[1, 2]]),
        ("a,b\n1.234,5\n2,inf\n", ["a", "b"], [[1.234, 5], [2, np.inf]]),
        ("a;b\n1,234;0,5\n", ["a", "b"], [[1.234, 0.5]]),
        ("ra\tv\n19 19 43.4\t1\n17 11 15.7\t2\n", ["v"], [[1], [2]]),
    ],
)
def test_small_tables(saved, text, names, rows):
    assert_reads(saved(text), names, rows)


@pytest.mark.parametrize(
    ("content", "message", "options", "rows"),
    [
        ("a;b\n1,234;5\n", "Line 2 .*ambiguous.*thousands=','", {"thousands": ","}, [[1234, 5]]),
        ("a;b\n1,234;5\n", "decimal=','", {"decimal": ","}, [[1.234, 5]]),
        ("a;b\n1.234;5\n", "decimal='.'", {"decimal": "."}, [[1.234, 5]]),
        ("a;b\n1.234;0,5\n", "thousands='.'", {"thousands": "."}, [[1234, 0.5]]),
        ("a\tb\n987\t1\n1.234\t5\n", "Line 3 .*ambiguous", {"thousands": "."}, [[987, 1], [1234, 5]]),
        ('a,b\n"1,234",0.5\n', "thousands=','", {"thousands": ","}, [[1234, 0.5]]),
        ("v\n1,5\n2,25\n", "Line 2 .*decimal=','", {"decimal": ","}, [[1.5], [2.25]]),
        ("v\n1\n2\n3,5\n4\n", "Line 4 .*decimal=','", {"decimal": ","}, [[1], [2], [3.5], [4]]),
        ("1,05\n2,5\n", "delimiter=','", {"delimiter": ","}, [[1, 5], [2, 5]]),
        ("a,b\nlow,high\n1,2\n3,4\n", "Line 2 .*skip_lines", {"skip_lines": [2]}, [[1, 2], [3, 4]]),
        ("x,2019\n1,2.5\n3,4\n", "Line 1 .*header", {"header": True}, [[1, 2.5], [3, 4]]),
        ("7,8.5\na,b\n1,2\n3,4\n", "Line 2 .*skip_rows", {"skip_rows": 1}, [[1, 2], [3, 4]]),
        ("a\n1\nlow\n-9.0\n", "Line 3 .*missing_values", {"missing_values": ["low", -9]}, [[1], [NAN], [NAN]]),
        ("a:b\n1:2\n", "no column with numbers", {"delimiter": ":"}, [[1, 2]]),
    ],
)
def test_a_doubt_is_named_and_an_option_settles_it(saved, content, message, options, rows):
    with pytest.raises(dopt.DataError, match=message):
        parsed(saved(content))
    np.testing.assert_array_equal(parsed(saved(content), **options)[1], rows)


@pytest.mark.parametrize(
    ("text", "message", "options", "rows"),
    [
        ("1,5\n2,25\n", "decimal=','", {"decimal": ","}, [[1.5], [2.25]]),
        ("who,2019,2020\nA,1.5,2\nB,7,3\n", "`header`", {"header": "yes"}, [[1.5, 2], [7, 3]]),
        ("who,v\nA,1\n#B,2\nC,3\n", "Line 3 .*comment='#'", {"comment": "#"}, [[1], [3]]),
        ("who,v\n% ash,1\nfat,2\n", "Line 2 .*comment='never'", {"comment": "never"}, [[1], [2]]),
        ("id,v\n#1,1\n#2,2\nA3,3\n", "Line 2 .*commented out", {"comment": "never"}, [[1], [2], [3]]),
        (",0\n0.5,1\n1.5,2\n", "read as names", {"header": "no"}, [[NAN, 0], [0.5, 1], [1.5, 2]]),
        ("who,0\nA,1.5\nB,2.5\n", "read as a row", {"header": "yes"}, [[1.5], [2.5]]),
        ("who,v\nA,1\nB,2\nTotal,3\n", "Line 4 .*'Total'", {"skip_lines": 4}, [[1], [2]]),
    ],
)
def test_a_likely_reading_comes_with_a_warning(saved, text, message, options, rows):
    with pytest.warns(dopt.DoptWarning, match=message):
        parsed(saved(text))
    np.testing.assert_array_equal(parsed(saved(text), **options)[1], rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\noops,1\n2,3\n4,5\n", "Line 2 .*'a': 'oops'"),
        ("a\noops\n2\n4\n", "Line 2 .*'oops'"),
        ("a,b\n1,2\n3,oops\n", "Line 3 .*'oops'"),
        ("who,b\nA,oops\nB,2\n", "Line 2 .*'oops'"),
        ("oops,1\n2,3.5\n4,5\n", "Line 1 .*'oops'"),
        ("oops,NA,NA\n2,3.5,1\n4,5,1\n", "Line 1 .*'oops'"),
        ("a,b\n" + "<LOD,1\n" * 30 + "2,3\n", "Line 2 .*'<LOD'"),
        ("a,b\n[1.5],1\n2.5,1\n3,1\n", "Line 2 .*not a number"),
        ("a,b\n(-1.5),1\n2.5,1\n3,1\n", "Line 2 .*not a number"),
        ("a,b\n1.5,1\n1.5-100,1\n3,1\n", "Line 3 .*not a number"),
        ("a,b\n1.5,1\n#SPILL!,1\n3,1\n", "Line 3 .*not a number.*`comment`"),
        ('Title\r\n\r\nwho,b\r\n"A\r\nB",1\r\n\r\nC,2\r\nD,x\r\n', "Line 8 .*'x'"),
        ("a;b\n1,5;2,5\n3.25;4\n", "Line 3 .*decimal mark"),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", "Line 2 .* 2 cell"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "Line 4 .* 3 cell"),
        ("1,2.5\n3,4,5\n6,7,8\n", "Line 1 .* 2 cell"),
        ("a,b,c\n1,2\n3,4\n", "Line 1 .* 3 name"),
        ("a,b\n1.5,2,3\n3,4,5\n", "Line 1 .* 2 name"),
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("a,b\nx,y\n", "no column with numbers"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_a_mistake_is_named_with_its_line(saved, content, message):
    with pytest.raises(dopt.DataError, match=message):
        parsed(saved(content))


LONG = 2 * BLOCK // 100


def long_table(last):
    return "a,late,never,note\r\n" + f"1.5,,,{'n' * 120}\r\n" * LONG + last


def test_the_end_of_a_long_file_counts_as_its_head_does(saved):
    assert_reads(saved(long_table("2,7,,n")), ["a", "late"], [[1.5, NAN]] * LONG + [[2, 7]])
    for last, message in (("oops,,,n", "'oops'"), ("2,7", "2 cell")):
        with pytest.raises(dopt.DataError, match=f"Line {LONG + 2:,} .*{message}"):
            parsed(saved(long_table(last)))


def test_line_breaks_in_text_survive_the_edges_of_blocks(saved):
    note = '"' + f"7,{'n' * 500}\n" * 40 + '"'
    assert_reads(saved("a,note\n" + "".join(f"{k},{note}\n" for k in range(250))), "a", np.arange(250)[:, None])


@pytest.mark.parametrize("form", [{}, {"delimiter": ","}, {"fmt": "%26.17e"}, {"delimiter": "\t"}])
def test_numpy_and_both_parsers_agree_to_the_last_bit(tmp_path, form):
    rows = np.random.default_rng(0).normal(size=(500, 3)) * [1e-200, 1, 1e200]
    np.savetxt(path := tmp_path / "rows.txt.gz", rows, header="a b c", **form)
    assert_reads(path, "abc", rows)
    np.savetxt(path, rows, footer="a comment, which pyarrow cannot skip", **form)
    assert_reads(path, ["x0", "x1", "x2"], rows)


def test_a_row_struck_out_far_from_the_head_is_skipped_or_doubted(saved):
    rows = f"2024-03-09,1.5,{'n' * 120}\n" * LONG
    assert_reads(saved(f"day,v,note\n{rows}#2024-03-10,9999,n\n"), "v", [[1.5]] * LONG)
    with pytest.warns(dopt.DoptWarning, match=f"Line {LONG + 2:,} .*commented out"):
        parsed(saved(f"day,v,note\n{rows}#later,9999,n\n"))


def test_any_mark_can_be_stated_for_comments(saved):
    assert_reads(saved("* a;b;c\n" * 9 + "who,v\nA,1\n*B,2\n#C,3\n"), "v", [[1], [3]], comment="*")


@pytest.mark.parametrize(("comment", "rows"), [("#", [[1], [3]]), ("never", [[1], [2], [3]])])
def test_the_flag_for_comments_settles_a_doubt(saved, dopt_command, comment, rows):
    outcome = dopt_command("import", saved("who,v\nA,1\n#B,2\nC,3\n"), "rows.zarr", "--comment", comment)
    assert "commented out" not in outcome.err
    assert_reads("rows.zarr", "v", rows)


INDEXES = {
    "range": pd.RangeIndex(4),
    "shuffled": pd.Index([7, -2, 7, 0]),
    "words": pd.Index(list("pqrs")),
    "days": pd.date_range("2024-01-01", periods=4),
    "named days": pd.date_range("2024-01-01", periods=4, name="day"),
    "two levels": pd.MultiIndex.from_product([[1, 2], [5, 6]]),
    "words and numbers": pd.MultiIndex.from_product([["p", "q"], [5, 6]]),
    "three levels": pd.MultiIndex.from_product([[1], [1, 2], [5, 6]]),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("names", [[0], ["v"], [0, 1], ["v", "w"]])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_what_pandas_writes_beside_the_values_is_no_data(saved, index, names, delimiter):
    rows = np.array([[1.5, 8], [2.25, 3], [7, 1], [4, 0.5]])[:, : len(names)]
    assert_reads(saved(pd.DataFrame(rows, INDEXES[index], names).to_csv(sep=delimiter)), map(str, names), rows)


QUANTITIES = [
    "${}", "-${}.50", "${} USD", "USD {}", "R$ {},50", "{} €", "₹{}", "kr. {}", "($1,{}00.50)", "{}%", "{} kg",
    "{}.5 mg/dL", "{} m/s2", "{} kilograms", "{} kg m-3", "1 {}00 m", "<0.0{}", ">= {}", "ca. {}", "{}k", "{}°C",
    "0x{}F", "{}_000", "1,{}0,000", "{}/16", "{} 1/2", "{}½", "{} ± 0.2", "1.{}×10^3", "1.{}e-3 s", "{}-20", "[{}.5]",
    "np.float64({}.5)", "np.int64({})", "'{}'", "={}", "{}+2j", "(0.{})", "{}.5*", "٣{}", "–{}", "{}.5-100",
    "{}°30′15″N", "{}'11\"", "pH {}.2",
]  # fmt: skip
WORDS = [
    "S{}",
    "Site {}",
    "#{}",
    "2024-03-0{}",
    "{}/3/2024",
    "{} March 2024",
    "{}:30",
    "{}th grade",
    "2024-01-01T0{}:00:00.5Z",
]


@pytest.mark.parametrize("form", QUANTITIES + WORDS)
def test_a_column_of_quantities_is_not_taken_for_plain_text(saved, form):
    path = saved(pd.DataFrame({"v": 0.5, "q": [form.format(k) for k in range(1, 10)]}).to_csv(index=False))
    assert dopt.read(path).unused == {1: Exclusion.MIXED if form in QUANTITIES else Exclusion.TEXT}


@pytest.mark.parametrize("gaps", [["fehlt"], ["n.d.", "not measured"]])
@pytest.mark.parametrize(
    ("last", "reason"), [("2.5", Exclusion.MIXED), ("2 kg", Exclusion.MIXED), ("other", Exclusion.TEXT)]
)
def test_numbers_after_a_long_run_of_unknown_gaps_are_noticed(saved, gaps, last, reason):
    rows = "".join(f"1.5,{gap},{'n' * 120}\n" for gap in gaps) * (LONG // len(gaps))
    assert dopt.read(saved(f"v,q,note\n{rows}1.5,{last},n\n")).unused == {1: reason, 2: Exclusion.TEXT}


def test_brackets_throughout_are_negative_once_the_column_is_chosen(saved):
    assert_reads(saved("a,b\n1,(0.5)\n2,(0.25)\n"), "b", [[-0.5], [-0.25]], columns="b")


def counted(source, positions, origins):
    return np.concatenate(list(source.batches(positions, origins)))


@pytest.mark.parametrize("start", [2**53 + 1, 1_700_000_000_000_000_001, -(2**63) + 1, 2**64 - 99, 10**25 + 1])
@pytest.mark.parametrize("form", ["{}", "{}.0", '"{:,}"'])
def test_huge_integers_keep_their_differences(saved, start, form):
    ticks = [start, start + 1, start + 7]
    source = dopt.read(saved("t,v\n" + "".join(f"{form.format(tick)},2\n" for tick in ticks) + "NA,3\n"))
    origin = int(float(start + 1))
    assert source.origins([1, 0]) == (0, origin)
    expected = [[2, tick - origin] for tick in ticks] + [[3, NAN]]
    np.testing.assert_array_equal(counted(source, [1, 0], (0, origin)), np.array(expected, float))


def test_only_whole_numbers_that_are_mostly_huge_have_an_origin(saved):
    big = 2**60
    text = f"few,real,measured,late,gaps\n{big},{big}.5,2e30,,-1\n1,{big},3e30,,-1\n2,{big},4e30,{big},{big}\n"
    source = dopt.read(saved(text), missing_values=[-1])
    assert source.origins(range(5)) == (0, 0, 0, big, big)
    np.testing.assert_array_equal(counted(source, [4], [big]), [[NAN], [NAN], [0]])


@pytest.mark.parametrize("origin", [2**60, -(2**63), 2**63, 2**100])
def test_any_column_can_be_counted_from_any_origin(saved, origin):
    source = dopt.read(saved(f"whole,real\n{2**63 - 1},{origin}.5\n-5,inf\n"))
    np.testing.assert_array_equal(counted(source, [0], [origin]), [[float(2**63 - 1 - origin)], [float(-5 - origin)]])
    np.testing.assert_array_equal(counted(source, [1], [origin]), [[np.sign(float(origin)) / 2], [np.inf]])


def test_a_code_page_is_guessed_aloud_or_stated(saved, caplog):
    path = saved("масса,b\n1,2\n".encode("cp1251"))
    assert dopt.read(path, encoding="cp1251").names == ("масса", "b")
    assert not caplog.text
    assert dopt.read(path).names == ("ìàññà", "b")
    assert "set `encoding`" in caplog.text


def test_columns_that_are_left_out_are_named(saved, caplog):
    path = saved(",a,who,none,mass\n0,1.5,A,,3 kg\n1,2,B,,4 kg\n")
    assert_reads(path, "a", [[1.5], [2]])
    assert caplog.record_tuples[-1][1:] == (
        logging.WARNING,
        "Using columns 'a'. Left out, as not numeric: 'who'. Left out, as a row index: 'x0'. Left out, as empty: "
        "'none'. Left out, as numbers mixed with units, signs or text: 'mass'.",
    )
    assert_reads(path, ["a", "x0"], [[1.5, 0], [2, 1]], columns=["A", 0])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("piece", "count", "message"),
    [(b"1,", MAX_FILE_COLUMNS + 1, "more than 50,000 columns"), (b"1", 5 * MAX_LINE, "Line 1 .* longer than")],
)
def test_limits_are_refused_quickly(saved, pack, piece, count, message):
    path, started = saved(pack(piece * count)), time.process_time()
    with pytest.raises(dopt.DataError, match=message):
        dopt.read(path)
    assert time.process_time() - started < 5


@pytest.mark.parametrize(
    "options",
    [
        {"comment": "rem"},
        {"encoding": "hex"},
        {"delimiter": "ab"},
        {"header": None},
        {"skip_rows": -1},
        {"decimal": ",", "thousands": ","},
    ],
)
def test_bad_options_are_named(saved, options):
    with pytest.raises(dopt.OptionError, match=next(iter(options))):
        dopt.read(saved(CLEAN), **options)


@pytest.mark.parametrize("name", ["earthquakes.csv", "housing.csv", "exoplanets.txt"])
def test_real_tables_agree_with_pandas(name):
    frame = pd.read_csv(real_data(name), float_precision="round_trip").select_dtypes("number").dropna(axis=1, how="all")
    assert_reads(real_data(name), frame.columns, frame)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("x,pet\n1.5D+01,dog\n2.5D+00,quail\n1.0D-01,Duck\n", ["dog", "quail", "Duck"]),
        ('x  pet\n15.0  "a  b"\n2.5  "a b"\n0.1  "a\tb"\n', ["a  b", "a b", "a\tb"]),
    ],
    ids=["fortran", "spaces"],
)
def test_labels_keep_their_letters_and_spaces(saved, text, labels):
    encoder = LabelEncoder("pet", [])
    (rows,) = dopt.read(saved(text)).batches([0, 1], readers=[None, encoder])
    assert rows.tolist() == [[15, 0], [2.5, 1], [0.1, 2]]
    assert list(encoder.codes) == labels
