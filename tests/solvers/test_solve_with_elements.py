"""The network and finite elements together, against closed forms and published values.

A tiny network with a few steps keeps most of these quick, and leaves the elements the most to do.
"""

import math

import engineering
import numpy as np
import pytest
import torch
from helpers import SOLID_SHAPES, bent, l_shape, mixed_solid, model_solution, one_cell
from scipy.integrate import quad
from short_solves import assert_honest, brief

import meshquad as mq
from meshquad.elements.estimator import LevelSolver
from meshquad.solvers import element_correction

L_SHAPE_ENERGY = -0.2140758 / 2


def smooth(x):
    """Harmonic in two dimensions and in three."""
    return x[:, 0].exp() * (x[:, 1].sin() if x.shape[1] > 1 else 1) + x[:, 2:].sum(1)


def as_hexahedra(shape, vertices):
    mesh = mq.box(1, shape)
    return mq.Mesh(mesh.points, {"hexahedron": mesh.cells[shape][:, vertices]})


MESHES = {
    **{kind: lambda kind=kind: one_cell(kind, bent) for kind in [*SOLID_SHAPES, "triangle6", "quad8", "wedge15"]},
    "mixed": mixed_solid,
    "collapsed to tetrahedra": lambda: as_hexahedra("tetra", [0, 1, 2, 2, 3, 3, 3, 3]),
    "collapsed to wedges": lambda: as_hexahedra("wedge", [0, 1, 2, 2, 3, 4, 5, 5]),
}


@pytest.mark.parametrize("name", MESHES)
def test_any_cells_meet_the_tolerance_and_the_dirichlet_data(name):
    mesh = MESHES[name]()
    problem = mq.Poisson(mesh, dirichlet=smooth, source="-exp(x)" if mesh.dim == 1 else 0)
    tol = 1e-3 if problem.mesh.dim == 3 else 1e-6
    solution = brief(problem, tol=tol)
    x, weights = mq.Quadrature(problem.mesh, "P0", points=1500, seed=0).sample()
    truth = torch.func.grad(lambda x: smooth(x).sum())(x)
    gap, size = ((each.square().sum(1) @ weights).sqrt() for each in (solution.gradient(x) - truth, truth))
    assert_honest(solution, gap / size, tol)
    x = mq.Quadrature(problem.mesh.boundary(), "P0", points=50, seed=0).sample()[0]
    np.testing.assert_allclose(solution(x), smooth(x), atol=1e-10)


def test_the_papers_square_reaches_seven_digits():
    exact, source = model_solution(2)
    solution = brief(mq.Poisson(mq.box(8, "triangle"), source=source, dirichlet=0), tol=1e-7)
    assert_honest(solution, solution.errors(exact).h1_error, 1e-7)
    assert solution.energy == pytest.approx(-4.010069372429, abs=2e-12)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_a_re_entrant_corner_meets_its_tolerance(tol):
    exact = "hypot(x, y)^(2/3) * sin(pi/2 - 2/3*atan2(y - x, -x - y))"
    least = quad(lambda angle: math.cos(angle) ** (-4 / 3), 0, math.pi / 4)[0]
    solution = brief(mq.Poisson(l_shape(2, "quad"), dirichlet=exact), tol=tol)
    assert_honest(solution, math.sqrt(solution.energy / least - 1), tol)


def test_the_network_does_its_share_and_its_own_error_is_told():
    exact, source = model_solution(2)
    problem = mq.Poisson(mq.box(3, "triangle"), source=source, dirichlet=0)
    both, untrained = (brief(problem, network=[10, 10], steps=steps, tol=0.1) for steps in (8, 1))
    alone = brief(problem, network=[10, 10], steps=8, tol=0.1, elements=False)
    assert alone.elements is None and alone.network_error == alone.error_estimate
    assert both.elements["unknowns"] == untrained.elements["unknowns"] and both.elements["network_share"] > 0.5
    error, network_error = both.errors(exact).h1_error, alone.errors(exact).h1_error
    assert error < network_error and error < untrained.errors(exact).h1_error
    assert both.network_error == pytest.approx(network_error, rel=0.2)
    assert f"the network alone {both.network_error:.1e}" in repr(both)


