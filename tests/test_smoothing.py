import json
import math
import signal
from itertools import combinations

import numpy as np
import pytest
from helpers import CUBE, clusters, midpoints, random_steps, real_data
from scipy import optimize, stats

import dopt
from dopt.engine.runner import Runner
from dopt.engine.smoothing import Smoother
from dopt.fee.objectives import BEND, SLOPE, paper_terms
from dopt.options import SmoothOptions


def posed(density, objective):
    return Smoother(density._cube, SmoothOptions(objective=objective), Runner())._posed[1]


def volume(corners):
    """Of a simplex in a space of any dimension."""
    edges = corners[1:] - corners[0]
    return math.sqrt(np.linalg.det(edges @ edges.T)) / math.factorial(len(edges))


def paper_objective(density, mesh, values, penalty):
    """As the paper writes it, from the determinants for μ and μ*."""
    total = 0
    for simplex in mesh.simplices:
        corners = mesh.vertices[simplex]
        flat, lifted = volume(corners), volume(np.column_stack([corners, values[simplex]]))
        mass = density.pdf(corners.mean(axis=0)[None])[0] * flat
        total += (flat * values[simplex].mean() - mass) ** 2 / flat**2 + penalty * (lifted / flat) ** 2
    return total


def relative_rows(problem, penalty):
    """A and b such that the relative objective, as the docs write it, is |Ac − b|²."""
    mesh, targets, n = problem.mesh, problem.targets, len(problem.mass)
    tile, unit = np.repeat(np.arange(len(mesh.sizes)), mesh.sizes), np.eye(n)
    volumes = [volume(mesh.vertices[simplex]) for simplex in mesh.simplices]
    barycentric = [np.linalg.inv(np.c_[mesh.vertices[s], np.ones(len(s))])[:-1] for s in mesh.simplices]
    slopes = [inverse @ unit[simplex] for inverse, simplex in zip(barycentric, mesh.simplices, strict=True)]
    root, means, rows, seen = np.sqrt(targets.volume / targets.scale), np.zeros((len(mesh.sizes), n)), [], {}
    for s, (simplex, a) in enumerate(zip(mesh.simplices, tile, strict=True)):
        means[a] += volumes[s] / targets.volume[a] * unit[simplex].mean(axis=0)
        rows += [
            *(
                root[a]
                * math.sqrt(penalty * SLOPE * volumes[s] / targets.volume[a])
                * targets.sides[a, :, None]
                * slopes[s]
            )
        ]
        for facet in combinations(sorted(simplex), len(simplex) - 1):
            normal = barycentric[s][:, [v in facet for v in simplex].index(False)]
            height = 1 / np.linalg.norm(normal)
            t, other = seen.setdefault(facet, (s, height))
            low, high = sorted(targets.height[[a, tile[t]]])
            if t != s and high <= 30 * low:
                size = (volumes[s] + volumes[t]) / targets.scale[[a, tile[t]]].sum()
                jump = normal * height @ (slopes[s] - slopes[t])
                rows.append(math.sqrt(penalty * BEND * size) * 2 / (1 / height + 1 / other) * jump)
    return np.vstack([root[:, None] * means, rows]), np.r_[root * targets.height, np.zeros(len(rows))]


def least_squares_on_simplex(a, b, floor, mass):
    """Another solver: non-negative least squares, with ∫f = 1 as a very heavy row."""
    a, b = np.vstack([a, 1e6 * mass]), np.r_[b, 1e6]
    return floor + optimize.nnls(a, b - a @ floor, maxiter=100_000)[0]


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("penalty", [1e-3, 1e-4])
def test_the_papers_objective_and_its_optimum(p, penalty):
    density = random_steps(np.random.default_rng(p), p, 12)
    problem = posed(density, "paper")
    mesh, n = problem.mesh, len(problem.mass)
    patch, _ = problem.patch(mesh.simplices, np.repeat(np.arange(len(mesh.sizes)), mesh.sizes))
    hessian, linear = paper_terms(patch, problem.targets, penalty)
    values, constant = np.random.default_rng(0).random(n), paper_objective(density, mesh, np.zeros(n), penalty)
    assert values @ hessian @ values - 2 * linear @ values + constant == pytest.approx(
        paper_objective(density, mesh, values, penalty), rel=1e-9
    )
    root = np.linalg.cholesky(hessian.toarray())
    best = least_squares_on_simplex(root.T, np.linalg.solve(root, linear), np.zeros(n), problem.mass)
    found = dopt.smooth(density, objective="paper", penalty=penalty, blocks=3).mesh().values
    assert problem.mass @ np.abs(found - best) < 1e-6


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("penalty", [0.2, 5])
def test_the_relative_optimum_is_that_of_a_naive_twin(p, penalty):
    density = random_steps(np.random.default_rng(p), p, 12)
    problem = posed(density, "relative")
    best = least_squares_on_simplex(*relative_rows(problem, penalty), problem.floor, problem.mass)
    assert problem.mass @ np.abs(dopt.smooth(density, penalty=penalty).mesh().values - best) < 1e-5


