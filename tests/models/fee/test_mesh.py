"""Properties of the triangulation, on random partitions in one to five dimensions."""

import math
from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from helpers import random_steps

import dopt
from dopt.models.fee.cells import find_cells
from dopt.models.fee.geometry import gradients
from dopt.models.fee.interpolation import interpolate
from dopt.models.fee.mesh import join, triangulate
from dopt.models.fee.sizing import project_simplices
from dopt.models.fee.tiling import layered_tiling
from dopt.models.opt.leaves import find_leaves


def meshed(tiling, start=0, stop=None):
    boxes = tiling.boxes[start:stop]
    return triangulate(find_cells(tiling.node_table, boxes, 1e8), len(boxes))


@pytest.fixture(scope="module", params=[(p, seed) for p in range(1, 6) for seed in range(4)], ids=str)
def case(request):
    p, seed = request.param
    density = random_steps(np.random.default_rng(seed), p, [30, 60, 40, 20, 9][p - 1])
    tiling = layered_tiling(density._cube.tree, np.exp(density._cube.log_height))
    return density, tiling, meshed(tiling)


def edges(mesh):
    corners = mesh.vertices[mesh.simplices]
    return corners[:, 1:] - corners[:, :1]


def test_simplices_fill_their_tiles(case):
    _, tiling, mesh = case
    volumes = np.abs(np.linalg.det(edges(mesh))) / math.factorial(tiling.p)
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(mesh.volumes, volumes, rtol=1e-9)
    np.testing.assert_allclose(np.add.reduceat(volumes, mesh.starts[:-1]), tiling.volume, rtol=1e-9)
    boxes, corners = np.repeat(tiling.boxes, mesh.sizes, axis=0), mesh.vertices[mesh.simplices]
    assert ((boxes[:, :1] <= corners) & (corners <= boxes[:, 1:])).all()


def test_an_inner_facet_has_two_simplices_and_an_outer_one_has_one(case):
    _, tiling, mesh = case
    facets = Counter(f for simplex in np.sort(mesh.simplices).tolist() for f in combinations(simplex, tiling.p))
    corners = mesh.vertices[np.array(list(facets))]
    is_outer = ((corners == 0).all(axis=1) | (corners == 1).all(axis=1)).any(axis=1)
    np.testing.assert_array_equal(list(facets.values()), 2 - is_outer)


def test_any_values_agree_on_both_sides_of_every_face(case):
    _, tiling, mesh = case
    rng, tiles = np.random.default_rng(0), np.repeat(np.arange(len(tiling)), 5)
    values, (lower, upper) = rng.random(len(mesh.vertices)), tiling.boxes[tiles].transpose(1, 2, 0)
    for axis in range(tiling.p):
        u = lower + rng.random(lower.shape) * (upper - lower)
        u[axis] = upper[axis]
        beyond = tiling.tile_at[find_leaves(tiling.node_table, u)]
        assert ((beyond != tiles) == (u[axis] < 1)).all()
        ours, theirs = (interpolate(tiling, mesh, values, side, u) for side in (tiles, beyond))
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_interpolation_and_gradients_are_barycentric(case):
    _, tiling, mesh = case
    rng = np.random.default_rng(0)
    values, weights = rng.random(len(mesh.vertices)), rng.dirichlet(np.ones(tiling.p + 1), len(mesh.simplices))
    u, at = np.einsum("si,sij->js", weights, mesh.vertices[mesh.simplices]), values[mesh.simplices]
    found = interpolate(tiling, mesh, values, tiling.tile_at[find_leaves(tiling.node_table, u)], u)
    np.testing.assert_allclose(found, (weights * at).sum(axis=1), atol=1e-7)
    slopes = np.einsum("sji,si->sj", gradients(mesh.vertices, mesh.simplices), at)
    np.testing.assert_allclose(np.einsum("sij,sj->si", edges(mesh), slopes), at[:, 1:] - at[:, :1], atol=1e-6)


def test_pieces_that_mesh_apart_join_to_the_same_mesh(case):
    _, tiling, mesh = case
    whole, pieces = join([mesh])[0], join([meshed(tiling, k, k + 3) for k in range(0, len(tiling), 3)])[0]
    np.testing.assert_array_equal(pieces.vertices, whole.vertices)
    np.testing.assert_array_equal(pieces.simplices, whole.simplices)


def test_the_projection_is_near_the_size(case):
    _, tiling, mesh = case
    assert project_simplices(tiling, 1e9) == pytest.approx(len(mesh.simplices), rel=0.1)


@pytest.mark.parametrize("objective", ["relative", "paper"])
def test_the_smoothed_density_integrates_to_one(case, objective):
    mesh = dopt.smooth(case[0], objective=objective).mesh()
    volumes = np.abs(np.linalg.det(edges(mesh))) / math.factorial(mesh.vertices.shape[1])
    assert volumes @ mesh.values[mesh.simplices].mean(axis=1) == pytest.approx(1, abs=1e-9)
    assert mesh.values.min() > 0 if objective == "relative" else mesh.values.min() >= 0


def test_a_layer_lies_at_the_foot_of_a_cliff_as_thick_as_the_gap_between_rows():
    x = np.random.default_rng(0).uniform(0, 0.5, 256)
    steps = dopt.fit(x, transform="linear", bounds=(0, 1), max_depth=1)
    assert dopt.smooth(steps).mesh().vertices.ravel().tolist() == [0, 0.5, 0.5 + 0.5 / 256, 1]
    assert dopt.smooth(steps, objective="paper").mesh().vertices.ravel().tolist() == [0, 0.5, 1]
