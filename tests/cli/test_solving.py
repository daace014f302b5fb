"""The commands that solve and draw."""

import functools
import json
import shutil
from pathlib import Path

import pytest
from helpers import ROOT

import meshquad as mq
from meshquad.cli import main
from meshquad.cli.problem_files.reading import ProblemFile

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


def test_a_key_of_an_analysis_is_sent_to_its_section(run, no_solving):
    edit("steps = 5", "times = [1, 2]")
    assert 'line 24: "times" belongs under [evolve].' in run("solve", "bar.toml")[2]


def test_the_example_file_makes_a_problem():
    file = ProblemFile(ROOT / "examples" / "plate.toml", {"poisson": mq.Poisson}, mq.solve)
    assert "hot" in file.problem().mesh.groups
