"""The small files with known answers: whole, saved in other ways, cut short and corrupted."""

import json
import re
import shutil
import tracemalloc
import warnings
import zlib

import meshio
import numpy as np
import pytest
from helpers import ROOT

import meshquad as mq

FIXTURES = ROOT / "tests" / "fixtures" / "meshes"
CASES = json.loads((FIXTURES / "expected.json").read_text(encoding="utf-8"))
QUIET = [case["file"] for case in CASES if case["expect"] == "read" and not case.get("warns")]
SOUND = [*QUIET, "assembly.inp", "fields.bdf"]
# What meshio writes, by the file's name here.
WRITTEN = {
    "binary22.msh": {"file_format": "gmsh22"},
    "binary41.msh": {"file_format": "gmsh"},
    "binary.ply": {},
    "text.ply": {"binary": False},
    "binary.stl": {"binary": True},
    "binary.vtk": {},
    "zlib.vtu": {},
    "text.mesh": {},
    "binary.meshb": {},
    "text.obj": {},
    "text.off": {},
    "text.su2": {},
}
CANNOT_TELL = (".inp", ".obj", "cylindrical.bdf")  # these have no counts and need no last line


def sample(name, folder):
    if name not in WRITTEN:
        return (FIXTURES / name).read_bytes()
    square = mq.box(2, "triangle")
    points = square.points if name.endswith("su2") else np.c_[square.points, np.zeros(9)]
    meshio.write(
        folder / name, meshio.Mesh(points, {"triangle": square.cells["triangle"].astype("i4")}), **WRITTEN[name]
    )
    return (folder / name).read_bytes()


def attempt(path, data):
    """The mesh, or None if it is refused, and whether there was a warning."""
    path.write_bytes(data)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", mq.MeshquadWarning)
        try:
            return mq.read(path), bool(warned)
        except mq.MeshError as error:
            assert path.name in str(error)
            return None, False


def summary(mesh):
    return mesh.measure, {(key, dim): mesh.group(key, dim).measure for key, dims in mesh.groups.items() for dim in dims}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_known_answers(tmp_path, case):
    for file in FIXTURES.glob(case["file"] + "*"):
        shutil.copy(file, tmp_path)
    before = set(tmp_path.iterdir())
    mesh, warned = attempt(tmp_path / case["file"], (FIXTURES / case["file"]).read_bytes())
    assert set(tmp_path.iterdir()) == before
    assert ("refuse" if mesh is None else "read") == case["expect"]
    assert warned == bool(case.get("warns"))
    if mesh is not None:
        assert (mesh.dim, mesh.measure) == pytest.approx((case["dim"], case["measure"]))
        for group in case["groups"]:
            assert mesh.group(group["key"], group["dim"]).measure == pytest.approx(group["measure"])


