"""Faces that slide, against closed forms."""

import numpy as np
import pytest
import torch

import meshquad as mq
from meshquad.cells import ELEMENTS
from meshquad.elements import linear_solver

SIDES = {"bore": "x < 1e-9", "seat": "x > 1 - 1e-9", "start": "y < 1e-9", "end": "y > 1 - 1e-9"}
PLATE = {"young": 1, "poisson": 0.3, "plane": "stress"}
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
QUICK = {"seed": 0, "steps": 1, "tol": 3e-3}


def moved(mesh, points):
    return mq.Mesh(points, mesh.cells, groups=mesh._groups)


def quarter_ring(curved=True):
    """From radius 1 to 2, with no side along an axis."""
    grid = mq.box((2, 6), "quad")
    if curved:
        nodes = ELEMENTS["quad"].values(ELEMENTS["quad9"].nodes) @ grid.points[grid.cells["quad"]]
        points, cells = np.unique(nodes.reshape(-1, 2).round(12), axis=0, return_inverse=True)
        grid = mq.Mesh(points, {"quad9": cells.reshape(-1, 9)})
    radius, angle = 1 + grid.points[:, :1], 0.3 + np.pi / 2 * grid.points[:, 1:]
    return moved(grid.with_boundaries(SIDES), radius * np.c_[np.cos(angle), np.sin(angle)])


def pressed_ring(mesh):
    """Lamé's solution is u = (4/r - r) / 5, outward."""
    material = PLATE | {"poisson": 0}
    return mq.Elasticity(mesh, **material, sliding=["seat", "start", "end"], pressure={"bore": 1})


def test_a_turned_plate_is_the_plate_along_the_axes(tmp_path):
    mesh, x = mq.box(2, "quad"), np.array([[1.0, 1.0], [0.3, 0.0], [0.0, 0.6]])
    supports = {"left": {"x": 0}, "bottom": {"y": 0}}
    plain = mq.solve(mq.Elasticity(mesh, **PLATE, displacement=supports, pressure={"top": "x^2"}), **QUICK)
    load = {"top": "(0.8*x + 0.6*y)^2"}
    problem = mq.Elasticity(moved(mesh, mesh.points @ TURN.T), **PLATE, sliding=["left", "bottom"], pressure=load)
    mq.solve(problem, **QUICK).save(tmp_path / "turned.mq")
    turned = mq.load(tmp_path / "turned.mq")
    np.testing.assert_allclose(np.asarray(turned(x @ TURN.T)) @ TURN, plain(x), atol=1e-4)
    np.testing.assert_allclose(turned.fluxes["bottom"], TURN @ [0, 1 / 3], atol=1e-4)


def test_a_curved_seat_with_iterative_solves(set_options):
    set_options(linear_solver, max_direct=(150,) * 3)
    solution = mq.solve(pressed_ring(quarter_ring()), **QUICK)
    np.testing.assert_allclose(solution([[0.6, 0.8]])[0], [0.36, 0.48], rtol=1e-3)
    assert np.linalg.norm(solution.fluxes["seat"]) == pytest.approx(0.8 * 2**0.5, rel=1e-3)


def test_a_faceted_seat_does_not_lock():
    with pytest.warns(mq.MeshquadWarning, match="order=2"):
        problem = mq.Elasticity(
            quarter_ring(curved=False),
            **PLATE,
            sliding="seat",
            displacement={"bore": ["-y", "x"]},
        )
    solution = mq.solve(problem, **QUICK | {"tol": 0.3})
    x = 1.9 * np.array([[np.cos(1.1), np.sin(1.1)]])
    np.testing.assert_allclose(solution(x)[0], [-x[0, 1], x[0, 0]], rtol=0.02)


def test_the_network_alone_slides():
    mesh = mq.box(2, "quad")
    problem = mq.Elasticity(moved(mesh, mesh.points @ TURN.T), **PLATE, sliding=["left", "bottom"], pressure={"top": 1})
    solution = mq.solve(problem, seed=0, tol=1e-2, elements=False)
    np.testing.assert_allclose(solution([TURN @ [1, 1]])[0], TURN @ [0.3, -1], atol=5e-3)


def test_a_sphere_in_a_seat_and_its_derivative_in_the_load():
    """A hollow sphere with ν = 0 has u = (8/r² - r) / 17 for a unit pressure."""
    mesh, pressure = quarter_ring(), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    mesh = moved(mesh, mesh.points @ [[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    problem = mq.Elasticity(
        mesh, young=1, poisson=0, axisymmetric=True, sliding=["seat", "start", "end"], pressure={"bore": pressure}
    )
    u = mq.solve(problem, **QUICK, differentiable=True)([[1.2, 0.0]])[0, 0]
    assert u.item() == pytest.approx((8 / 1.44 - 1.2) / 17, rel=2e-3)
    assert torch.autograd.grad(u, pressure)[0].item() == pytest.approx(u.item(), rel=1e-3)


@pytest.mark.parametrize(
    ("supports", "message"),
    [
        ({"sliding": ["seat", "bore"]}, "free to .*turn"),
        ({"sliding": ["start"]}, "free to slide"),
        ({"sliding": ["seat"], "displacement": {"seat": 0}}, "both apply"),
        ({"sliding": ["seat"], "displacement": {"start": [1, 0]}}, "across a face that is sliding"),
        ({"sliding": {"seat": 1}}, "must list groups"),
    ],
)
def test_refusals(supports, message):
    with pytest.raises(mq.MeshquadError, match=message):
        mq.Elasticity(quarter_ring(), **PLATE, **supports)


def test_a_turned_square_in_a_seat_has_the_modes_of_plane_waves():
    mesh, sides = mq.box(2, "quad"), ["left", "right", "bottom", "top"]
    problem = mq.Elasticity(moved(mesh, mesh.points @ TURN.T), **PLATE, density=1, sliding=sides)
    shear, longitudinal = 2 * np.pi**2 / 2.6, np.pi**2 / 0.91
    np.testing.assert_allclose(mq.eigenmodes(problem, 2, **QUICK)[0], [shear, longitudinal], rtol=1e-5)
