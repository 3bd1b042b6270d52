import pickle

import numpy as np
import pytest
from helpers import as_one_block, orders

import dopt
from dopt.densities.storage import read_model, write_model

ROWS = orders(60, seed=1).mask(np.random.default_rng(0).random((60, 7)) < 0.1)
VIEWS = {
    "whole": lambda model: model,
    "marginal": lambda model: model.marginal(["tip", "shop"]),
    "values": lambda model: model.conditional({"shop": "south", "price": 7.5}),
    "missing": lambda model: model.conditional({"price": None}),
    "ranges": lambda model: model.conditional({"size": ["S", "L"], "items": slice(1, 2)}).marginal(["tip", "paid"]),
}


@pytest.fixture(scope="module")
def models():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dopt.tasks.estimate.joint.block_pays", lambda *_: False)
        links = dopt.estimate(orders(600), effort="quick")
    return {"links": links, "block": as_one_block(orders(600), effort="quick")}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("start", ["links", "block"])
def test_a_copy_gives_the_same_answers(models, start, view, tmp_path):
    def answers(model):
        filled = model.impute(ROWS, draws=1, seed=1)[0]
        return model.logpdf(ROWS), model.sample(20, seed=1), model.predict("tip", ROWS).mean(), filled["tip"]

    model = VIEWS[view](models[start])
    model.save(tmp_path / "m.zarr")
    expected = answers(model)
    for copy in dopt.load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(model)):
        for found, own in zip(answers(copy), expected, strict=True):
            np.testing.assert_allclose(found, own, rtol=1e-6)


@pytest.fixture(scope="module")
def stored(models, tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "m.zarr"
    models["links"].save(path)
    return read_model(path)


DAMAGE = {
    "a column twice": ("order", np.zeros_like),
    "a short array": ("regression_values", lambda values: values[:-1]),
    "a feature too high": ("regression_cuts", lambda cuts: cuts | 128),
    "a feature below 0": ("regression_cuts", lambda cuts: -100 - cuts.astype(int)),
    "trees too large": ("regression_sizes", lambda sizes: sizes + 1),
    "a state that is none": ("conditional_state_order", lambda order: order + 1),
    "a conditional less": ("conditionals", lambda places: places[:-1]),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_arrays_that_do_not_fit_are_refused_before_a_kernel_reads_them(stored, kind, tmp_path):
    """They have the right checksum, as if a faulty program had written them."""
    facts, arrays = stored
    name, damage = DAMAGE[kind]
    cube = arrays["cube"] | {name: damage(arrays["cube"][name])}
    write_model(tmp_path / "m.zarr", facts, arrays | {"cube": cube}, True)
    with pytest.raises(dopt.DataError, match="is damaged"):
        dopt.load(tmp_path / "m.zarr")
