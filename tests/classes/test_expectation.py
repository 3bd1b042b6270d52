"""The kernels beside a twin that lists every state, and conditions each Gaussian with plain linear algebra."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from dopt.classes.expectation import Rows, expect
from dopt.classes.levels import Levels, Variable
from dopt.classes.model import Classes
from dopt.mixture.gaussians import Mixture

SIZES, PARENTS = (2, 3, 4, 2), (1, -1, 1, -1)
STATES = np.array(list(product(*map(range, SIZES))))


def random_classes(rng, count=3, p=3):
    roots = rng.normal(size=(count, p, p)) / 3
    mixture = Mixture(
        rng.dirichlet(np.full(count, 20)), rng.normal(size=(count, p)) / 3, roots @ roots.swapaxes(1, 2) + np.eye(p)
    )
    variables = [
        Variable(
            parent,
            rng.dirichlet(np.full(size, 2), 1 if parent < 0 else SIZES[parent]),
            rng.uniform(1, 2, (size, count)),
        )
        for size, parent in zip(SIZES, PARENTS, strict=True)
    ]
    return Classes(mixture, Levels(variables, count))


def random_rows(rng, n):
    z = np.where(rng.random((n, 3)) < 0.4, np.nan, rng.normal(size=(n, 3)) / 2)
    return Rows(z, np.where(rng.random((n, 4)) < 0.4, -1, rng.integers(SIZES, size=(n, 4))), rng.uniform(1, 2, n))


def joint(classes, z, states):
    """The density of each class together with each whole set of states."""
    table = np.outer(((states < 0) | (states == STATES)).all(axis=1), classes.mixture.weight)
    for v, (parent, pair, tilt) in enumerate(classes.levels.variables):
        given = pair[:, :, None] * tilt
        table *= (given / given.sum(axis=1, keepdims=True))[STATES[:, parent] * (parent >= 0), STATES[:, v]]
    has = ~np.isnan(z)
    for k, (mean, covariance) in enumerate(zip(classes.mixture.mean, classes.mixture.covariance, strict=True)):
        table[:, k] *= stats.multivariate_normal.pdf(z[has], mean[has], covariance[has][:, has]) if has.any() else 1
    return table


def moments(mixture, k, z):
    has = ~np.isnan(z)
    slope = mixture.covariance[k][:, has] @ np.linalg.inv(mixture.covariance[k][has][:, has])
    mean = mixture.mean[k] + slope @ (z[has] - mixture.mean[k, has])
    return mean, mixture.covariance[k] - slope @ mixture.covariance[k][has] + np.outer(mean, mean)


@pytest.mark.parametrize("seed", range(3))
def test_densities_and_statistics_are_those_of_the_twin(seed):
    rng = np.random.default_rng(seed)
    classes, rows = random_classes(rng), random_rows(rng, 60)
    sums, in_states, pairs = np.zeros((3, 10)), np.zeros((3, 3)), np.zeros((3, 4))
    densities = []
    for z, states, weight in zip(*rows, strict=True):
        table = joint(classes, z, states)
        densities.append(table.sum())
        table *= weight / table.sum()
        for k in range(3):
            mean, squares = moments(classes.mixture, k, z)
            sums[k] += table[:, k].sum() * np.r_[1, mean, squares[np.tril_indices(3)]]
        if (states[:3] >= 0).any():
            np.add.at(in_states, STATES[:, 1], table)
        if states[2] >= 0:
            np.add.at(pairs, (STATES[:, 1], STATES[:, 2]), table.sum(axis=1))
    np.testing.assert_allclose(classes.log_density(rows), np.log(densities), atol=1e-12)
    found = expect(classes.mixture, classes.levels, rows, is_counted=True).statistics
    np.testing.assert_allclose(found.sums, sums, atol=1e-9)
    np.testing.assert_allclose(found.counts.states[2:5], in_states)
    np.testing.assert_allclose(found.counts.pairs[9:21].reshape(3, 4), pairs)


def test_conditioning_divides_the_joint_density():
    rng = np.random.default_rng(0)
    classes = random_classes(rng)
    given, log_density = classes.given({1: 0.7}, {2: np.array([0, 1, 0, 1]), 3: np.array([1, 0])})
    among = [joint(classes, np.array([0.2, 0.7, np.nan]), np.array([1, -1, state, 0])).sum() for state in (1, 3)]
    row = Rows(np.array([[0.2, np.nan, np.nan]]), np.array([[1, -1, -1, -1]]), np.ones(1))
    assert given.log_density(row)[0] + log_density == pytest.approx(np.log(sum(among)))


def test_gaps_are_drawn_from_their_conditional_distribution():
    rng = np.random.default_rng(0)
    classes = random_classes(rng)
    z, states, n = np.array([np.nan, 2.0, np.nan]), np.array([-1, -1, 3, -1]), 200_000
    drawn = classes.completed(Rows(np.tile(z, (n, 1)), np.tile(states, (n, 1)), np.ones(n)), rng)
    table = joint(classes, z, states)
    table /= table.sum()
    seen = np.bincount(np.ravel_multi_index(drawn.states.T, SIZES), minlength=len(STATES))
    np.testing.assert_allclose(seen / n, table.sum(axis=1), atol=0.004)
    squares = sum(share * moments(classes.mixture, k, z)[1] for k, share in enumerate(table.sum(axis=0)))
    np.testing.assert_allclose(drawn.z.T @ drawn.z / n, squares, atol=0.03)
