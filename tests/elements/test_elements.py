"""The finite elements alone: their refinement, their space and their energy, against scikit-fem and closed forms."""

import numpy as np
import pytest
import skfem
import torch
from helpers import SOLID_SHAPES, bent, mixed_solid, one_cell
from skfem.models import laplace, unit_load
from skfem.models.elasticity import lame_parameters, linear_elasticity

import meshquad as mq
from meshquad.cells import SHAPES, linear_element
from meshquad.elements import Approximation, Effort, batches, linear_solver
from meshquad.elements.approximation import Remainder
from meshquad.elements.basis import lagrange, rule
from meshquad.elements.batches import consistent_jets, sampling_nodes
from meshquad.elements.energy import DiscreteEnergy
from meshquad.elements.minimise import minimise
from meshquad.elements.space import Space, number_nodes, state_of
from meshquad.elements.subdivision import Marks, Subdivision, bisect
from meshquad.mesh.blocks import Block
from meshquad.problems import formulation_of
from meshquad.quadrature.mapped import points_of
from meshquad.ritz.trial import function_of
from meshquad.ritz.trial.points import locate


def roughly_refined(mesh, rounds=3):
    generator, subdivision = np.random.default_rng(0), Subdivision.of(mesh)
    for _ in range(rounds):
        elements = generator.integers(3, size=len(subdivision)) * (generator.random(len(subdivision)) < 0.3)
        subdivision, _ = bisect(subdivision, Marks(elements, 4 * (np.arange(len(subdivision.points)) == 1)))
    return subdivision


def least_energy(problem, degree, subdivision=None):
    space = Space(formulation_of(problem), subdivision or Subdivision.of(problem.mesh), degree)
    return minimise(DiscreteEnergy(space, Effort()), state_of(np.zeros(space.shape)), 1e-8).evaluation.energy


@pytest.mark.parametrize("shape", [*(shape for shape in SOLID_SHAPES if shape != "pyramid"), "mixed"])
def test_bisection_leaves_no_hanging_facet(shape):
    mesh = mixed_solid() if shape == "mixed" else mq.box(2, shape)
    subdivision = roughly_refined(mesh)
    block = subdivision.blocks[0]
    flat = mq.Mesh(subdivision.points, {block.element.name: block.cells})
    assert flat.n_cells > 3 * mesh.n_cells
    assert (flat.measure, flat.boundary().measure) == pytest.approx((mesh.measure, mesh.boundary().measure), rel=1e-12)


@pytest.mark.parametrize("kind", ["line3", "quad9", "tetra10", "hexahedron20", "wedge15", "pyramid"])
def test_a_point_is_found_in_its_element(kind):
    mesh = one_cell(kind, bent)
    subdivision, located = roughly_refined(mesh), points_of(mq.Quadrature(mesh, "P0", points=500, seed=0).draw())
    elements, local = subdivision.find(located)
    assert len(np.unique(elements)) > 4 and local.min() >= 0 and local.sum(1).max() <= 1 + 1e-12
    torch.testing.assert_close(subdivision.place(elements, local)[0].x, located.x, rtol=0, atol=1e-13)


@pytest.mark.parametrize("refined", [False, True])
def test_elements_of_all_shapes_are_continuous_together(refined):
    mesh = mixed_solid()
    subdivision = roughly_refined(mesh, 1) if refined else Subdivision.of(mesh)
    space = Space(formulation_of(mq.Poisson(mesh, dirichlet=0)), subdivision, 4)
    values = np.random.default_rng(0).random(space.shape) * ~space.fixed
    # Continuity is what makes the gradient of a function that is zero on the boundary integrate to zero.
    energy = DiscreteEnergy(space, Effort())
    gradients = [part.jets(state_of(values))[0, 1:].numpy() for part in energy.domain]
    weights = np.concatenate([part.batch.weights.ravel() for part in energy.domain])
    assert (np.abs(np.concatenate(gradients, 1)) @ weights).min() > 1
    assert np.concatenate(gradients, 1) @ weights == pytest.approx([0] * 3, abs=1e-11)


@pytest.mark.parametrize(
    ("peer", "element", "degree"),
    [
        (skfem.MeshTri().refined(2), skfem.ElementTriP4(), 4),
        (skfem.MeshQuad().refined(2), skfem.ElementQuad2(), 2),
        (skfem.MeshTet().refined(1), skfem.ElementTetP2(), 2),
    ],
    ids=["triangle", "quad", "tetra"],
)
def test_the_least_energy_is_scikit_fems(peer, element, degree, request):
    basis = skfem.Basis(peer, element)
    load = unit_load.assemble(basis)
    u = skfem.solve(*skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs()))
    mesh = mq.Mesh(peer.p.T, {request.node.callspec.id: peer.t.T})
    assert least_energy(mq.Poisson(mesh, source=1, dirichlet=0), degree) == pytest.approx(-load @ u / 2, rel=1e-12)


