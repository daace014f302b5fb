"""Reading, writing and converting meshes."""

import math
import pickle

import meshio
import numpy as np
import pytest
from helpers import CELL_TYPES, ROOT, one_cell, skewed

import meshquad as mq

PLATE = ROOT / "meshes" / "plate.msh"
WALLS = {"hot": 2 * math.pi * 0.22, "cold": 2 * math.pi * 0.26, "left": 1, "right": 1, "sides": 4}
AREA = 2 - math.pi * (0.22**2 + 0.15**2 + 0.11**2)


def assert_is_plate(mesh):
    assert mesh.groups == dict.fromkeys(WALLS, (1,)) | {"plate": (2,)}
    assert mesh.measure == pytest.approx(AREA, rel=1e-4)
    assert mesh.group("plate").n_cells == mesh.n_cells
    assert {name: mesh.group(name).measure for name in WALLS} == pytest.approx(WALLS, rel=1e-4)


def test_the_plate_has_its_groups_by_name_and_number():
    mesh = mq.read(str(PLATE))
    mq.Quadrature(mesh, seed=0).sample()
    assert "_groups" not in vars(mesh)
    assert not any("cells" in vars(group) for group in mesh._groups)
    assert_is_plate(mesh)
    assert mesh.group(2).measure == mesh.group("cold").measure
    assert list(mesh.cells) == ["triangle6"]
    assert mesh.points.shape[1] == 2
    assert_is_plate(pickle.loads(pickle.dumps(mesh)))


@pytest.mark.parametrize("binary", [False, True])
def test_groups_of_gmsh_2(tmp_path, binary):
    source = meshio.gmsh.read(PLATE)
    source.point_data = {}
    meshio.gmsh.write(tmp_path / "old.MSH", source, "2.2", binary=binary)
    assert_is_plate(mq.read(tmp_path / "old.MSH"))


def test_numbered_groups_and_a_given_format(tmp_path):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    square = meshio.Mesh([[0.0, 0], [2, 0], [2, 1], [0, 3]], cells, cell_data={"medit:ref": [[7], [1, 2]]})
    meshio.medit.write(tmp_path / "square.txt", square)
    mesh = mq.read(tmp_path / "square.txt", format="medit")
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx({1: 1, 2: 3, 7: 2})
    assert mq.read(tmp_path / "square.txt").groups == mesh.groups
    with pytest.raises(mq.MeshError, match=r"square\.txt as su2"):
        mq.read(tmp_path / "square.txt", format=".SU2")
    with pytest.raises(mq.MeshError, match='Did you mean "medit"'):
        mq.read(tmp_path / "square.txt", format="medti")


@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.9, 0.9995])
def test_a_cut_file_gives_one_error_and_prints_nothing(tmp_path, capfd, share):
    whole = PLATE.read_bytes()
    (tmp_path / "cut.msh").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(mq.MeshError, match=r"cut\.msh"):
        mq.read(tmp_path / "cut.msh")
    assert capfd.readouterr() == ("", "")


def test_a_missing_file_and_a_folder():
    with pytest.raises(mq.MeshError, match=r'no file .*plat\.msh\. Did you mean "plate\.msh"'):
        mq.read(PLATE.with_name("plat.msh"))
    with pytest.raises(mq.MeshError, match="is a folder"):
        mq.read(PLATE.parent)


def test_meshio_keeps_the_groups():
    assert_is_plate(mq.from_meshio(mq.read(PLATE).to_meshio()))


def test_cell_data_follows_its_cells_when_blocks_are_joined():
    points = [[0.0, 0], [1, 0], [1, 1], [0, 1], [3, 0], [-3, 0]]
    cells = [("triangle", [[1, 4, 2]]), ("line", [[0, 1]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[5, 0, 3]])]
    mesh = mq.from_meshio(meshio.Mesh(points, cells, cell_data={"area": [[1.0], [0.0], [1.0], [1.5]]}))
    for each in (mesh, mq.from_pyvista(mesh.to_pyvista()), mq.from_meshio(mesh.to_meshio())):
        assert each.cell_data["area"] == pytest.approx(each.cell_measures)


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_every_cell_type_survives_each_round_trip(tmp_path, kind):
    mesh = one_cell(kind, skewed)
    mq.write(mesh, tmp_path / "cell.vtu")
    for back in (mq.read(tmp_path / "cell.vtu"), mq.from_pyvista(mesh.to_pyvista()), mq.from_meshio(mesh.to_meshio())):
        assert back.measure == pytest.approx(mesh.measure, rel=1e-12)


@pytest.mark.parametrize("kind", [kind for kind in CELL_TYPES if not kind.startswith(("pyramid", "line4"))])
def test_nodes_are_where_vtk_expects_them(kind):
    grid = one_cell(kind).to_pyvista()
    cell = grid.GetCell(0)
    assert grid.points[grid.cell_connectivity] == pytest.approx(np.reshape(cell.GetParametricCoords(), (-1, 3)))


def test_a_pyvista_image_and_surface():
    import pyvista

    assert mq.from_pyvista(pyvista.ImageData(dimensions=(3, 4, 2))).measure == pytest.approx(6)
    assert mq.from_pyvista(pyvista.Cube()).measure == pytest.approx(6)
    with pytest.raises(mq.MeshError, match="Expected a PyVista"):
        mq.from_pyvista("cube.vtu")


def test_written_data_is_read_by_vtk_and_by_meshquad(tmp_path):
    import pyvista

    mesh, name, path = mq.box(2, "triangle"), 'é <"u"> & v', tmp_path / "new" / "box.vtu"
    mesh.write(
        path, point_data={name: mesh.points, "z": 1j * mesh.points[:, 0]}, cell_data={"odd": np.arange(8) % 2 > 0}
    )
    for back in (pyvista.read(path), mq.read(path)):
        assert np.array_equal(back.point_data[name], mesh.points)
        assert np.array_equal(back.point_data["z_imag"], mesh.points[:, 0])
        assert back.cell_data["odd"].tolist() == [0, 1] * 4


def test_a_failed_write_leaves_the_old_file(tmp_path):
    mesh, path = mq.box(2), tmp_path / "box.vtu"
    path.write_text("old")
    with pytest.raises(mq.MeshquadError, match="does not hold numbers"):
        mq.write(mesh, path, cell_data={"word": ["a", "b"]})
    with pytest.raises(mq.MeshError, match="there are 3 points"):
        mq.write(mesh, path, point_data={"u": [1]})
    with pytest.raises(mq.MeshquadError, match=r"must end in \.vtu"):
        mq.write(mesh, tmp_path / "box.doc")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
