"""The commands that solve and draw."""

import functools
import json
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, stated_in

import meshquad as mq
from meshquad.cli import main

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURES / "problem_v1.msh", tmp_path)
    shutil.copy(FIXTURES / "problem_v1.toml", "bar.toml")
    return lambda *words: (main(words), *capsys.readouterr())


@pytest.fixture
def no_solving(monkeypatch):
    @functools.wraps(mq.solve)
    def solve(*_, **__):
        pytest.fail("the mistake must be found before solving")

    monkeypatch.setattr(mq, "solve", solve)


def edit(old, new):
    Path("bar.toml").write_text(Path("bar.toml").read_text().replace(old, new))


@pytest.fixture
def drawn(monkeypatch):
    """Which plot was asked for, and of what. Rendering is slow, and has tests of its own."""
    calls = []

    def plot(name, subject, *, screenshot):
        calls.append((name, type(subject).__name__))
        Path(screenshot).touch()

    for name in ("plot_mesh", "plot_samples", "plot_solution"):
        for home in ("meshquad", "meshquad.plot"):
            monkeypatch.setattr(f"{home}.{name}", functools.partial(plot, name))
    return calls


def test_a_file_of_version_1_is_solved_saved_and_shown(run, drawn):
    status, out, _ = run("solve", "bar.toml", "--json")
    assert status == 0
    fields, solution = json.loads(out), mq.load("bar-results/solution.mq")
    assert fields.keys() == {*solution.summary(), "h1_error", "l2_error", "files"}
    assert (fields["steps"], fields["energy"]) == (5, solution.energy)
    assert [Path(name).name for name in fields["files"]] == ["solution.mq", "solution.vtu", "solution.png"]
    assert mq.read("bar-results/solution.vtu").point_data
    assert run("show", "bar-results/solution.mq", "-o", "u.png")[0] == 0
    assert drawn == [("plot_solution", "Solution")] * 2


def test_pictures_of_a_mesh_and_its_nodes(run, drawn):
    commands = {"a.png": ["show"], "b.png": ["show", "--rule", "P1"], "c.png": ["sample"]}
    assert [run(*words, "problem_v1.msh", "-o", name)[0] for name, words in commands.items()] == [0, 0, 0]
    assert drawn == [("plot_mesh", "Mesh"), *[("plot_samples", "Quadrature")] * 2]
    assert all(Path(name).exists() for name in commands)


def test_a_failed_picture_is_a_warning_and_leaves_no_old_one(run, monkeypatch):
    def no_screen(*_, **__):
        raise RuntimeError("Nothing can render.")

    monkeypatch.setattr("meshquad.plot.plot_solution", no_screen)
    Path("solution.png").write_text("old")
    edit("exact =", "# exact =")
    status, out, err = run("solve", "bar.toml", "-o", ".", "--force")
    assert status == 0
    assert "energy" in out
    assert "warning: The solution is saved, but there is no solution.png. Nothing can render." in err
    assert sorted(path.name for path in Path().glob("solution.*")) == ["solution.mq", "solution.vtu"]


def test_earlier_results_are_kept(run, no_solving):
    Path("solution.vtu").write_text("old")
    status, _, err = run("solve", "bar.toml", "-o", ".")
    assert (status, Path("solution.vtu").read_text()) == (2, "old")
    assert "--force" in err


def test_a_folder_that_cannot_be_written(run, no_solving):
    status, _, err = run("solve", "bar.toml", "-o", "bar.toml/out")
    assert status == 2
    assert "Cannot write" in err


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ('"x + 1"', '"2x"', 8),
        ('"x + 1"', '"[x, y]"', 8),
        ('"x + 1"', '"log(-x)"', 8),
        ("2*x + 2", "2*t", 5),
        ("left", "lft", 11),
    ],
)
def test_mistakes_in_the_problem_are_found_first(run, no_solving, old, new, line):
    edit(old, new)
    status, out, err = run("solve", "bar.toml")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert f"bar.toml, line {line}: " in err
    assert not Path("bar-results").exists()


