"""Derivatives of any order through a Trial and a Solution, and their values at other meshes' draws."""

import numpy as np
import pytest
import torch
from helpers import bent, l_shape, mixed_solid, one_cell
from torch import nn
from torch.autograd import forward_ad

import meshquad as mq

pytestmark = [
    pytest.mark.filterwarnings("ignore:The (solution|dirichlet data jump):meshquad.MeshquadWarning"),
    pytest.mark.usefixtures("smooth_data"),
]

SQUARE = mq.box(3, "triangle").with_regions({"east": "x > 0.34", "west": "x < 0.34"})
POINTS = torch.tensor([[0.3, 0.41], [0.6, 0.55], [0.1, 0.72]], dtype=torch.float64)
SHEET = mq.Mesh(np.c_[SQUARE.points, SQUARE.points[:, 0] / 2], SQUARE.cells)
HOLE = mq.box(3, "quad")
HOLE = mq.Mesh(HOLE.points, {"quad": np.delete(HOLE.cells["quad"], 4, 0)})

PROBLEMS = {
    "line": lambda: mq.Poisson(mq.box(3), source=1, dirichlet="1 + x"),
    "corner": lambda: mq.Poisson(l_shape(2), source=1, dirichlet="((x^2 + y^2)^(1/3)) * (1 + x)"),
    "root on a wall": lambda: mq.Poisson(SQUARE, dirichlet="sqrt(x) * y + x^1.5"),
    "numpy": lambda: mq.Poisson(SQUARE, dirichlet=lambda x: np.sin(np.sum(x, axis=1))),
    "jump": lambda: mq.Poisson(SQUARE, dirichlet="where(x > 0.5, 1, y)"),
    "materials": lambda: mq.Poisson(SQUARE, source=1, conductivity={"east": 9, "west": 1}, dirichlet={"top": "x"}),
    "curved": lambda: mq.Poisson(one_cell("quad9", bent), source=1, dirichlet="x*y"),
    "surface": lambda: mq.Poisson(SHEET, source=1, dirichlet="y*z"),
    "mixed solid": lambda: mq.Poisson(mixed_solid(), source=1, dirichlet="x*y + z"),
    "elastic": lambda: mq.Elasticity(
        HOLE.with_boundaries({"wall": "x < 0.01", "roller": "y < 0.01"}),
        young="1 + x",
        poisson=0.3,
        plane="strain",
        body_force=[0, 1],
        displacement={"wall": ["y^2", 0], "roller": {"y": 0}},
    ),
}


