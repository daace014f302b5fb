"""Families whose shape varies."""

import pickle

import numpy as np
import pytest
import torch
from helpers import ROOT
from torch import nn

import meshquad as mq
from meshquad.cli import main

pytestmark = pytest.mark.usefixtures("smooth_data")

STRETCH = {"morph": {"right": ["L - 1", 0]}, "parameters": {"L": (0.6, 2)}}
X = torch.tensor([[0.3, 0.2], [1.4, 0.7]], dtype=torch.float64)


def bar():
    """Its solution is u = 3x - x²/(2L), since the power is spread over the whole bar and 2 flows in at its end."""
    return mq.Poisson(mq.box(3, "triangle"), power=1, dirichlet={"left": 0}, neumann={"right": "2*nx"}, **STRETCH)


def exact(x, length):
    return 3 * x[:, 0] - x[:, 0] ** 2 / (2 * length)


@pytest.fixture(scope="module")
def answer():
    return mq.solve(bar(), seed=0, steps=10, points=5000, network=[2])


@pytest.mark.parametrize("shape", ["line", "triangle", "quad", "tetra", "hexahedron", "wedge"])
def test_flat_faces_stay_flat_as_their_points_slide(shape):
    mesh = mq.box(2, shape)
    morph = {"right": ["L - 1", 0, 0][: mesh.dim]}
    member = mq.Poisson(mesh, dirichlet={"left": 0}, morph=morph, parameters={"L": (0.2, 3)}).at(L=2.5)
    np.testing.assert_allclose(member.mesh.points, mesh.points * [2.5, 1, 1][: mesh.dim], atol=1e-9)
    assert member.mesh.groups == mesh.groups and not member.parameters


def test_a_curved_wall_stays_while_a_bore_widens():
    mesh = mq.annulus(0.4, 1, size=0.3, order=2)
    widen = {"inner": lambda x, r: (r / 0.4 - 1) * x}
    member = mq.Poisson(mesh, dirichlet=0, morph=widen, parameters={"r": (0.25, 0.7)}).at(r=0.7)
    assert member.mesh.measure == pytest.approx(np.pi * (1 - 0.7**2), rel=1e-3)
    np.testing.assert_array_equal(member.mesh.group("outer").points, mesh.group("outer").points)


def test_queries_are_in_the_moved_shape_and_have_gradients(answer):
    length, x = torch.tensor(1.5, dtype=torch.float64, requires_grad=True), X.clone().requires_grad_()
    found, wanted = answer(x, L=length), exact(x, length)
    torch.testing.assert_close(found, wanted, atol=3e-3, rtol=0)
    for one, other in zip(*(torch.autograd.grad(each.sum(), (length, x)) for each in (found, wanted)), strict=True):
        torch.testing.assert_close(one, other, atol=0.02, rtol=0)
    torch.testing.assert_close(answer.gradient(X, L=1.5), answer.gradient(x, L=1.5).detach())
    assert answer(X, L=[1.0, 2.0]).isnan().tolist() == [[False, True], [False, False]]
    assert answer.converged and answer.worst_error < 0.01


def test_a_member_and_the_family_save_and_export(answer, tmp_path):
    member = answer.at(L=1.5)
    torch.testing.assert_close(member(X), answer(X, L=1.5))
    assert member.error_estimate == pytest.approx(member.errors("3*x - x^2/3").h1_error, rel=0.2)
    member.save(tmp_path / "member.mq")
    torch.testing.assert_close(mq.load(tmp_path / "member.mq").gradient(X), member.gradient(X))
    answer.save(tmp_path / "family.mq")
    for twin in (mq.load(tmp_path / "family.mq"), pickle.loads(pickle.dumps(answer))):
        torch.testing.assert_close(twin(X, L=1.5), answer(X, L=1.5))
    stored = mq.load(ROOT / "tests" / "fixtures" / "solution-3-morph.mq")
    torch.testing.assert_close(stored(X, L=1.5), exact(X, 1.5), atol=3e-3, rtol=0)
    answer.export(tmp_path / "sweep.pvd", L=[1, 2])
    last = mq.read(tmp_path / "sweep-2.vtu")
    assert last.measure == pytest.approx(2) and last.point_data["u"].max() == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("cutoff", [False, True])
