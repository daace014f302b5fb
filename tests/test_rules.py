"""Every rule on every cell. A new rule is tested by being listed in its family."""

import math

import numpy as np
import pytest
import torch
from helpers import SHIFT, SKEW, SOLID_SHAPES, model_solution, monomial_integral, one_cell, powers_up_to, skewed

import meshquad as mq
from meshquad.cells import SHAPES
from meshquad.formula import Formula
from meshquad.rules import rule_for
from meshquad.rules.names import unbiased_rules

UNBIASED = [(cell, rule.name) for cell in SOLID_SHAPES for rule in unbiased_rules(SHAPES[cell])]
CONTROLS = [(cell, name) for cell in SOLID_SHAPES for name in ("gauss", "gauss1", "gauss6", "biased")]


def unskewed(nodes):
    dim = nodes.shape[-1]
    return (nodes.numpy() - SHIFT[:dim]) @ np.linalg.inv(SKEW[:dim, :dim]).T


@pytest.mark.parametrize(("cell", "name"), UNBIASED + CONTROLS)
def test_every_draw_is_exact_and_inside_a_skewed_cell(cell, name):
    shape = SHAPES[cell]
    nodes, weights = mq.Quadrature(one_cell(cell, skewed), name, seed=0).sample(300)
    x, volume = unskewed(nodes), abs(np.linalg.det(SKEW[: shape.dim, : shape.dim]))
    for powers in powers_up_to(rule_for(name, shape).degree, shape.dim):
        sums = (np.prod(x**powers, axis=2) * weights.numpy()).sum(1)
        np.testing.assert_allclose(sums, volume * monomial_integral(cell, powers), rtol=0, atol=1e-12)
    normals, offsets = shape.halfspaces
    assert (x @ normals.T <= offsets + 1e-12).all()


def step_scores(cell, name):
    """How many standard errors the mean is from the truth, for steps that cut off copies of the cell."""
    shape = SHAPES[cell]
    nodes, weights = mq.Quadrature(one_cell(cell), name, seed=1).sample(
        min(40_000, 400_000 // rule_for(name, shape).n_points)
    )
    normals, offsets = map(torch.from_numpy, shape.halfspaces)
    lopsided = np.average(shape.vertices, axis=0, weights=np.arange(1, len(shape.vertices) + 1) ** 2)
    for centre, scale in ((shape.vertices[0], 0.37), (shape.centroid, 0.45), (lopsided, 0.3), (shape.vertices[1], 0.8)):
        centre = torch.from_numpy(centre)
        inside = (((nodes - centre) / scale + centre) @ normals.T <= offsets).all(2)
        sums = (inside * weights).sum(1)
        yield abs(sums.mean() - scale**shape.dim * shape.measure) / (sums.std() / math.sqrt(len(sums)) + 1e-15)


@pytest.mark.parametrize(("cell", "name"), UNBIASED + [(cell, "MC") for cell in SOLID_SHAPES])
def test_the_mean_is_right_on_a_step(cell, name):
    assert max(step_scores(cell, name)) < 4


@pytest.mark.parametrize("name", ["biased", "gauss"])
@pytest.mark.parametrize("cell", SOLID_SHAPES)
def test_the_controls_fail_on_the_same_step(cell, name):
    assert max(step_scores(cell, name)) > 10


@pytest.mark.parametrize(
    ("cell", "counts"),
    [
        ("line", [1, 2, 3, 3]),
        ("quad", [1, 2, 5, 5]),
        ("hexahedron", [1, 2, 15, 15]),
        ("triangle", [1, 3, 4]),
        ("tetra", [1, 4, 13]),
    ],
)
def test_the_papers_rules_keep_their_names(cell, counts):
    assert [mq.Quadrature(one_cell(cell), f"P{degree}").n_points for degree in range(len(counts))] == counts


def test_the_biased_rule_has_the_papers_density():
    nodes, weights = mq.Quadrature(one_cell("line", lambda x: 2 * x - 1), "biased", seed=0).sample(400_000)
    found, edges = np.histogram(nodes.abs().ravel(), 10, (0, 1), weights=weights.ravel() / 400_000 / 0.2)
    x = (edges[1:] + edges[:-1]) / 2
    np.testing.assert_allclose(found, 2 + 2 * x * np.log(x / (1 + x)), rtol=0.02)


@pytest.mark.parametrize(
    ("cell", "divisions", "rule", "points", "variance"),
    [
        ("triangle", 4, "MC", 128, 0.552),
        ("triangle", 4, "P2", 128, 0.0280),
        ("triangle", 17, "P2", 2312, 2.26e-7),
        ("tetra", 3, "MC", 1755, 0.0340),
        ("tetra", 3, "P2", 1755, 0.0110),
    ],
)
def test_the_variance_of_the_model_energy_is_the_papers(cell, divisions, rule, points, variance):
    mesh = mq.box(divisions, cell)
    u, f = map(Formula, model_solution(mesh.dim))
    nodes, weights = mq.Quadrature(mesh, rule, points=points, seed=0).sample(1500)
    assert weights.shape[1] == points
    x = nodes.flatten(0, 1).requires_grad_()
    values = u(x)
    (gradient,) = torch.autograd.grad(values.sum(), x)
    energies = ((gradient.square().sum(1) / 2 - f(x.detach()) * values.detach()).view_as(weights) * weights).sum(1)
    least = {2: -4.010069372429, 3: -3.517307893374}[mesh.dim]
    assert float(energies.var()) == pytest.approx(variance, rel=0.25)
    assert float(energies.mean()) == pytest.approx(least, abs=4 * math.sqrt(variance / 1500))
