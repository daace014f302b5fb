"""The trial function, whatever its parameters: it meets its data, is continuous, and has the gradient it reports."""

import numpy as np
import pytest
import torch
from helpers import CELL_TYPES, bent, l_shape, mixed_solid, one_cell, skewed

import meshquad as mq
from meshquad.mesh.faces import facets_on
from meshquad.problems import formulation_of
from meshquad.quadrature.mapped import in_parent, points_of
from meshquad.ritz.network import layers_of
from meshquad.ritz.trial import function_of
from meshquad.ritz.trial.dirichlet import warn_of_jumps


def wavy(x):
    return torch.sin(2 * x.sum(1)) + x[:, 0] ** 2


def surface():
    square = mq.box(3, "triangle")
    return mq.Mesh(np.c_[square.points, np.sin(square.points.prod(1))], square.cells)


MESHES = {kind: lambda kind=kind: one_cell(kind, bent).refined() for kind in CELL_TYPES} | {
    "mixed": mixed_solid,
    "surface": surface,
    "collapsed": lambda: mq.Mesh([(0, 0), (1, 0), (1, 1), (0, 1), (2, 0.5)], {"quad": [[0, 1, 2, 3], [1, 4, 4, 2]]}),
}


def on_facets(trial, sides):
    """u at the middle of each of the sides, seen from that side's own cell, ordered by position."""
    facets = facets_on(trial.problem.mesh, sides)
    located = in_parent(trial.problem.mesh, facets, points_of(mq.Quadrature(facets, "gauss1").draw()))
    order = (located.x @ torch.tensor([1, 0.1234, 0.00567])[: located.x.shape[1]].double()).argsort()
    return function_of(trial).jets(located)[:, 0, order]


def assert_continuous(trial):
    a, b = (on_facets(trial, sides) for sides in trial.problem.mesh._topology.neighbours)
    np.testing.assert_allclose(a, b, atol=1e-11)


@pytest.mark.parametrize("name", MESHES)
def test_any_network_meets_the_data_and_stays_continuous(name):
    mesh = MESHES[name]()
    trial = mq.Trial(mq.Poisson(mesh, dirichlet=wavy), seed=0)
    wall = mq.Quadrature(mesh.boundary(), "P0", seed=0).sample(3)[0].flatten(0, 1)
    np.testing.assert_allclose(trial(wall).detach(), wavy(wall), atol=1e-10)
    assert_continuous(trial)

    draw = mq.Quadrature(mesh, "P0", seed=0).draw()
    tangents = mesh._geometry.at(draw.cells.numpy(), draw.reference)[1]
    step = 1e-5 * tangents.sum(1)
    moved = [draw._replace(reference=draw.reference + 1e-5 * sign, nodes=draw.nodes + step * sign) for sign in (1, -1)]
    with torch.no_grad():
        np.testing.assert_allclose(
            (trial(moved[0]) - trial(moved[1])) / 2, (trial.evaluate(draw)[1] * step).sum(1), atol=1e-10
        )


@pytest.mark.parametrize("cell", ["triangle", "quad", "tetra"])
def test_three_materials_join_and_still_meet_the_data(cell):
    mesh = mq.box(4, cell).with_regions({"a": "x < 0.5", "b": "x > 0.5 and y < 0.5", "c": "x > 0.5 and y > 0.5"})
    data = {"left": wavy, "top": wavy, "right": wavy}
    trial = mq.Trial(mq.Poisson(mesh, conductivity={"a": 3, "b": 1, "c": 9}, dirichlet=data), seed=0)
    assert trial.model.outputs == 3
    assert_continuous(trial)
    for side in data:
        wall = mq.Quadrature(mesh.group(side), "P1", seed=0).sample()[0]
        np.testing.assert_allclose(trial(wall).detach(), wavy(wall), atol=1e-10)


@pytest.mark.parametrize(
    "data",
    [
        {"left": 0, "right": 0, "bottom": 0, "top": 100},
        "where(y > 1 - 1e-9, 100, 0)",
        lambda x: 100.0 * (x[:, 1] > 0.9),
    ],
    ids=["groups", "formula", "inside a facet"],
)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_data_that_jump_are_bridged_with_a_warning(cell, data):
    mesh = mq.box(4, cell)
    problem = mq.Poisson(mesh, dirichlet=data)
    with pytest.warns(mq.MeshquadWarning, match="dirichlet data jump"):
        warn_of_jumps(function_of(trial := mq.Trial(problem, seed=0)).jumps)
    assert_continuous(trial)
    if cell == "triangle":
        np.testing.assert_allclose(trial([[0, 0.7], [0.4, 1], [0, 1]]).detach(), [0, 100, 100], atol=1e-10)


def test_a_steep_but_continuous_datum_is_not_a_jump():
    trial = mq.Trial(mq.Poisson(mq.box(3, "triangle"), dirichlet="sqrt(x) + tanh(300*(y - 0.4))"), seed=0)
    assert not len(function_of(trial).jumps)
    assert trial.evaluate(mq.Quadrature(trial.problem.mesh, seed=0).draw())[1].isfinite().all()


class Wrapped(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x)


def test_the_hand_written_derivatives_are_autograds():
    mesh = l_shape(2).with_regions({"a": "x < 0", "b": "x > 0"}).with_boundaries({"lid": "y > 0.99", "end": "x > 0.99"})
    problem = mq.Poisson(
        mq.Mesh(skewed(mesh.points), mesh.cells, groups=mesh._groups),
        source="x*y",
        conductivity={"a": [[2, 0.5], [0.5, 1]], "b": "3 + x"},
        reaction=2,
        dirichlet={"lid": "x"},
        robin={"end": (2, "y")},
    )
    fast = mq.Trial(problem, mq.Network(2, [7, 5], 2, direct=True, seed=0))
    slow, weights = mq.Trial(problem, Wrapped(fast.model)), fast.model.weights
    energy = mq.RitzLoss(slow, seed=1)()
    (expected,) = torch.autograd.grad(energy, weights)
    np.testing.assert_allclose(torch.autograd.grad(mq.RitzLoss(fast, seed=1)(), weights)[0], expected, atol=1e-11)
    for trial in (fast, slow):
        assert mq.RitzLoss(trial, seed=1).backward() == pytest.approx(energy.item(), rel=1e-12)
        np.testing.assert_allclose(weights.grad, expected, atol=1e-11)

    x, cotangents = (
        formulation_of(problem).domain.probe.nodes[:9],
        torch.linspace(-1, 2, 108).double().sin().view(2, 3, 2, 9),
    )
    rows, spans = torch.empty(2, len(weights), 2, 5, dtype=torch.float64), [slice(0, 5), slice(5, 8), slice(8, 9)]
    for model, target in zip((function_of(fast).model, function_of(slow).model), rows, strict=True):
        model.jacobian(model.lift(x, np.zeros(9, int)), cotangents, spans, target)
    np.testing.assert_allclose(*rows, atol=1e-12)


@pytest.mark.parametrize(("dim", "count"), [(1, 1951), (2, 1981), (3, 2011)])
def test_the_papers_network_and_cutoff(dim, count):
    mesh = mq.box([2] * dim)
    trial = mq.Trial(mq.Poisson(mesh, dirichlet=0), network="paper", cutoff=True, seed=0)
    assert sum(parameter.numel() for parameter in trial.parameters()) == count
    weight, bias = layers_of(trial.model)[-1]
    weight.zero_(), bias.fill_(1)
    draw = mq.Quadrature(mesh, "gauss5").draw()
    assert (trial.evaluate(draw)[1].square().sum(1) @ draw.weights).item() == pytest.approx(1)
