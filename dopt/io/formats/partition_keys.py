"""The columns that a partitioned table keeps in the names of its folders."""

import re
from urllib.parse import unquote

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def keys_in(path: str) -> dict[str, str | None]:
    """Of a file. A key whose value is None is missing.

    >>> keys_in("events/year=2024/shop=/part-0.parquet")
    {'year': '2024', 'shop': None}
    """
    pairs = re.findall(r"([^/=]+)=([^/]*)/", path)
    return {unquote(key): None if value in (_NULL_KEY, "") else unquote(value) for key, value in pairs}