@pytest.mark.parametrize(("name", "n"), [("gamma", 100_000), ("semibeta", 100_000), ("normal4", 3000)])
@pytest.mark.parametrize("objective", ["relative", "paper"])
def test_many_blocks_agree_with_one_on_threads_and_on_a_cluster(name, n, objective, client):
    steps = dopt.fit(dopt.examples.get(name).sample(n, seed=1), **CUBE)
    one = dopt.smooth(steps, objective=objective, blocks=1)._cube
    for where in (None, client):
        many = dopt.smooth(steps, objective=objective, blocks=12, client=where)
        assert many.info["blocks"] == 12
        assert one.mesh.integrals().sum(axis=0) @ np.abs(many._cube.values - one.values) < 1e-4


def test_blocks_are_made_and_solved_on_both_workers_and_stay_there(client):
    from distributed import get_task_stream

    steps = dopt.fit(clusters(np.random.default_rng(0), 100_000, 3), **CUBE)
    with get_task_stream(client) as stream:
        sweeps = dopt.smooth(steps, blocks=8, client=client).info["sweeps"]
    places = {phase: set() for phase in ("mesh", "assemble", "solve")}
    for task in stream.data:
        phase, block, *_ = str(task["key"]).split("-")
        if block.isdigit() and phase in places:
            places[phase].add((block, task["worker"]))
    assert all(len({worker for _, worker in found}) == 2 for found in places.values())
    assert sweeps > 3
    assert places["solve"] == places["assemble"]


@pytest.mark.parametrize(
    ("name", "n", "replicates", "most"),
    [
        ("gamma", 10_000, 20, 0.019),
        ("gamma", 1_000_000, 2, 0.0035),
        ("ridge", 10_000, 40, 0.023),
        ("normal4", 10_000, 2, 0.07),
    ],
)
def test_accuracy(name, n, replicates, most):
    truth = dopt.examples.get(name)
    smoothed = [dopt.smooth(dopt.fit(truth.sample(n, seed), **CUBE)) for seed in range(replicates)]
    assert np.mean([dopt.hellinger(density, truth, 20_000) for density in smoothed]) <= most


def test_cliffs_are_no_worse_for_smoothing():
    truth = dopt.examples.get("semibeta")
    steps = dopt.fit(truth.sample(100_000, seed=1), **CUBE)
    assert dopt.hellinger(dopt.smooth(steps), truth, 200_000) < dopt.hellinger(steps, truth, 200_000)


@pytest.mark.parametrize("masses", ["posterior", "empirical"])
def test_a_point_that_scored_finitely_still_does(masses):
    steps = dopt.fit(dopt.examples.get("semibeta").sample(20_000, seed=1), masses=masses, **CUBE)
    part = steps.partition()
    assert np.isfinite(dopt.smooth(steps).logpdf(np.vstack([midpoints(300, 2), part.lower, part.upper]))).all()


def test_samples_leaves_and_rasters_follow_the_density():
    x = clusters(np.random.default_rng(0), 300, 2) * [4, 1e-3]
    density = dopt.smooth(dopt.fit(x, transform="linear", bounds=[(0, 4), (0, 1e-3)], max_depth=4))
    cells = density.pdf(midpoints(1024, 2) * [4, 1e-3]).reshape(16, 64, 16, 64).mean(axis=(1, 3)) * 4e-3 / 256
    drawn, part = density.sample(400_000, seed=1), density.partition()
    counts = np.histogram2d(*drawn.T, 16, [(0, 4), (0, 1e-3)])[0]
    assert stats.chisquare(counts.ravel(), cells.ravel() / cells.sum() * 400_000).pvalue > 1e-3
    inside = ((part.lower[:, None] <= drawn) & (drawn < part.upper[:, None])).all(axis=2)
    np.testing.assert_allclose(inside.mean(axis=1), part.mass, atol=0.003)
    np.testing.assert_allclose(density._cube.raster([1], [np.linspace(0, 1, 17)]), cells.sum(axis=0), rtol=0.02)


