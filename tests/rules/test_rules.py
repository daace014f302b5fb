"""Every rule on every cell. A new rule is tested by being listed in its family."""

import json
import math
import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, SHIFT, SKEW, SOLID_SHAPES, model_solution, monomial_integral, one_cell, powers_up_to, skewed

import meshquad as mq
from meshquad.cells import SHAPES
from meshquad.rules import Stream, haber, rule_for
from meshquad.rules.names import unbiased_rules
from meshquad.support.formula import Formula

UNBIASED = [(cell, rule.name) for cell in SOLID_SHAPES for rule in unbiased_rules(SHAPES[cell])]
CONTROLS = [(cell, name) for cell in SOLID_SHAPES for name in ("gauss", "gauss1", "gauss6", "biased")]


def unskewed(nodes):
    dim = nodes.shape[-1]
    return (nodes.numpy() - SHIFT[:dim]) @ np.linalg.inv(SKEW[:dim, :dim]).T


@pytest.mark.parametrize(("cell", "name"), UNBIASED + CONTROLS)
def test_every_draw_is_exact_and_inside_a_skewed_cell(cell, name):
    shape = SHAPES[cell]
    nodes, weights = mq.Quadrature(one_cell(cell, skewed), name, seed=0).sample(40)
    x, volume = unskewed(nodes), abs(np.linalg.det(SKEW[: shape.dim, : shape.dim]))
    degree = rule_for(name, shape).degree
    table = np.polynomial.polynomial.polyvander(x, degree)
    for powers in powers_up_to(degree, shape.dim):
        sums = (table[:, :, range(shape.dim), powers].prod(2) * weights.numpy()).sum(1)
        np.testing.assert_allclose(sums, volume * monomial_integral(cell, powers), rtol=0, atol=1e-12)
    normals, offsets = shape.halfspaces
    assert (x @ normals.T <= offsets + 1e-12).all()


def step_scores(cell, name):
    """How many standard errors the mean is from the truth, for steps that cut off copies of the cell."""
    shape = SHAPES[cell]
    size = max(rule_for(name, shape).n_points, 4)
    nodes, weights = mq.Quadrature(one_cell(cell), name, seed=1).sample(max(150_000 // size, 1500))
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


def model_energies(mesh, rule, draws, points=None):
    """Draws of the paper's energy at its exact solution, and the nodes in one."""
    u, f = map(Formula, model_solution(mesh.dim))
    nodes, weights = mq.Quadrature(mesh, rule, points=points, seed=0).sample(draws)
    x = nodes.flatten(0, 1).requires_grad_()
    values = u(x)
    (gradient,) = torch.autograd.grad(values.sum(), x)
    density = gradient.square().sum(1) / 2 - f(x.detach()) * values.detach()
    return (density.view_as(weights) * weights).sum(1), weights.shape[1]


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
    energies, found = model_energies(mesh, rule, 600, points)
    assert found == points
    least = {2: -4.010069372429, 3: -3.517307893374}[mesh.dim]
    assert float(energies.var()) == pytest.approx(variance, rel=0.25)
    assert float(energies.mean()) == pytest.approx(least, abs=4 * math.sqrt(variance / 600))


@pytest.mark.parametrize(
    ("cell", "divisions", "rule", "points", "gain"),
    [("triangle", (17, 6), "P7", 2312, 50_000), ("tetra", (6, 4), "P5", 14_040, 100)],
)
def test_a_high_degree_cuts_the_variance_at_no_more_points(cell, divisions, rule, points, gain):
    low, high = (model_energies(mq.box(n, cell), name, 150) for n, name in zip(divisions, ("P2", rule), strict=True))
    assert high[1] <= low[1] == points
    assert high[0].var() < low[0].var() / gain


@pytest.mark.parametrize(("cell", "name"), UNBIASED)
def test_the_variance_falls_at_the_rate_of_the_degree(cell, name):
    """With N ∝ h^-d cells, N^(-1 - (2p + 2)/d) in all means h^(2p + 2) for each cell's mean value."""
    rule = rule_for(name, SHAPES[cell])
    nodes, weights = mq.Quadrature(one_cell(cell), name, seed=0).sample(200)
    phase = (nodes - torch.from_numpy(rule.shape.centroid)) @ torch.from_numpy(SKEW[0, : rule.shape.dim])
    size = 0.1 + rule.degree**2 / 40  # as small as rounding allows
    coarse, fine = ((torch.exp(1j * h * phase) * weights).sum(1).var() for h in (size, size / 2))
    assert math.log2(coarse / fine) == pytest.approx(2 * rule.degree + 2, abs=1)


@pytest.mark.parametrize(("cell", "name"), [("line", "P3"), ("triangle", "P5"), ("quad", "P7"), ("wedge", "P3")])
def test_the_same_rate_on_whole_meshes(cell, name):
    samples = [mq.Quadrature(mq.box(n, cell), name, seed=0).sample(300) for n in (4, 8)]
    coarse, fine = ((torch.exp(3j * nodes.sum(2)) * weights).sum(1).var() for nodes, weights in samples)
    assert math.log2(coarse / fine) == pytest.approx(SHAPES[cell].dim + 2 * int(name[1:]) + 2, abs=0.5)


@pytest.mark.parametrize("cell", SOLID_SHAPES)
def test_habers_weights_are_bounded_and_reach_the_promised_degree(cell):
    rules = haber.rules(SHAPES[cell])
    assert rules[-1].degree >= {"tetra": 7, "hexahedron": 7, "wedge": 5, "pyramid": 5}.get(cell, 9)
    assert max(rule.sample(2000, Stream(0)).shares.abs().sum(1).max() for rule in rules) < 50


def test_the_table_program_remakes_a_table():
    program = runpy.run_path(str(ROOT / "tools" / "haber_tables.py"))
    stored = json.loads(haber.TABLES.read_text())["triangle"][0]
    np.testing.assert_allclose(
        program["table"](SHAPES["triangle"], stored["degree"])["orbits"], stored["orbits"], atol=1e-4
    )
