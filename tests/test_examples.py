"""The scripts in examples/ run as a user would run them, and print the right numbers."""

import math
import re
import runpy
import sys

import pytest
import torch
from helpers import ROOT


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def number_after(label, text):
    return float(re.search(re.escape(label) + r"\D*?(-?\d[\d.e+-]*)", text)[1])


def test_demo(run, tmp_path):
    assert number_after("network's error:", run("demo.py", tmp_path)) < 3
    assert all((tmp_path / f"{name}.png").stat().st_size > 10_000 for name in ("nodes", "solution", "error"))


def test_view_nodes(run, tmp_path):
    run("view_nodes.py", "nodes.png")
    assert (tmp_path / "nodes.png").stat().st_size > 10_000


def test_integrate_file(run):
    # Round a circle of radius r about x = a, x² integrates to 2πr (a² + r²/2).
    expected = 2 * math.pi * 0.22 * (0.55**2 + 0.22**2 / 2)
    assert number_after("hot hole:", run("integrate_file.py")) == pytest.approx(expected, rel=2e-4)


def test_solve_l_shape(run):
    assert number_after("H¹ error", run("solve_l_shape.py")) < 5e-5


def test_minimal_surface(run):
    assert number_after("H¹ error", run("minimal_surface.py")) < 2e-3


def test_own_loop(run):
    with torch.random.fork_rng():
        assert number_after("largest error", run("own_loop.py")) < 2e-3


def test_pinn(run):
    with torch.random.fork_rng():
        text = run("pinn.py", 100)
    assert number_after("with it:", text) < number_after("without the network:", text) / 2
