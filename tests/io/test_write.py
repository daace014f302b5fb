"""Written meshes, read back by meshquad, gmsh and VTK."""

from contextlib import contextmanager

import gmsh
import numpy as np
import pytest
import pyvista
from helpers import CELL_TYPES, bent, mixed_solid, one_cell, skewed

import meshquad as mq
from meshquad.cells import ELEMENTS
from meshquad.mesh import Group

FORMATS = pytest.mark.parametrize("extension", [".msh", ".vtu"])


@contextmanager
def in_gmsh(path):
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(path))
        yield
    finally:
        gmsh.finalize()


def grouped():
    """Every kind of solid, with groups that overlap, of each dimension, and a cell in none."""
    solid = mixed_solid()
    cells = solid.cells
    groups = [
        Group('côté <&> "2"', 7, 3, {"hexahedron": cells["hexahedron"], "wedge": cells["wedge"]}.copy),
        Group(None, 12, 3, {"wedge": cells["wedge"], "tetra": cells["tetra"]}.copy),
        Group("floor", 7, 2, {"quad": np.array([[0, 3, 2, 1]]), "triangle": np.array([[1, 2, 9]])}.copy),
        Group("内 wall", 3, 2, {"quad": np.array([[4, 5, 6, 7], [0, 1, 2, 3]])}.copy),
        Group("floor", 4, 1, {"line": np.array([[0, 1], [1, 9]])}.copy),
        Group("tips", 5, 0, {"vertex": np.array([[8], [11]])}.copy),
    ]
    return mq.Mesh(solid.points, cells, groups=groups)


def members(mesh):
    return {
        (group.name, group.number, group.dim): sorted(
            sorted(map(tuple, cell)) for rows in group.cells.values() for cell in mesh.points[rows].tolist()
        )
        for group in mesh._groups
    }


@FORMATS
@pytest.mark.parametrize("kind", CELL_TYPES)
def test_every_cell_type_comes_back_exactly(tmp_path, kind, extension):
    mesh = one_cell(kind, bent)
    mesh.write(tmp_path / f"cell{extension}")
    back = mq.read(tmp_path / f"cell{extension}")
    assert np.array_equal(back.points[back.cells[kind]], mesh.points[mesh.cells[kind]])


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_nodes_are_where_gmsh_expects_them(tmp_path, kind):
    one_cell(kind, lambda x: skewed(x) * [-1, 1, 1][: x.shape[1]]).write(tmp_path / "cell.msh")  # not mirrored
    with in_gmsh(tmp_path / "cell.msh"):
        (number,), _, (tags,) = gmsh.model.mesh.getElements()
        _, dim, _, count, reference, _ = gmsh.model.mesh.getElementProperties(number)
        points = np.array([gmsh.model.mesh.getNode(tag)[0] for tag in tags])
        assert np.array_equal(mq.from_gmsh().cells[kind], [range(len(ELEMENTS[kind].nodes))])
    # The cell is an affine image of gmsh's own reference cell.
    lifted = np.c_[np.ones(count), np.reshape(reference, (count, dim))]
    assert lifted @ np.linalg.lstsq(lifted, points, rcond=None)[0] == pytest.approx(points)


@FORMATS
def test_groups_and_data_come_back(tmp_path, extension):
    mesh, path = grouped(), tmp_path / f"solid{extension}"
    mesh.write(path, point_data={"v": mesh.points[:, :2]}, cell_data={"size": mesh.cell_measures})
    back = mq.read(path)
    assert members(back) == members(mesh) and back.n_cells == 4
    assert np.array_equal(back.point_data["v"], back.points[:, :2])
    assert list(back.cell_data) == ["size"] and back.cell_data["size"] == pytest.approx(back.cell_measures)


def test_gmsh_finds_the_groups(tmp_path):
    mesh = grouped()
    mesh.write(tmp_path / "solid.msh", point_data={"v": mesh.points[:, :2]}, cell_data={"size": mesh.cell_measures})
    with in_gmsh(tmp_path / "solid.msh"):
        assert len(gmsh.view.getTags()) == 2 and gmsh.model.getPhysicalName(2, 3) == "内 wall"
        gmsh.option.setNumber("Mesh.SaveAll", 1)
        back = mq.from_gmsh()
    assert back.measure == pytest.approx(mesh.measure)
    assert {key[1:]: cells for key, cells in members(back).items()} == {
        key[1:]: cells for key, cells in members(mesh).items()
    }


def test_vtk_sees_only_the_cells_and_a_filter_does_not_leave_wrong_groups(tmp_path):
    mesh = grouped()
    mesh.write(tmp_path / "solid.vtu")
    grid = pyvista.read(tmp_path / "solid.vtu")
    # Older releases of VTK number a wedge the other way round, and give it a negative volume.
    signs = np.where((grid.celltypes == pyvista.CellType.WEDGE) & (pyvista.vtk_version_info < (9, 5)), -1, 1)
    assert grid.compute_cell_sizes()["Volume"] == pytest.approx(signs * mesh.cell_measures)
    grid.save(tmp_path / "again.vtu")
    assert members(mq.read(tmp_path / "again.vtu")) == members(mesh)
    part = grid.extract_cells([1, 2])
    part.field_data.update(grid.field_data)
    part.save(tmp_path / "part.vtu")
    with pytest.warns(mq.MeshquadWarning, match="no longer fit"):
        assert "floor" not in mq.read(tmp_path / "part.vtu").groups


@FORMATS
def test_groups_without_numbers_and_number_zero(tmp_path, extension):
    box = mq.box(2, "triangle")
    rows = box.cells["triangle"]
    groups = {0: {"triangle": rows[:1]}, "1": {"triangle": rows[:2]}, "a": {"triangle": rows[1::2]}}
    mq.Mesh(box.points, box.cells, groups=groups).write(tmp_path / f"box{extension}")
    back = mq.read(tmp_path / f"box{extension}")
    assert [back.group(key).measure for key in (0, 1, "a")] == pytest.approx([1 / 8, 2 / 8, 4 / 8])


def test_a_name_that_only_vtu_can_hold(tmp_path):
    mesh = mq.box(2).with_regions({"two\nlines ": "x < 0.5"})
    with pytest.raises(mq.MeshquadError, match=r"cannot hold the name.*\.vtu"):
        mesh.write(tmp_path / "a.msh")
    mesh.write(tmp_path / "a.vtu")
    assert mq.read(tmp_path / "a.vtu").groups == mesh.groups
    assert [file.name for file in tmp_path.iterdir()] == ["a.vtu"]
