"""Tell text that holds quantities, which a user must hear of if it is left out, from names, codes and dates."""

import re
import unicodedata

_LONGEST = 60  # characters

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_NO_QUANTITY = re.compile(
    rf"""
    \d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}(?![\d,]).*   # a date, or an address on a network
    | \d{{4}}[-/ ]?(?:[QWHM]\d\d?) | \d{{4}}[-/]\d\d  # a quarter, a week or a month
    | \d+(?:st|nd|rd|th)\b.*                          # a rank
    | \d{{8}}T\d.*
    | .*\d:\d\d.*                                     # a time
    | (?:\d+(?:st|nd|rd|th)?[-/. ]*)?{_MONTH}[-/., ]*\d[\d ,]*
    | \d+[-/. ]*{_MONTH}
    | [0-9a-f-]{{20,}}                                # a hash
    """,
    re.IGNORECASE | re.VERBOSE,
)
_QUANTITY = re.compile(
    r"""
    [^\w\#]*                                          # signs, brackets and currency symbols
    (?:(?:[A-Z]{1,3}[$¥]|[A-Z]{3}\s|USD|EUR|GBP|CHF|JPY|(?i:kr|rs|fr|zł|ca|approx|about|over|under)\b\.?)\W*)?
    \d\S*(?:\s+[^\sa-zA-Z]\S*)*                       # a number in any spelling, a range, or one with its error
    (?:\s+\S+){0,3}                                   # a unit
    """,
    re.VERBOSE,
)
_FRACTION = re.compile(r"\d\.\d|\w[(=]'?-?\d+'?\)?$")  # anywhere, as in "pH 7.2" and "int64(3)"
_PLACEHOLDER = re.compile(
    r"[\W_]*|[#<>].*|x+|n\W*[acdmr]\W*|k\W*a\W*|(?:no|not|below|above)[ _].+|un(?:known|defined|available)"
    r"|nil|void|blank|empty|bdl|lod|loq|tbd|pending|error|err|invalid|failed|trace",
    re.IGNORECASE,
)


def is_quantity(cell: str) -> bool:
    """Whether a cell holds a number in any dress, such as USD 5, 3.2 mg/dL, 1/2, 5 ± 1 or 0x1F."""
    if len(cell) > _LONGEST:
        return False
    cell = unicodedata.normalize("NFKC", cell)
    return not _NO_QUANTITY.fullmatch(cell) and bool(_QUANTITY.fullmatch(cell) or _FRACTION.search(cell))


def may_mark_gaps(words: set[str]) -> bool:
    """Whether all that a column has shown may stand for missing values, so that its numbers may be still to come."""
    return len(words) == 1 or all(map(_PLACEHOLDER.fullmatch, words))