def test_dirichlet_data_hold_on_the_moved_boundary(cutoff):
    family = mq.Poisson(mq.box(3, "quad"), dirichlet="x^2 - y", **STRETCH)
    trial = mq.Trial(family, nn.Linear(3, 1), cutoff=cutoff)
    wall = torch.tensor([[1.7, 0.4], [1.1, 1.0], [0.5, 0.0]], dtype=torch.float64)
    length = torch.tensor(1.7, dtype=torch.float64, requires_grad=True)
    for u in (trial(wall, L=1.7), trial(wall, L=length)):
        torch.testing.assert_close(u, wall[:, 0] ** 2 - wall[:, 1])
    assert torch.autograd.grad(u[1:].sum(), length)[0].item() == pytest.approx(0, abs=1e-8)


def test_the_loss_of_a_users_model_is_the_energy_of_the_moved_shapes():
    model = nn.Linear(3, 1).double()
    model.weight.data[:], model.bias.data[:] = torch.tensor([1.0, 0, 0]), 0  # u is the moved x
    ranges = {"L": (1.999, 2.001)}
    family = mq.Poisson(
        mq.box(2, "triangle"), source="x", robin={"top": (3, 0)}, morph=STRETCH["morph"], parameters=ranges
    )
    energy = mq.RitzLoss(mq.Trial(family, model), "P2", seed=0)()
    assert energy.item() == pytest.approx(2 / 2 - 8 / 3 + 3 / 2 * 8 / 3, rel=3e-3)


def test_a_total_force_is_spread_over_the_face_as_it_has_become():
    data = {"young": 1, "poisson": 0, "plane": "stress", "displacement": {"left": 0}, "force": {"right": [1, 0]}}
    family = mq.Elasticity(mq.box(2, "quad"), **data, morph={"top": [0, "H - 1"]}, parameters={"H": (1, 2)})
    answer = mq.solve(family, seed=0, steps=10, points=5000, network=[2])
    assert answer([[1.0, 1.5]], H=1.6)[0, 0].item() == pytest.approx(1 / 1.6, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"parameters": {"L": (-0.5, 1)}}, "With L = -0.5, morph folds a cell"),
        ({"morph": {"right": ["L", 0], "top": [0, "L"]}}, '"right" and "top" apart'),
        ({"morph": {"rigth": ["L", 0]}}, 'Did you mean "right"'),
        ({"morph": {"right": ["L"]}}, "must have 2 components"),
        ({"morph": {"right": [1, 0]}, "source": "L"}, "uses no parameter"),
        ({"morph": ["L", 0]}, "must be a dict"),
        ({"parameters": None}, "needs parameters="),
        ({"source": "heat"}, "names point data"),
    ],
)
def test_mistakes_name_their_cause(arguments, cause):
    mesh = mq.box(2, "triangle")
    mesh.point_data["heat"] = mesh.points[:, 0]
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.Poisson(mesh, dirichlet=0, **STRETCH | arguments)


def test_a_problem_file_morphs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mq.box(4).write("rod.msh")
    text = 'mesh = "rod.msh"\nsource = 2\ndirichlet = 0\n[parameters]\nL = [1, 2]\n[morph]\nright = ["L - 1"]\n'
    (tmp_path / "rod.toml").write_text(text + "[solver]\nseed = 0\nsteps = 6\n")
    assert main(["solve", "rod.toml"]) == 0
    capsys.readouterr()
    assert main(["evaluate", "rod-results/solution.mq", "L=2", "--at", "1.5", "--json"]) == 0
    assert '"u": [0.7' in capsys.readouterr().out
    assert main(["evaluate", "rod-results/solution.mq", "L=1.2", "--at", "1.5"]) == 2
