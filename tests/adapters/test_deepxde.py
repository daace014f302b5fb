"""A mesh as a geometry of DeepXDE, in its default float32."""

import sys

import numpy as np
import pytest
import torch
from helpers import mixed_solid, one_cell
from pytest import approx

import meshquad as mq

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:deepxde")


@pytest.fixture
def dde(monkeypatch):
    """DeepXDE, seeded. It sets the default device on import if there is a GPU, and draws from the global generators."""
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    import deepxde

    torch.set_default_device(None)
    state = np.random.get_state()
    with torch.random.fork_rng():
        np.random.seed(0)
        torch.manual_seed(0)
        yield deepxde
    np.random.set_state(state)


MESHES = {
    "rod": lambda: mq.Mesh([[1.0], [1.3], [3.0]], {"line": [[0, 1], [2, 1]]}),
    "curved": lambda: mq.example("channel"),
    "distorted": lambda: mq.Mesh([(0, 0), (3, 0), (1, 1), (0, 1)], {"quad": [range(4)]}),
    "solid": mixed_solid,
}


@pytest.mark.parametrize("name", MESHES)
def test_points_are_where_they_belong_and_spread_evenly(dde, name):
    mesh = MESHES[name]()
    geometry, mean = mq.to_deepxde(mesh), mq.integrate("x", mesh, seed=0, rtol=1e-3).value / mesh.measure
    inner = [geometry.random_points(1500), geometry.random_points(400, "Sobol"), geometry.uniform_points(900, False)]
    for x in inner:
        assert x.dtype == np.float32 and geometry.inside(x).all() and not geometry.on_boundary(x).any()
        assert x[:, 0].mean() == approx(mean, abs=4 * float(x[:, 0].std()) / len(x) ** 0.5)
    assert [len(x) for x in inner] == [1500, 400, approx(900, rel=0.25)]
    for x in (geometry.random_boundary_points(500, "Hammersley"), geometry.uniform_boundary_points(500)):
        normals = geometry.boundary_normal(x)
        assert geometry.on_boundary(x).all() and geometry.inside(x).all()
        assert not geometry.inside(x + 0.01 * normals).any()
        # By the divergence theorem:
        assert (x * normals).sum(1).mean() * mesh.boundary().measure / mesh.dim == approx(mesh.measure, rel=0.03)


def test_single_points_on_a_curved_wall(dde):
    corners = np.array([0, 1, 2, 0.5, 1.5, 2.5]) * 2 * np.pi / 3
    geometry = mq.to_deepxde(one_cell("triangle6", lambda _: np.c_[np.cos(corners), np.sin(corners)]))
    assert geometry.on_boundary([-1, 0]) and geometry.inside([-0.9, 0]) and not geometry.inside([-1.1, 0])
    assert geometry.boundary_normal([-1, 0]) == approx([-1, 0], abs=1e-6)
    assert not geometry.boundary_normal([0, 0]).any()


def test_named_conditions_train_to_the_solution(dde):
    """u = 1 + 2x, from its value on the left and its normal derivative on the other sides."""
    geometry = mq.to_deepxde(mq.box(3, "triangle"))
    conditions = [
        dde.icbc.DirichletBC(geometry, lambda x: 1, geometry.on("left")),
        dde.icbc.NeumannBC(geometry, lambda x: 2, geometry.on("right")),
        dde.icbc.NeumannBC(geometry, lambda x: 0, geometry.on("top", "bottom")),
    ]

    def residual(x, y):
        return dde.grad.hessian(y, x, i=0, j=0) + dde.grad.hessian(y, x, i=1, j=1)

    data = dde.data.PDE(geometry, residual, conditions, num_domain=30, num_boundary=40, num_test=25)
    assert data.num_bcs == approx([10, 10, 20], abs=3)
    model = dde.Model(data, dde.nn.FNN([2, 8, 1], "tanh", "Glorot uniform"))
    model.compile("adam", lr=3e-2, verbose=0)
    model.train(iterations=250, verbose=0)
    assert model.predict([[0, 0.5], [0.5, 0.2], [1, 0.9]])[:, 0] == approx([1, 2, 3], abs=0.1)


@pytest.mark.parametrize("distribution", ["uniform", "pseudo"])
@pytest.mark.parametrize("mesh", [mq.box(3), mq.box(2, "wedge")], ids=["rod", "cube"])
def test_a_mesh_times_an_interval_of_time(dde, mesh, distribution):
    geometry = mq.to_deepxde(mesh)
    both = dde.geometry.GeometryXTime(geometry, dde.geometry.TimeDomain(0, 2))
    right = dde.icbc.NeumannBC(both, lambda x: 0, geometry.on("right"))
    start = dde.icbc.IC(both, lambda x: 0, lambda x, on_initial: on_initial)
    data = dde.data.TimePDE(both, None, [right, start], 50, 60, 20, train_distribution=distribution)
    x = right.collocation_points(data.train_x_all)
    assert len(x) == (data.train_x_all[:, 0] == 1).sum() > 3 and data.num_bcs[1] >= 20
    assert both.boundary_normal(x[(x[:, 1:-1] % 1 != 0).all(1)]).mean(0) == approx(np.eye(mesh.dim + 1)[0], abs=1e-6)


def test_periodic_conditions_and_differences(dde):
    geometry = mq.to_deepxde(mq.box(2, "quad"))
    periodic = dde.icbc.PeriodicBC(geometry, 0, geometry.on("left"))
    left, right = np.split(periodic.collocation_points(geometry.uniform_boundary_points(20)), 2)
    assert len(left) == 5 and (right - left).tolist() == [[1, 0]] * 5
    holed = geometry - dde.geometry.Disk([0.5, 0.5], 0.3)
    assert (np.linalg.norm(holed.random_points(50) - 0.5, axis=1) > 0.3).all()


def test_the_default_device_does_not_matter(dde):
    with torch.device("meta"):
        geometry = mq.to_deepxde(mq.box(2, "quad"))
        assert sum(map(geometry.on("top"), geometry.uniform_boundary_points(8))) == 2


def test_mistakes_name_their_cause(dde):
    square = mq.box(2, "quad")
    with pytest.raises(mq.MeshError, match='Did you mean "left"'):
        mq.to_deepxde(square).on("lfet")
    with pytest.raises(mq.MeshError, match="not on the boundary"):
        mq.to_deepxde(mq.Mesh(square.points, square.cells, groups={"seam": {"line": [(1, 4)]}})).on("seam")
    with pytest.raises(mq.MeshError, match="must fill its space"):
        mq.to_deepxde(square.boundary())
    with pytest.warns(mq.MeshquadWarning, match="set_default_float"):
        mq.to_deepxde(mq.Mesh(square.points + 4.6e6, square.cells))


def test_without_deepxde_the_error_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepxde", None)
    monkeypatch.delitem(sys.modules, "meshquad.adapters.deepxde_geometry", raising=False)
    with pytest.raises(mq.MeshquadError, match="pip install deepxde"):
        mq.to_deepxde(mq.box(2))
