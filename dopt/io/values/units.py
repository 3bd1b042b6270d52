"""Recognise units of measurement, which some files write in a row under their header, and numbers that have one.

A user must hear of a column of such quantities that is left out, unlike one of names, codes or dates.
"""

import re
import unicodedata

_SYMBOL = r"""
    (?:[pnuμmcdhkMGT]?(?:m|g|s|l|L|A|K|V|W|J|N|F|H|T|S|C|M|B|Hz|Pa|Wh|Ah|VA|Nm|eV|Ω|mol|bar|rad|cal|Gy|Sv|Bq|IU|U|t))
    | (?i: °\ ?[CFKNE]? | deg(?:rees?)?(?:[ _]?(?:[CFKNE]|celsius|north|east))? | celsius | fahrenheit | kelvin
      | (?:milli|centi|kilo|micro)?(?:met(?:er|re)|gram|lit(?:er|re)|sec(?:ond)?|volt|watt|amp|ohm|joule|newton)s?
      | (?:min|minute|h|hr|hour|day|week|wk|month|yr|year|lb|pound|mile|ton|tonne|knot|kt|count|unit|pc|byte|bit)s?
      | kg | km | cm | mm | ml | kwh? | [hk]pa | d | y | a | in | inch(?:es)? | ft | feet | yd | mi | oz | gal | ha
      | mph | kph | kmh | mpg | rpm | bpm | psi | atm | torr | mmhg | inhg | hp | db[am]? | lu?x | pp[mbt] | psu | ntu
      | date | time | datetime | text | string | code | label | category | number
      | percent | pct | rh | usd | eur | gbp | jpy | chf | utc | a\.?u\.? )
    | [%‰$€£¥]
"""
_FACTOR = rf"(?:{_SYMBOL})(?:(?:\^|\*\*)?[-−]?[1-4])?"
_UNIT = re.compile(rf"(?:1/|/|%)?{_FACTOR}(?:(?:\ ?[/*·⋅.]\ ?|\ per\ |\ ){_FACTOR}){{0,3}}", re.VERBOSE)
_CURRENCY = re.compile(
    r"USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|SGD|HKD|KRW|TRY|RUB|AED|ILS"
    r"|(?i:kr|rs|fr|zł|kč)\.?"
)
_BRACKETED = re.compile(r"\[[^][]*\]|\((?=.*[^\d.,\s])[^()]*\)")
_TIME_FORMAT = re.compile(r"(?:(?:yy|mm|dd|hh|ss)+[-/.: T]?){2,}", re.IGNORECASE)
_LONGEST_UNIT = 30  # characters
_LONGEST_QUANTITY = 60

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


def is_unit(cell: str) -> bool:
    """Whether a cell is a usual unit such as kg or m/s², anything but a number in brackets, or the format of a time."""
    cell = unicodedata.normalize("NFKC", cell.replace("º", "°"))
    return len(cell) <= _LONGEST_UNIT and any(pattern.fullmatch(cell) for pattern in (_UNIT, _BRACKETED, _TIME_FORMAT))


def is_currency(text: str) -> bool:
    """Whether it is a sign such as € or US$, or a usual code such as CHF."""
    has_sign = 0 < len(text) <= 4 and unicodedata.category(text[-1]) == "Sc"
    return has_sign or bool(_CURRENCY.fullmatch(text))


def is_quantity(cell: str) -> bool:
    """Whether a cell holds a number in any dress, such as USD 5, 3.2 mg/dL, 1/2, 5 ± 1 or 0x1F."""
    if len(cell) > _LONGEST_QUANTITY:
        return False
    cell = unicodedata.normalize("NFKC", cell)
    return not _NO_QUANTITY.fullmatch(cell) and bool(_QUANTITY.fullmatch(cell) or _FRACTION.search(cell))


def may_mark_missing(words: set[str]) -> bool:
    """Whether all that a column has shown may stand for missing values, so that its numbers may be still to come."""
    return len(words) == 1 or all(map(_PLACEHOLDER.fullmatch, words))
