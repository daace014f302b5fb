"""Axisymmetry, thermal strain, totals, radiation and probes, against closed forms."""

import json
import math

import numpy as np
import pytest
import torch
from pytest import approx
from short_solves import assert_honest, brief, quick

import meshquad as mq
from meshquad.cli import main
from meshquad.problems import formulation_of

pytestmark = pytest.mark.usefixtures("smooth_data")

SECTION = mq.box(2, "quad").with_regions({"lower": "y < 0.5", "upper": "y > 0.5"})
RING = mq.Mesh(SECTION.points + np.array([1, 0]), SECTION.cells).with_boundaries(
    {"bore": "x < 1.01", "ends": "abs(y - 0.5) > 0.49"}
)
STEEL = {"young": 200.0, "poisson": 0.3}


def test_heat_in_a_solid_cylinder():
    """The value with no group leaves the axis free."""
    exact = "exp(y) * (1 - x^2/4)"
    problem = mq.Poisson(SECTION, axisymmetric=True, conductivity=[2, 2], source="exp(y) * x^2 / 2", dirichlet=exact)
    solution = brief(problem, tol=1e-5)
    assert solution.errors(exact).h1_error < 2e-5
    assert solution.fluxes["right"] == approx(-2 * math.pi * (math.e - 1), rel=1e-5) and solution.fluxes["left"] == 0
    assert solution.fields([[0, 0.5]])["heat_flux"][0].tolist() == approx([0, -2 * math.exp(0.5)], abs=1e-3)


def test_the_network_alone_is_honest_in_a_body_of_revolution():
    solution = quick(mq.Poisson(RING, axisymmetric=True, dirichlet="log(x) + y"), steps=3, network=[3], tol=0.5)
    draw = mq.Quadrature(RING, "gauss9", points=4000).draw()
    r = draw.nodes[:, 0]
    exact = torch.stack([1 / r, torch.ones_like(r)], 1)
    squares = [(each.square().sum(1) * r) @ draw.weights for each in (solution.gradient(draw) - exact, exact)]
    assert_honest(solution, math.sqrt(squares[0] / squares[1]), 0.05)


def test_a_tube_under_pressure_has_lames_hoop_stress():
    problem = mq.Elasticity(RING, **STEEL, axisymmetric=True, pressure={"bore": 3}, displacement={"ends": {"y": 0}})
    stress = brief(problem, tol=1e-5).fields([[1.5, 0.3]])["stress"][0]
    np.testing.assert_allclose(stress, np.diag([1 - 4 / 1.5**2, 0.6, 1 + 4 / 1.5**2]), atol=2e-4)


def test_a_warm_core_has_its_stress_on_the_axis():
    """In a long cylinder with T = 1 - r², σ_r = c (r² - 1) and σ_θ = c (3r² - 1), with c = αE / 4(1 - ν)."""
    ends = {"bottom": {"y": 0}, "top": {"y": 0}, "left": {"x": 0}}
    problem = mq.Elasticity(
        SECTION, **STEEL, axisymmetric=True, expansion=0.014, temperature="1 - x^2", displacement=ends
    )
    r = np.array([0, 1e-12, 0.4, 1])
    stress = brief(problem, tol=1e-6).fields(np.c_[r, 0.3 + 0 * r])["stress"]
    np.testing.assert_allclose(stress[:, [0, 2], [0, 2]], np.c_[r**2 - 1, 3 * r**2 - 1], atol=1e-6)


