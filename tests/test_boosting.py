from pathlib import Path

import numpy as np
import pytest
from helpers import CUBE, clusters, midpoints, random_steps, shape, store_rows
from scipy import stats

import dopt
from dopt.flows.moves import Moves, carry
from dopt.sklearn import OPTClassifier, OPTDensity

NORMAL = stats.multivariate_normal(np.zeros(3), [[1, 0.95, 0.3], [0.95, 1, 0.3], [0.3, 0.3, 1]])
ROWS = NORMAL.rvs(8000, random_state=0)


@pytest.fixture(scope="module")
def density():
    return dopt.boost(ROWS)


@pytest.mark.parametrize("p", [1, 2, 5])
def test_a_move_has_its_trees_density_as_its_jacobian_and_inverts(p):
    steps, rng = random_steps(np.random.default_rng(p), p, 30)._cube, np.random.default_rng(0)
    moves = Moves(np.array([len(steps.mass)]), steps.tree.axis, steps.mass / steps.mass[steps.tree.parent])
    moved = (u := steps.sample(20_000, rng).T).copy()
    np.testing.assert_allclose(carry(moves, moved), steps.logpdf(u.T), atol=1e-9)
    assert min(stats.kstest(along, "uniform").pvalue for along in moved.T) > 1e-3
    carry(moves, moved, back=True)
    np.testing.assert_allclose(moved, u, atol=1e-8)


def test_flows_invert_and_their_log_density_is_their_jacobian(density):
    u = density._cube.sample(2000, np.random.default_rng(0)).T.copy()
    assert any(len(flow.opening.columns) and len(flow.closing.columns) for flow in density._cube.flows)
    for flow in density._cube.flows:
        scores, nudged = flow.forward(moved := u.copy()), [u + step for step in 1e-9 * np.eye(3)]
        for points in nudged:
            flow.forward(points)
        volumes = np.abs(np.linalg.det((np.stack(nudged, axis=1) - moved[:, None]) / 1e-9))
        assert np.mean(np.isclose(np.log(volumes), scores, atol=1e-3)) > 0.99  # a few steps cross a cut
        flow.back(moved)
        np.testing.assert_allclose(moved, u, atol=1e-7)


@pytest.mark.parametrize("rows", [clusters(np.random.default_rng(0), 5000, 2), stats.norm.cdf(ROWS[:, :2])])
def test_it_integrates_to_one_and_samples_follow_it(rows):
    density = dopt.boost(rows, models=2, **CUBE)
    cells = density.pdf(midpoints(768, 2)).reshape(8, 96, 8, 96).mean(axis=(1, 3)) / 64
    assert cells.sum() == pytest.approx(1, abs=0.003)
    counts = np.histogram2d(*density.sample(100_000, seed=1).T, 8, [(0, 1)] * 2)[0]
    assert (np.abs(counts - 1e5 * cells) < 4.5 * np.sqrt(1e5 * cells) + 0.01 * counts + 2).all()


def test_it_is_near_the_truth_and_beats_one_tree(density):
    fresh = NORMAL.rvs(20_000, random_state=1)
    ours, tree = (np.mean(NORMAL.logpdf(fresh) - f.logpdf(fresh)) for f in (density, dopt.fit(ROWS)))
    assert 0 < ours < tree / 2
    assert sum((shares := density.info["gain_shares"]).values()) == pytest.approx(1)
    assert shares["x2"] < min(shares["x0"], shares["x1"])
    assert np.isfinite(density.logpdf([[1e300, -1e300, 0], [-9, 9, 9]])).all()
    np.testing.assert_array_equal(density.logpdf(fresh[:20]), [density.logpdf(row)[0] for row in fresh[:20]])


@pytest.mark.parametrize("name", ["ring", "parabola", "board-4", "board-8", None])
def test_no_blind_spots_and_nothing_in_noise(name):
    x = (rng := np.random.default_rng(0)).normal(size=(30_000, 12))
    x[:, [4, 11]] = shape(name, rng, len(x)) if name else x[:, [4, 11]]
    gain = dopt.boost(x[:20_000], models=1).logpdf(x[20_000:]) - dopt.fit(x[:20_000], max_depth=0).logpdf(x[20_000:])
    assert gain.mean() > 0.45 if name else abs(gain.mean()) < 0.005


