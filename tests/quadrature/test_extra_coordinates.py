"""Quadrature on a mesh times intervals."""

import math

import numpy as np
import pytest
import torch
from helpers import SOLID_SHAPES, mixed_solid, monomial_integral, one_cell, powers_up_to
from pretend_device import DEVICE, pretending
from pytest import approx

import meshquad as mq

TIME = {"t": (0, 2)}
BOTH = {"t": (0.5, 1), "k": (-1, 0.5)}


def assert_exact(quadrature, shape, degree):
    nodes, weights = (each.numpy() for each in quadrature.sample())
    dim, table = one_cell(shape).dim, nodes[..., None] ** np.arange(degree + 1)
    for powers in powers_up_to(degree, nodes.shape[1]):
        pairs = zip(powers[dim:], quadrature.extra.values(), strict=True)
        along = math.prod((high ** (p + 1) - low ** (p + 1)) / (p + 1) for p, (low, high) in pairs)
        found = table[:, np.arange(len(powers)), powers].prod(1) @ weights
        assert abs(found - along * monomial_integral(shape, powers[:dim])) < 1e-11, powers


@pytest.mark.parametrize("shape", SOLID_SHAPES)
def test_every_rule_keeps_its_degree(shape):
    cell = one_cell(shape)
    for degree in range(1 + {"line": 13, "triangle": 13, "quad": 15}.get(shape, 5)):
        assert_exact(mq.Quadrature(cell, f"P{degree}", extra={"t": (0.5, 1)}, seed=0), shape, degree)


@pytest.mark.parametrize(("rule", "points"), [("P1", 500), ("P3", None), ("P3", 5000), ("gauss3", 900)])
def test_two_extra_coordinates_keep_the_degree(rule, points):
    quadrature = mq.Quadrature(one_cell("triangle"), rule, points=points, extra=BOTH, seed=0)
    assert_exact(quadrature, "triangle", int(rule[-1]))


def test_a_rule_of_ones_own_gets_a_rule_of_its_degree_along_the_interval():
    def mirrored(count, generator):
        x = torch.rand(count, 1, 2, generator=generator, dtype=torch.float64)
        return torch.cat([x, 1 - x], 1), torch.full((count, 2), 0.5, dtype=torch.float64)

    assert_exact(mq.Quadrature(one_cell("quad"), mq.Rule({"quad": mirrored}), extra=BOTH, seed=0), "quad", 1)


def bias_score(mesh, rule, points=None, draws=4000):
    """The worst error, in standard errors, on steps in the unit square times (0, 2)."""
    nodes, weights = mq.Quadrature(mesh, rule, points=points, extra=TIME, seed=0).sample(draws)
    x, y, t = nodes.unbind(2)
    steps = [(t < 0.3, 0.3), (t < x, 0.5), (x + y + t < 0.9, 0.9**3 / 6), ((x < 0.3) & (t > 1.3), 0.21)]
    sums = [((step * weights).sum(1), truth) for step, truth in steps]
    return max(abs(each.mean() - truth) / (each.std() / draws**0.5 + 1e-12) for each, truth in sums)


@pytest.mark.parametrize(
    ("divisions", "rule", "points"),
    [(1, "P0", None), (1, "P2", None), (1, "P5", None), (1, "P1", 100), (9, "P2", 100), (2, "MC", 30)],
)
def test_the_product_is_unbiased(divisions, rule, points):
    assert bias_score(mq.box(divisions, "triangle"), rule, points) < 4


def test_the_rule_beyond_the_lines_table_is_unbiased():
    assert bias_score(mq.box(1, "quad"), "P15", draws=400) < 4


def test_the_bias_test_fails_on_the_biased_rule():
    assert bias_score(mq.box(1, "triangle"), "biased") > 10
    assert not mq.Quadrature(mq.box(1), "biased", extra=TIME).unbiased


@pytest.mark.parametrize("extra", [TIME, BOTH])
@pytest.mark.parametrize("rule", ["MC", "P0", "P2"])
def test_points_gives_about_that_many_nodes(rule, extra):
    for mesh in (mq.box(3), mq.box(3).boundary(), mq.box(2, "triangle"), mq.box(40, "quad"), mixed_solid()):
        for points in (1000, 2500, 9000):
            quadrature = mq.Quadrature(mesh, rule, points=points, extra=extra)
            assert quadrature.n_points == len(quadrature.sample()[1]) == approx(points, rel=0.2)


def test_points_resolves_time_as_well_as_space():
    nodes, weights = mq.Quadrature(mq.box(1, "quad"), "P1", points=2048, extra={"t": (0, 1)}, seed=0).sample(300)
    in_x, _, in_t = (torch.cos(7 * nodes) * weights[..., None]).sum(1).std(0)
    assert 0.5 < in_t / in_x < 2 and in_t < 2e-3


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_draw_on_a_boundary_has_its_cells_and_normals(dtype):
    wall = mq.box(2, "tetra").boundary()
    draw = mq.Quadrature(wall, "P2", points=9000, extra=BOTH, dtype=dtype, seed=0).draw(2, normals=True)
    assert draw.nodes.dtype == dtype and draw.normals.shape == draw.nodes.shape and not draw.normals[..., 3:].any()
    maps = wall.affine_maps()
    mapped = maps.offset[draw.cells] + (maps.matrix[draw.cells] @ draw.reference.double()[..., None])[..., 0]
    np.testing.assert_allclose(mapped, draw.nodes[..., :3], atol=1e-6)
    flux = (draw.nodes * draw.normals).sum(2) * draw.nodes[..., 3]
    assert (flux * draw.weights).sum(1).tolist() == approx([3 * 0.375 * 1.5] * 2, rel=1e-4)


def test_the_ends_of_a_rod_get_the_rule_in_time():
    draw = mq.Quadrature(mq.box(3).boundary(), "P3", extra=TIME, seed=0).draw(normals=True)
    assert (draw.nodes[:, 0] * draw.normals[:, 0] * draw.nodes[:, 1] ** 3 @ draw.weights).item() == approx(4)


def test_a_draw_stays_on_the_device():
    with pretending() as copies:
        weights = mq.Quadrature(mq.box(2), "P0", points=50, extra=TIME, device=DEVICE).draw().weights
        assert weights.device == DEVICE and not copies


@pytest.mark.parametrize("extra", [(0, 2), {"t": 2}, {"t": (2, 0)}, {"t": (0, math.inf)}, {"t": (0, 1, 2)}])
def test_bad_intervals_are_refused(extra):
    with pytest.raises(mq.MeshquadError, match=r"extra.*interval"):
        mq.Quadrature(mq.box(2), extra=extra)


def test_what_needs_a_quadrature_in_space_says_so():
    quadrature = mq.Quadrature(mq.box(2, "quad"), extra=TIME)
    for use in (
        lambda: quadrature.adapted("x"),
        lambda: mq.cell_variances("z", quadrature),
        lambda: mq.bias_density(quadrature, quadrature.mesh),
        lambda: mq.plot_samples(quadrature, show=False),
    ):
        with pytest.raises(mq.MeshquadError, match="extra coordinates: t"):
            use()
