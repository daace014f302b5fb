"""Parameters in a problem's data and learnable mesh points, in a loop of one's own."""

import copy
import io
import pickle
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from helpers import bent, one_cell
from pytest import approx
from torch import nn

import meshquad as mq

pytestmark = [
    pytest.mark.filterwarnings("ignore:The solution:meshquad.MeshquadWarning"),
    pytest.mark.usefixtures("smooth_data"),
]

SQUARE = mq.box(3, "triangle").with_regions({"east": "x > 0.34", "west": "x < 0.34"})
POINTS = torch.tensor([[0.3, 0.41], [0.6, 0.55], [0.1, 0.72]], dtype=torch.float64)


def parameter(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def line(bias):
    """x/2 + bias, in torch's default precision."""
    module = nn.Linear(2, 1)
    module.load_state_dict({"weight": torch.tensor([[0.5, 0.0]]), "bias": torch.tensor([bias])})
    return module


def poisson(mesh=SQUARE, **data):
    return mq.Poisson(mesh, **{"source": 1, "dirichlet": {"left": 1}} | data)


def solid(**data):
    return mq.Elasticity(SQUARE, **{"young": 2, "poisson": 0.3, "plane": "stress", "displacement": {"left": 0}} | data)


def loss_of(problem, **options):
    outputs = 2 if isinstance(problem, mq.Elasticity) else 1
    return mq.RitzLoss(mq.Trial(problem, mq.Network(2, [4], outputs, seed=0), **options), "P2", points=6000, seed=0)


PLACES = {
    "source": lambda p: poisson(source=p),
    "conductivity by region": lambda p: poisson(conductivity={"east": p, "west": 1}),
    "principal value": lambda p: poisson(conductivity=[p, 2]),
    "reaction": lambda p: poisson(reaction=lambda x: p * x[:, 0]),
    "neumann": lambda p: poisson(neumann={"right": p}),
    "robin": lambda p: poisson(robin={"top": (p, p)}),
    "dirichlet": lambda p: poisson(dirichlet={"left": p}),
    "dirichlet function": lambda p: poisson(dirichlet=lambda x: (p * x[:, 0]).sin() + p * x[:, 1].sqrt()),
    "poisson's ratio": lambda p: solid(poisson=lambda x: p.expand(len(x)) / 4),
    "traction": lambda p: solid(traction={"right": [p, 0]}, pressure={"top": p}),
    "displacement": lambda p: solid(displacement={"left": 0, "right": [p, None]}),
    "density": lambda p: mq.Energy(SQUARE, lambda x, u, g: p * g.square().sum(1) - u, dirichlet=0),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_parameter_anywhere_gets_its_gradient_and_is_followed(place):
    value = parameter(0.7)
    loss = loss_of(PLACES[place](value))
    loss().backward()
    ends = [loss_of(PLACES[place](torch.tensor(0.7 + step, dtype=torch.float64)))().item() for step in (1e-4, -1e-4)]
    assert value.grad.item() == approx((ends[0] - ends[1]) / 2e-4, rel=1e-6)

    value.data += 0.5
    fixed = loss_of(PLACES[place](value.detach().clone()))
    assert loss().item() == approx([fixed(), fixed()][1].item(), rel=1e-9)


@pytest.mark.parametrize("datum", ["source", "reaction", "neumann", "dirichlet"])
def test_a_parameter_that_starts_at_zero_is_not_dropped(datum):
    value = parameter(0.0)
    loss_of(poisson(**{datum: value}), cutoff=datum == "dirichlet")().backward()
    assert abs(value.grad.item()) > 1e-3


@pytest.mark.parametrize("datum", ["source", "conductivity", "dirichlet"])
def test_a_float32_module_gets_its_gradient_and_stays_as_it_is(datum):
    module = line(2.0)
    loss_of(poisson(**{datum: module}))().backward()
    ends = [loss_of(poisson(**{datum: f"x/2 + {bias}"}))().item() for bias in (2.5, 1.5)]
    assert module.bias.grad.item() == approx(ends[0] - ends[1], rel=1e-6) and module.bias.dtype == torch.float32


def test_the_quick_backward_sets_the_datas_gradients_too():
    vector = parameter([0.1, 0.2])
    quick, plain = (loss_of(solid(displacement={"left": vector})) for _ in range(2))
    plain().backward()
    expected = vector.grad.clone()
    quick.backward(2.0)
    torch.testing.assert_close(vector.grad, 2 * expected)


def test_the_trial_carries_the_gradient_of_its_dirichlet_data():
    value = parameter(0.7)
    mq.Trial(poisson(dirichlet=lambda x: value**2 * x[:, 1]), network=[4], seed=0)([[0, 0.5]]).backward()
    assert value.grad.item() == approx(0.7)


def test_data_that_change_without_gradients_are_followed_too():
    settings = {"source": 1.0}
    problem = mq.Poisson(mq.box(4), source=lambda x: settings["source"] + 0 * x[:, 0], dirichlet=0)
    trial = mq.Trial(problem, network=[4], seed=0)
    newton, loss = mq.GaussNewton(trial, seed=0), mq.RitzLoss(trial, "P5", points=200, seed=0)
    for source in (1.0, 3.0):
        settings["source"] = source
        for _ in range(8):
            newton.step()
        assert trial([0.5]).item() == approx(source / 8, rel=1e-3)
        assert loss().item() == approx(-(source**2) / 24, rel=1e-3)


def test_a_solution_keeps_the_tensors_and_modules_that_it_was_solved_with(tmp_path):
    young, module = parameter(2.0), line(1.0)
    problem = solid(young=young, displacement={"left": 0, "right": [module, 0]})
    solution = mq.solve(problem, seed=0, steps=1, network=[4], effort=0.01)
    before = solution.fields([[0.95, 0.5]])
    young.data *= 2
    module.bias.data += 1
    torch.testing.assert_close(solution.fields([[0.95, 0.5]]), before)
    assert solution.problem is problem and solution.trial([[1, 0.5]])[0, 0].item() == approx(2.5)
    solution.save(tmp_path / "u.mq")
    loaded = mq.load(tmp_path / "u.mq", displacement={"right": [line(1.0), 0]})
    torch.testing.assert_close(loaded.fields([[0.95, 0.5]]), before)


def test_a_solution_warns_if_a_function_that_it_reads_has_changed():
    value = parameter(1.0)
    problem = mq.Poisson(mq.box(2), dirichlet=lambda x: value * x[:, 0])
    solution = mq.solve(problem, seed=0, steps=1, network=[2])
    value.data += 1
    with pytest.warns(mq.MeshquadWarning, match="changed since the solve"):
        solution([0.9])
    assert mq.solve(problem, seed=0, steps=1, network=[2], elements=True)([0.9]).item() == approx(1.8)


@pytest.mark.filterwarnings("ignore:The rule:meshquad.MeshquadWarning")
@pytest.mark.parametrize("mesh", [SQUARE, one_cell("quad9")], ids=["triangles", "curved"])
def test_the_energy_has_its_gradient_in_the_meshs_points_and_follows_them(mesh):
    """A fixed rule, since the slightest move may change which cells a random one splits."""
    mesh = mq.Mesh(bent(mesh.points), mesh.cells)
    wall = mesh.with_boundaries({"wall": "x < 0.2"}).group("wall")
    wall = {
        kind: np.abs(mesh.points - wall.points[:, None]).sum(2).argmin(1)[rows] for kind, rows in wall.cells.items()
    }

    def loss_on(points):
        own = mq.Mesh(points, mesh.cells, groups={"wall": wall}, point_data={"k": 1 + mesh.points[:, 0] ** 2})
        problem = mq.Poisson(own, source="x*y", conductivity="k", dirichlet={"wall": "sin(x + y)"}, neumann="nx + y")
        return mq.RitzLoss(mq.Trial(problem, mq.Network(2, [4], seed=0)), "gauss9")

    points, move = parameter(mesh.points), 1e-6 * torch.tensor(mesh.points).flip(0).mul(7).sin()
    loss = loss_on(points)
    energy = loss()
    energy.backward()
    assert energy.item() == approx(loss_on(mesh.points)().item(), rel=1e-9)
    ends = [loss_on(points.detach() + step)().item() for step in (move, -move)]
    assert (points.grad * move).sum().item() == approx((ends[0] - ends[1]) / 2, rel=1e-4)

    points.data *= 1.5
    fixed = loss_on(points.detach())
    assert loss().item() == approx([fixed(), fixed()][1].item(), rel=1e-9)
    torch.testing.assert_close(loss.trial(1.4 * POINTS), fixed.trial(1.4 * POINTS))


def test_a_solve_takes_the_points_where_they_are_now():
    points = parameter(mq.box(2).points)
    problem = mq.Poisson(mq.Mesh(points, mq.box(2).cells), source=1, dirichlet=0)
    first = mq.solve(problem, seed=0, steps=1, network=[2], elements=True)
    points.data *= 2
    second = mq.solve(problem, seed=0, steps=1, network=[2], elements=True)
    assert [first([0.5]).item(), second([1.0]).item(), first.mesh.measure] == approx([1 / 8, 1 / 2, 1])


def test_a_trial_follows_a_change_of_precision():
    trial = mq.Trial(poisson(), seed=0)
    expected = trial(POINTS).float()
    torch.testing.assert_close(trial.float()(POINTS), expected, rtol=1e-4, atol=1e-4)


def test_float32_far_from_the_origin_is_right_or_warned_of():
    plot = mq.Mesh(SQUARE.points + np.array([5e5, 4.6e6]), SQUARE.cells)
    problem = mq.Poisson(plot, source="y - 4600000", dirichlet=0)
    energies = [
        mq.RitzLoss(mq.Trial(problem, seed=0, dtype=dtype), seed=0)().item() for dtype in (torch.float64, torch.float32)
    ]
    assert energies[1] == approx(energies[0], rel=1e-3)
    for arguments in ((problem, nn.Linear(2, 1)), (mq.Energy(plot, soft_density, dirichlet=0),)):
        with pytest.warns(mq.MeshquadWarning, match="float32 rounds"):
            mq.Trial(*arguments, dtype=torch.float32)


def test_a_model_of_ones_own_is_evaluated_in_inference_mode():
    trial = mq.Trial(poisson(), line(1.0))
    with torch.inference_mode():
        found = trial.evaluate(POINTS)
    torch.testing.assert_close(found, trial.evaluate(POINTS))


def test_a_problem_survives_being_sent_to_another_process():
    problem = poisson()
    expected = mq.Trial(problem, seed=0)(POINTS)
    twin = pickle.loads(ForkingPickler.dumps(problem))
    for each in (problem, twin):
        torch.testing.assert_close(mq.Trial(each, seed=0)(POINTS), expected)


def saved_by_torch(thing):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def soft_density(x, u, gradient):
    return gradient.square().sum(1) + u**4 - u


@pytest.mark.parametrize(
    "problem",
    [
        lambda: poisson(conductivity=[[2, 1], [1, "2 + x"]], source=line(1.0), robin={"top": (parameter(1.0), "x")}),
        lambda: solid(displacement={"left": "[y^2, 0]"}, pressure={"top": 1}),
        lambda: mq.Energy(SQUARE, soft_density, dirichlet="x*y"),
    ],
    ids=["poisson", "elasticity", "energy"],
)
def test_whatever_the_solver_makes_can_be_copied(problem):
    solution = mq.solve(problem(), seed=0, steps=1, network=[4], elements=True, tol=0.2, effort=0.01)
    loss = mq.RitzLoss(solution.trial, seed=0)
    loss.backward()
    twins = [how((solution, loss)) for how in (saved_by_torch, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)))]
    energy = loss.backward()
    for twin, twin_loss in twins:
        torch.testing.assert_close(twin.fields(POINTS), solution.fields(POINTS), rtol=1e-12, atol=1e-14)
        assert twin_loss.backward() == approx(energy, rel=1e-12) and twin.summary() == solution.summary()
        torch.testing.assert_close(twin.trial.model.weights.grad, solution.trial.model.weights.grad)


