"""Recognise units of measurement, which some files write in a row under the names of their columns."""

import re
import unicodedata

_SYMBOL = r"""
    (?:[pnuμmcdhkMGT]?(?:m|g|s|l|L|A|K|V|W|J|N|F|H|T|S|C|M|B|Hz|Pa|Wh|Ah|VA|Nm|eV|Ω|mol|bar|rad|cal|Gy|Sv|Bq|IU|U|t))
    | (?i: °\ ?[CFKNE]? | deg(?:rees?)?(?:[ _]?(?:[CFKNE]|celsius|north|east))? | celsius | fahrenheit | kelvin
      | (?:milli|centi|kilo|micro)?(?:met(?:er|re)|gram|lit(?:er|re)|sec(?:ond)?|volt|watt|amp|ohm|joule|newton)s?
      | (?:min|minute|h|hr|hour|day|week|wk|month|yr|year|lb|pound|mile|ton|tonne|knot|kt|count|unit|pc|byte|bit)s?
      | kg | km | cm | mm | ml | kwh? | [hk]pa | d | y | a | in | inch(?:es)? | ft | feet | yd | mi | oz | gal | ha
      | mph | kph | kmh | mpg | rpm | bpm | psi | atm | torr | mmhg | inhg | hp | db[am]? | lu?x | pp[mbt] | psu | ntu
      | date | time | datetime | text | percent | pct | rh | usd | eur | gbp | jpy | chf | utc | a\.?u\.? )
    | [%‰$€£¥]
"""
_FACTOR = rf"(?:{_SYMBOL})(?:(?:\^|\*\*)?[-−]?[1-4])?"
_UNIT = re.compile(rf"(?:1/|/|%)?{_FACTOR}(?:(?:\ ?[/*·⋅.]\ ?|\ per\ |\ ){_FACTOR}){{0,3}}", re.VERBOSE)
_BRACKETED = re.compile(r"\[[^][]*\]|\((?=.*[^\d.,\s])[^()]*\)")
_TIME_FORMAT = re.compile(r"(?:(?:yy|mm|dd|hh|ss)+[-/.: T]?){2,}", re.IGNORECASE)
_LONGEST = 30  # characters


def is_unit(cell: str) -> bool:
    """Whether a cell is a usual unit such as kg or m/s², anything but a number in brackets, or the format of a time."""
    cell = unicodedata.normalize("NFKC", cell.replace("º", "°"))
    return len(cell) <= _LONGEST and any(pattern.fullmatch(cell) for pattern in (_UNIT, _BRACKETED, _TIME_FORMAT))
