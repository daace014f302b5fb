"""The network alone against closed forms and scikit-fem. Few steps and small networks keep it quick."""

import math

import cases
import numpy as np
import pytest
import torch
from helpers import bent, l_shape, mixed_solid, model_solution, one_cell
from short_solves import assert_honest, quick
from threadpoolctl import threadpool_info, threadpool_limits

import meshquad as mq

pytestmark = pytest.mark.usefixtures("smooth_data")


def test_the_papers_square_stops_at_its_tolerance():
    exact, source = model_solution(2)
    solution = mq.solve(mq.Poisson(mq.box(8, "triangle"), source=source, dirichlet=0), tol=1e-3, seed=0, elements=False)
    assert (solution.converged, solution.stop_reason) == (True, "the error estimate met the tolerance")
    assert_honest(solution, solution.errors(exact).h1_error, 1e-3)
    excess = solution.errors(exact).h1_error ** 2 * 4.010069372429
    assert solution.energy == pytest.approx(-4.010069372429 + excess, abs=4 * solution.energy_stderr + excess / 20)


def test_the_corner_of_the_l_shape_is_found():
    solution, truth = quick(mq.Poisson(l_shape(4), source=1, dirichlet=0)), cases.l_shape()[1]
    assert solution.energy == pytest.approx(-0.2140758036 / 2, abs=4 * solution.energy_stderr + 3e-6)
    assert_honest(solution, truth.errors(solution)[0], 5e-3)


def test_a_dirichlet_side_may_meet_a_neumann_side():
    mesh = l_shape(3).with_regions({"south": "y < 0"}).group("south").with_boundaries({"held": "y < -1e-9 or x > 0"})
    exact = "sqrt(hypot(x, y)) * sin(atan2(abs(y), x)/2)"
    solution = quick(mq.Poisson(mesh, dirichlet={"held": exact}))
    assert solution.errors(exact).h1_error < 2e-3


def test_the_example_plate_agrees_with_scikit_fem():
    problem, truth = cases.plate()
    solution = quick(problem)
    assert_honest(solution, truth.errors(solution)[0], 1e-2)
    assert abs(sum(solution.fluxes.values())) < 1e-6 * solution.fluxes["hot"]


def test_units_and_the_origin_change_nothing():
    box, found = mq.box(4, "quad"), []
    for size, start, k, level in ((1, 0, 1, 0), (1e-3, 250, 4e4, 300)):
        mesh = mq.Mesh(start + size * box.points, box.cells, groups=box._groups)
        x, y = f"((x - {start})/{size})", f"((y - {start})/{size})"
        exact = f"{level} + exp({x})*cos({y})"
        robin = {"right": (k / size, f"{exact} + exp(1)*cos({y})")}
        solution = quick(mq.Poisson(mesh, conductivity=k, dirichlet=exact, robin=robin), steps=22)
        found.append(solution.errors(exact).h1_error)
        assert solution.fluxes["right"] == pytest.approx(k * math.e * math.sin(1), rel=1e-5)
        assert solution.fluxes["left"] == pytest.approx(-k * math.sin(1), rel=1e-4)
    assert max(found) < 5e-5


def test_two_materials_have_a_kink():
    problem, truth = cases.round_interface()
    solution = quick(problem)
    assert_honest(solution, truth.errors(solution)[1], 5e-3)


def test_matrix_conductivity_reaction_and_neumann_data():
    exact = "sin(x + 2*y)"
    problem = mq.Poisson(
        mq.box(3, "triangle"),
        conductivity=[["2 + x", 0.5], [0.5, 1]],
        reaction="1 + y",
        source="(9 + x + y)*sin(x + 2*y) - cos(x + 2*y)",
        dirichlet={"left": exact},
        neumann="((3 + x)*nx + 2.5*ny)*cos(x + 2*y)",
    )
    assert quick(problem, steps=18).errors(exact).h1_error < 2e-4


def test_a_pure_neumann_problem_has_mean_zero():
    solution = quick(mq.Poisson(mq.box(3, "quad"), source="2*pi^2*cos(pi*x)*cos(pi*y)"), steps=12)
    assert max(solution.errors("cos(pi*x)*cos(pi*y)")) < 2e-3


