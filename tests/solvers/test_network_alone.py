"""The network with no elements, where its training is hardest: slender solids, rough data and short runs."""

import math

import numpy as np
import pytest
import torch
from helpers import model_solution
from scipy.spatial.transform import Rotation

import meshquad as mq
from meshquad.ritz.trial import function_of
from meshquad.rules import Stream
from meshquad.solvers.training import limit_energy
from meshquad.support.ranks import ALONE

pytestmark = pytest.mark.usefixtures("smooth_data")

YOUNG, RATIO = 1e7, 0.3


def trained(problem, steps, network):
    trial = mq.Trial(problem, network=network, seed=0)
    optimizer = mq.GaussNewton(trial, seed=0)
    for _ in range(steps):
        optimizer.step()
    return trial, optimizer


def block(cells, shape, sides, boundaries, turn):
    """A box with the given sides, turned in space. Its boundaries are named on the unit box."""
    box = mq.box(cells, shape).with_boundaries(boundaries)
    return mq.Mesh(box.points * sides @ turn.T, box.cells, groups=box._groups)


def cantilever(cells, shape, sides, turn):
    """A beam under a shear on its tip, the middle of that tip, and Timoshenko's displacement there."""
    mesh = block(cells, shape, sides, {"root": "x < 1e-9", "tip": "x > 1 - 1e-9"}, turn)
    load = {"displacement": {"root": 0}, "traction": {"tip": turn[:, -1].tolist()}}
    problem = mq.Elasticity(mesh, young=YOUNG, poisson=RATIO, plane="stress" if len(sides) == 2 else None, **load)
    length, height = sides[0], sides[-1]
    deflection = 4 * length**3 / (YOUNG * height**2) * (1 + 0.78 * (height / length) ** 2)
    return problem, turn @ (np.array(sides) / 2 + np.eye(len(sides))[0] * length / 2), deflection * turn[:, -1]


def turned(dim):
    return Rotation.from_rotvec([0.4, 0.7, -0.5] if dim == 3 else [0, 0, 0.6]).as_matrix()[:dim, :dim]


@pytest.mark.parametrize(
    ("cells", "shape", "sides"),
    [
        ((20, 1), "quad", (6, 0.3)),
        ((30, 1), "triangle", (6, 0.01)),
        ((6, 1, 1), "tetra", (6, 0.2, 0.1)),
    ],
    ids=["1:20", "1:600", "solid"],
)
def test_a_cantilever_bends_as_beam_theory_says(cells, shape, sides):
    problem, tip, expected = cantilever(cells, shape, sides, turned(len(sides)))
    trial, _ = trained(problem, 6, [16, 16] if len(sides) == 3 else [10, 10])
    assert np.linalg.norm(trial([tip])[0].detach().numpy() - expected) < 0.01 * np.linalg.norm(expected)


def test_a_clamped_plate_bends_as_kirchhoff_says():
    height = 0.01
    sides = {"rim": "max(abs(x - 0.5), abs(y - 0.5)) > 0.5 - 1e-9", "top": "z > 1 - 1e-9"}
    mesh = block((8, 8, 1), "hexahedron", (1, 1, height), sides, np.eye(3))
    problem = mq.Elasticity(mesh, young=YOUNG, poisson=RATIO, displacement={"rim": 0}, pressure={"top": 1})
    trial, _ = trained(problem, 3, None)
    rigidity = YOUNG * height**3 / (12 * (1 - RATIO**2))
    assert trial([[0.5, 0.5, height / 2]])[0, 2].item() == pytest.approx(-0.00126532 / rigidity, rel=0.01)


@pytest.mark.filterwarnings("ignore:The solution is poor")
def test_a_model_that_does_harm_is_scaled_down_and_stored_so(tmp_path):
    def build():
        model = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
        torch.nn.utils.vector_to_parameters(5 * torch.arange(10.0).square().sin(), model.parameters())
        return model

    solution = mq.solve(mq.Poisson(mq.box(4), source=1, dirichlet=0), model=build(), optimizer="adam", steps=1, seed=0)
    assert solution.energy <= 0  # which is that of the Dirichlet data alone
    solution.save(tmp_path / "u.mq")
    assert torch.equal(mq.load(tmp_path / "u.mq", model=build())([0.4]), solution([0.4]))


def test_a_slender_solution_is_stored_whole(tmp_path):
    problem, tip, _ = cantilever((4, 1, 1), "hexahedron", (6, 0.2, 0.1), np.eye(3))
    solution = mq.solve(problem, network=[4], steps=1, tol=10, seed=0, elements=False)
    solution.save(tmp_path / "beam.mq")
    points = [tip, (0.05, 0.05, 0.02)]
    np.testing.assert_allclose(mq.load(tmp_path / "beam.mq")(points), solution(points), rtol=1e-12)


@pytest.mark.parametrize("waves", [400, 3000])
def test_an_oscillating_conductivity_does_no_harm(waves):
    """No small network can follow the ripples of the true u, and the best smooth one is x."""
    problem = mq.Poisson(mq.box(4, "triangle"), conductivity=f"2 + sin({waves}*x)", dirichlet={"left": 0, "right": 1})
    trial, _ = trained(problem, 10, [10, 10])
    x, _ = mq.Quadrature(problem.mesh, "P0", points=500, seed=0).sample()
    assert (trial(x) - x[:, 0]).abs().max() < 0.02


def test_a_smooth_problem_keeps_the_control_variate():
    problem = mq.Poisson(mq.box(4, "triangle"), source=model_solution(2)[1], dirichlet=0)
    _, optimizer = trained(problem, 15, [10, 10])
    state = optimizer.state_dict()
    assert state["plain_noise"] > 0 and not state["plain"]


def energy(trial):
    return mq.RitzLoss(trial, "P5", points=2000, seed=1)().item()


def rod(kind):
    """-u'' = 1 on the unit interval, with the least energy -1/24. The data alone have none."""
    if kind == "poisson":
        return mq.Poisson(mq.box(10), source=1, dirichlet=0)
    return mq.Energy(mq.box(10), lambda x, u, gradient: gradient.square().sum(1) / 2 - u, dirichlet=0)


@pytest.mark.parametrize("kind", ["poisson", "energy"])
def test_a_network_that_is_too_large_is_scaled_back(kind):
    trial, _ = trained(rod(kind), 6, [6])
    assert limit_energy(function_of(trial), Stream(0), ALONE) == 1
    function_of(trial).model.scale(100)
    assert energy(trial) > 100
    limit_energy(function_of(trial), Stream(0), ALONE)
    assert energy(trial) == pytest.approx(-1 / 24, rel=0.04)


def test_a_model_that_only_does_harm_is_left_out():
    model = torch.nn.Linear(1, 1)
    torch.nn.utils.vector_to_parameters(torch.tensor([0.0, -1.0]), model.parameters())
    trial = mq.Trial(rod("poisson"), model)
    assert energy(trial) > 1
    assert limit_energy(function_of(trial), Stream(0), ALONE) == 0
    assert math.isclose(energy(trial), 0, abs_tol=1e-15)
