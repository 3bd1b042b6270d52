"""The distance between two densities."""

from typing import Any

import numpy as np

from dopt.errors import OptionError
from dopt.io.columns import are_default
from dopt.io.sources.arrays import ArraySource
from dopt.results.density import Density
from dopt.support.options import whole_number
from dopt.support.randomness import generator

_BATCH = 1 << 18


def hellinger(f: Any, g: Any, n: int = 2_000_000, seed: int | None = 0) -> float:
    """The Hellinger distance H, with H² = ½∫(√f − √g)², by importance sampling.

    Points come from the even mixture of the two. That bounds the integrand, also where their supports differ.

    Parameters
    ----------
    f, g : Density or example
        Anything with `sample(n, seed)` and `logpdf(x)` or `pdf(x)`, or a frozen distribution of SciPy.
        Columns are matched by name if both have names.
    n : int
        The number of points.
    seed : int or None

    Examples
    --------
    >>> import dopt
    >>> truth = dopt.examples.get("gamma")
    >>> dopt.hellinger(dopt.fit(truth.sample(10_000, seed=1)), truth, n=10_000) < 0.1
    True
    """
    half = whole_number("n", n, least=2) // 2
    rng = generator(seed)
    order = _order(f, g)
    total = 0.0
    for first in range(0, half, _BATCH):
        size = min(_BATCH, half - first)
        from_f, from_g = (np.reshape(_sample(h, size, int(rng.integers(1 << 32))), (size, -1)) for h in (f, g))
        if from_f.shape != from_g.shape:
            raise OptionError(f"One density has {from_f.shape[1]} column(s), and the other {from_g.shape[1]}.")
        x = np.concatenate([from_f, from_g if order is None else from_g[:, np.argsort(order)]])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_ratio = np.abs(_logpdf(f, x) - _logpdf(g, x if order is None else x[:, order]))
        ratio = np.exp(-np.nan_to_num(log_ratio, nan=0.0) / 2)  # √(smaller/larger)
        total += float(np.sum((1 - ratio) ** 2 / (1 + ratio**2)))
    return (total / (2 * half)) ** 0.5


def _order(f: Any, g: Any) -> list[int] | None:
    """Where f has each of g's columns, if both have names."""
    ours, theirs = getattr(f, "columns", []), getattr(g, "columns", [])
    if sorted(ours) == sorted(theirs) and ours:
        return [ours.index(name) for name in theirs]
    if are_default(ours) or are_default(theirs):
        return None
    raise OptionError(f"The densities have different columns: {ours} and {theirs}.")


def _sample(density: Any, n: int, seed: int) -> np.ndarray:
    if hasattr(density, "rvs"):
        return density.rvs(size=n, random_state=seed)
    if not hasattr(density, "sample"):
        raise OptionError(
            f"hellinger takes densities that it can draw from, and not this {type(density).__name__}. Pass a frozen "
            "distribution of SciPy, such as stats.beta(2, 5), or an object with `sample(n, seed)` and `pdf(x)`."
        )
    return density.sample(n, seed)


def _logpdf(density: Any, x: np.ndarray) -> np.ndarray:
    if isinstance(density, Density):  # by name, as its columns may be x1 and x0
        return density.logpdf(ArraySource(x, "the draws", density.columns))
    return np.ravel(density.logpdf(x) if hasattr(density, "logpdf") else np.log(density.pdf(x)))
