"""Distributions whose densities are known, for measuring the nats that an estimator loses against the truth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp


class Shape(NamedTuple):
    sample: Callable[[int, np.random.Generator], np.ndarray]  # of shape (rows, columns)
    logpdf: Callable[[np.ndarray], np.ndarray]


def independent(*laws: Any) -> Shape:
    return Shape(
        lambda n, rng: np.column_stack([law.rvs(n, random_state=rng) for law in laws]),
        lambda x: sum(law.logpdf(column) for law, column in zip(laws, x.T, strict=True)),
    )


def joint(law: Any) -> Shape:
    return Shape(lambda n, rng: law.rvs(n, random_state=rng).reshape(n, -1), law.logpdf)


def mixed(shapes: list[Shape], weights: Any) -> Shape:
    weights = np.divide(weights, np.sum(weights))

    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(n, weights)
        return rng.permutation(np.vstack([shape.sample(k, rng) for shape, k in zip(shapes, counts, strict=True) if k]))

    return Shape(sample, lambda x: logsumexp([shape.logpdf(x) for shape in shapes], axis=0, b=weights[:, None]))


def exponentiated(shape: Shape) -> Shape:
    return Shape(lambda n, rng: np.exp(shape.sample(n, rng)), lambda x: shape.logpdf(np.log(x)) - np.log(x).sum(axis=1))


def chained(first: Any, later: Callable[[np.ndarray], Any], p: int) -> Shape:
    """`later` gives the law of a column from the columns before it."""

    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        x = first.rvs((n, 1), random_state=rng)
        for _ in range(1, p):
            x = np.column_stack([x, later(x).rvs(n, random_state=rng)])
        return x

    return Shape(sample, lambda x: first.logpdf(x[:, 0]) + sum(later(x[:, :j]).logpdf(x[:, j]) for j in range(1, p)))


def correlated(p: int, r: float) -> np.ndarray:
    return r ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def blobs(p: int, count: int, spread: float, seed: int) -> Shape:
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, p, p)) / np.sqrt(p)
    laws = [stats.multivariate_normal(spread * rng.normal(size=p), root @ root.T + 0.1 * np.eye(p)) for root in roots]
    return mixed(list(map(joint, laws)), rng.uniform(1, 3, count))


def checkerboard(side: int) -> Shape:
    squares = [(i, j) for i in range(side) for j in range(side) if (i + j) % 2 == 0]
    return mixed([independent(stats.uniform(i), stats.uniform(j)) for i, j in squares], np.ones(len(squares)))


def ring(width: float) -> Shape:
    radius = stats.lognorm(width)

    def sample(n: int, rng: np.random.Generator) -> np.ndarray:
        point = radius.rvs(n, random_state=rng) * np.exp(2j * np.pi * rng.random(n))
        return np.column_stack([point.real, point.imag])

    return Shape(sample, lambda x: radius.logpdf(np.hypot(*x.T)) - np.log(2 * np.pi * np.hypot(*x.T)))


def simplex(alphas: list[float]) -> Shape:
    law = stats.dirichlet(alphas)
    return Shape(lambda n, rng: rng.dirichlet(alphas, n)[:, :-1], lambda x: law.logpdf(x.T))


def normal(p: int, r: float) -> Shape:
    return joint(stats.multivariate_normal(np.zeros(p), correlated(p, r)))


TUNING = {
    "normal": independent(stats.norm()),
    "two modes": mixed([independent(stats.norm(-2)), independent(stats.norm(2, 0.5))], [2, 1]),
    "lognormal": independent(stats.lognorm(1)),
    "uniform": independent(stats.uniform()),
    "correlated pair": normal(2, 0.9),
    "banana": chained(stats.norm(), lambda x: stats.norm(x[:, 0] ** 2, 0.3), 2),
    "checkerboard": checkerboard(4),
    "three lognormals": exponentiated(normal(3, 0.6)),
    "Student, 4 columns": joint(stats.multivariate_t(np.zeros(4), correlated(4, 0.5), df=3)),
    "blobs, 8 columns": blobs(8, 6, 2.0, seed=1),
}
"""The defaults of `dopt.estimate` were chosen with these in view."""

FRESH = {
    "exponential": independent(stats.expon()),
    "Cauchy": independent(stats.cauchy()),
    "claw": mixed(
        [independent(stats.norm()), *(independent(stats.norm(k / 2 - 1, 0.1)) for k in range(5))], [5, *[1] * 5]
    ),
    "ring": ring(0.1),
    "funnel": chained(stats.norm(0, 1.5), lambda x: stats.norm(0, np.exp(x[:, 0] / 2)), 3),
    "simplex, 3 columns": simplex([1, 2, 3, 1]),
    "beta and gamma, 4 columns": independent(stats.beta(2, 5), stats.beta(1, 1), stats.gamma(2), stats.gamma(0.8)),
    "waves, 6 columns": chained(stats.norm(), lambda x: stats.norm(np.sin(2 * x[:, -1]), 0.4), 6),
    "blobs, 5 columns": blobs(5, 12, 2.5, seed=2),
    "normal, 16 columns": normal(16, 0.7),
}
"""And these were first scored once the defaults were settled."""
