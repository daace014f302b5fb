"""Gradients of a solve in its data's parameters, against closed forms and finite differences."""

import math

import pytest
import torch
from helpers import l_shape
from pytest import approx

import meshquad as mq
from meshquad.elements import adjoint

pytestmark = pytest.mark.usefixtures("smooth_data")

SQUARE = mq.box(2, "triangle").with_regions({"east": "x > 0.5", "west": "x < 0.5"})
POINTS = torch.tensor([[0.3, 0.41], [0.62, 0.55], [0.97, 0.72]], dtype=torch.float64)


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def solve(problem, **options):
    return mq.solve(
        problem, **{"seed": 0, "steps": 1, "network": [3], "elements": True, "differentiable": True} | options
    )


def outputs(solution):
    fields = [each.flatten() for each in solution.fields(POINTS).values()]
    totals = [
        torch.as_tensor(each, dtype=torch.float64).flatten() for each in (solution.energy, *solution.fluxes.values())
    ]
    return torch.cat([solution(POINTS).flatten(), *fields, *totals])


PROBLEMS = {
    "heat": lambda p: mq.Poisson(
        SQUARE,
        conductivity={"east": p, "west": lambda x: 1 + p * x[:, 1]},
        source=lambda x: (p * x[:, 0]).sin(),
        reaction=p,
        dirichlet={"left": lambda x: p * x[:, 1] ** 2},
        robin={"right": (p, p)},
        neumann={"top": p},
    ),
    "floating": lambda p: mq.Poisson(
        SQUARE, conductivity=lambda x: 1 + p * x[:, 1], source=lambda x: p * (x[:, 0] - 0.5)
    ),
    "solid": lambda p: mq.Elasticity(
        SQUARE,
        young=lambda x: 1 + p * x[:, 0],
        poisson=p / 3,
        plane="strain",
        displacement={"left": {"x": 0}, "bottom": [None, lambda x: p * x[:, 0] ** 2]},
        pressure={"right": p},
    ),
    "nonlinear": lambda p: mq.Energy(
        SQUARE,
        lambda x, u, g: g.square().sum(1) / 2 + p * u**4 - u,
        boundary={"right": lambda x, u: p * u**2},
        dirichlet={"left": p},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_output_has_the_gradient_that_differences_give(name):
    value = parameter(0.8)
    found = outputs(solve(PROBLEMS[name](value), tol=1e-3))
    weights = torch.arange(2 * len(found), dtype=torch.float64).square().sin().view(2, -1)
    weights = torch.cat([weights, torch.eye(len(found), dtype=torch.float64)[-9:]])
    gradient = torch.stack([torch.autograd.grad(each @ found, value, retain_graph=True)[0] for each in weights])
    ends = [outputs(solve(PROBLEMS[name](value.detach() + step), tol=1e-4)) for step in (0.02, -0.02)]
    expected = weights @ (ends[0] - ends[1]) / 0.04
    torch.testing.assert_close(gradient, expected, rtol=5e-3, atol=2e-3 * expected.abs().max().item())


def rod(k, **options):
    """u = x (1 - x) / 2k."""
    return solve(mq.Poisson(mq.box(2), source=1, conductivity=k, dirichlet=0), **options)


@pytest.mark.parametrize("options", [{}, {"elements": False, "steps": 12}], ids=["elements", "network alone"])
def test_the_gradients_on_a_rod_are_the_closed_form(options):
    log_k = parameter(0.5)
    solution, k = rod(log_k.exp(), **options), math.exp(0.5)
    x = parameter([0.3])
    (slope,) = torch.autograd.grad(solution(x), x, create_graph=True)
    for output, exact in ((solution([0.5]), -1 / 8 / k), (solution.energy, 1 / 24 / k), (slope, -0.2 / k)):
        assert torch.autograd.grad(output, log_k, retain_graph=True)[0].item() == approx(exact, rel=1e-3)


def test_a_loss_takes_one_adjoint_solve_and_the_next_gets_a_new_graph(monkeypatch, set_options):
    set_options(adjoint, max_graph_points=0)
    loads, plain = [], adjoint.Adjoint.solve
    monkeypatch.setattr(adjoint.Adjoint, "solve", lambda self, load: loads.append(load.any()) or plain(self, load))
    k = parameter(2.0)
    solution = rod(k)
    for _ in range(2):
        loads.clear()
        (gradient,) = torch.autograd.grad(solution([0.5]) + solution.gradient([0.0])[0] + solution.fluxes["left"], k)
        assert gradient.item() == approx(-(1 / 8 + 1 / 2) / 4) and sum(loads) == 1


def test_a_gradient_goes_through_one_solution_into_the_next():
    """The deflection of a beam, as two second-order problems."""
    load = parameter(2.0)
    moment = solve(mq.Poisson(mq.box(2), source=load, dirichlet=0))
    solve(mq.Poisson(mq.box(2), source=moment, dirichlet=0))([0.5]).backward()
    assert load.grad.item() == approx(5 / 384)


def test_the_derivative_is_resolved_where_the_solution_needs_no_refinement():
    """With k = 1 + p b(x), u'(p) at 0 is x ∫₀¹ b - ∫₀ˣ b, although u = x."""
    p, width = parameter(0.0), 0.02

    def conductivity(x):
        return 1 + p * (-(((x[:, 0] - 0.3) / width) ** 2)).exp()

    solve(mq.Poisson(mq.box(2), conductivity=conductivity, dirichlet="x"))([0.3]).backward()
    assert p.grad.item() == approx((0.3 - 0.5) * width * math.pi**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "exact"),
    [
        (lambda x: (60 * x).sin(), (math.sin(18) - 0.3 * math.sin(60)) / 3600),
        (lambda x: (-(((x - 0.61) / 0.003) ** 2)).exp(), 0.3 * 0.39 * 0.003 * math.pi**0.5),
    ],
    ids=["ripple", "spot"],
)
def test_it_is_resolved_for_a_feature_whose_amplitude_is_zero(shape, exact):
    p = parameter(0.0)
    solve(mq.Poisson(mq.box(2), source=lambda x: 1 + p * shape(x[:, 0]), dirichlet=0))([0.3]).backward()
    assert p.grad.item() == approx(exact, rel=1e-2)


def test_a_jump_that_moves_is_warned_of_and_a_kink_is_not():
    edge = parameter(0.5)
    with pytest.warns(mq.MeshquadWarning, match="jump that moves"):
        solve(mq.Poisson(mq.box(2), source=lambda x: edge * (x[:, 0] < edge), dirichlet=0))
    ramp = mq.Poisson(mq.box(2), source=lambda x: torch.where(x[:, 0] < edge, edge - x[:, 0], 0), dirichlet=0)
    solve(ramp, tol=1e-3)([0.75]).backward()
    assert edge.grad.item() == approx(0.5**2 / 8, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The solution:meshquad.MeshquadWarning")
def test_it_is_resolved_at_a_corner_that_the_network_took_care_of():
    f = parameter(1.0)
    solution = solve(mq.Poisson(l_shape(1), source=f, dirichlet=0), elements=False, network=[6, 6], steps=12)
    solution([[-0.1, -0.1]]).backward()
    assert f.grad.item() == approx(solution([[-0.1, -0.1]]).item(), rel=2e-3)


def test_a_derivative_that_cannot_be_resolved_is_warned_of():
    p = parameter(0.0)
    problem = mq.Poisson(SQUARE, conductivity=lambda x: 1 + p * (900 * x[:, 0]).sin(), dirichlet="x")
    with pytest.warns(mq.MeshquadWarning, match="gradients in the data's parameters have a relative error"):
        solve(problem, effort=0.02)


def test_what_the_adjoint_cannot_give_is_refused():
    k = parameter(2.0)
    solution = rod(k)
    for output in (solution([0.5]), solution.energy):
        (first,) = torch.autograd.grad(output, k, create_graph=True)
        with pytest.raises(mq.MeshquadError, match="not second derivatives"):
            first.backward()
    k.data += 1
    assert solution([0.5]).item() == approx(1 / 16)
    with pytest.raises(mq.MeshquadError, match="changed since the solve"):
        solution([0.5]).backward()
    assert not rod(k, differentiable=False)([0.5]).requires_grad
    with pytest.raises(mq.MeshquadError, match="differentiable must be True or False"):
        rod(k, differentiable="yes")
    mesh = mq.Mesh(parameter(mq.box(2).points), mq.box(2).cells)
    with pytest.warns(mq.MeshquadWarning, match="none to the mesh's points"):
        solve(mq.Poisson(mesh, source=1, dirichlet=0))
