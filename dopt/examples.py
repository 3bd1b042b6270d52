"""The five test distributions of the paper. All live on the unit cube.

>>> import dopt
>>> ridge = dopt.examples.get("ridge")
>>> ridge.pdf(ridge.sample(3, seed=1)).shape
(3,)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from dopt.errors import DataError, OptionError, suggest
from dopt.support.options import whole_number
from dopt.support.randomness import generator

__all__ = ["Example", "get", "names"]


@dataclass(frozen=True, repr=False)
class Example:
    """A mixture of products of distributions truncated to [0, 1], followed by a linear map."""

    name: str
    _components: list[tuple[float, list[Any]]]
    _mixing: np.ndarray

    def __repr__(self) -> str:
        return f"dopt.examples.get({self.name!r})"

    @property
    def columns(self) -> list[str]:
        return [f"x{j}" for j in range(len(self._mixing))]

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Draw n rows, as an array of shape (n, columns)."""
        n = whole_number("n", n)
        rng = generator(seed)
        which = rng.choice(len(self._components), n, p=[weight for weight, _ in self._components])
        x = np.empty((n, len(self._mixing)))
        for k, (_, factors) in enumerate(self._components):
            for j, factor in enumerate(factors):
                pending = np.flatnonzero(which == k)
                while len(pending):
                    x[pending, j] = drawn = factor.rvs(len(pending), random_state=rng)
                    pending = pending[(drawn < 0) | (drawn > 1)]
        return x @ self._mixing.T

    def pdf(self, x: Any) -> np.ndarray:
        """The true density at each row."""
        p = len(self._mixing)
        x = np.asarray(x, np.float64)
        if x.ndim > 2 or (x.shape[-1:] != (p,) and (p > 1 or x.ndim == 2)):
            raise DataError(f"{self.name} has {p} column(s), but the points have shape {x.shape}.")
        z = np.linalg.solve(self._mixing, x.reshape(-1, p).T)
        total = sum(
            weight * np.prod([f.pdf(column) / (f.cdf(1) - f.cdf(0)) for f, column in zip(factors, z, strict=True)], 0)
            for weight, factors in self._components
        )
        return np.where(((z < 0) | (z > 1)).any(axis=0), 0, total / np.linalg.det(self._mixing))

    def logpdf(self, x: Any) -> np.ndarray:
        """The logarithm of `pdf`."""
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(x))


def _between(low: float = 0, high: float = 1) -> Any:
    return stats.uniform(low, high - low)


def _normal(p: int) -> Example:
    return Example(
        f"normal{p}", [(1, [stats.norm(0.6, 0.1), stats.norm(0.4, 0.1), *[_between()] * (p - 2)])], np.eye(p)
    )


_FIVE = np.eye(5)
_FIVE[1, :2], _FIVE[4, 2:] = (1 / 3, 2 / 3), (1 / 5, 0, 4 / 5)

_ALL = [
    Example(
        "semibeta",
        [(0.35, [_between(0.78, 0.80), _between(0.2, 0.8)]), (0.65, [_between(0.25, 0.4), stats.beta(100, 120)])],
        np.eye(2),
    ),
    _normal(4),
    Example("gamma", [(1, [stats.gamma(2, scale=0.1)])], np.eye(1)),
    Example("ridge", [(0.8, [_between(), stats.beta(2, 10)]), (0.2, [_between(), stats.beta(7, 2)])], np.eye(2)),
    Example(
        "five", [(1, [stats.beta(2, 8), stats.beta(8, 2), _between(), stats.gamma(2), stats.gamma(1, scale=2)])], _FIVE
    ),
]


def names() -> list[str]:
    """The names that `get` takes."""
    return [example.name for example in _ALL]


def get(name: str) -> Example:
    """A test distribution, with `sample(n, seed)` and `pdf(x)`.

    normal2 to normal30 are normal4 with fewer or more uniform columns.
    """
    if name in [f"normal{p}" for p in range(2, 31)]:
        return _normal(int(name.removeprefix("normal")))
    if name not in names():
        raise OptionError(f"There is no example {name!r}. {suggest(name, names())}")
    return _ALL[names().index(name)]
