import math

import numpy as np
import pytest
from helpers import CUBE, assert_same, case_name, clusters, midpoints, reference_cases, reference_rows
from naive import Naive

import dopt


@pytest.mark.parametrize("case", reference_cases("posteriors.jsonl"), ids=case_name)
def test_reference_evidences_and_means(case):
    belief = dopt.posterior(reference_rows(case), **case["options"], **CUBE)
    assert belief.log_evidence == pytest.approx(case["log_evidence"], rel=1e-9)
    np.testing.assert_allclose(belief.mean(np.array(case["points"])), case["posterior_mean"], rtol=1e-9)


@pytest.mark.parametrize("seed", range(16))
def test_the_mean_is_the_ratio_of_two_evidences(seed):
    rng = np.random.default_rng(seed)
    p = seed % 3 + 1
    x = clusters(rng, int(rng.choice([1, 2, 3, 40])), p)
    x = x.round(1) if seed % 5 == 0 else x
    options = {"rho": rng.uniform(0.2, 0.8), "alpha": rng.uniform(0.2, 3), "max_depth": rng.choice([0, 2, 9, 100])}
    points = np.vstack([rng.random((3, p)), x[:1], (x[:1] + 1e-4) % 1, np.ones((1, p))])
    belief = dopt.posterior(x, **options, **CUBE)
    joined = [dopt.fit(np.vstack([x, point]), method="exact", **options, **CUBE).log_evidence for point in points]
    np.testing.assert_allclose(np.log(belief.mean(points)), np.subtract(joined, belief.log_evidence), atol=1e-9)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_mean_integrates_to_one_in_the_datas_units(p):
    x = clusters(np.random.default_rng(p), 200, p) * 5 - 2
    belief = dopt.posterior(x, transform="linear", bounds=(-2, 3), max_depth=5)
    assert belief.mean(midpoints(32, p) * 5 - 2).mean() * 5**p == pytest.approx(1, abs=1e-12)
    assert belief.mean(np.full((1, p), 4.0)) == 0


@pytest.mark.parametrize("rows", [3, 60])
def test_draws_average_to_the_mean(rows):
    x = clusters(np.random.default_rng(0), rows, 2)
    belief, points = dopt.posterior(x, max_depth=8, **CUBE), np.vstack([midpoints(4, 2), x[:3]])
    draws = np.array([belief.draw(seed).pdf(points) for seed in range(3000)])
    errors = (draws.mean(axis=0) - belief.mean(points)) / (draws.std(axis=0) / math.sqrt(len(draws)))
    assert np.abs(errors).max() < 4.5


def test_a_draw_is_a_seeded_density_like_any_other(tmp_path):
    belief = dopt.posterior(clusters(np.random.default_rng(0), 300, 2), **CUBE)
    drawn = belief.draw(1)
    assert_same(drawn, belief.draw(1))
    assert drawn.pdf([0.5, 0.5]) != belief.draw(2).pdf([0.5, 0.5])
    assert drawn.partition().mass.sum() == pytest.approx(1)
    assert drawn.partition().count.sum() == 300
    drawn.save(tmp_path / "drawn.zarr")
    assert_same(dopt.load(tmp_path / "drawn.zarr"), drawn)


def test_a_draw_that_grows_without_end_is_stopped(monkeypatch):
    monkeypatch.setattr("dopt.models.opt.exact.solver.MAX_DRAWN_NODES", 10_000)
    with pytest.raises(dopt.OptionError, match="larger rho"):
        dopt.posterior([[0.5, 0.5]], rho=0.001, **CUBE).draw(0)


@pytest.mark.parametrize("method", ["exact", "depth-first"])
def test_the_parameters_of_any_region_are_the_naive_twins(method):
    x, prior = clusters(np.random.default_rng(3), 150, 2), {"alpha": 0.7, "rho": 0.4, "min_samples": 2, "max_depth": 8}
    belief = dopt.posterior(x * 10, method=method, **prior, **CUBE | {"bounds": (0, 10)})
    naive = Naive(x, **prior)
    naive.solve(naive.root)
    for region, rows in list(naive._rows.items())[::37]:
        found, log_phi = belief.parameters(*np.array(region).T * 10), naive.solve(region)[0]
        assert (found.count, found.log_evidence) == (len(rows), pytest.approx(log_phi, abs=1e-9))
        if log_phi == 0:
            assert found.stop == 1
            continue
        terms = np.exp([naive.term(region, axis) - log_phi for axis in range(2)])
        assert found.stop == pytest.approx(0.4 / math.exp(log_phi))
        np.testing.assert_allclose(found.axis, terms / terms.sum())
        np.testing.assert_allclose(
            found.beta, [[naive.weight(h) + 0.7 for h in naive.halves(region, j)] for j in (0, 1)]
        )


def test_the_hmap_is_the_fit_also_from_a_cluster(client):
    x = clusters(np.random.default_rng(0), 500, 2)
    here, there = dopt.posterior(x, **CUBE), dopt.posterior(x, client=client, **CUBE)
    assert_same(there.hmap(), dopt.fit(x, method="exact", **CUBE))
    assert_same(there.draw(1), here.draw(1))
    np.testing.assert_array_equal(there.mean(x[:20]), here.mean(x[:20]))


@pytest.mark.parametrize(
    ("options", "ask", "words"),
    [
        ({"min_samples": 2}, lambda belief: belief.mean([0.5]), "only with min_samples=1"),
        ({"method": "depth-first"}, lambda belief: belief.mean([0.5]), 'needs method="exact"'),
        ({"method": "lookahead"}, None, "LL-OPT has no posterior"),
        ({}, lambda belief: belief.parameters([0.2], [0.5]), r"nearest is \[0.25, 0.5\]"),
        ({}, lambda belief: belief.parameters([0.5], [0.25]), "lower must be at most upper"),
        ({}, lambda belief: belief.parameters([0, 0], [1, 1]), "a number for each"),
        ({"max_depth": 1}, lambda belief: belief.parameters([0], [0.25]), "max_depth is 1"),
    ],
)
def test_questions_with_no_answer(options, ask, words):
    with pytest.raises(dopt.OptionError, match=words):
        ask(dopt.posterior([0.1, 0.2, 0.7], **options, **CUBE))
