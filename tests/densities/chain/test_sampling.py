"""The oracle is the product of the links, summed over a grid of the whole table."""

import numpy as np
import pytest
from helpers import as_one_block

import dopt
from dopt.densities.chain.conditions import ChainCondition, Restriction
from dopt.densities.chain.sampling import ChainSampler
from dopt.results.density import cube_of

STEP = 0.04
LINE = np.arange(-8, 10, STEP) + STEP / 2
GRID = np.array(np.meshgrid([0.0, 1, 2], LINE, LINE, indexing="ij")).reshape(3, -1)


def between(*ends):
    return Restriction.to_intervals(np.array(ends, float))


CONDITIONS = {
    "a label": ChainCondition({0: 2.0}),
    "a late value": ChainCondition({2: LINE[260]}),
    "a late range": ChainCondition({}, {2: between(2, np.inf)}),
    "labels and ranges": ChainCondition({}, {0: Restriction.to_levels(np.array([1, 0, 1])), 2: between(-2, -1, 1, 3)}),
    "a range and a value": ChainCondition({2: LINE[220]}, {1: between(-np.inf, 1)}),
}


@pytest.fixture(scope="module", params=["links", "block"])
def fitted(request):
    rng = np.random.default_rng(0)
    label = rng.integers(3, size=600)
    x = rng.normal(label / 2)
    table = {"label": np.array([*"abc"])[label], "x": x, "y": rng.normal(x, 0.7)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dopt.tasks.estimate.joint.block_pays", lambda *_: False)
        joint = cube_of((as_one_block if request.param == "block" else dopt.estimate)(table, effort="quick")).joint
    return joint, np.exp(joint.log_density(GRID)) * STEP**2


@pytest.mark.parametrize("name", CONDITIONS)
def test_both_proposals_give_the_mass_and_the_means_of_the_joint_density(fitted, name):
    joint, masses = fitted
    assert masses.sum() == pytest.approx(1, abs=0.005)
    condition = CONDITIONS[name]
    for j, value in condition.values.items():
        masses = masses * (GRID[j] == value) / (STEP if j else 1)
    for j, restriction in condition.restrictions.items():
        masses = masses * restriction.at(GRID[j])
    means = GRID @ masses / masses.sum()
    sampler, rng = ChainSampler(joint, condition), np.random.default_rng(0)
    for propose in sampler._through_links, sampler._through_full:
        x, logs = propose(8000, rng)
        drawn = ~np.isnan(x[:, 0])
        assert np.exp(logs).mean() == pytest.approx(masses.sum(), rel=0.06)
        np.testing.assert_allclose(np.average(x[drawn], 1, np.exp(logs)), means[drawn], atol=0.05)
    assert np.exp(sampler.log_mass) == pytest.approx(masses.sum(), rel=0.03)
    np.testing.assert_allclose(sampler.sample(6000, [0, 1, 2], rng).mean(axis=1), means, atol=0.06)
