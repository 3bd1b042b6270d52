"""How a column was rounded, found from the spacings between its distinct values. No rule depends on the unit."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_FINEST_STEP = 1e-6  # of a column's spread: anything finer is floating point's own rounding
_RUN = 8  # spacings in a row that prove a coarser step
_GROWTH = 3  # a spacing more than this many times as wide as a neighbour is a void
_NOISE_JUMP = 16  # the least ratio of a real spacing to a spacing that is noise
_NOISE_UNITS = 16  # of floating point's last place, by which a constant may vary


def distinct(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of a sorted sample and their counts. Values that differ only by noise are one."""
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    if 2 * len(starts) <= len(ordered):
        values = ordered[starts]
        starts = starts[np.r_[True, np.diff(values) > _noise(values)]]
    counts = np.diff(np.r_[starts, len(ordered)])
    return ordered[starts + counts // 2], counts


def _noise(values: np.ndarray) -> float:
    """The widest spacing that is floating point's noise, as in a difference of two float32 numbers, or 0.

    Noise leaves the values in tight bunches. So does a column with a far mark such as 999999, but there only one bunch
    has several values, and the spacings inside it have many binary digits.
    """
    spacings = np.diff(values)
    sizes = np.unique(spacings)
    for noise in sizes[:-1][sizes[1:] > _NOISE_JUMP * sizes[:-1]][::-1]:
        is_real = spacings > noise
        widths = values[np.r_[is_real, True]] - values[np.r_[True, is_real]]
        tightness = widths.max() / spacings[is_real].min()
        digits = np.frexp(spacings[~is_real])[0] * 16
        is_binary = np.mean(np.abs(digits - np.rint(digits)) < 0.02) >= 0.5 and noise < 2.0**-6
        is_everywhere = np.count_nonzero(widths) >= 3 and sizes[0] < 0.5
        if (is_binary and tightness < 0.05) or (is_everywhere and tightness < 1e-3):
            return float(noise)
    return 0.0


def is_constant(least: float, most: float) -> bool:
    """Whether values in this range differ at most in the last bits of a float32 or a float64."""
    if least == most:
        return True
    last_place = 1 / max(least.as_integer_ratio()[1], most.as_integer_ratio()[1])
    size = max(abs(least), abs(most), 2.0**-18)  # what is left of a cancellation has the noise of larger numbers
    is_fine = last_place <= min(2.0**-22 * size, 2.0**-4)
    return is_fine and most - least <= _NOISE_UNITS * last_place


def interquartile_range(values: np.ndarray) -> float:
    """The interquartile range of some distinct values."""
    return float(values[3 * len(values) // 4] - values[len(values) // 4])


def even_step(values: np.ndarray) -> float:
    """The largest of the common spacings that divides nearly all the short spacings, or 0."""
    spacings = np.diff(values)
    # A quartile of so few may be a far mark such as 999999999.
    spread = interquartile_range(values) if len(values) > 4 else 0.0
    spacings = np.sort(spacings[spacings > _FINEST_STEP * spread])
    for fraction in (0.5, 0.25, 0.1, 0.01, 0.0) if len(spacings) else ():
        guess = spacings[int(fraction * (len(spacings) - 1))]
        # A longer spacing would multiply the guess's own error.
        short = spacings[: np.searchsorted(spacings, 16.5 * guess)]
        multiples = np.rint(short / guess)
        fits = (np.abs(short / guess - multiples) < 0.1) & (multiples > 0)
        if fits.mean() >= 0.9 and len(short) >= 0.1 * len(spacings):
            steps = short[fits] / multiples[fits]
            return float(steps[np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) < 0.02].mean())
    return 0.0


def are_multiples(values: np.ndarray, step: float) -> bool:
    return step > 0 and bool((np.abs(((values - values[0]) / step + 0.5) % 1 - 0.5) < 0.01).all())


def like_the_next(spacings: np.ndarray) -> np.ndarray:
    """Whether each spacing but the last is about as wide as the next."""
    return np.abs(np.diff(spacings)) < 0.12 * spacings[1:]


def has_other_steps(values: np.ndarray, counts: np.ndarray, step: float) -> bool:
    """Whether somewhere the values repeat at even spacings, none of which is this step."""
    spacings = np.diff(values)
    is_step = np.abs(spacings / step - 1) < 0.25
    stretch = np.cumsum(is_step)[1:]  # of each inner value
    repeats = np.minimum(counts[1:-1] - 1, 3) * (like_the_next(spacings) & ~is_step[1:])
    return bool(((np.bincount(stretch, repeats) >= 12) & (np.bincount(stretch, repeats > 0) >= 5)).any())


def local_steps(values: np.ndarray) -> np.ndarray:
    """The step across each spacing between distinct values.

    It is the spacing itself, unless that is a void. Then it is the widest step that a run of spacings around it all
    reach.
    """
    spacings = np.diff(values)
    run = min(_RUN, len(spacings))
    narrowest = sliding_window_view(spacings, run).min(axis=1)
    sustained = sliding_window_view(np.pad(narrowest, run - 1), run).max(axis=1)
    beside = np.minimum(np.r_[np.inf, spacings[:-1]], np.r_[spacings[1:], np.inf])
    is_even = np.r_[False, like_the_next(spacings)] | np.r_[like_the_next(spacings), False]
    return np.where(is_even | (spacings <= _GROWTH * 1.001 * beside), spacings, sustained)


def is_irregular(values: np.ndarray) -> bool:
    """Whether the spacings are as random as those between draws from a continuous distribution."""
    return like_the_next(np.diff(values)).mean() < 0.15


def blurring_widths(values: np.ndarray) -> np.ndarray:
    """For each value, a width that takes in some √n of its neighbours, and that no void widens."""
    spacings, neighbours = np.diff(values), min(int(len(values) ** 0.5), 64)
    usual = np.median(sliding_window_view(np.pad(spacings, (8, 9), mode="reflect"), 17), axis=1)
    from_the_end = np.minimum(np.arange(len(values)), np.arange(len(values))[::-1])
    return usual * np.minimum(1.5 * neighbours, 3 * from_the_end + 3)
