import numpy as np
import pytest
import torch
from short_solves import assert_honest, brief, quick

import meshquad as mq
from meshquad.elements import linear_solver

pytestmark = pytest.mark.usefixtures("smooth_data")


def test_scherks_minimal_surface():
    exact = "log(cos(2.4*y - 1.2) / cos(2.4*x - 1.2)) / 2.4"
    problem = mq.Energy(
        mq.box(4, "triangle"), lambda x, u, gradient: (1 + gradient.square().sum(1)).sqrt(), dirichlet=exact
    )
    solution = quick(problem)
    assert_honest(solution, solution.errors(exact).h1_error, 2e-2)


def test_a_p_laplacian_that_starts_flat():
    problem = mq.Energy(mq.box(4), lambda x, u, gradient: gradient[:, 0].abs() ** 3 / 3 - u, dirichlet=0)
    solution = quick(problem, steps=20)
    assert solution.errors("2/3 * (0.5^1.5 - abs(x - 0.5)^1.5)").h1_error < 0.02
    assert solution.fluxes == pytest.approx({"left": -0.5, "right": -0.5}, rel=1e-2)


@pytest.mark.parametrize(("load", "angle"), [(9, 0), (11, 0.9206), (50, 2.906)])
def test_a_column_buckles_past_eulers_load(load, angle):
    """The angle is 2 arcsin √m, where 2 K(m) = √load. Under the last load the second mode is a saddle too."""
    column = mq.Energy(mq.box(4), lambda x, u, g: g[:, 0] ** 2 / 2 + load * (u.cos() - 1), dirichlet=0)
    assert abs(brief(column, tol=1e-3)([0.5]).item()) == pytest.approx(angle, abs=1e-3)


def test_a_saddle_is_left_where_the_stiffness_is_too_large_to_factor(set_options):
    """The linear elements that precondition it are too stiff to buckle."""
    set_options(linear_solver, max_direct=(0,) * 3)
    column = mq.Energy(mq.box(2), lambda x, u, g: g[:, 0] ** 2 / 2 + 11 * u.cos(), dirichlet=0)
    assert abs(brief(column, tol=1e-2)([0.5]).item()) == pytest.approx(0.9206, abs=5e-3)


@pytest.mark.parametrize(
    "density",
    [
        lambda x, u, g: g[:, 0] ** 2 / 2 - 6 * u**2,
        lambda x, u, g: g[:, 0] ** 2 / 2 - 4 * u.exp(),
        lambda x, u, g: (1 + g[:, 0] ** 2).sqrt() - 3 * u,
    ],
    ids=["Helmholtz", "Bratu", "soap film"],
)
def test_an_energy_with_no_minimum_is_refused(density):
    with pytest.raises(mq.MeshquadError, match="no minimum"):
        brief(mq.Energy(mq.box(4), density, dirichlet=0), tol=1e-2)


@pytest.mark.parametrize(
    ("rest", "exact"),
    [
        (lambda u, g: 8 * u + 1e9 * (-0.5 - u).relu() ** 2, "4*max(0, abs(x - 0.5) - 0.5 + sqrt(1/8))^2 - 0.5"),
        (
            lambda u, g: -4 * u + 1e8 * (g.abs() - 1).relu() ** 2,
            "0.375 - 2*(x - 0.5)^2 + 2*max(0, abs(x - 0.5) - 0.25)^2",
        ),
    ],
    ids=["obstacle", "limit on the slope"],
)
def test_a_stiff_penalty(rest, exact):
    problem = mq.Energy(mq.box(5), lambda x, u, g: g[:, 0] ** 2 / 2 + rest(u, g[:, 0]), dirichlet=0)
    solution = brief(problem, tol=1e-2)
    assert solution.converged and solution.errors(exact).h1_error < 1e-2


def test_radiation_from_a_wall():
    problem = mq.Energy(
        mq.box(4),
        lambda x, u, gradient: gradient[:, 0] ** 2 / 2,
        dirichlet={"left": 2},
        boundary={"right": lambda x, u: u**5 / 5},
    )
    np.testing.assert_allclose(quick(problem)([0.5, 1]), [1.5, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("density", "data", "cause"),
    [
        ("u^2", {"dirichlet": 0}, "must be a torch function"),
        (lambda x, u, gradient: gradient.square(), {"dirichlet": 0}, "must give a tensor of shape"),
        (lambda x, u, gradient: torch.log(x[:, 0] - 0.5) * u, {"dirichlet": 0}, "not finite at"),
        (lambda x, u, gradient: gradient.square().sum(1) - u, {}, "no unique solution"),
    ],
)
def test_a_bad_energy_names_its_fault(density, data, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.Energy(mq.box(2, "quad"), density, **data)


@pytest.mark.filterwarnings("ignore:The solution:meshquad.MeshquadWarning")
def test_the_order_of_the_regions_does_not_matter():
    mesh = mq.box(4).with_regions({"core": "abs(x - 0.5) < 0.25", "shell": "abs(x - 0.5) > 0.25"})
    density = {"core": lambda x, u, g: 500 * g[:, 0] ** 2 - u, "shell": lambda x, u, g: g[:, 0] ** 2 / 2 - u}
    problems = [mq.Energy(mesh, each, dirichlet=0) for each in (density, dict(reversed(density.items())))]
    first, second = (mq.solve(problem, seed=0, steps=5, network=[4]).energy for problem in problems)
    assert first == pytest.approx(second, rel=1e-9) and first == pytest.approx(-(7 + 1e-3) / 192, rel=1e-2)