def test_a_copied_optimiser_takes_the_same_steps():
    newton = mq.GaussNewton(mq.Trial(mq.Poisson(mq.box(4), source="x", dirichlet=0), network=[4], seed=0), seed=0)
    newton.step()
    twin = pickle.loads(pickle.dumps(newton))
    assert [twin.step(), twin.step()] == approx([newton.step(), newton.step()], rel=1e-9)


def test_the_default_device_does_not_matter(tmp_path):
    def run():
        value = torch.ones((), dtype=torch.float64, device="cpu", requires_grad=True)
        problem = poisson(conductivity=value, dirichlet="x*y", source=lambda x: torch.ones(len(x)))
        solution = mq.solve(problem, seed=0, steps=1, network=[4], elements=True, effort=0.01, differentiable=True)
        solution.save(tmp_path / "u.mq")
        x, trial = POINTS.clone().requires_grad_(), mq.Trial(problem, network=[4], seed=0)
        (second,) = torch.autograd.grad(solution.gradient(x).sum() + trial.evaluate(x)[1].sum(), x)
        (mq.RitzLoss(trial, seed=0)() + solution(POINTS).sum() + solution.fluxes["top"]).backward()
        mq.Adam(trial.parameters(), 5).step()
        loaded = mq.load(tmp_path / "u.mq", source=lambda x: torch.ones(len(x)))
        return second, value.grad, mq.GaussNewton(trial, seed=0).step(), loaded(POINTS), loaded.errors("x*y")

    expected = run()
    torch.set_default_device("meta")
    try:
        found = run()
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close(found, expected)
