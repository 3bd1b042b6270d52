from dataclasses import replace

import numpy as np
import pytest
from naive import mixture_draws, mixture_parts

from dopt.models.mixture import em
from dopt.models.mixture.growth import strict_stages
from dopt.models.mixture.model import Mixture
from dopt.models.mixture.rows import Rows, add_statistics


def test_a_step_is_the_textbook_one(mixture, monkeypatch):
    monkeypatch.setattr(em, "HYPER", replace(em.HYPER, shrinkage=0.0))
    rng = np.random.default_rng(0)
    rows = Rows.of(mixture_draws(mixture, 3001, rng), rng.uniform(0.5, 2, 3001))
    parts = mixture_parts(mixture, rows.z)
    shares = parts / parts.sum(axis=0) * rows.weights
    statistics = em.e_step(mixture, rows)
    found = em.m_step(mixture, statistics)
    np.testing.assert_allclose(em.log_density(mixture, rows), np.log(parts.sum(axis=0)), atol=1e-9)
    np.testing.assert_allclose(statistics.log_likelihood, np.log(parts.sum(axis=0)) @ rows.weights)
    np.testing.assert_allclose(found.weight, shares.sum(axis=1) / rows.weights.sum())
    for k, own in enumerate(shares):
        np.testing.assert_allclose(found.mean[k], np.average(rows.z, axis=1, weights=own), atol=1e-9)
        np.testing.assert_allclose(found.covariance[k], np.cov(rows.z, aweights=own, bias=True), atol=1e-8)


def test_rough_statistics_are_close_and_spare_a_thin_component(mixture):
    for own, tolerance in ((mixture, 1e-3), (mixture.widened(1e-6), 1e-12)):
        rows = Rows.of(mixture_draws(own, 3001, np.random.default_rng(0)), np.ones(3001))
        rough, exact = (em.e_step(own, rows, is_rough=is_rough).moments for is_rough in (True, False))
        np.testing.assert_allclose(rough, exact, rtol=tolerance, atol=10 * tolerance)


def test_rough_statistics_of_few_rows_give_proper_covariances():
    rng = np.random.default_rng(0)
    mixture = Mixture(np.full(40, 1 / 40), 5 * rng.normal(size=(40, 6)), np.tile(0.1 * np.eye(6), (40, 1, 1)))
    rows = Rows.of(mixture_draws(mixture, 160, rng), np.ones(160))
    rough, exact = (em.m_step(mixture, em.e_step(mixture, rows, is_rough=is_rough)) for is_rough in (True, False))
    np.testing.assert_allclose(rough.covariance, exact.covariance, atol=0.01)


def test_statistics_add_up_over_chunks(mixture):
    rng = np.random.default_rng(0)
    rows = Rows.of(mixture_draws(mixture, 1000, rng), rng.uniform(0.5, 2, 1000))
    (added,) = add_statistics([[em.e_step(mixture, rows[:400])], [em.e_step(mixture, rows[400:])]])
    whole = em.e_step(mixture, rows)
    np.testing.assert_allclose(added.moments, whole.moments, atol=1e-9)
    assert added.log_likelihood == pytest.approx(whole.log_likelihood)


def test_a_singular_covariance_is_mended():
    mended = Mixture(np.ones(1), np.zeros((1, 2)), np.array([[[1, 1], [1, 1 - 1e-9]]])).positive()
    np.testing.assert_allclose(mended.root @ mended.root.swapaxes(1, 2), 1, atol=1e-8)


def test_rows_are_drawn_to_components_by_their_responsibilities(mixture):
    z = np.repeat(mixture.mean[:2].mean(axis=0)[:, None], 40_000, axis=1)
    parts = mixture_parts(mixture, z[:, :2])[:, 0]
    counts = np.bincount(em.draw_components(mixture, Rows.of(z), np.random.default_rng(0)), minlength=len(mixture))
    np.testing.assert_allclose(counts / 40_000, parts / parts.sum(), atol=0.01)


def grown(z):
    return strict_stages(Rows.of(z), 64, np.random.default_rng(0))[-1]


def test_growth_finds_separate_clusters_and_leaves_a_gaussian_whole():
    rng = np.random.default_rng(0)
    truth = Mixture(np.full(5, 0.2), 6 * rng.normal(size=(5, 4)), np.tile(np.eye(4), (5, 1, 1)))
    found = grown(mixture_draws(truth, 5000, rng))
    fresh = Rows.of(mixture_draws(truth, 5000, rng))
    assert np.mean(em.log_density(truth, fresh) - em.log_density(found, fresh)) < 0.03
    assert len(grown(rng.normal(size=(4, 5000)))) == 1


@pytest.mark.parametrize("share", [0.5, 0.2])
def test_growth_parts_two_parallel_ridges(share):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(6, 4000))
    z[1] = z[0] + 0.03 * z[1] + 0.3 * (rng.random(4000) < share)
    np.testing.assert_allclose(np.sort(grown(z).weight), [share, 1 - share], atol=0.03)


def test_a_thin_component_keeps_its_width():
    rng = np.random.default_rng(0)
    along = rng.normal(3, 1, 4000)
    found = grown(np.array([along, along + 1e-4 * rng.normal(size=4000)]))
    np.testing.assert_allclose(found.root[:, 1, 1], 1e-4, rtol=0.05)
