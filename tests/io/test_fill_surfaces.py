"""Closed surfaces, sound or flawed, filled with tetrahedra and checked against closed forms."""

import sys

import meshio
import numpy as np
import pytest
from helpers import stated_in
from scipy.spatial.transform import Rotation

import meshquad as mq
from meshquad.cli import main

SIDES = np.array([(0, 2, 3, 1), (4, 5, 7, 6), (0, 1, 5, 4), (2, 6, 7, 3), (0, 4, 6, 2), (1, 3, 7, 5)])
CORNERS = np.array([[i >> k & 1 for k in range(3)] for i in range(8)], float)


def box(low=0, high=1):
    """Twelve outward triangles (12, 3, 3), two each for -z, +z, -y, +y, -x and +x."""
    return (low + CORNERS * np.subtract(high, low))[SIDES[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)]


def quartered(triangles):
    nodes = np.concatenate([triangles, (triangles + np.roll(triangles, -1, 1)) / 2], 1)
    return nodes[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]].reshape(-1, 3, 3)


def pierced(triangle, share):
    hole = triangle.mean(0) + share * (triangle - triangle.mean(0))
    return np.r_[triangle, hole][[0, 1, 4, 0, 4, 3, 1, 2, 5, 1, 5, 4, 2, 0, 3, 2, 3, 5]].reshape(-1, 3, 3)


def stl(path, *parts):
    points = np.concatenate(parts).reshape(-1, 3)
    with np.errstate(invalid="ignore"):
        meshio.write(path, meshio.Mesh(points, {"triangle": np.arange(len(points)).reshape(-1, 3)}), binary=True)
    return path


CUBE = box()
A, B, C = CUBE[0]
FLAWED = {  # the parts, the volume, the area, and what the warning says
    "junctions": ([CUBE[1:], quartered(quartered(CUBE[:1]))], 1, 6, "T-junctions"),
    "no area": ([CUBE[1:], [(A, (A + B) / 2, C), ((A + B) / 2, B, C), (A, B, (A + B) / 2)]], 1, 6, "of no area"),
    "cracks": ([CUBE + np.random.default_rng(0).normal(0, 1e-5, CUBE.shape)], 1, 6, "cracks, up to .*e-05 wide"),
    "pinhole": ([CUBE[1:], pierced(CUBE[0], 0.01)], 1, 6, "1 pinholes, of area 5e-05"),
    "one wall twice": ([CUBE, box((1, 0, 0), (3, 1, 1))], 3, 14, "between bodies"),
    "one wall once": ([CUBE[:10], box((1, 0, 0), (3, 1, 1))], 3, 14, "bound nothing"),
    "a boss": ([CUBE, box((1, 0.2, 0.3), (2, 0.7, 0.8))], 1.25, 8, "united"),
    "an overlap": ([CUBE, box((0.5, 0, 0), (1.5, 1, 1))], 1.5, 8, "united.* 1.5.* own is 2"),
    "a core": ([box(-1, 2), CUBE[:, ::-1], quartered(CUBE)], 27, 54, "united"),
    "stacked walls": ([CUBE, box(0, (2, 1, 1))], 2, 10, "rebuilt it to within"),
}


@pytest.mark.parametrize("flaw", FLAWED)
def test_flaws_are_repaired_and_reported(tmp_path, flaw):
    parts, volume, area, words = FLAWED[flaw]
    askew = np.concatenate(parts) @ Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix() + 0.37
    with pytest.warns(mq.MeshquadWarning, match=words):
        mesh = mq.generate(stl(tmp_path / "a.stl", askew), size=1)
    assert [mesh.measure, mesh.boundary().measure] == pytest.approx([volume, area], rel=1e-3)


def test_a_wide_hole_and_a_solid_are_refused(tmp_path):
    with pytest.raises(mq.MeshError, match=r"gap at \(0\.\d+, 0\.\d+, 0\), about 0\.7"):
        mq.generate(stl(tmp_path / "a.stl", CUBE[1:], pierced(CUBE[0], 0.5)))
    with pytest.raises(mq.MeshError, match=r"give its boundary\(\)"):
        mq.generate(mq.box(1, "tetra"))


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "manifold3d", None)
    with pytest.raises(mq.MeshError, match=r'cross or touch at .*extra "repair"'):
        mq.generate(stl(tmp_path / "a.stl", CUBE, box(0.5, 2)))


@pytest.mark.parametrize("name", ["a.obj", "a.ply"])
def test_files_of_quadrilaterals(tmp_path, name):
    meshio.write(tmp_path / name, meshio.Mesh(CORNERS * [1, 2, 3], {"quad": SIDES.astype("i4")}))
    assert mq.generate(tmp_path / name, size=2).measure == pytest.approx(6)


def test_a_mesh_keeps_its_groups_and_their_numbers():
    groups = {2: {"quad": SIDES[:2]}, "floor": {"quad": SIDES[:1]}}
    mesh = mq.generate(mq.Mesh(CORNERS * [1, 2, 3], {"quad": SIDES}, groups=groups), size=2)
    assert [mesh.measure, mesh.group(2).measure, mesh.group("floor").measure] == pytest.approx([6, 4, 2])


def test_a_fine_surface_has_larger_cells_inside():
    mesh = mq.generate(mq.box(42, "hexahedron").boundary(), size=0.3)
    assert mesh.measure == pytest.approx(1) and mesh.n_cells < 3 * 2 * 6 * 42**2


def test_one_file_for_each_boundary(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    duct = box(0, (1, 2, 4))
    files = [str(stl(tmp_path / f"{name}.stl", part)) for name, part in [("in", duct[:2]), ("wall", duct[2:])]]
    assert main(["mesh", *files, "--size", "2", "-o", "duct.msh"]) == 0
    mesh = mq.read("duct.msh")
    assert [mesh.measure, mesh.group("in").measure, mesh.group("wall").measure] == pytest.approx([8, 2, 26])
    assert main(["init", *files, "--size", "2", "-o", "heat.toml"]) == 0
    assert 'mesh = ["in.stl", "wall.stl"]' in (tmp_path / "heat.toml").read_text()
    (tmp_path / "parts").mkdir()
    for old, new in zip(files, ("new.stl", "tank [2].stl"), strict=True):
        (tmp_path / old).rename(tmp_path / "parts" / new)
    names = '[\n  "parts\\new.stl",\n  "parts\\tank [2].stl",\n]'
    (tmp_path / "typed.toml").write_text(f"mesh = {names}\nsize = 2\ndirichlet = 0\n")
    assert stated_in("typed.toml")[0].mesh.measure == pytest.approx(8)
