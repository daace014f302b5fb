"""The commands that make meshes and problem files, and the sample meshes by name."""

import json
import re
import shutil
import tomllib
from math import pi
from pathlib import Path

import pytest
from helpers import ROOT, stated_in

import meshquad as mq
from meshquad.cli import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    return lambda *words: (main(list(map(str, words))), *capsys.readouterr())


def problem_in(path):
    return stated_in(path)[0]


def test_mesh_writes_a_file_with_the_groups(run):
    status, out, err = run("mesh", "example:dome.geo", "-o", "new/dome.vtu", "--size", 0.5, "--order", 3)
    assert (status, err) == (0, "") and "triangle10" in out and "rim, dome" in out
    assert mq.read("new/dome.vtu").group("rim").measure == pytest.approx(2 * pi, rel=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mesh", "example:dome.geo", "-o", "a.inp"], "must end in .vtu or .msh"),
        (["mesh", "example:dome", "-o", "a.msh"], "A mesh needs only to be read"),
        (["mesh", "example:dome.geo", "-o", "a.msh", "--size", "-1"], "size must be a length"),
        (["info", "example:dom"], 'Did you mean "dome"'),
        (["info", "example:dome", "--format", "abacus"], 'Did you mean "abaqus"'),
        (["init", "example:dome", "--size", "1"], "size is for a geometry"),
        (["init", "example:dome", "-o", "dome.msh"], "ends in .toml"),
    ],
)
def test_mistakes(run, words, message):
    status, out, err = run(*words)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert not list(Path().iterdir())


def test_format_and_examples(run):
    shutil.copy(ROOT / "meshes" / "mixed.msh", "mixed.dat")
    for words in (["mixed.dat", "--format", "gmsh"], ["example:mixed"]):
        assert json.loads(run("info", *words, "--json")[1])["measure"] == pytest.approx(3)


def test_init_lists_every_group_in_lines_that_work(run):
    name = 'hôt "wall"\n\x1b[2J'
    mq.example("channel").with_boundaries({name: "x > 2.999"}).write("my mesh.vtu")
    assert run("init", "my mesh.vtu", "-o", "runs/a.toml")[0] == 0
    assert problem_in("runs/a.toml").mesh.measure == pytest.approx(3 - pi * 0.15**2, rel=1e-5)
    text = Path("runs/a.toml").read_text(encoding="utf-8")
    assert "length 1, x 3, y 0 to 1" in text and "\x1b" not in text
    values = tomllib.loads(re.sub(r'(?m)^# (?=([\w.]+|".*") = )|^conductivity = .*', "", text))
    assert values["mesh"] == "../my mesh.vtu" and list(values["conductivity"]) == ["water", "lagging"]
    for section in ("dirichlet", "neumann", "robin"):
        assert list(values[section]) == ["inlet", "outlet", "walls", "pipe", name]
    assert "--force" in run("init", "example:plate", "-o", "runs/a.toml")[2]
    assert run("init", "example:plate", "-o", "runs/a.toml", "--force")[0] == 0
    assert "hot" in problem_in("runs/a.toml").mesh.groups


def test_init_without_groups(run):
    box = mq.box(2, "quad")
    mq.Mesh(box.points, box.cells).write("bare.msh")
    assert run("init", "bare.msh")[0] == 0
    assert tomllib.loads(Path("bare.toml").read_text())["dirichlet"] == 0
    assert problem_in("bare.toml").mesh.n_cells == 4


def test_a_cad_file_as_a_problems_mesh(run):
    assert run("init", "example:bracket.step", "--size", 0.02, "--unit", "m")[0] == 0
    mesh = problem_in("bracket.toml").mesh
    assert list(mesh.cells) == ["tetra10"] and mesh.group("load").measure == pytest.approx(96e-6 * pi, rel=1e-3)
    Path("bad.toml").write_text('mesh = "example:bracket.step"\nSize = "big"\n')
    with pytest.raises(mq.MeshquadError, match="line 2: size must be a length"):
        problem_in("bad.toml")


def test_a_cad_file_can_be_looked_at_but_a_script_is_not_run(run):
    status, out, _ = run("info", "example:bracket.step", "--size", 0.02, "--unit", "m")
    assert status == 0 and "tetra10" in out and "z from 0 to 0.05" in out
    for command in (["info"], ["show"], ["sample", "-o", "a.csv"]):
        assert "run it with meshquad mesh first" in run(*command, "example:dome.geo")[2]


def test_groups_by_position(run):
    box = mq.box(4, "quad")
    mq.Mesh(box.points + 250, box.cells).write("bare.msh")
    assert run("init", "bare.msh")[0] == 0
    text = Path("bare.toml").read_text().replace("# least_x =", "least_x =") + '[Regions]\nhalf = "y < 250.5"\n'
    Path("a.toml").write_text(text.replace("dirichlet = 0", "dirichlet.least_x = 5"))
    mesh = problem_in("a.toml").mesh
    assert (mesh.group("least_x").measure, mesh.group("half").measure) == pytest.approx((1, 0.5))
    for test, cause in (
        ('"y < 0"', "No cell of"),
        ("0.5", "in quotes"),
        ('"2y < 1"', "write the \\*"),
        ('"y"', "true or"),
    ):
        Path("b.toml").write_text(text.replace('"y < 250.5"', test))
        with pytest.raises(mq.MeshquadError, match=f"line {len(text.splitlines())}: .*{cause}"):
            problem_in("b.toml")


def test_show_refuses_options_of_different_pictures(run):
    assert "No picture of a mesh takes --field" in run("show", "example:plate", "--field", "u")[2]
    assert "takes --group and --rule" in run("show", "example:plate", "--rule", "P1", "--group", "hot")[2]
    assert "-o must be a path that ends in .gif" in run("show", "example:plate", "--draws", 3, "-o", "a.png")[2]
