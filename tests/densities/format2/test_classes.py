"""Latent classes beside a twin that lists every state, and conditions each Gaussian with plain linear algebra."""

from dataclasses import astuple, replace
from itertools import product

import numpy as np
import pytest
from scipy import stats

from dopt.densities.format2.categorical import Categorical
from dopt.densities.format2.classes import ClassRows, LatentClasses
from dopt.models.mixture.model import Mixture

SIZES, PARENTS = (2, 3, 4, 2), (1, -1, 1, -1)
STATES = np.array(list(product(*map(range, SIZES))))


def random_classes(rng, count=3, p=3):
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
    return LatentClasses(mixture, variables)


def random_rows(rng, n):
    z = np.where(rng.random((n, 3)) < 0.4, np.nan, rng.normal(size=(n, 3)) / 2)
    return ClassRows(z.T, np.where(rng.random((n, 4)) < 0.4, -1, rng.integers(SIZES, size=(n, 4))).T)


def joint(classes, z, states):
    """The density of each component together with each whole set of states."""
    mixture = classes.mixture
    table = np.outer(((states < 0) | (states == STATES)).all(axis=1), mixture.weight)
    for v, (parent, pair, tilt) in enumerate(map(astuple, classes.variables)):
        given = pair[:, :, None] * tilt
        table *= (given / given.sum(axis=1, keepdims=True))[STATES[:, parent] * (parent >= 0), STATES[:, v]]
    has = ~np.isnan(z)
    for k, (mean, covariance) in enumerate(zip(mixture.mean, mixture.covariance, strict=True)):
        table[:, k] *= stats.multivariate_normal.pdf(z[has], mean[has], covariance[has][:, has]) if has.any() else 1
    return table


def moments(classes, k, z):
    mixture = classes.mixture
    has = ~np.isnan(z)
    slope = mixture.covariance[k][:, has] @ np.linalg.inv(mixture.covariance[k][has][:, has])
    mean = mixture.mean[k] + slope @ (z[has] - mixture.mean[k, has])
    return mean, mixture.covariance[k] - slope @ mixture.covariance[k][has] + np.outer(mean, mean)


@pytest.mark.parametrize("seed", range(3))
def test_densities_are_those_of_the_twin(seed, monkeypatch):
    monkeypatch.setattr("dopt.densities.format2.classes._BLOCK_VALUES", 50)
    rng = np.random.default_rng(seed)
    classes, rows = random_classes(rng), random_rows(rng, 60)
    densities = [joint(classes, z, states).sum() for z, states in zip(rows.z.T, rows.states.T, strict=True)]
    np.testing.assert_allclose(classes.log_density(rows), np.log(densities), atol=1e-12)


@pytest.mark.parametrize("v", range(len(SIZES)))
def test_predictions_are_those_of_the_twin(v):
    rng = np.random.default_rng(v)
    classes, rows = random_classes(rng), random_rows(rng, 60)
    rows.z[0], rows.states[v] = np.nan, -1
    chances, found = classes.predict(rows, 0, v)
    for row, (z, states) in enumerate(zip(rows.z.T, rows.states.T, strict=True)):
        table = joint(classes, z, states)
        table /= table.sum()
        np.testing.assert_allclose(chances[row], np.bincount(STATES[:, v], table.sum(axis=1)))
        np.testing.assert_allclose(found.weights[row], table[STATES[:, v] == SIZES[v] - 1].sum(axis=0))
        np.testing.assert_allclose(found.means[row], [moments(classes, k, z)[0][0] for k in range(3)])


def test_conditioning_divides_the_joint_density():
    rng = np.random.default_rng(0)
    classes = random_classes(rng)
    given, log_density = classes.given(
        np.array([np.nan, 0.7, np.nan]), {2: np.array([0, 1, 0, 1]), 3: np.array([1, 0])}
    )
    among = [joint(classes, np.array([0.2, 0.7, np.nan]), np.array([1, -1, state, 0])).sum() for state in (1, 3)]
    row = ClassRows(np.array([[0.2, np.nan, np.nan]]).T, np.array([[1, -1, -1, -1]]).T)
    assert given.log_density(row)[0] + log_density == pytest.approx(np.log(sum(among)))


def test_missing_values_are_drawn_from_their_conditional_distribution():
    rng = np.random.default_rng(0)
    classes = random_classes(rng)
    z, states, n = np.array([np.nan, 2.0, np.nan]), np.array([-1, -1, 3, -1]), 200_000
    drawn = classes.complete(ClassRows(np.tile(z, (n, 1)).T, np.tile(states, (n, 1)).T), rng)
    table = joint(classes, z, states)
    table /= table.sum()
    seen = np.bincount(np.ravel_multi_index(drawn.states, SIZES), minlength=len(STATES))
    np.testing.assert_allclose(seen / n, table.sum(axis=1), atol=0.004)
    squares = sum(share * moments(classes, k, z)[1] for k, share in enumerate(table.sum(axis=0)))
    np.testing.assert_allclose(drawn.z @ drawn.z.T / n, squares, atol=0.03)


def test_rows_that_miss_different_numbers_each_get_their_own_regression():
    rng = np.random.default_rng(0)
    classes = replace(random_classes(rng, count=1), variables=())
    patterns = np.array([[np.nan, 2.0, -1.0], [3.0, np.nan, 1.0], [np.nan, np.nan, 3.0], [np.nan] * 3, [1.0, 2.0, 3.0]])
    drawn = classes.complete(ClassRows(np.tile(patterns.T, 40_000), np.empty((0, 200_000), int)), rng).z
    for row, z in enumerate(patterns):
        np.testing.assert_allclose(drawn[:, row :: len(patterns)].mean(axis=1), moments(classes, 0, z)[0], atol=0.03)
