"""A mesh's point and cell data as a problem's coefficients."""

import numpy as np
import pytest
import torch
from pytest import approx
from short_solves import brief

import meshquad as mq


def with_data(mesh, point_data=None, cell_data=None):
    plain = mq.Mesh(mesh.points, mesh.cells, point_data=point_data, cell_data=cell_data)
    return plain.with_boundaries({"left": "x < 1e-9", "right": "x > 1 - 1e-9"})


@pytest.mark.parametrize("cells", [3, 20], ids=["materials", "too many for materials"])
def test_layers_in_series_from_cell_data(cells, tmp_path):
    k = 1 + np.arange(cells) * 7 % 23
    mesh = with_data(mq.box(cells), cell_data={"k": k})
    solution = brief(mq.Poisson(mesh, conductivity="k", dirichlet={"left": 0, "right": 1}), tol=1e-8)
    exact = np.r_[0, np.cumsum(1 / k)] / np.sum(1 / k)
    np.testing.assert_allclose(solution(np.linspace(0, 1, cells + 1)), exact, atol=1e-8)
    assert solution.fluxes["right"] == approx(1 / np.mean(1 / k))
    solution.save(tmp_path / "u.mq")
    assert mq.load(tmp_path / "u.mq")([0.4]).item() == solution([0.4]).item()


@pytest.mark.parametrize("cell", ["triangle", "quad"])
def test_point_data_stand_for_the_function_that_they_interpolate(cell):
    grid = mq.box(2, cell)
    x, y = grid.points.T
    mesh = with_data(grid, {"K": 1 + x + y, "T": 2 * y, "flow": np.c_[x, y]}, {"h": np.full(grid.n_cells, 3)})
    named = mq.Poisson(
        mesh,
        conductivity=["K", 2],
        source=lambda x, y, *, flow: flow[:, 0] * y,
        reaction="K^2",
        dirichlet={"left": "T"},
        robin={"right": ("h", "T * nx")},
    )
    written = mq.Poisson(
        mesh,
        conductivity=["1 + x + y", 2],
        source="x*y",
        reaction="(1 + x + y)^2",
        dirichlet={"left": "2*y"},
        robin={"right": (3, "2*y")},
    )
    losses = [mq.RitzLoss(mq.Trial(each, mq.Network(2, [4], seed=0)), seed=0)().item() for each in (named, written)]
    assert losses[0] == approx(losses[1], rel=1e-9)


def test_a_solve_with_point_data_is_the_closed_form():
    grid = mq.box(2, "triangle")
    mesh = with_data(grid, {"k": 1 + grid.points[:, 0], "T": np.log(1 + grid.points[:, 0])})
    solution = brief(mq.Poisson(mesh, conductivity="k", dirichlet={"left": "T", "right": "T"}), tol=1e-6)
    assert solution.errors("log(1 + x)").h1_error < 1e-6


def test_stress_at_a_vertex_is_not_averaged_across_a_jump_in_cell_data():
    grid = mq.box((10, 1), "quad")
    young = 1 + grid.points[grid.cells["quad"]].mean(1)[:, 0] * 100
    mesh = with_data(grid, {"pull": np.tile([2.0, 0], (len(grid.points), 1))}, {"E": young})
    problem = mq.Elasticity(
        mesh, young="E", poisson=0, plane="stress", displacement={"left": 0}, traction={"right": "pull"}
    )
    np.testing.assert_allclose(brief(problem, tol=1e-6).fields(mesh.points)["stress"][:, 0, 0], 2, rtol=1e-6)


def test_cell_numbers_pick_from_a_learnable_tensor():
    k = torch.tensor([1.0, 2, 4], dtype=torch.float64, requires_grad=True)
    mesh = with_data(mq.box(3), cell_data={"cell": np.arange(3)})
    problem = mq.Poisson(mesh, conductivity=lambda x, *, cell: k[cell.long()], dirichlet={"left": 0}, neumann=1)
    brief(problem, differentiable=True)([1.0]).backward()
    torch.testing.assert_close(k.grad, -1 / (3 * k.detach() ** 2))


def test_mistakes_name_their_cause():
    mesh = with_data(mq.box(2), {"x": np.ones(3)}, {"k": np.ones(2), "kappa": np.ones(2)})
    with pytest.raises(mq.MeshquadError, match="names cell data"):
        mq.Poisson(mesh, dirichlet="k")
    with pytest.raises(mq.MeshquadError, match="the mesh's data: k, kappa"):
        mq.Poisson(mesh, conductivity="kapa", dirichlet=0)
    with pytest.raises(mq.MeshquadError, match='Source needs "kapa"'):
        mq.Poisson(mesh, source=lambda x, *, kapa: kapa, dirichlet=0)
    with pytest.warns(mq.MeshquadWarning, match='"k" is copied, and gets no gradient'):
        with_data(mq.box(2), cell_data={"k": torch.ones(2, requires_grad=True)})
    with pytest.warns(mq.MeshquadWarning, match="x has its usual meaning"):
        assert brief(mq.Poisson(mesh, dirichlet="x"))([0.25]).item() == approx(0.25)
