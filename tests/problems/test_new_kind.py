"""The recipe for a new energy in docs/code.md, to its end: the class is saved, loaded, and solved from a file."""

import json
import re
import textwrap

import pytest
from helpers import ROOT
from pytest import approx

import meshquad as mq
from meshquad.cli import main
from meshquad.cli.solve import KINDS
from meshquad.solvers.archive import PROBLEMS

pytestmark = pytest.mark.usefixtures("smooth_data")


@pytest.fixture
def membrane(monkeypatch, tmp_path):
    """The class of the recipe's first step, registered as its second says."""
    recipe = (ROOT / "docs" / "code.md").read_text("utf-8").split("## Adding an energy")[1]
    code = textwrap.dedent(re.search(r"(?ms)^ +```python\n(.*?)^ +```", recipe)[1])
    names = {}
    exec(code.split("\nsolution = ")[0], names)
    monkeypatch.setitem(PROBLEMS, "membrane", names["Membrane"])
    monkeypatch.setitem(KINDS, "membrane", "Membrane")
    monkeypatch.setattr(mq, "Membrane", names["Membrane"], raising=False)
    monkeypatch.chdir(tmp_path)
    return names["Membrane"]


def test_its_solution_is_saved_and_loaded(membrane):
    def load(x):
        return 6 * x[:, 0]

    solution = mq.solve(membrane(mq.box(4), load=load, dirichlet=1), seed=0, steps=1, tol=1e-2)
    solution.save("bar.mq")
    again = mq.load("bar.mq", load=load)
    assert type(again.problem) is membrane
    assert again([0.5]).item() == solution([0.5]).item() == approx(1 + 0.5 - 0.5**3, abs=1e-3)


def test_its_keywords_are_the_keys_of_a_problem_file(membrane, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("meshquad.cli.solve._draw", lambda *_: None)
    mq.box(4).write("bar.msh")
    head = 'problem = "membrane"\nmesh = "bar.msh"\nprobes = [[0.5]]\n'
    solver = "[solver]\nseed = 0\nsteps = 1\ntol = 1e-2\n"
    (tmp_path / "bar.toml").write_text(f"{head}load = 8\n{solver}")
    assert main(["solve", "bar.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["probes"]["1"]["u"] == approx(1, abs=1e-3)
    assert mq.load("bar-results/solution.mq").energy == approx(-64 / 24, rel=1e-3)

    (tmp_path / "bar.toml").write_text(f"{head}lode = 8\n{solver}")
    assert main(["solve", "bar.toml", "--force"]) == 2
    assert 'Did you mean "load"?' in capsys.readouterr().err
