import math

import cases
import numpy as np
import pytest
import torch
from short_solves import assert_honest, quick

import meshquad as mq
from meshquad.problems.exponents import Sector, diffusion, elastic
from meshquad.support.ranks import ALONE

pytestmark = pytest.mark.usefixtures("smooth_data")

STEEL = {"young": 200.0, "poisson": 0.3}


def test_kirschs_plate():
    problem, truth = cases.kirsch()
    solution = quick(problem, steps=14, network=None)
    assert_honest(solution, truth.errors(solution)[1], 5e-3)
    assert solution.fields([[0, 1]])["stress"][0, 0, 0].item() == pytest.approx(3, rel=0.01)
    np.testing.assert_allclose(np.sum(list(solution.fluxes.values()), axis=0), 0, atol=1e-6)


def test_a_tube_under_pressure_in_plane_strain():
    walls = {"left": "x < 1e-9", "bottom": "y < 1e-9", "bore": "hypot(x, y) < 1.001"}
    t = mq.box((2, 6), "quad")
    grid = t.refined()
    corners = t.points[t.cells["quad"]]
    nodes = np.einsum("nv,cvk->cnk", mq.cells.ELEMENTS["quad"].values(mq.cells.ELEMENTS["quad9"].nodes), corners)
    cells = np.abs(nodes[:, :, None] - grid.points).sum(3).argmin(2)
    r, angle = 1 + grid.points[:, 0], grid.points[:, 1] * math.pi / 2
    mesh = mq.Mesh(np.c_[r * np.cos(angle), r * np.sin(angle)], {"quad9": cells}).with_boundaries(walls)
    supports = {"left": [0, None], "bottom": {"y": 0}}
    solution = quick(
        mq.Elasticity(mesh, **STEEL, plane="strain", displacement=supports, pressure={"bore": 3}),
        steps=14,
        network=None,
    )
    # Lamé: the radial and hoop stresses are 1 ∓ 4/r².
    expected = np.diag([1 - 4 / 1.5**2, 1 + 4 / 1.5**2, 0.6])
    np.testing.assert_allclose(solution.fields([[1.5, 0]])["stress"][0], expected, atol=0.015)
    assert solution.fluxes["left"] == pytest.approx([-3, 0], abs=1e-6)


def test_a_bar_under_its_own_weight():
    exact = "[-0.3*z*x/200, -0.3*z*y/200, (z^2 + 0.3*(x^2 + y^2))/400]"
    problem = mq.Elasticity(mq.box(2, "hexahedron"), **STEEL, body_force=[0, 0, -1], displacement={"top": exact})
    solution = quick(problem, steps=10, network=[2])
    assert solution.errors(exact).h1_error < 2e-3
    assert solution.fluxes["top"] == pytest.approx([0, 0, 1], abs=1e-4)
    assert solution.fields([[0.3, 0.4, 0.5]])["von_mises"].item() == pytest.approx(0.5, rel=5e-3)
    assert solution.to_mesh(0).point_data["stress"].shape == (27, 3, 3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({}, "free to slide along x, slide along y, turn"),
        ({"displacement": {"left": {"x": 0}}}, r"free to slide along y\."),
        ({"displacement": {"left": {"y": 0}, "bottom": {"x": 0}}}, "free to .*turn"),
        ({"displacement": {"left": {"w": 0}}}, 'no component "w"'),
        ({"displacement": {"left": [0, 0, 0]}}, "must have 2 components"),
        ({"displacement": {"left": 0}, "traction": {"right": 5}}, r"must give \(\d+, 2\)"),
        ({"displacement": 0, "poisson": 0.5}, "between -1 and 0.5"),
        ({"displacement": 0, "young": -1}, "young must be positive"),
        ({"displacement": 0, "plane": None}, 'plane must be "stress" or "strain"'),
    ],
)
def test_a_bad_problem_names_its_fault(data, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.Elasticity(mq.box(2, "quad"), **STEEL | {"plane": "stress"} | data)


def test_corner_exponents_are_the_known_ones():
    assert diffusion([Sector(1.5 * math.pi, 1)], (True, True)) == pytest.approx([2 / 3, 4 / 3, 2])
    assert diffusion([Sector(math.pi, 1)], (True, False)) == pytest.approx([0.5, 1.5])
    # Kellogg's chequerboard.
    board = [Sector(math.pi / 2, k) for k in (1, 161.4476387975881) * 2]
    assert diffusion(board, None)[0] == pytest.approx(0.1, abs=1e-4)
    # Williams's notch of 90°.
    free = np.zeros((2, 2), bool)
    assert elastic(1.5 * math.pi, free, np.array([1, 1j]), 1.8)[:2] == pytest.approx([0.544484, 0.908529], abs=1e-5)


def test_the_same_energy_written_by_hand_has_the_same_gradient():
    def density(x, u, gradient):
        strain = (gradient + gradient.mT) / 2
        return strain.square().sum((1, 2)) + 0.5 * strain.diagonal(0, 1, 2).sum(1) ** 2 - x[:, 0] * u[:, 1]

    mesh, held = mq.box(2, "quad"), {"left": 0, "top": {"y": "x"}}
    problems = (
        mq.Energy(mesh, density, components=2, dirichlet=held, boundary={"right": lambda x, u: -u[:, 0]}),
        mq.Elasticity(
            mesh,
            young=2.5,
            poisson=0.25,
            plane="strain",
            body_force=[0, "x"],
            displacement=held,
            traction={"right": [1, 0]},
        ),
    )
    found = []
    for problem in problems:
        trial = mq.Trial(problem, mq.Network(2, [5], 2, seed=0))
        energy = mq.RitzLoss(trial, seed=0).backward()
        matrix = mq.GaussNewton(trial)._stepper.metric.draw(mq.rules.Stream(0)).gram(ALONE)
        found.append((energy, trial.model.weights.grad, matrix))
    torch.testing.assert_close(found[0][:2], found[1][:2])
    assert (found[0][2] - found[1][2]).norm() < 0.05 * found[1][2].norm()


def test_the_stress_is_moderate_on_the_edges_that_end_at_a_clamped_corner():
    mesh = mq.box(2, "triangle")
    data = {"young": 1, "poisson": 0.3, "plane": "stress", "displacement": {"left": 0}, "traction": {"right": [1, 0]}}
    solution = mq.solve(mq.Elasticity(mesh, **data), network=[6], steps=5, seed=0, tol=0.1)
    t = np.linspace(0.05, 0.45, 5)
    on_edge, beside = (solution.fields(np.c_[t, 1 - t + shift])["von_mises"] for shift in (0, -1e-4))
    for diagonal in (np.c_[t, 1 - t], np.c_[t, t], np.c_[t, 0 * t]):
        assert solution.fields(diagonal)["von_mises"].max() < 1.5
    np.testing.assert_allclose(on_edge, beside, rtol=0.2)
    assert 1.2 < solution.to_mesh().point_data["von_mises"].max() < 10