@pytest.mark.parametrize("kind", [{"plane": "stress"}, {"plane": "strain"}, {"axisymmetric": True}, {}], ids=str)
def test_the_solids_derivatives_are_those_of_its_density(kind):
    mesh = SECTION if kind else mq.box(1, "hexahedron")
    data = {"expansion": 0.1, "temperature": "1 + x*y", "force": [1, 2, 3][: mesh.dim], "displacement": {"top": 0}}
    term = formulation_of(mq.Elasticity(mesh, **STEEL, **data, **kind)).terms.domain
    coefficients = term.coefficients(torch.full((1, mesh.dim), 0.3, dtype=torch.float64), np.zeros(1, int))
    jets = torch.arange(mesh.dim * (1 + mesh.dim), dtype=torch.float64).square().sin().view(mesh.dim, -1, 1)

    def density(jets):
        return term.density(coefficients, jets)[0]

    root = term.root(coefficients, jets).flatten(1)
    torch.testing.assert_close(term.derivative(coefficients, jets), torch.autograd.functional.jacobian(density, jets))
    torch.testing.assert_close(root.T @ root, torch.autograd.functional.hessian(density, jets).view(len(root.T), -1))


@pytest.mark.parametrize(("plane", "stretch", "across"), [("stress", 1, 0), ("strain", 1.3, -200)])
def test_a_free_body_swells_without_stress_in_its_plane(plane, stretch, across):
    rollers = {"left": {"x": 0}, "bottom": {"y": 0}}
    solution = brief(mq.Elasticity(SECTION, **STEEL, plane=plane, expansion=1e-3, temperature=10, displacement=rollers))
    fields = solution.fields([[1, 0.5]])
    assert fields["u"][0].tolist() == approx([0.01 * stretch, 0.005 * stretch])
    np.testing.assert_allclose(fields["stress"][0], np.diag([0, 0, 0.01 * across]), atol=1e-8)
    assert solution.energy == approx(-across * 0.01**2 / 2, abs=1e-12)


def test_a_bimetal_strip_bends_as_timoshenko_says():
    grid = mq.box((6, 2), "quad")
    strip = mq.Mesh(grid.points * (6, 1), grid.cells).with_regions({"lower": "y < 0.5", "upper": "y > 0.5"})
    data = {"expansion": {"lower": 3e-5, "upper": 1e-5}, "temperature": 100, "displacement": {"root": 0}}
    problem = mq.Elasticity(strip.with_boundaries({"root": "x < 1e-9"}), **STEEL, plane="stress", **data)
    rise = brief(problem, tol=0.02)([[2.5, 0.5], [3, 0.5], [3.5, 0.5]])[:, 1]
    assert rise.diff(n=2).item() / 0.5**2 == approx(1.5 * 2e-3, rel=5e-3)


def test_totals_come_back_as_fluxes():
    power = {"upper": 5.0, "right": 2.0, "top": -1.0}
    for turn in (False, True):
        fluxes = brief(mq.Poisson(SECTION, axisymmetric=turn, power=power, dirichlet={"bottom": 0}), tol=0.01).fluxes
        assert [fluxes[side] for side in ("right", "top", "bottom")] == approx([2, -1, -6])
    forces = {"top": [0, 3.0], "lower": [0, 1.0]}
    fluxes = brief(
        mq.Elasticity(SECTION, **STEEL, axisymmetric=True, force=forces, displacement={"bottom": {"y": 0}}), tol=0.01
    ).fluxes
    assert [fluxes["top"][1], fluxes["bottom"][1]] == approx([3, -4])


@pytest.mark.parametrize("elements", [True, False])
def test_a_wall_radiates_all_of_its_power(elements):
    problem = mq.Poisson(mq.box(2), conductivity=50, power={"left": 4000}, radiation={"right": (5e-8, 300)})
    solution = mq.solve(problem, seed=0, steps=8, network=[2], elements=elements)
    wall = (4000 / 5e-8 + 300**4) ** 0.25
    assert solution([0, 1]).tolist() == approx([wall + 80, wall], rel=1e-4)
    assert solution.fluxes["right"] == approx(-4000, rel=1e-4)


def test_kirchhoffs_transform_gives_the_flow_that_the_plain_energy_misses():
    """With k = 1 + u from 0 to 1, the middle has u + u²/2 = 3/4."""
    theta = brief(mq.Poisson(mq.box(2), dirichlet={"left": 0, "right": 1.5}))([0.5]).item()
    plain = mq.Energy(mq.box(2), lambda x, u, g: (1 + u) * g[:, 0] ** 2 / 2, dirichlet={"left": 0, "right": 1})
    assert math.sqrt(1 + 2 * theta) - 1 == approx(0.5811, abs=1e-4)
    assert brief(plain)([0.5]).item() == approx(0.5417, abs=1e-4)


