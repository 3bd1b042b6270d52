import struct

import numpy as np
import pytest
from tables import assert_reads, parsed

import dopt

ROWS = [[1, 200], [515, 7], [1023, 0]]
START = 1024


def integers(rows, bits, order="little"):
    """The values as one stream of bits, each from its end that the order puts first."""
    step = -1 if order == "little" else 1
    stream = "".join(f"{value:0{size}b}"[::step] for row in rows for value, size in zip(row, bits, strict=True))
    return bytes(int(stream[at : at + 8].ljust(8, "0")[::step], 2) for at in range(0, len(stream), 8))


@pytest.fixture
def fcs(tmp_path):
    def write(changes=None, rows=ROWS, bits=(16, 16), order="little", data=None, header=None, mark="/", version="3.0"):
        data = integers(rows, bits, order) if data is None else data
        end = START + len(data) - 1
        keywords = {"$BYTEORD": "1,2,3,4" if order == "little" else "4,3,2,1", "$DATATYPE": "I", "$MODE": "L"}
        keywords |= {"$PAR": len(bits), "$TOT": len(rows), "$BEGINDATA": START, "$ENDDATA": end}
        for number, (name, size) in enumerate(zip("abc", bits, strict=False), 1):
            keywords |= {f"$P{number}S": None, f"$P{number}N": name, f"$P{number}B": size, f"$P{number}R": 2**size}
        words = [word for pair in (keywords | (changes or {})).items() if pair[1] is not None for word in pair]
        text = (mark + "".join(str(word).replace(mark, 2 * mark) + mark for word in words)).encode()
        offsets = "".join(f"{at:>8}" for at in (58, 57 + len(text), *(header or (START, end)), 0, 0))
        path = tmp_path / "cells.fcs"
        path.write_bytes((f"FCS{version}    {offsets}".encode() + text).ljust(START) + data)
        return path

    return write


def random_rows(bits):
    rng = np.random.default_rng(0)
    return [[int(rng.integers(2 ** min(size, 53))) for size in bits] for _ in range(21)]


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("bits", [(24, 24), (8, 24, 32), (40, 48, 16), (56, 64)])
def test_integers_of_any_whole_number_of_bytes(fcs, bits, order):
    rows = random_rows(bits)
    assert_reads(fcs(rows=rows, bits=bits, order=order), "abc"[: len(bits)], rows)


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("bits", [(10, 10, 10), (12, 12), (1, 18, 32), (7,)])
def test_packed_integers_are_read_from_any_row_with_a_warning(fcs, bits, order):
    rows = random_rows(bits)
    with pytest.warns(dopt.DoptWarning, match="order of bits"):
        source = dopt.read(fcs(rows=rows, bits=bits, order=order))
    for start in range(9):
        np.testing.assert_array_equal(source.array[start : start + 13], rows[start : start + 13])


def test_ten_bits_that_are_stored_as_sixteen(fcs):
    assert_reads(fcs(bits=(10, 10), data=integers(ROWS, (16, 16))), "ab", ROWS)


def test_wide_integers_keep_their_digits(fcs):
    rows = [[2**60 + 1, 3], [2**60 + 2, 4]]
    assert dopt.read(fcs(rows=rows, bits=(64, 8))).array[:].tolist() == rows


def test_channels_of_different_types(fcs):
    data = b"".join(struct.pack("<Hf", *row) for row in ROWS)
    assert_reads(fcs({"$P2DATATYPE": "F", "$MODE": None}, bits=(16, 32), data=data, version="3.2"), "ab", ROWS)


@pytest.mark.parametrize("version", ["2.0", "3.0", "3.1"])
@pytest.mark.parametrize(
    ("changes", "header"),
    [
        ({"$BEGINDATA": 0, "$ENDDATA": 0}, None),
        ({"$BEGINDATA": None, "$ENDDATA": None}, None),
        ({}, (0, 0)),
        ({}, ("", "")),
        ({"$ENDDATA": START + 12}, None),
        ({"$ENDDATA": START + 500}, None),
        ({"$TOT": None}, None),
        ({"$TOT": None, "$ENDDATA": START + 12}, (0, 0)),
        ({"$P1R": None, "$P2R": "256.0"}, None),
        ({"$P1S": "", "maker/model": "/x/"}, None),
    ],
)
def test_what_instruments_leave_out_or_get_wrong(fcs, changes, header, version):
    assert_reads(fcs(changes, header=header, version=version), "ab", ROWS)


def test_a_channel_with_no_name_takes_its_label_or_its_position(fcs):
    assert_reads(fcs({"$P1N": None, "$P2N": None, "$P2S": "CD4"}, version="2.0"), ["x0", "CD4"], ROWS)


@pytest.mark.parametrize("mark", ".+^?*|\\[]()-/\f\n")
def test_any_delimiter_may_be_doubled_in_a_name(fcs, mark):
    name = f"530{mark}30{mark}{mark}$"
    assert_reads(fcs({"$P1N": name}, mark=mark), [name, "b"], ROWS)


@pytest.mark.parametrize(
    ("changes", "header", "message"),
    [
        ({"$BEGINDATA": START - 4, "$ENDDATA": START + 7}, None, "in doubt"),
        ({"$BEGINDATA": 0, "$ENDDATA": 0}, (0, 0), "where its events are"),
        ({"$TOT": 5}, None, "not the 5 events"),
        ({"$TOT": None, "$P1B": 24}, None, "not a whole number of events"),
        ({"$TOT": 0}, None, "no column with numbers|no rows"),
        ({"$P2B": None}, None, r"lacks the keyword \$P2B"),
        ({"$PAR": "two"}, None, r"\$PAR is 'two'"),
        ({"$BYTEORD": "3,4,1,2"}, None, "does not read"),
        ({"$DATATYPE": "A"}, None, "does not read"),
        ({"$MODE": "U"}, None, "does not read"),
    ],
)
def test_a_file_in_doubt_is_refused(fcs, changes, header, message):
    with pytest.raises(dopt.DataError, match=message):
        dopt.fit(fcs(changes, header=header))


def test_a_second_data_set_is_mentioned(fcs):
    with pytest.warns(dopt.DoptWarning, match="several data sets"):
        np.testing.assert_array_equal(parsed(fcs({"$NEXTDATA": 2000}))[1], ROWS)


def test_a_file_that_is_cut_short_after_it_was_opened_is_an_error(fcs):
    path = fcs()
    source = dopt.read(path)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(dopt.DataError, match="changed"):
        list(source.batches([0, 1]))
