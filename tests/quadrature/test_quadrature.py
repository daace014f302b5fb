import math

import numpy as np
import pytest
import torch
from helpers import CELL_TYPES, bent, mixed_solid, one_cell, skewed

import meshquad as mq


def test_shapes_seeds_and_freshness():
    mesh, state = mq.box((3, 2), "triangle"), torch.get_rng_state()
    a, b = mq.Quadrature(mesh, "P2", seed=4), mq.Quadrature(mesh, "p2", seed=4)
    nodes, weights = a.sample()
    assert (nodes.shape, weights.shape, nodes.dtype) == ((48, 2), (48,), torch.float64)
    assert torch.equal(nodes, b.sample()[0])
    assert len({float(a.sample()[0][0, 0]) for _ in range(600)}) == 600
    assert [field.shape for field in a.sample(7)] == [(7, 48, 2), (7, 48)]
    assert torch.equal(state, torch.get_rng_state())


def test_cells_are_independent():
    draw = mq.Quadrature(mq.box(2, "triangle"), "P2", seed=0).draw(4000)
    correlation = np.corrcoef(draw.reference[:, ::4, 0].T)
    assert np.abs(correlation - np.eye(8)).max() < 0.07


@pytest.mark.parametrize(("rule", "points"), [("P2", None), ("P2", 4000), ("P2", 200), ("MC", 50), ("biased", None)])
def test_details_map_back_to_the_nodes(rule, points):
    box = mq.box(2, "tetra")
    mesh = mq.Mesh(skewed(box.points), box.cells)
    draw, maps = mq.Quadrature(mesh, rule, points=points, seed=0).draw(3), mesh.affine_maps()
    mapped = maps.offset[draw.cells] + (maps.matrix[draw.cells] @ draw.reference[..., None])[..., 0]
    np.testing.assert_allclose(mapped, draw.nodes, atol=1e-14)


def assert_unbiased(quadrature, integrand, truth, draws=2000):
    nodes, weights = quadrature.sample(draws)
    sums = (integrand(nodes) * weights).sum(1)
    assert float(sums.mean()) == pytest.approx(truth, abs=4 * float(sums.std()) / math.sqrt(draws) + 1e-12)


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_curved_cells_take_the_jacobian_at_each_node(kind):
    mesh = one_cell(kind, bent)
    for rule, points in (("P0", None), ("P0", 9), ("MC", 3)):
        assert_unbiased(mq.Quadrature(mesh, rule, points=points, seed=0), lambda x: 1, mesh.measure)


@pytest.mark.parametrize(("rule", "points"), [("P0", 20), ("P0", 100), ("P0", 1500), ("MC", 100)])
def test_points_gives_about_that_many_nodes_without_bias(rule, points):
    mesh = mixed_solid().refined(2)
    quadrature = mq.Quadrature(mesh, rule, points=points, seed=0)
    assert quadrature.n_points == pytest.approx(points, rel=0.2)
    assert_unbiased(quadrature, lambda x: x[..., 2] < 0.3, 0.3 * 1.35, draws=500)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_strata_beat_monte_carlo_on_a_fine_mesh(cell):
    mesh = mq.box(100 if cell == "triangle" else 30, cell)
    samples = [mq.Quadrature(mesh, rule, points=500, seed=0).sample(200) for rule in ("P0", "MC")]
    strata, plain = ((nodes.sum(2).exp() * weights).sum(1).var() for nodes, weights in samples)
    assert strata < plain / 20


def test_float32_is_exact_to_its_own_rounding():
    nodes, weights = mq.Quadrature(mq.box(3, "tetra"), dtype=torch.float32, seed=0).sample(50)
    assert (nodes.dtype, weights.dtype) == (torch.float32, torch.float32)
    np.testing.assert_allclose(weights.sum(1), 1, rtol=1e-5)


def test_gradients_reach_the_points():
    box = mq.box(1, "quad")
    points = torch.tensor(box.points, requires_grad=True)
    mq.Quadrature(mq.Mesh(points, box.cells).refined(), "P1").sample()[1].sum().backward()
    np.testing.assert_allclose(points.grad, box.points - 0.5, atol=1e-14)