@pytest.mark.parametrize(
    "name",
    [
        "utf8_space.msh",
        "v40.msh",
        "assembly.inp",
        "fields.bdf",
        "markers.su2",
        "polydata.vtk",
        "strip.vtu",
        "inline.xdmf",
        "ascii.stl",
        "quad.off",
        "text.ply",
        "text.mesh",
        "text.obj",
    ],
)
def test_the_way_that_text_is_saved_and_named_changes_nothing(tmp_path, name):
    text = sample(name, tmp_path).decode()
    expected = summary(attempt(tmp_path / name, text.encode())[0])
    forms = [text.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")]
    forms += [text.replace("\n", end).encode() for end in ("\r\n", "\r", " \n")] + [f"\n{text.strip()}".encode()]
    for data in forms:
        assert summary(attempt(tmp_path / "dépôt 1.txt", data)[0]) == expected


@pytest.mark.parametrize("name", [*SOUND, *WRITTEN])
def test_cut_and_corrupted_files_give_a_valid_mesh_or_one_error(tmp_path, capfd, name):
    data, path = sample(name, tmp_path), tmp_path / name
    whole, random = attempt(path, data)[0], np.random.default_rng(zlib.crc32(name.encode()))
    capfd.readouterr()
    for end in random.integers(len(data), size=10):
        mesh, warned = attempt(path, data[:end])
        if mesh is not None and not warned and not name.endswith(CANNOT_TELL):
            assert mesh.n_cells == whole.n_cells, end
    words = list(re.finditer(rb"\d+", data)) or [re.match(b"", data)]
    for _ in range(8):
        at, word = random.integers(len(data)), words[random.integers(len(words))]
        number = random.choice([b"-1", b"0", b"77", b"nan", b"1e999", b"4000000000", b"9" * 30, b""])
        for damaged in (
            data[:at] + random.bytes(1) + data[at + 1 :],
            data[:at] + data[at + random.integers(1, 30) :],
            data[: word.start()] + number + data[word.end() :],
        ):
            if (mesh := attempt(path, damaged)[0]) is not None:
                measure, groups = summary(mesh)
                assert 0 < measure < np.inf
                assert np.isfinite(list(groups.values())).all()
    assert capfd.readouterr() == ("", "")


def test_a_corrupted_hdf5_file(tmp_path, capfd):
    square = mq.box(2, "triangle")
    meshio.write(tmp_path / "a.med", meshio.Mesh(square.points, square.cells))
    data = (tmp_path / "a.med").read_bytes()
    for damaged in (data[: len(data) // 2], data[:200] + bytes(2000) + data[2200:]):
        assert attempt(tmp_path / "a.med", damaged)[0] is None
    assert capfd.readouterr() == ("", "")


def test_a_library_that_never_returns_is_stopped(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("meshquad.io.readers.scanning.isolation._SECONDS", 1)
    (tmp_path / "a.msh").write_text('(0 "meshio looks for the end of this comment for ever')
    with pytest.raises(mq.MeshError, match="did not finish"):
        mq.read(tmp_path / "a.msh")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "old"),
    [
        ("plain22.msh", b"$Nodes\n4"),
        ("saveall41.msh", b"2 1 2 22"),
        ("binary22.msh", b"$Nodes\n9"),
        ("polydata.vtk", b"POINTS 4"),
        ("two_pieces.vtu", b'NumberOfPoints="4'),
        ("zlib.vtu", b'NumberOfPoints="9'),
        ("binary.ply", b"vertex 9"),
        ("markers.su2", b"NPOIN= 4"),
        ("text.mesh", b"Vertices\n9"),
        ("quad.off", b"OFF\n4"),
    ],
)
def test_a_huge_count_is_refused_without_allocating_it(tmp_path, name, old):
    data = sample(name, tmp_path)
    assert old in data
    tracemalloc.start()
    try:
        assert attempt(tmp_path / name, data.replace(old, old + b"0000000"))[0] is None
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_repeated_cells_count_once_among_many():
    box = mq.box(30, "tetra")  # enough cells for some of their short hashes to be equal by chance
    rows = box.cells["tetra"]
    assert np.array_equal(mq.Mesh(box.points, {"tetra": np.r_[rows, rows[::999, ::-1]]}).cells["tetra"], rows)


def test_the_size_limit(tmp_path):
    assert mq.read(FIXTURES / "plain22.msh", max_cells=3).n_cells == 2
    with pytest.raises(mq.MeshError, match=r"plain22\.msh.*the limit is 2.*max_cells="):
        mq.read(FIXTURES / "plain22.msh", max_cells=2)
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 2.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 900 900 900"
    )
    with pytest.raises(mq.MeshError, match="the limit is 100,000,000"):
        mq.read(tmp_path / "a.vtk")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("lfs_pointer.msh", "git lfs pull"),
        ("script.msh", "gmsh script"),
        ("mfem.mesh", "MFEM"),
        ("fluent.msh", "Fluent"),
        ("empty.msh", "is empty"),
    ],
)
def test_a_foreign_file_is_named_for_what_it_is(name, reason):
    with pytest.raises(mq.MeshError, match=reason):
        mq.read(FIXTURES / name)