@pytest.mark.filterwarnings("ignore:The solution is poor")
@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, True), ({"network": [4]}, False), ({"cutoff": True}, False), ({"optimizer": "adam"}, False)],
)
def test_elements_are_the_default_unless_the_network_is_chosen(options, expected):
    solution = mq.solve(mq.Poisson(mq.box(3), source=1, dirichlet=0), steps=2, seed=0, **options)
    assert (solution.elements is not None) == expected


@pytest.mark.parametrize("cells", [(1,), (2,), (1, 1), (2, 2), (100, 1)])
def test_a_solution_that_is_even_in_every_cell_shows_its_error(cells):
    axis = "xy"[len(cells) - 1]
    exact = f"sin({cells[-1]}*pi*{axis})"
    held = dict.fromkeys(("left", "right") if axis == "x" else ("bottom", "top"), 0)
    mesh = mq.box(cells, "line" if axis == "x" else "quad")
    solution = brief(mq.Poisson(mesh, source=f"({cells[-1]}*pi)^2 * {exact}", dirichlet=held), steps=1, tol=1e-4)
    assert_honest(solution, solution.errors(exact).h1_error, 1e-4)


def test_a_floating_body_has_mean_zero():
    solution = brief(mq.Poisson(mq.box(3, "quad"), source="2*pi^2*cos(pi*x)*cos(pi*y)"), tol=1e-6)
    assert max(solution.errors("cos(pi*x)*cos(pi*y)")) < 1e-6


def test_a_surface_in_space():
    sheet = mq.box(2, "quad")
    turned = mq.Mesh(sheet.points @ [[0.6, 0, 0.8], [0, 1, 0]], sheet.cells)
    exact = "exp(0.6*x + 0.8*z)*sin(y)"
    solution = brief(mq.Poisson(turned, dirichlet=exact), tol=1e-6)
    assert_honest(solution, solution.errors(exact).h1_error, 1e-6)


def test_a_nonlinear_energy():
    exact = "log(cos(2*y - 1) / cos(2*x - 1)) / 2"
    problem = mq.Energy(
        mq.box(2, "quad"), lambda x, u, gradient: (1 + gradient.square().sum(1)).sqrt(), dirichlet=exact
    )
    assert brief(problem, tol=1e-5).errors(exact).h1_error < 2e-5


def test_a_rubber_block_that_must_not_fold():
    def neo_hookean(x, u, gradient):
        stretch = gradient + torch.eye(2, dtype=gradient.dtype)
        return stretch.square().sum((1, 2)) / 2 - torch.linalg.det(stretch).log()

    # With no bulk term, a stretch s along x leaves the other side as it is, and takes the force s - 1/s.
    problem = mq.Energy(mq.box(3, "quad"), neo_hookean, components=2, dirichlet={"left": 0, "right": [-0.2, 0]})
    solution = brief(problem, network=None, steps=4)
    assert solution.fluxes["right"] == pytest.approx([0.8 - 1 / 0.8, 0], abs=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        *("nafems_t2", "nafems_t4", "nafems_cylinder", "nafems_le1", "nafems_le11", "cook", "cook_incompressible"),
        "hot_spot_on_warm_plate",
    ],
)
def test_published_benchmarks(name):
    problem, measure, reference, rtol = engineering.CASES[name]()
    assert measure(brief(problem, steps=1, tol=3e-3)) == pytest.approx(reference, rel=rtol)


def test_a_loose_tolerance_is_not_met_by_overlooking_a_strong_singularity():
    problem, measure, reference, _ = engineering.kellogg()
    solution = brief(problem, steps=1, tol=0.45)
    # The energy norm of Kellogg's solution is 0.5650115 (Morin, Nochetto and Siebert).
    assert_honest(solution, math.sqrt(2 * solution.energy / 0.5650115**2 - 1), 0.45)
    assert measure(solution) == pytest.approx(reference, rel=0.1)


def small_patch():
    inflow = "where(abs(y - 0.3) < 1e-4, 5e3, 0)"
    return mq.Poisson(mq.box(4, "triangle"), neumann={"right": inflow}, dirichlet={"left": 0})


