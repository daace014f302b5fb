"""A mesh, and all that was made from it, follows points that an optimiser moves in place."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import bent, one_cell
from pytest import approx

import meshquad as mq

STRETCH = torch.tensor([2.0, 3.0])


def learnable(cell="triangle", dtype=torch.float64, columns=2):
    box = mq.box(4, cell)
    points = torch.nn.Parameter(torch.tensor(np.pad(box.points, [(0, 0), (0, columns - 2)]), dtype=dtype))
    return points, mq.Mesh(points, box.cells).with_regions({"east": "x > 0.5"}).with_boundaries({"end": "x > 0.99"})


def by_optimiser(points):
    points.grad = torch.zeros_like(points)
    points.grad[:, :2] = points.detach()[:, :2] * (1 - STRETCH)
    torch.optim.SGD([points], lr=1).step()


def through_data(points):
    points.data[:, :2] *= STRETCH


def by_assignment(points):
    points.data = torch.cat([points.data[:, :2] * STRETCH, points.data[:, 2:]], 1)


@pytest.mark.parametrize(
    ("move", "options"),
    [(by_optimiser, {}), (through_data, {"dtype": torch.float32}), (by_assignment, {"cell": "quad", "columns": 3})],
)
def test_a_mesh_and_its_parts_follow(move, options):
    points, mesh = learnable(**options)
    parts = [mesh, mesh.group("east"), mesh.boundary(), mesh.refined(), mesh.refined().group("end").refined()]
    assert [part.measure for part in parts] == approx([1, 0.5, 4, 1, 1])
    far, digest, snapshot = np.array([[1.5, 2.5]]), mesh._digest, mq.Poisson(mesh, reaction=1).mesh
    assert mesh._locator.locate(far)[0] == -1 and mesh.points is snapshot.points
    move(points)
    assert [part.measure for part in parts] == approx([6, 3, 10, 6, 3])
    assert all(part.points.max(0).tolist() == [2, 3] for part in parts)
    assert mesh.affine_maps().determinant.tolist() == approx([6 / 16] * mesh.n_cells)
    assert mesh._locator.locate(far)[0] >= 0 and mesh._digest != digest
    assert mq.integrate("x*y", mesh, seed=0).value.item() == approx(9)
    assert (snapshot.measure, snapshot.boundary().measure, snapshot._digest) == (approx(1), approx(4), digest)


@pytest.mark.parametrize("cell", ["triangle", "quad"])
@pytest.mark.parametrize(
    "make",
    [
        lambda mesh: mq.Quadrature(mesh, "P1", seed=0),
        lambda mesh: mq.Quadrature(mesh.refined(), "P1", points=900, seed=0, dtype=torch.float32),
        lambda mesh: mq.Quadrature(mesh, "P0", points=8, seed=0),
        lambda mesh: mq.Quadrature(mesh, "MC", seed=0),
        lambda mesh: mq.Quadrature(mesh, "P1", seed=0).adapted("exp(5*x)"),
        lambda mesh: mq.Quadrature(mesh, "P1", seed=0, extra={"t": (1, 2)}),
    ],
)
def test_draws_follow_with_a_gradient_at_each_step(make, cell):
    points, mesh = learnable(cell)
    with torch.no_grad():
        quadrature = make(mesh)
        quadrature.sample()
    for area in (1, 6):
        for nodes, weights, *_ in (quadrature.sample(), quadrature.draw(), quadrature.sample()):
            points.grad = None
            weights.sum().backward()
            # An area grows as the square of the scale.
            assert (weights.sum().item(), (points.grad * points).sum().item()) == approx((area, 2 * area), rel=1e-5)
            assert nodes[:, 1].max() > area / 5
        by_optimiser(points)


def test_monte_carlo_keeps_equal_weights_after_an_uneven_move():
    points, mesh = learnable()
    quadrature = mq.Quadrature(mesh, "MC", points=50, seed=0)
    points.data **= 2
    assert quadrature.sample()[1].tolist() == approx([1 / 50] * 50)


def test_normals_follow_a_half_turn():
    cell = one_cell("triangle6", bent)
    points = torch.tensor(cell.points, requires_grad=True)
    quadrature = mq.Quadrature(mq.Mesh(points, cell.cells).boundary().refined(), "gauss7")
    for scale in (1, 4):
        draw, points.grad = quadrature.draw(normals=True), None
        area = (draw.nodes * draw.normals).sum(1) @ draw.weights / 2
        area.backward()
        assert (area.item(), (points.grad * points).sum().item() / 2) == approx([scale * cell.measure] * 2)
        points.data *= -2


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_follows_the_copy_of_its_points(copied):
    points, mesh = learnable()
    quadrature = mq.Quadrature(mesh.refined().boundary(), "P1", seed=0)
    twin_points, twin = copied((points, quadrature))
    through_data(twin_points)
    draw = twin.draw(normals=True)
    assert ((draw.nodes * draw.normals).sum(1) @ draw.weights).item() == approx(12)
    assert quadrature.sample()[1].sum().item() == approx(4)
    assert copied(mq.Mesh(2 * points, mesh.cells)).measure == approx(4)


@pytest.mark.parametrize(
    ("cell", "place", "cause"),
    [
        ("triangle", (0.9, 0.5, 0), "of 32 cells are inverted"),
        ("quad", (0.7, 0.7, 0), "folds over itself"),
        ("triangle", (np.nan, 0.5, 0), "not finite"),
        ("triangle", (0.5, 0.5, 0.1), "left the plane"),
    ],
)
def test_a_move_that_spoils_the_mesh_is_refused_until_it_is_undone(cell, place, cause):
    points, mesh = learnable(cell, columns=3)
    quadrature, wall, before = mq.Quadrature(mesh), mesh.boundary(), points.detach().clone()
    points.data[12] = torch.tensor(place)
    for use in (quadrature.sample, lambda: wall.measure, lambda: mq.integrate(1, mesh)):
        with pytest.raises(mq.MeshError, match=f"points have moved.*{cause}"):
            use()
    points.data.copy_(before)
    assert quadrature.sample()[1].sum().item() == approx(1)
