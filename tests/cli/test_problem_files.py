"""Problem files as people type them."""

import functools
import json
import shutil

import pytest
from helpers import ROOT, stated_in

import meshquad as mq

TEXT = 'mesh = "bar.msh"  # 20 °C\nsource = "x – 1"\n[dirichlet]\nleft = 1\n[solver]\nseed = 3\n'
MESH = 'mesh = "bar.msh"\n'


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives the number of cells, the source and the dirichlet data that a file hands to Poisson, and its options."""
    given, plain = {}, mq.Poisson

    @functools.wraps(plain, updated=())
    def recording(mesh, **arguments):
        given.update(arguments)
        return plain(mesh, **{"reaction": 1} | arguments)

    monkeypatch.setattr(mq, "Poisson", recording)
    (tmp_path / "new").mkdir()
    for name in ("bar.msh", "new/tübe.msh"):
        shutil.copy(ROOT / "tests" / "fixtures" / "problem_v1.msh", tmp_path / name)

    def load(text):
        (tmp_path / "p.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        problem, options = stated_in(tmp_path / "p.toml")
        return (problem.mesh.n_cells, given.get("source", 0), given.get("dirichlet")), options

    return load


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(load, encoding, end):
    assert load(TEXT.replace("\n", end).encode(encoding)) == ((2, "x – 1", {"left": 1}), {"seed": 3})


@pytest.mark.parametrize(
    "path", [r'"new\tübe.msh"', r"'new\tübe.msh'", r'".\new\\tübe.msh"', json.dumps("new\\tübe.msh"), '"new/tübe.msh"']
)
def test_windows_paths(load, path):
    assert load(f"Mesh = {path}")[0][0] == 2


def test_letter_case_in_keys(load):
    text = 'MESH = "bar.msh"\nProblem = "Poisson"\n[Dirichlet]\nLeft = 1\n[SOLVER]\nMax-Seconds = 3'
    assert load(text) == ((2, 0, {"Left": 1}), {"max_seconds": 3})


def test_keys_follow_the_kind_of_problem(tmp_path):
    text = 'mesh = "example:plate"\nproblem = "elasticity"\nplane = "stress"\npoisson = 0\ndisplacement = 0\n'
    (tmp_path / "p.toml").write_text(text + "young = 4")
    assert type(stated_in(tmp_path / "p.toml")[0]) is mq.Elasticity
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(mq.MeshquadError, match='"young" is missing'):
        stated_in(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("sorce = 1", 2, 'Did you mean "source"'),
        ("[Dirichelt]\nleft = 0", 2, 'Did you mean "dirichlet"'),
        ("[Solver]\nSede = 1", 3, 'Did you mean "seed"'),
        ("seed = 1", 2, "belongs under [solver]"),
        ("[solver]\nsource = 1", 3, "above the first [section]"),
        ("[dirichlet]\nleft = 0\nsource = 1", 4, "above the first [section]"),
        ("[solver]\nmodel = 'net'", 3, "cannot come from a file"),
        ("solver = 'adam'", 2, "is a section"),
        ("source = 1\nsource = 2", 3, "twice, first on line 2"),
        ("source = 1\nSource = 2", 3, "twice, first on line 2"),
        ("[solver]\n[solver]", 3, "twice, first on line 2"),
        ("version = 2\nnovelty = 1", 2, "Upgrade meshquad"),
        ("version = '1'", 2, "whole number"),
        ("problem = 'posion'", 2, 'Did you mean "poisson"'),
        ("source = sin(x)", 2, "in quotes"),
        ("source = 1,5", 2, "with a point"),
        ("source = .5", 2, "digit on each side"),
        ("source = “x”", 2, "straight quotes"),
        ("source = \u22122.5", 2, "typeset minus sign"),
        ('source = "x\n[solver]', 2, "closing quote"),
        ("source = [1, 2", 2, "Unclosed array"),
        ("source = [1, 2\ndirichlet = [3, 4]", 3, "Unclosed array"),
        ("source = [8; 16]", 2, "commas between the entries"),
        ("source = [0.9*5.67e-8, 300]", 2, "quotes round a formula"),
        ("source = [left, top]", 2, "quotes round a formula or a word"),
        ("source = 3,171,600", 2, "between thousands"),
        ("source = 3 171.5", 2, "between thousands"),
        ("young = 4", 2, 'belongs in a file with problem = "elasticity"'),
        ("source: 1", 2, "key = value"),
        ("source =", 2, "value is missing"),
        ("source = true", 2, "cannot be true"),
        ("source = 2024-01-02", 2, "cannot be 2024"),
        ("\nsource = '2x'", 3, "write the *"),
        ("[dirichlet]\nhot wall = 1", 3, "name with blanks"),
        ("[dirichlet]\nleft = 1\nlfet = 0", 4, 'Did you mean "left"'),
        ("[solver]\nprogress = False", 3, "small letters"),
        ("[solver]\nprogress = 'no'", 3, "true or false"),
    ],
)
def test_a_mistake_names_its_line_and_cause(load, text, line, cause):
    with pytest.raises(mq.MeshquadError) as caught:
        load(MESH + text)
    assert f"p.toml, line {line}: " in str(caught.value)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "Name the mesh file"),
        ('mesh = "bars.msh"', 'line 1: There is no file .* Did you mean "bar.msh"'),
        ("$MeshFormat\n", "not a problem file"),
        (bytes(range(256)), "not a problem file"),
        ("source = " + "[" * 5000, "nested too deeply"),
    ],
    ids=range(5),
)
def test_files_without_a_mesh(load, text, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        load(text)