def test_bad_arguments_are_named():
    mesh = mq.box(2)
    with pytest.raises(mq.MeshquadError, match=r'no rule "gaus". Did you mean "gauss"'):
        mq.Quadrature(mesh, "gaus")
    with pytest.raises(mq.MeshquadError, match='no rule "P40" on line cells'):
        mq.Quadrature(mesh, "P40")
    with pytest.raises(mq.MeshquadError, match="count must be a whole number"):
        mq.Quadrature(mesh).sample(0)
    with pytest.raises(mq.MeshquadError, match="Expected a Mesh"):
        mq.Quadrature("plate.msh")


@pytest.mark.parametrize("rule", ["P1", "P2", "P3", "P5"])
@pytest.mark.parametrize(("times", "points"), [(0, 3000), (3, 2000)])
def test_points_with_each_rule_on_a_coarse_and_a_fine_mixed_mesh(rule, times, points):
    quadrature = mq.Quadrature(mixed_solid().refined(times), rule, points=points, seed=0)
    assert quadrature.n_points == pytest.approx(points, rel=0.1)
    assert_unbiased(quadrature, lambda x: x[..., 2] < 0.3, 0.3 * 1.35, draws=200)


def peak(x):
    return torch.exp(-((x - 0.3) ** 2).sum(-1) / 0.03**2)


@pytest.mark.parametrize(("divisions", "rule", "gain"), [(2, "P2", 300), (2, "P5", 300), (100, "P1", 30)])
def test_adapting_cuts_the_variance_and_keeps_every_integrand_unbiased(divisions, rule, gain):
    even = mq.Quadrature(mq.box(divisions, "triangle"), rule, points=2000, seed=0)
    adapted = even.adapted(peak)
    assert adapted.n_points == pytest.approx(2000, rel=0.05)
    before, after = ((peak(x) * weights).sum(1).var() for x, weights in (even.sample(200), adapted.sample(200)))
    assert after < before / gain
    assert_unbiased(adapted, lambda x: x.sum(-1) > 1.3, 0.245, draws=300)


def test_adapting_to_a_polynomial_or_with_a_control():
    assert mq.Quadrature(mixed_solid(), "P2").adapted("x", points=900).n_points == pytest.approx(900, rel=0.05)
    with pytest.raises(mq.MeshquadError, match="Only an unbiased rule"):
        mq.Quadrature(mq.box(2), "gauss").adapted("x")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("cell", "divisions", "rule"),
    [("triangle", 100, "P2"), ("tetra", 8, "P5"), ("quad", 200, "P0"), ("tetra", 11, "P2")],
)
def test_the_fast_path_of_a_large_draw_agrees_with_the_general_one(cell, divisions, rule, dtype):
    fast, general = (mq.Quadrature(mq.box(divisions, cell), rule, seed=0, dtype=dtype) for _ in range(2))
    for ours, theirs in zip(fast.sample(), general.draw(), strict=False):
        assert ours.dtype == dtype
        torch.testing.assert_close(ours / theirs.abs().mean(), theirs / theirs.abs().mean())


@pytest.mark.parametrize("kind", ["triangle", "triangle6"])
def test_normals_drawn_without_gradients_do_not_cut_off_later_ones(kind):
    cell, found = one_cell(kind, bent), []
    for looked in (False, True):
        points = torch.tensor(cell.points, requires_grad=True)
        quadrature = mq.Quadrature(mq.Mesh(points, cell.cells).boundary(), "gauss7")
        with torch.no_grad():
            quadrature.draw(normals=looked)
        draw = quadrature.draw(normals=True)
        ((draw.nodes * draw.normals).sum(1) @ draw.weights / 2).backward()
        found.append(points.grad)
    # That is the area, which grows as the square of the scale.
    assert float((found[1] * points.detach()).sum()) == pytest.approx(2 * cell.measure)
    torch.testing.assert_close(*found)