@pytest.mark.parametrize(("old", "new", "line"), [('"P2"', '"Q2"', 21), ("steps = 5", 'steps = "many"', 24)])
def test_mistakes_in_the_solver_section(run, old, new, line):
    edit(old, new)
    status, _, err = run("solve", "bar.toml")
    assert status == 2
    assert f"bar.toml, line {line}: " in err


SOLID = 'problem = "elasticity"\nyoung = 1\npoisson = 0.3\nplane = "stress"\n'
HELD = "[displacement]\nleft = 0\n"


@pytest.mark.parametrize(
    "text",
    [
        "dirichlet = 0\nconductivity = -1 #",
        "dirichlet = 0\n[Conductivity]\nwest = 1\neast = '0 - x' #",
        "dirichlet = 0\n[conductivity]\nwest = 1\nsouth = 1 #",
        "dirichlet = 0\n[conductivity] #\nwest = 1",
        "dirichlet = 0\nsource = 'x'\nreaction = 't' #",
        "[dirichlet]\nleft = 'log(x - 1)' #",
        "[dirichlet]\nleft = 0\n[neumann]\ntop = 1\nleft = 1 #",
        "[robin]\nleft = [1, 0]\nright = [-1, 0] #",
        "[robin]\nleft = [1, 0]\nright = 1 #",
        "dirichlet = 0\n[power]\nwest = 1\nnorth = 1 #",
        "dirichlet = 0\n[power]\nwest = 1\neast = 'x' #",
        "dirichlet = 0\naxisymmetric = true\n[parameters]\na = [1, 2] #",
        "dirichlet = 'a'\n[parameters]\na = [2, 1] #",
        "dirichlet = 0\nconductivity = 'a' #\n[parameters]\na = [0, 1]",
        "dirichlet = 0\n[solver]\nseed = 0\noptimizer = 'sgd' #",
        "dirichlet = 0\n[solver]\nseed = 0\nnetwork = [0] #",
        "dirichlet = 0\n[solver]\nseed = 0\ntol = -1 #",
        "dirichlet = 0\n[solver]\ntol = 1\nseed = -1 #",
        "dirichlet = 0\n[solver]\nseed = 0\ndevice = 'abacus' #",
        "dirichlet = 0\n[evolve]\ncapacity = 1\ninitial = 0\ntimes = [2, 1] #",
        "dirichlet = 0\n[evolve]\ncapacity = 1\ninitial = 'w' #\ntimes = [1]",
        "dirichlet = 0\n[eigenmodes]\ncount = 0 #",
        SOLID.replace("0.3", "0.6 #") + HELD,
        SOLID.replace('ress"', 'res" #') + HELD,
        SOLID + "sliding = ['top', 'flor'] #\n" + HELD,
        SOLID + "[displacement] #\nleft = {x = 0}",
        SOLID + HELD + "right = [1, 2, 3] #",
        SOLID + HELD + "[traction]\ntop = [0, 1]\nright = 1 #",
    ],
)
def test_an_error_gives_the_line_of_its_argument_and_group(run, text):
    """The faulty line is marked by a comment."""
    mq.box(2, "quad").with_regions({"west": "x < 0.5", "east": "x > 0.5"}).write("square.msh")
    Path("square.toml").write_text(f'mesh = "square.msh"\n{text}')
    status, _, err = run("solve", "square.toml")
    assert status == 2
    assert f"square.toml, line {2 + text[: text.index('#')].count(chr(10))}: " in err


def test_a_key_of_an_analysis_is_sent_to_its_section(run, no_solving):
    edit("steps = 5", "times = [1, 2]")
    assert 'line 24: "times" belongs under [evolve].' in run("solve", "bar.toml")[2]


def test_the_example_file_makes_a_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "hot" in stated_in(ROOT / "examples" / "plate.toml")[0].mesh.groups
