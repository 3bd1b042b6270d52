"""The kernels beside a twin that lists every state, and conditions each Gaussian with plain linear algebra."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats

from dopt.models.mixture import conditioning, em
from dopt.models.mixture.categorical import Categorical
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows

SIZES, PARENTS = (2, 3, 4, 2), (1, -1, 1, -1)
STATES = np.array(list(product(*map(range, SIZES))))


def random_mixture(rng, count=3, p=3):
    roots = rng.normal(size=(count, p, p)) / 3
    mixture = Mixture(
        rng.dirichlet(np.full(count, 20)), rng.normal(size=(count, p)) / 3, roots @ roots.swapaxes(1, 2) + np.eye(p)
    )
    variables = [
        Categorical(
            parent,
            rng.dirichlet(np.full(size, 2), 1 if parent < 0 else SIZES[parent]),
            rng.uniform(1, 2, (size, count)),
        )
        for size, parent in zip(SIZES, PARENTS, strict=True)
    ]
    return replace(mixture, variables=variables)


def random_rows(rng, n):
    z = np.where(rng.random((n, 3)) < 0.4, np.nan, rng.normal(size=(n, 3)) / 2)
    return Rows.of(
        z.T,
        states=np.where(rng.random((n, 4)) < 0.4, -1, rng.integers(SIZES, size=(n, 4))).T,
        weights=rng.uniform(1, 2, n),
    )


def joint(mixture, z, states):
    """The density of each component together with each whole set of states."""
    table = np.outer(((states < 0) | (states == STATES)).all(axis=1), mixture.weight)
    for v, (parent, pair, tilt, *_) in enumerate(mixture.variables):
        given = pair[:, :, None] * tilt
        table *= (given / given.sum(axis=1, keepdims=True))[STATES[:, parent] * (parent >= 0), STATES[:, v]]
    has = ~np.isnan(z)
    for k, (mean, covariance) in enumerate(zip(mixture.mean, mixture.covariance, strict=True)):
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
    mixture, rows = random_mixture(rng), random_rows(rng, 60)
    sums, in_states, pairs = np.zeros((3, 10)), np.zeros((3, 3)), np.zeros((3, 4))
    densities = []
    for z, states, weight in zip(rows.z.T, rows.states.T, rows.weights, strict=True):
        table = joint(mixture, z, states)
        densities.append(table.sum())
        table *= weight / table.sum()
        for k in range(3):
            mean, squares = moments(mixture, k, z)
            sums[k] += table[:, k].sum() * np.r_[1, mean, squares[np.tril_indices(3)]]
        if (states[:3] >= 0).any():
            np.add.at(in_states, STATES[:, 1], table)
        if states[2] >= 0:
            np.add.at(pairs, (STATES[:, 1], STATES[:, 2]), table.sum(axis=1))
    np.testing.assert_allclose(em.log_density(mixture, rows), np.log(densities), atol=1e-12)
    found = em.e_step(mixture, rows)
    np.testing.assert_allclose(found.moments, sums, atol=1e-9)
    np.testing.assert_allclose(found.counts.states[2:5], in_states)
    np.testing.assert_allclose(found.counts.pairs[9:21].reshape(3, 4), pairs)


def test_conditioning_divides_the_joint_density():
    rng = np.random.default_rng(0)
    mixture = random_mixture(rng)
    given, log_density = conditioning.condition(
        mixture, np.array([np.nan, 0.7, np.nan]), {2: np.array([0, 1, 0, 1]), 3: np.array([1, 0])}
    )
    among = [joint(mixture, np.array([0.2, 0.7, np.nan]), np.array([1, -1, state, 0])).sum() for state in (1, 3)]
    row = Rows.of(np.array([[0.2, np.nan, np.nan]]).T, states=np.array([[1, -1, -1, -1]]).T)
    assert em.log_density(given, row)[0] + log_density == pytest.approx(np.log(sum(among)))


def test_missing_values_are_drawn_from_their_conditional_distribution():
    rng = np.random.default_rng(0)
    mixture = random_mixture(rng)
    z, states, n = np.array([np.nan, 2.0, np.nan]), np.array([-1, -1, 3, -1]), 200_000
    drawn = conditioning.complete(mixture, Rows.of(np.tile(z, (n, 1)).T, states=np.tile(states, (n, 1)).T), rng)
    table = joint(mixture, z, states)
    table /= table.sum()
    seen = np.bincount(np.ravel_multi_index(drawn.states, SIZES), minlength=len(STATES))
    np.testing.assert_allclose(seen / n, table.sum(axis=1), atol=0.004)
    squares = sum(share * moments(mixture, k, z)[1] for k, share in enumerate(table.sum(axis=0)))
    np.testing.assert_allclose(drawn.z @ drawn.z.T / n, squares, atol=0.03)


def test_rows_that_miss_different_numbers_each_get_their_own_regression():
    rng = np.random.default_rng(0)
    mixture = replace(random_mixture(rng, count=1), variables=())
    patterns = np.array([[np.nan, 2.0, -1.0], [3.0, np.nan, 1.0], [np.nan, np.nan, 3.0], [np.nan] * 3, [1.0, 2.0, 3.0]])
    drawn = conditioning.complete(mixture, Rows.of(np.tile(patterns.T, 40_000)), rng).z
    for row, z in enumerate(patterns):
        np.testing.assert_allclose(drawn[:, row :: len(patterns)].mean(axis=1), moments(mixture, 0, z)[0], atol=0.03)
