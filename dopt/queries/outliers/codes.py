"""Values such as −999 that stand for a missing one. They repeat, so a density takes them for normal."""

import numpy as np

_FEWEST_ROWS = 3
_MOST_SHARE = 0.3
_BODY = 0.005, 0.995  # quantiles of the other values
_SPIKE = 5  # times the rows of any value nearby
_NEARBY = 5  # distinct values on each side
_FAR = 3  # times the width of the body, for a value that does not look like a code
_FAR_SHARE = 0.05
_MANY_VALUES = 20


def find_codes(x: np.ndarray) -> dict[float, float]:
    """Those of a column of numbers, each with its fraction of the rows. A code lies outside the body of the others."""
    values, counts = np.unique(x[np.isfinite(x)], return_counts=True)
    is_repeated = (counts >= _FEWEST_ROWS) & (counts <= _MOST_SHARE * counts.sum()) & (values != 0)
    places = np.arange(len(values))
    is_nines = np.isin(np.abs(values), [10.0**k - 1 for k in range(1, 16)] + [9.9, 99.9, 999.9, 9999.9, 99.99, 999.99])
    is_likely = is_nines | (values == -1)
    candidates = np.flatnonzero(is_repeated & (is_likely | (places == 0) | (places == len(values) - 1)))
    codes = {}
    for k in candidates.tolist() if len(values) > 3 else ():
        is_other = (places != k) & ~(is_nines & is_repeated & (np.abs(values) > 9))
        others = np.repeat(values[is_other], counts[is_other])
        low, high = np.quantile(others, _BODY) if len(others) else (-np.inf, np.inf)
        beyond = max(low - values[k], values[k] - high)
        nearby = counts[(np.abs(places - k) <= _NEARBY) & is_other].max(initial=0)
        is_lone = not np.any(is_other & (np.abs(values - values[k]) < beyond / 2))
        if is_nines[k]:
            is_code = beyond > 0 and (counts[k] >= _SPIKE * nearby or (is_lone and beyond > (high - low) / 2))
        elif values[k] == -1 and others.min(initial=0) >= 0:
            is_code = len(values) > _MANY_VALUES and counts[k] >= 2 * counts[k + 1]
        else:
            is_code = is_lone and beyond > _FAR * (high - low) > 0 and 0.001 <= counts[k] / counts.sum() <= _FAR_SHARE
        if is_code:
            codes[float(values[k])] = float(counts[k] / len(x))
    return codes