def test_a_saved_one_scores_and_samples_the_same_and_smooths_anew(tmp_path):
    x = clusters(np.random.default_rng(0), 3000, 3)
    steps = dopt.fit(x, **CUBE)
    (density := dopt.smooth(steps, blocks=3)).save(tmp_path / "m.zarr")
    loaded = dopt.load(tmp_path / "m.zarr")
    np.testing.assert_array_equal(loaded.logpdf(x), density.logpdf(x))
    np.testing.assert_array_equal(loaded.sample(50, seed=1), density.sample(50, seed=1))
    np.testing.assert_array_equal(dopt.smooth(loaded, penalty=3).logpdf(x), dopt.smooth(steps, penalty=3).logpdf(x))
    assert loaded.plot().shape == (3, 3)


def test_one_leaf_stays_uniform(tmp_path):
    dopt.smooth(dopt.fit([[0.2, 0.3], [0.6, 0.9]], **CUBE), blocks=5).save(tmp_path / "m.zarr")
    np.testing.assert_allclose(dopt.load(tmp_path / "m.zarr").pdf(midpoints(4, 2)), 1, rtol=1e-4)


def test_cross_validation_scores_unseen_rows():
    x = dopt.examples.get("gamma").sample(3000, seed=1).round(5)
    steps = dopt.fit(x, transform="linear", bounds=(0, 1), rho=1e-9)  # a tree that follows the noise
    chosen = dopt.smooth(steps, penalty="cv", data=x)
    assert chosen.info["penalty"] == max(chosen.info["penalties_tried"], key=lambda trial: trial["score"])["penalty"]
    least, fresh = dopt.smooth(steps, penalty=1 / 16), dopt.examples.get("gamma").sample(200_000, seed=2)
    assert least.logpdf(x).mean() > chosen.logpdf(x).mean()  # its own rows would choose the least
    assert least.logpdf(fresh).mean() < chosen.logpdf(fresh).mean()


@pytest.mark.parametrize(
    ("p", "options", "words"),
    [
        (12, {}, "at least .* simplices .*fewer columns, or use a larger min_samples"),
        (8, {}, "simplices .*fewer columns"),
        (4, {"max_memory": "20MB"}, r"simplices and .*B, .* \(max_memory\)"),
        (1, {"penalty": "cv"}, "needs the table as `data`"),
        (1, {"penalty": -1}, "penalty must be a positive number"),
    ],
)
def test_refusals(p, options, words):
    steps = dopt.fit(clusters(np.random.default_rng(0), 20_000, p), **CUBE)
    with pytest.raises(dopt.OptionError, match=words):
        dopt.smooth(steps, **options)


@pytest.mark.parametrize(("limit", "value"), [("sweeps.MAX_SWEEPS", 2), ("program._ROUND", 1)])
def test_a_solve_that_does_not_converge_is_an_error(monkeypatch, limit, value):
    monkeypatch.setattr(f"dopt.fee.{limit}", value)
    monkeypatch.setattr("dopt.fee.program.ROUNDS", 3)
    with pytest.raises(dopt.DoptError, match="did not converge"):
        dopt.smooth(dopt.fit(clusters(np.random.default_rng(0), 5000, 2), **CUBE), blocks=4)


def test_ctrl_c_still_works_after_solves_on_threads():
    dopt.smooth(dopt.fit(clusters(np.random.default_rng(0), 100_000, 3), **CUBE), blocks=6)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_the_commands_and_the_config_agree(dopt_command, tmp_path):
    np.save("x.npy", x := clusters(np.random.default_rng(0), 2000, 2))
    (tmp_path / "c.yaml").write_text("data: {path: x.npy}\nsmooth: {penalty: cv}\noutput: run")
    for command in (
        "fit x.npy -o steps.zarr",
        "smooth steps.zarr -o a.zarr --penalty cv --data x.npy",
        "fit x.npy --smooth --penalty cv -o b.zarr",
        "run c.yaml",
        "plot a.zarr -o a.png",
    ):
        assert dopt_command(*command.split()).status == 0
    for other in ("b.zarr", "run/model.zarr"):
        np.testing.assert_array_equal(dopt.load(other).logpdf(x), dopt.load("a.zarr").logpdf(x))
    assert json.loads(dopt_command("show", "a.zarr", "--json").out)["simplices"] == len(
        dopt.load("a.zarr").mesh().simplices
    )
    assert "belongs to --smooth" in dopt_command("fit", "x.npy", "--penalty", "2", "-o", "c.zarr").err


@pytest.mark.parametrize("objective", ["relative", "paper"])
def test_real_data_with_very_thin_simplices_converges(objective):
    steps = dopt.fit(real_data("housing.csv"), columns=["longitude", "latitude"], transform="linear")
    assert dopt.smooth(steps, objective=objective).partition().mass.sum() == pytest.approx(1)
