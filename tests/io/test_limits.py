"""Files that unpack to too much, reach outside their folder or hold control characters, and mirrored cells."""

import gzip
import re
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import pyvista
from helpers import CELL_TYPES, ROOT, bent, one_cell

import meshquad as mq
from meshquad.cli import main
from meshquad.support import files

DECK = "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*ELEMENT, TYPE=CPS3, ELSET={}\n1, 1, 2, 3\n"
LIMIT = "limit for compressed input"


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(files, "UNPACKED_FREELY", 100_000)
    monkeypatch.setattr(files, "MOST_RATIO", 10)


def test_a_gzipped_file_is_read_within_the_limit(tmp_path, low_limit):
    path = tmp_path / "part.inp.gz"
    path.write_bytes(packed := gzip.compress(DECK.format("plate").encode()))
    assert mq.read(path).group("plate").measure == 0.5
    path.write_bytes(packed[:-12])
    with pytest.raises(mq.MeshError, match="gzip, and is cut short"):
        mq.read(path)
    path.write_bytes(gzip.compress((DECK.format("plate") + "**\n" * 100_000).encode()))
    with pytest.raises(mq.MeshError, match=LIMIT):
        mq.read(path)


def test_the_limit_holds_for_all_of_a_vtk_files_arrays_and_pieces_together(tmp_path, low_limit):
    grid = mq.box(1, "quad").to_pyvista()
    grid.point_data["zeros"] = np.zeros((4, 2000))
    grid.save(tmp_path / "piece.vtu")
    assert mq.read(tmp_path / "piece.vtu").measure == 1
    pieces = '<Piece Source="piece.vtu"/>' * 3
    whole = f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>'
    (tmp_path / "whole.pvtu").write_text(whole)
    with pytest.raises(mq.MeshError, match=LIMIT):
        mq.read(tmp_path / "whole.pvtu")


@pytest.mark.parametrize(("name", "array"), [("part.med", "ENS_MAA/mesh/NOE/COO"), ("part.h5m", "tstt/nodes")])
def test_the_limit_holds_for_hdf5(tmp_path, low_limit, name, array):
    with h5py.File(tmp_path / name, "w") as file:
        file.create_dataset(array, data=np.zeros(100_000), compression="gzip")
    with pytest.raises(mq.MeshError, match=LIMIT):
        mq.read(tmp_path / name)


def test_the_limit_holds_for_a_solution(tmp_path, low_limit):
    path = shutil.copy(next((ROOT / "tests" / "fixtures").glob("solution-2-*.mq")), tmp_path / "u.mq")
    mq.load(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("more.npy", bytes(10_000_000))
    with pytest.raises(mq.MeshquadError, match=LIMIT):
        mq.load(path)


@pytest.mark.parametrize("absolute", [True, False])
def test_an_include_from_outside_the_folder_is_named(tmp_path, absolute):
    (tmp_path / "job" / "parts").mkdir(parents=True)
    for place in ("outer.inp", "job/parts/inner.inp"):
        (tmp_path / place).write_text(DECK.format("plate"))
    deck = tmp_path / "job" / "deck.inp"
    deck.write_text(f"*HEADING\n*INCLUDE, INPUT={tmp_path / 'outer.inp' if absolute else '../outer.inp'}\n")
    with pytest.warns(mq.MeshquadWarning, match=r"outer\.inp, which lies outside its folder"):
        assert mq.read(deck).measure == 0.5
    deck.write_text("*HEADING\n*INCLUDE, INPUT=parts/inner.inp\n")
    assert mq.read(deck).measure == 0.5


def test_control_characters_in_names_are_spelt_out(tmp_path, capsys):
    name = "wall\x1b[31m\x9b\u202e\x07"
    (path := tmp_path / "part.inp").write_text(DECK.format(name), "utf-8")
    mesh = mq.read(path)
    assert list(mesh.groups) == [name]
    main(["info", str(path)])
    with pytest.raises(mq.MeshError) as error:
        mesh.group(name).group("roof")
    with pytest.warns(mq.MeshquadWarning) as warned:
        mq.Poisson(mesh, source={name: "z"}, conductivity={name: 1}, dirichlet=0)
        mq.Mesh(mesh.points, mesh.cells, name=name, cell_data={"k": mq.Network(1, [], 1).weights[:1]})
    problem = mq.Poisson(mesh.group(name), source=1, dirichlet=0)
    for text in (repr(mesh), repr(problem), capsys.readouterr().out, str(error.value), str(warned[-1].message)):
        assert "wall\\x1b" in text and not re.search("[\x1b\x9b\u202e\x07]", text)


def test_a_typeset_minus_sign_in_a_problem_file_is_named(tmp_path, capsys):
    (tmp_path / "heat.toml").write_text('mesh = "example:plate"\ndirichlet = \u22122.5\n', "utf-8")
    assert main(["solve", str(tmp_path / "heat.toml")]) == 2 and "typeset minus" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [kind for kind in CELL_TYPES if "line" not in kind])
def test_mirrored_cells_are_written_positive(tmp_path, kind):
    points = one_cell(kind, bent).points
    mirror = points * np.r_[-1, np.ones(points.shape[1] - 1)] - 1
    cells = np.arange(2 * len(points)).reshape(2, -1)
    mesh = mq.Mesh(np.r_[points, mirror], {kind: cells}, groups={"twin": {kind: cells[1:]}}, cell_data={"k": [1, 2]})
    for name in ("part.msh", "part.vtu"):
        mesh.write(tmp_path / name)
        again = mq.read(tmp_path / name)
        assert (np.linalg.det(again.affine_maps().matrix) > 0).all()
        np.testing.assert_allclose(again.cell_measures, mesh.cell_measures, rtol=1e-12)
        assert again.group("twin").cell_data["k"].tolist() == [2] and again.group("twin").points[:, 0].max() < 0
    if kind in ("tetra", "hexahedron", "pyramid"):
        assert (pyvista.read(tmp_path / "part.vtu").compute_cell_sizes()["Volume"] > 0).all()
