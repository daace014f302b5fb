"""The command line, but for solving."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

import meshquad as mq
from meshquad.cli import main
from meshquad.cli.parser import COMMANDS
from meshquad.cli.printing import report

PLATE = str(ROOT / "meshes" / "plate.msh")
SQUARE = ROOT / "tests" / "fixtures" / "problem_v1.msh"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(run, command):
    status, out, _ = run(command, "-h")
    assert status == 0
    assert f"example:\n  meshquad {command} " in out


def test_help_loads_no_heavy_library():
    code = "import sys, meshquad.cli as c; c.main(['solve', '--help']); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=ROOT).returncode == 0


def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-E", "-m", "meshquad", "--help"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, cwd=ROOT)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_ctrl_c_is_quiet(run, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("meshquad.io.meshing.mesh_or_geometry.read", interrupted)
    assert run("info", PLATE) == (130, "", "")


def test_info(run):
    mesh, facts = mq.read(PLATE), json.loads(run("info", PLATE, "--json")[1])
    assert (facts["dim"], facts["n_cells"], facts["measure"]) == (2, mesh.n_cells, mesh.measure)
    assert facts["worst_quality"] == mesh.cell_qualities.min()
    left = {"name": "left", "number": 3, "dim": 1, "n_cells": 8, "measure": pytest.approx(1)}
    assert facts["groups"][2] == left | {"centre": pytest.approx([0, 0.5]), "normal": [-1, 0]}
    assert ["sides", "5", "1", "30", "4"] in [line.split()[:5] for line in run("info", PLATE)[1].splitlines()]


def test_group_names_stay_text(run, tmp_path):
    (tmp_path / "odd.msh").write_text(SQUARE.read_text().replace("left", "é\x1b[2J\u202e"), encoding="utf-8")
    for printed in (run("info", "odd.msh")[1], run("integrate", "odd.msh", "1", "--group", "top")[2]):
        assert r"é\x1b[2J\u202e" in printed
    assert json.loads(run("info", "odd.msh", "--json")[1])["groups"][0]["name"] == "é\x1b[2J\u202e"


@pytest.mark.parametrize(("formula", "value"), [("-y", -0.5), ("-2*y^2", -2 / 3), ("-hypot(x,0)", -1), ("-1e1", -10)])
def test_integrate_a_formula_with_a_minus_sign(run, formula, value):
    status, out, err = run("integrate", SQUARE, formula, "--group", "2", "--dim", "1", "--seed", "0", "--json")
    assert (status, err) == (0, "")
    assert list(json.loads(out)) == ["value", "stderr", "interval", "n_points", "converged", "resolution"]
    assert json.loads(out)["value"] == pytest.approx(value)


def test_integrate_with_hints_and_no_search(run):
    peak = "1e12*exp(-((x - 0.3)^2 + (y - 0.6)^2)/1e-12)"
    options = "--hints", "-1,0", "0.3,0.6", "--resolution", "off", "--rtol", "1e-3", "--seed", "0", "--json"
    found = json.loads(run("integrate", SQUARE, peak, *options)[1])
    assert found["value"] == pytest.approx(3.1416, rel=1e-2) and found["resolution"] > 0.05


def test_a_warning_is_one_line_on_standard_error(run):
    status, out, err = run("integrate", SQUARE, "1 + z")
    assert (status, out.split()[:2]) == (0, ["value", "1"])
    assert err.startswith("meshquad: warning: The formula")
    assert err.count("\n") == 1


def test_json_holds_arrays_complex_numbers_and_nan(capsys):
    report({"value": np.array([1 + 2j]), "stderr": float("nan"), "fluxes": {7: np.float32(1)}}, as_json=True)
    assert json.loads(capsys.readouterr().out) == {
        "value": [{"real": 1, "imag": 2}],
        "stderr": None,
        "fluxes": {"7": 1},
    }


def test_sample_writes_the_same_draw_in_each_format(run):
    import pyvista

    for name in ("a.NPZ", "a.csv", "a.vtp"):
        assert run("sample", SQUARE, "-o", name, "--rule", "p1", "--seed", "4")[0] == 0
    nodes, weights = mq.Quadrature(mq.read(SQUARE), "P1", seed=4).sample()
    cloud, wanted = pyvista.read("a.vtp"), np.c_[nodes.numpy(), weights.numpy()]
    with np.load("a.NPZ") as arrays:
        assert np.array_equal(np.c_[arrays["nodes"], arrays["weights"]], wanted)
    assert np.array_equal(np.loadtxt("a.csv", delimiter=",", skiprows=1), wanted)
    assert np.array_equal(np.c_[cloud.points[:, :2], cloud["weight"]], wanted)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["sovle"], 'Did you mean "solve"'),
        (["info"], "required: MESH"),
        (["info", "none.msh"], "no file none.msh"),
        (["info", PLATE, "--jsno"], 'Did you mean "--json"'),
        (["integrate", PLATE, "x", "+", "y"], "in quotes"),
        (["integrate", PLATE, "x", "--group", "hott"], 'Did you mean "hot"'),
        (["integrate", PLATE, "x", "--dim", "1"], "needs --group"),
        (["integrate", PLATE, "x", "--rule", "Q"], 'no rule "Q"'),
        (["integrate", PLATE, "x", "--rtol", "-1e-3"], "not a tolerance"),
        (["integrate", PLATE, "x", "--seed", "-1"], "seed must be"),
        (["integrate", PLATE, "x", "--resolution", "0"], "not a resolution"),
        (["integrate", PLATE, "x", "--hints", "1;2"], "not a point"),
        (["integrate", PLATE, "x", "--hints", "1", "2"], "hints must be points in 2D"),
        (["integrate", PLATE, "2x"], "Bad formula"),
        (["integrate", PLATE, "sqrt(-x)"], "NaN"),
        (["sample", PLATE, "-o", "a.txt"], ".npz"),
        (["sample", PLATE, "-o", PLATE + "/a.csv"], "Cannot write"),
    ],
)
def test_a_mistake_gives_one_message(run, words, cause):
    status, out, err = run(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