def test_a_step_inside_a_formula_does_not_bias_the_solution():
    problem = mq.Poisson(mq.box(8), conductivity="where(x < 0.5, 1, 3)", dirichlet={"left": 0, "right": 1})
    solution = mq.solve(problem, steps=25, seed=0, tol=0.2, elements=False)
    assert solution([0.5]).item() == pytest.approx(0.75, abs=0.01)
    assert solution.fluxes["right"] == pytest.approx(1.5, rel=1e-3)


def test_a_sphere_in_space():
    solution = quick(mq.Poisson(mq.ball(size=0.4).boundary(), source="7*x*y", reaction=1), steps=5)
    assert solution.errors("x*y").h1_error < 5e-3


def test_a_curve_in_space():
    t = np.linspace(0, 3, 41)
    helix = mq.Mesh(np.c_[np.cos(t), np.sin(t), t], {"line3": np.c_[0:39:2, 2:41:2, 1:40:2]})
    assert quick(mq.Poisson(helix, source=-1, dirichlet="z^2"), steps=5).errors("z^2").h1_error < 2e-3


@pytest.mark.parametrize("mesh", [mixed_solid, lambda: one_cell("hexahedron20", bent)], ids=["mixed", "curved"])
def test_solids_of_any_cells(mesh):
    exact = "exp(x)*sin(y) + z"
    solution = quick(mq.Poisson(mesh(), dirichlet=exact), steps=8, network=[12])
    assert_honest(solution, solution.errors(exact).h1_error, 2e-2)


def test_a_fine_mesh_is_subsampled():
    problem = mq.Poisson(mq.box(120, "triangle"), dirichlet="exp(x)*cos(y)")
    trial = mq.Trial(problem, network=[8], seed=0)
    optimizer = mq.GaussNewton(trial, seed=0)
    for _ in range(12):
        optimizer.step()
    x = torch.tensor([[0.3, 0.6], [0.999, 0.5]], dtype=torch.float64)
    assert optimizer.n_points < problem.mesh.n_cells / 4
    np.testing.assert_allclose(trial(x).detach(), x[:, 0].exp() * x[:, 1].cos(), atol=1e-4)


def test_any_module_is_trained_in_place():
    model = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Softplus(), torch.nn.Linear(8, 1))
    torch.nn.utils.vector_to_parameters(torch.arange(25.0).square().sin(), model.parameters())
    solution = mq.solve(mq.Poisson(mq.box(5), source="-exp(x)", dirichlet="exp(x)"), model=model, steps=15, seed=0)
    assert_honest(solution, solution.errors("exp(x)").h1_error, 1e-3)
    assert model(torch.tensor([[0.5]]).double()).item() == pytest.approx(math.exp(0.5), abs=1e-3)


def test_a_constant_solution_is_not_called_poor():
    solution = mq.solve(mq.Poisson(mq.box(2, "quad"), dirichlet=300), seed=0, network=[4])
    assert (solution.converged, solution.range) == (True, pytest.approx((300, 300)))


def test_a_poor_solve_warns_and_says_so():
    exact, source = model_solution(1)
    with pytest.warns(mq.MeshquadWarning, match="is poor"):
        solution = mq.solve(mq.Poisson(mq.box(8), source=source, dirichlet=0), optimizer="adam", steps=3, seed=0)
    assert "NOT CONVERGED" in repr(solution)
    assert solution.error_estimate > 0.3 and solution.errors(exact).h1_error > 0.3


@threadpool_limits.wrap(limits=2, user_api="blas")
def test_no_global_state_is_touched():
    pools = [pool["num_threads"] for pool in threadpool_info()]
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads(), torch.get_default_dtype()
    quick(mq.Poisson(mq.box(4), source=1, dirichlet=0), steps=2)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert before[2:] == (torch.get_num_threads(), torch.get_default_dtype())
    assert [pool["num_threads"] for pool in threadpool_info()][: len(pools)] == pools


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"optimizer": "adma"}, 'Did you mean "adam"'),
        ({"rule": "Q2"}, "no rule"),
        ({"effort": 0}, "effort must be a positive number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"resume": True}, "needs checkpoint"),
        ({"optimizer": "gauss-newton", "dtype": torch.float32}, "needs torch.float64"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.solve(mq.Poisson(mq.box(4), source=1, dirichlet=0), **options)