@pytest.mark.parametrize("way", ["factored", "two-level", "multigrid"])
def test_each_linear_solver_gives_scikit_fems_solid(way, set_options):
    if way != "factored":
        set_options(linear_solver, max_direct=(0,) * 3)
        set_options(linear_solver, min_iterations=1000)
    if way == "multigrid":
        set_options(linear_solver, max_coarse=(0,) * 3)
    peer = skfem.MeshTet.init_tensor(np.linspace(0, 3, 7), *[np.linspace(0, 1, 3)] * 2)
    basis = skfem.Basis(peer, skfem.ElementVector(skfem.ElementTetP2()))
    load = skfem.LinearForm(lambda v, w: v[2]).assemble(basis)
    matrix = linear_elasticity(*lame_parameters(5, 0.3)).assemble(basis)
    u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))
    mesh = mq.Mesh(peer.p.T, {"tetra": peer.t.T}).with_boundaries({"root": "x < 1e-9"})
    problem = mq.Elasticity(mesh, young=5, poisson=0.3, body_force=[0, 0, 1], displacement={"root": 0})
    assert least_energy(problem, 2) == pytest.approx(-load @ u / 2, rel=1e-10)


def test_consistent_integration_sees_the_gradient_of_a_root():
    shape = one_cell("line")._blocks[0].element.shape
    points = rule(shape, 8)
    x = sampling_nodes(points)[:, 0]
    samples = np.stack([x**0.1, 0.1 * x.clip(min=1e-9) ** -0.9])[None, None]
    plain = samples[0, 0, 1, : len(points)]
    corrected = consistent_jets(lagrange(shape, 3, False), points, samples)[0, 0, 1]
    assert plain @ points.weights < 0.5 and corrected @ points.weights == pytest.approx(1)


@pytest.mark.parametrize("cell", ["quad", "tetra", "hexahedron", "wedge"])
def test_elements_meet_formula_data_on_one_cell_with_only_the_terms_along_the_boundary(cell):
    def data(x):
        return torch.sin(3 * x[:, 0]) * torch.exp(x[:, 1] - x[:, -1] ** 2)

    mesh = mq.box(1, cell)
    function = function_of(mq.Trial(mq.Poisson(mesh, dirichlet={"left": data, "top": data, "right": data}), seed=0))
    inside = points_of(mq.Quadrature(mesh, "P1", points=100, seed=0).draw())
    for subdivision in Subdivision.of(mesh), roughly_refined(mesh, 1):
        space = Space(function.formulation, subdivision, 2)
        quick, full = (Remainder(space, lifting) for lifting in (function.boundary_jets, function.data_jets))
        places = subdivision.find(inside)
        np.testing.assert_allclose(quick.jets(*places), full.jets(*places), atol=1e-8)
        wall = locate(function.formulation, mq.Quadrature(mesh.group("top"), "P3", seed=0).sample()[0]).located
        u = Approximation(space, quick.data, 0.0, function.jets, quick).u(wall)
        np.testing.assert_allclose(u[0], data(wall.x), atol=1e-12)


def test_nodes_between_vertices_with_related_numbers_stay_apart():
    """Each triangle has the vertices k, 2k and 4k, counted from 1, whose simple hashes can be in proportion."""
    cells = np.arange(1, 20_000, 2)[:, None] * [1, 2, 4] - 1
    block = Block(linear_element(SHAPES["triangle"]), cells, 0)
    numbers, firsts = number_nodes({block: lagrange(SHAPES["triangle"], 3, False)})
    assert len(firsts) == len(numbers) == 10 * len(cells)


def test_threads_change_only_the_rounding(monkeypatch, set_options):
    set_options(batches, batch_points=1000)
    set_options(batches, thread_entries=100)
    set_options(linear_solver, max_direct=(500,) * 3)
    cube = mq.box(2, "tetra")
    problem = mq.Elasticity(
        mq.Mesh(bent(cube.points), cube.cells), young=1, poisson=0.3, displacement=0, body_force=["x", 0, 1]
    )
    subdivision = roughly_refined(problem.mesh, 1)
    alone = least_energy(problem, 3, subdivision)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert least_energy(problem, 3, subdivision) == pytest.approx(alone, rel=1e-11)