def test_queries_are_near_the_closed_forms(density):
    assert density.probability(upper={0: 0, 1: 0}) == pytest.approx(0.25 + np.arcsin(0.95) / 2 / np.pi, abs=0.02)
    drawn = density.conditional({0: 1}).marginal("x1").sample(20_000, seed=1)
    assert (drawn.mean(), drawn.std()) == pytest.approx((0.95, np.sqrt(1 - 0.95**2)), abs=0.05)
    assert np.corrcoef(density.marginal([2, 0]).sample(20_000, seed=1).T)[0, 1] == pytest.approx(0.3, abs=0.06)
    assert np.mean(density.pdf(density.sample(5000, seed=3)) > density.level(0.8)) == pytest.approx(0.8, abs=0.02)


def test_importance_weights_recover_their_target():
    x = np.random.default_rng(0).normal(0, 1.5, (60_000, 3))
    density = dopt.boost(x, weights=NORMAL.pdf(x) / stats.norm(0, 1.5).pdf(x).prod(axis=1), models=2)
    assert np.mean(NORMAL.logpdf(ROWS) - density.logpdf(ROWS)) < 0.1


def test_a_large_table_is_sampled_and_a_cluster_changes_nothing(client, tmp_path):
    x, found = store_rows(tmp_path / "rows.zarr", 200_000, 3), []
    for data, where in ((x, None), (tmp_path / "rows.zarr", client)):
        with pytest.warns(dopt.DoptWarning, match="sample of 5,000 rows of 200,000"):
            found.append(dopt.boost(data, max_rows=5000, chunk_rows=30_001, models=2, client=where).logpdf(x[:500]))
    np.testing.assert_array_equal(*found)


def test_every_way_in_gives_the_same_model(density, dopt_command):
    np.save("x.npy", ROWS)
    Path("c.yaml").write_text("data: {path: x.npy}\nboost: {}\noutput: run")
    Path("e.yaml").write_text(
        "data: {example: five, n: 500}\npoints: 500\noutput: study\nlimits: {seconds: 60}\n"
        "estimators: {a: {boost: {models: 2}}, b: {mixture: {components: 4, scores: normal}}}"
    )
    for command in ("fit x.npy --boost -o m.zarr", "run c.yaml", "plot m.zarr -o m.png", "run e.yaml"):
        assert dopt_command(*command.split()).status == 0
    for other in (dopt.load("m.zarr"), dopt.load("run/model.zarr"), OPTDensity(boost=True).fit(ROWS).density_):
        np.testing.assert_array_equal(other.sample(50, seed=1), density.sample(50, seed=1))
    assert Path("study/results.csv").read_text().count(",ok,") == 2
    assert OPTClassifier(boost=True, models=1).fit(ROWS, ROWS[:, 0] > 0).score(ROWS, ROWS[:, 0] > 0) > 0.97
    assert "choose --smooth or --boost" in dopt_command("fit", "x.npy", "--boost", "--smooth", "-o", "n.zarr").err


def test_a_model_with_no_tree_saves(tmp_path):
    (flat := dopt.boost(np.arange(20.0), models=2)).save(tmp_path / "m.zarr")
    assert dopt.load(tmp_path / "m.zarr").pdf(3) == flat.pdf(3)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda _: dopt.boost(ROWS, method="exact"), "cannot take method='exact'"),
        (lambda _: dopt.boost(ROWS, stepp=1), "Did you mean 'step'"),
        (lambda _: dopt.boost(ROWS[:3]), "needs at least"),
        (lambda density: density.partition(), "This one is boosted"),
        (dopt.smooth, "This one is boosted"),
    ],
)
def test_refusals(density, ask, words):
    with pytest.raises(dopt.DoptError, match=words):
        ask(density)