def slope(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def assert_differences_agree(function, mesh, orders=3):
    """Along a direction in each node's cell, each derivative is the difference of the one before."""
    draw = mq.Quadrature(mesh, "P0", points=30, seed=1).draw()
    tangents = mesh.affine_maps().matrix[draw.cells]
    way = tangents @ torch.tensor([0.6, 0.3, 0.45], dtype=torch.float64)[: mesh.dim]

    def derivatives(x):
        x = x.clone().requires_grad_()
        found = [function(x).reshape(len(x), -1).sum(1)]
        for _ in range(orders):
            found.append((slope(found[-1], x) * way).sum(1))
        return torch.stack(found).detach()

    step = 1e-5
    here, ahead, behind = (derivatives(draw.nodes + move * way) for move in (0, step, -step))
    assert torch.allclose(here[0], function(draw.nodes).reshape(len(way), -1).sum(1), rtol=1e-9, atol=1e-11)
    gaps = ((ahead - behind)[:orders] / (2 * step) - here[1:]).abs()
    assert (gaps.amax(1) < torch.tensor([1e-6, 1e-4, 1e-2])[:orders] * here[1:].abs().amax(1)).all(), gaps.amax(1)


def shaken(trial):
    """With no weight zero, every input of the network counts."""
    with torch.no_grad():
        for weights in trial.parameters():
            weights += 0.1 * torch.arange(weights.numel()).view_as(weights).square().sin()
    return trial


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_trial_has_derivatives_of_any_order(name):
    problem = PROBLEMS[name]()
    trial = shaken(mq.Trial(problem, network=[5, 4], seed=0))
    assert_differences_agree(trial, problem.mesh)
    x = mq.Quadrature(problem.mesh, "P0", points=30, seed=2).sample()[0]
    torch.testing.assert_close(trial.evaluate(x.clone().requires_grad_()), trial.evaluate(x), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["corner", "numpy", "curved", "surface", "mixed solid", "elastic"])
def test_a_solution_has_derivatives_of_any_order(name):
    problem = PROBLEMS[name]()
    solution = mq.solve(problem, seed=0, steps=1, network=[4], elements=True, tol=0.2, effort=0.01)
    assert_differences_agree(solution, problem.mesh, orders=3 if name in ("corner", "curved") else 2)
    if name == "elastic":
        assert_differences_agree(lambda x: solution.fields(x)["stress"], problem.mesh, orders=1)


def test_the_cutoff_and_a_model_of_ones_own_have_them_too():
    model = nn.Sequential(nn.Linear(2, 1), nn.Tanh())
    model.load_state_dict({"0.weight": torch.tensor([[0.5, -0.8]]), "0.bias": torch.tensor([0.2])})
    assert_differences_agree(mq.Trial(mq.Poisson(SQUARE, source=1, dirichlet=2), model, cutoff=True), SQUARE)


@pytest.fixture(scope="module")
def solution():
    """u = exp(x) sin(y)."""
    problem = mq.Poisson(SQUARE, dirichlet="exp(x)*sin(y)")
    return mq.solve(problem, seed=0, steps=3, network=[4], elements=True, tol=1e-7)


def test_a_solutions_higher_derivatives_are_those_of_the_true_one(solution):
    x = POINTS.clone().requires_grad_()
    exact = x[:, 0].exp() * x[:, 1].sin()
    assert torch.allclose(slope(slope(solution(x) ** 2, x)[:, 0], x)[:, 0], 4 * exact**2, atol=1e-4)
    assert torch.allclose(slope(solution(x) * solution.gradient(x)[:, 0], x)[:, 0], 2 * exact**2, atol=1e-4)
    assert torch.allclose(slope(slope(solution.gradient(x)[:, 1], x)[:, 1], x)[:, 0], -exact, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")  # torch's own, in forward mode
@pytest.mark.parametrize("whose", ["solution", "trial"])
def test_torch_func_and_forward_mode_agree_with_autograd(solution, whose):
    function, x = solution if whose == "solution" else solution.trial, POINTS.clone().requires_grad_()
    first = slope(function(x), x)
    second = torch.stack([slope(column, x) for column in first.T], 1)
    reverse, forward = torch.func.jacrev, torch.func.jacfwd
    for outer, inner in ((forward, reverse), (reverse, reverse), (forward, forward), (reverse, forward)):
        found = torch.vmap(outer(inner(lambda point: function(point[None])[0])))(POINTS)
        torch.testing.assert_close(found, second)
    with forward_ad.dual_level():
        dual = function(forward_ad.make_dual(POINTS, torch.ones_like(POINTS)))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, first.sum(1))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
def test_a_loss_on_the_laplacian_reaches_the_weights():
    trial = shaken(mq.Trial(PROBLEMS["materials"](), network=[4], seed=0))

    def by_autograd():
        x = POINTS.clone().requires_grad_()
        return slope(trial.evaluate(x)[1][:, 0], x)[:, 0].square().sum()

    def by_func():
        return torch.vmap(torch.func.hessian(lambda point: trial(point[None])[0]))(POINTS)[:, 0, 0].square().sum()

    weights = trial.model.weights
    gradient, other = (torch.autograd.grad(loss(), weights)[0] for loss in (by_autograd, by_func))
    torch.testing.assert_close(other, gradient)
    step, ends = 1e-6 * gradient / gradient.norm(), []
    for move in (step, -2 * step):
        weights.data += move
        ends.append(by_autograd().item())
    assert (ends[0] - ends[1]) / 2e-6 == pytest.approx(gradient.norm().item(), rel=1e-6)


def test_points_outside_spoil_no_gradient_once_they_are_masked(solution):
    shift = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    for function in (solution, solution.trial):
        values = function(torch.tensor([[0.5, 0.5], [3, 3]]) + shift)
        assert values[1].isnan() and torch.autograd.grad(values[0], shift)[0].isfinite().all()
        assert function(torch.zeros(0, 2) + shift).shape == (0,) and function(POINTS + shift + 3).isnan().all()


def test_a_derivative_that_a_numpy_function_hides_is_refused():
    problem = mq.Elasticity(
        SQUARE, young=lambda x: np.exp(np.sum(x, axis=1)), poisson=0.3, plane="stress", displacement=["x", 0]
    )
    x = POINTS.clone().requires_grad_()
    stress = mq.solve(problem, seed=0, steps=1, network=[4], effort=0.01).fields(x)["stress"]
    with pytest.raises(mq.MeshquadError, match="young is a NumPy function"):
        stress.sum().backward()


OTHERS = {
    "own": SQUARE,
    "region": SQUARE.group("east"),
    "boundary": SQUARE.boundary(),
    "refinement": SQUARE.refined(),
    "shifted": mq.Mesh(SQUARE.points + 0.3, SQUARE.cells),
    "quadrilaterals": mq.box(3, "quad"),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_draw_of_any_mesh_is_evaluated_at_its_nodes(solution, name, dtype):
    draw = mq.Quadrature(OTHERS[name], "P2", seed=0, dtype=dtype).draw(2)
    for function in (solution, solution.trial):
        expected = function(draw.nodes.flatten(0, 1))
        torch.testing.assert_close(function(draw), expected, equal_nan=True, rtol=0, atol=20 * torch.finfo(dtype).eps)


def test_a_draws_nodes_get_their_gradient(solution):
    draw = mq.Quadrature(SQUARE, "P1", seed=0).draw()
    gradient = solution.gradient(draw)
    draw.nodes.requires_grad_()
    torch.testing.assert_close(slope(solution(draw), draw.nodes), gradient)


def test_a_draw_with_extra_coordinates_is_refused(solution):
    with pytest.raises(mq.MeshquadError, match=r"draw\.nodes\[:, :2\]"):
        solution(mq.Quadrature(SQUARE, "P1", seed=0, extra={"t": (0, 1)}).draw())