def test_a_heat_solution_warms_a_solid_from_files_and_is_saved_with_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("meshquad.cli.solve._draw", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    SECTION.write("part.msh")
    solver = "[solver]\nseed = 0\nsteps = 1\nnetwork = [3]\nelements = true\ntol = 1e-3\n"
    common = 'mesh = "part.msh"\naxisymmetric = true\n'
    (tmp_path / "heat.toml").write_text(
        f"{common}power = {4 * math.pi}\ndirichlet.right = 0\n[probes]\ncore = [0, 0.5]\n{solver}"
    )
    assert main(["solve", "heat.toml"]) == 0
    assert "core at (0, 0.5): u = 1, heat_flux = [" in capsys.readouterr().out
    solid = 'problem = "elasticity"\nyoung = 200\npoisson = 0.3\n'
    solid += 'expansion = 0.014\ntemperature = "heat-results/solution.mq"\n'
    supports = "probes = [[1, 0.5]]\n[displacement]\ntop = { y = 0 }\nbottom = { y = 0 }\n"
    (tmp_path / "solid.toml").write_text(common + solid + supports + solver)
    assert main(["solve", "solid.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["probes"]["1"]["stress"][2][2] == approx(2, rel=1e-4)
    assert mq.load("solid-results/solution.mq").fields([[1, 0.5]])["stress"][0, 2, 2].item() == approx(2, rel=1e-4)

    (tmp_path / "heat.toml").write_text(f"{common}dirichlet = 0\n[probes]\ncore = [2, 0.5]\n")
    assert main(["solve", "heat.toml", "--force"]) == 2
    assert 'line 4: The probe "core", at (2, 0.5), is outside' in capsys.readouterr().err


TIP = mq.Mesh(SECTION.points, SECTION.cells, groups={"tip": {"vertex": [[8]]}})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mq.Poisson(mq.Mesh(SECTION.points - 0.5, SECTION.cells), axisymmetric=True), "cannot be negative"),
        (lambda: mq.Poisson(mq.box(1, "tetra"), axisymmetric=True), "needs a flat 2D section"),
        (lambda: mq.Poisson(SECTION, axisymmetric=True, dirichlet={"left": 0}), "lies on the axis"),
        (lambda: mq.Poisson(SECTION, axisymmetric=True, power={"left": 1}, dirichlet=0), "lies on the axis"),
        (lambda: mq.Poisson(SECTION, radiation={"top": (1, -20)}), "below absolute zero"),
        (lambda: mq.Poisson(SECTION, radiation={"top": (1, 20)}, dirichlet={"bottom": -5}), "below absolute zero"),
        (lambda: brief(mq.Poisson(mq.box(2), radiation={"right": (1, 1)}, power=-9)), "below absolute zero"),
        (lambda: mq.Poisson(SECTION, radiation={"top": 300}), "must be a pair"),
        (lambda: mq.Poisson(SECTION, power={"upper": "x"}, dirichlet=0), "is a total"),
        (lambda: mq.Poisson(SECTION, power={"uper": 1}, dirichlet=0), 'Did you mean "upper"'),
        (lambda: mq.Elasticity(TIP, **STEEL, plane="stress", force={"tip": [0, 1]}), "load on a point"),
        (lambda: mq.Elasticity(SECTION, **STEEL, axisymmetric=True), r"free to slide along y\."),
        (lambda: mq.Elasticity(SECTION, **STEEL, axisymmetric=True, plane="strain"), "not both"),
        (lambda: mq.Elasticity(SECTION, **STEEL, plane="strain", temperature=5), "expansion, which is missing"),
    ],
)
def test_what_makes_no_sense_is_refused(make, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        make()