def test_a_small_loaded_patch_is_found():
    assert brief(small_patch(), tol=1e-2).fluxes["left"] == pytest.approx(-1, rel=2e-3)


def test_a_feature_that_there_is_no_effort_to_resolve_is_warned_of():
    with pytest.warns(mq.MeshquadWarning, match="feature too small for the elements"):
        assert not brief(small_patch(), effort=1e-3).converged


def test_the_network_alone_does_not_hide_a_missed_source():
    problem = engineering.hot_spot_on_warm_plate()[0]
    with pytest.warns(mq.MeshquadWarning, match="is poor"):
        solution = brief(problem, steps=5, elements=False)
    # The spot holds nearly a fifth of the energy, and the network has none of it.
    assert 0.35 < solution.error_estimate < 0.6


def corner():
    return mq.Poisson(l_shape(4), source=1, dirichlet=0)


def test_a_solve_stops_refining_before_it_outgrows_the_memory(set_options):
    set_options(element_correction, memory=1e7)
    with pytest.warns(mq.MeshquadWarning, match="would outgrow the memory"):
        solution = brief(corner(), tol=1e-8)
    assert solution.elements["unknowns"] < 10_000 and solution.error_estimate < 0.05


def test_a_mesh_too_large_for_quadratic_elements_is_said_to_be(set_options):
    set_options(element_correction, memory=1e5)
    with pytest.warns(mq.MeshquadWarning, match="too large for quadratic elements"):
        assert brief(corner(), tol=1).elements["degree"] == 1


def test_max_seconds_gives_the_best_so_far():
    with pytest.warns(mq.MeshquadWarning, match="reached max_seconds"):
        solution = brief(corner(), steps=1000, tol=1e-9, max_seconds=1e-6)
    assert solution.steps == 1
    assert solution.energy == pytest.approx(L_SHAPE_ENERGY, rel=3 * solution.error_estimate**2)


def test_ctrl_c_among_the_elements_gives_the_last_whole_level(monkeypatch):
    solve, levels = LevelSolver.solve, []

    def interrupted(*arguments):
        if levels:
            raise KeyboardInterrupt
        levels.append(solve(*arguments))
        return levels[0]

    monkeypatch.setattr(LevelSolver, "solve", interrupted)
    with pytest.warns(mq.MeshquadWarning, match="interrupted"):
        solution = brief(corner())
    assert not solution.converged and solution.elements["count"] == len(levels[0].indicators)


def test_the_bar_covers_the_training_and_the_elements(capsys):
    brief(corner(), tol=1e-2, progress=True)
    shown = capsys.readouterr().err
    assert "elements of degree" in shown and "100%" in shown.rsplit("\r", 1)[1]


def test_the_stress_in_a_nearly_incompressible_tube_is_lames(smooth_data):
    unit = mq.box(2, "quad")
    mesh = mq.Mesh(np.add(unit.points, [1, 0]), unit.cells)
    mesh = mesh.with_boundaries({"bore": "x < 1.001", "ends": "y < 0.001 or y > 0.999"})
    tube = mq.Elasticity(mesh, young=1, poisson=0.4999, axisymmetric=True, pressure={"bore": 1}, sliding=["ends"])
    radii = np.linspace(1, 2, 21)
    stress = brief(tube, tol=1e-3).fields(np.stack([radii, np.full(21, 0.4)], 1))["stress"]
    assert stress[:, 0, 0].numpy() == pytest.approx((1 - 4 / radii**2) / 3, abs=5e-3)


def test_the_estimate_sees_the_gradient_in_an_insulator(smooth_data):
    mesh = mq.box(4).with_regions({"metal": "x < 0.5", "foam": "x > 0.5"})
    source = {"metal": "pi^2*sin(pi*x)", "foam": "1e-10*pi^2*(sin(pi*x) - 288*cos(24*pi*x))"}
    solution = brief(mq.Poisson(mesh, conductivity={"metal": 1, "foam": 1e-10}, source=source, dirichlet=0), tol=1e-3)
    assert_honest(solution, solution.errors("sin(pi*x) + where(x > 0.5, sin(12*pi*x)^2, 0)").h1_error, 1e-3)
