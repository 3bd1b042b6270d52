import json
import signal

import numpy as np
import pytest
from helpers import CUBE, clusters, real_data

import dopt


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
    monkeypatch.setattr(f"dopt.models.fee.{limit}", value)
    monkeypatch.setattr("dopt.models.fee.program.ROUNDS", 3)
    with pytest.raises(dopt.DoptError, match="did not converge"):
        dopt.smooth(dopt.fit(clusters(np.random.default_rng(0), 5000, 2), **CUBE), blocks=4)


def test_ctrl_c_still_works_after_solves_on_threads():
    dopt.smooth(dopt.fit(clusters(np.random.default_rng(0), 100_000, 3), **CUBE), blocks=6)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


@pytest.mark.slow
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
