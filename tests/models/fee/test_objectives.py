import math
from itertools import combinations

import numpy as np
import pytest
from helpers import random_steps
from scipy import optimize

import dopt
from dopt.cluster.runner import Runner
from dopt.models.fee.hyperparameters import FEE
from dopt.models.fee.objectives import paper_terms
from dopt.support.options import SmoothOptions
from dopt.tasks.fee.smooth import Smoother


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
                * math.sqrt(penalty * FEE.slope_weight * volumes[s] / targets.volume[a])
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
                rows.append(math.sqrt(penalty * FEE.bend_weight * size) * 2 / (1 / height + 1 / other) * jump)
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
