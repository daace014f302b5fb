"""Eigenvalues and modes, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest

import meshquad as mq
from meshquad.cli import main

pytestmark = pytest.mark.usefixtures("smooth_data")

QUICK = {"seed": 0, "steps": 1}


def test_the_l_shape_and_the_honesty_of_its_estimate():
    values, modes = mq.eigenmodes(mq.Poisson(mq.l_shape(size=0.5), dirichlet=0), 2, tol=1e-3, **QUICK)
    errors = np.sqrt(values / [9.6397238440219, 15.1972519264543] - 1)
    for mode, error in zip(modes, errors, strict=True):
        assert mode.converged and error < 1e-3 and 0.7 * error < mode.error_estimate < 2 * error


def test_an_insulated_square_has_a_constant_mode_and_a_double_one():
    mesh = mq.box((2, 2))
    values, modes = mq.eigenmodes(mq.Poisson(mesh, source=5, neumann={"top": 1}), 3, **QUICK)
    assert values == pytest.approx([0, np.pi**2, np.pi**2], abs=1e-6)
    x, weights = mq.Quadrature(mesh, "gauss9").sample()
    table = np.array([mode(x).numpy() for mode in modes])
    assert table * weights.numpy() @ table.T == pytest.approx(np.eye(3), abs=1e-4)


@pytest.mark.parametrize("squares", [1, 5], ids=["among the spares", "beyond the block"])
def test_the_lowest_mode_is_found_in_a_coarse_part(squares):
    """That of the triangle is just below the squares' 2π², and is above it on the first elements."""
    square, leg = mq.box(4, "quad"), 1.6
    points = [*(np.add(square.points, [0, 2 * each]) for each in range(squares)), [[2, 0], [2 + leg, 0], [2, leg]]]
    quads = np.vstack([square.cells["quad"] + 25 * each for each in range(squares)])
    mesh = mq.Mesh(np.vstack(points), {"quad": quads, "triangle": [25 * squares + np.arange(3)]})
    values, _ = mq.eigenmodes(mq.Poisson(mesh, dirichlet=0), 1, tol=0.01, **QUICK)
    assert values[0] == pytest.approx(5 * np.pi**2 / leg**2, rel=1e-4)


def test_the_network_alone():
    _, (mode,) = mq.eigenmodes(mq.Poisson(mq.box(8), dirichlet=7), 1, tol=0.01, seed=0, elements=False)
    error = mode.errors("sqrt(2)*sin(pi*x)").h1_error
    assert mode.elements is None and 0.7 * error < mode.error_estimate < 2 * error < 0.02


def test_a_beams_first_frequency_from_a_problem_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("meshquad.cli.solve._draw", lambda solution, picture: None)
    strip = mq.box((20, 1))
    mq.write(mq.Mesh(strip.points * [1, 0.02], strip.cells), "beam.vtu")
    Path("beam.toml").write_text(
        'problem = "elasticity"\nmesh = "beam.vtu"\nyoung = 2e11\npoisson = 0.3\nplane = "stress"\ndensity = 7800\n'
        'body_force = [0, -1e5]\n[boundaries]\nroot = "x < 0.001"\n[displacement]\nroot = [0, 1]\n'
        "[eigenmodes]\ncount = 1\n[solver]\nseed = 0\nsteps = 1\ntol = 0.05\n"
    )
    assert main(["solve", "beam.toml", "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["modes"]
    assert found["eigenvalue"] ** 0.5 == pytest.approx(1.875104**2 * 0.02 * (2e11 / 12 / 7800) ** 0.5, rel=1e-3)
    mode = mq.load("beam-results/mode-1.mq")
    assert mode.eigenvalue == found["eigenvalue"] and mode.time is None
    assert mode([[1, 0.01]])[0, 1].item() == pytest.approx(2 / (7800 * 0.02) ** 0.5, rel=2e-3)
    with pytest.raises(mq.MeshquadError, match="problem that you stated"):
        mq.eigenmodes(mode.problem, 1)


@pytest.mark.parametrize(
    ("problem", "count", "cause"),
    [
        (mq.Poisson(mq.box(2), dirichlet=0), 0, "count must be"),
        (mq.Poisson(mq.box(2), dirichlet=0), 1000, "at most"),
        (mq.Poisson(mq.box(2), conductivity="1 + t"), 1, "time t is in conductivity"),
        (mq.Poisson(mq.box(2), radiation=(1, 300)), 1, "not linear"),
        (mq.Elasticity(mq.box((1, 1)), young=1, poisson=0, plane="stress", displacement=0), 1, "density"),
    ],
)
def test_what_has_no_modes_is_refused(problem, count, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.eigenmodes(problem, count)
