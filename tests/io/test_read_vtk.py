"""Files that VTK writes, and PyVista's data sets."""

import meshio
import numpy as np
import pytest
import pyvista
from helpers import bent, mixed_solid, one_cell
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import meshquad as mq


def tagged_solid():
    grid = mixed_solid().to_pyvista()
    grid.cell_data["material"] = np.array([0, 5, 5, 7], np.int16)
    grid.cell_data["my layer"] = np.array([1, 1, 2, 2], np.uint8)
    grid.cell_data["words"] = ["a", "", "b c", "d" * 70]
    grid.point_data["where"] = grid.points
    grid.point_data.active_vectors_name = "where"
    grid.field_data["note"] = ["hello"]
    grid.GetPoints().GetData().GetRange(-1)  # which makes VTK write metadata
    return grid


def assert_is_tagged_solid(mesh):
    sizes = mixed_solid().cell_measures
    assert mesh.cell_measures == pytest.approx(sizes)
    found = [mesh.group(key).measure for key in (0, 5, "material=7", "my layer=2")]
    assert found == pytest.approx([sizes[0], sizes[1:3].sum(), sizes[3], sizes[2:].sum()])
    assert mesh.point_data["where"] == pytest.approx(mesh.points)


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "raw"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA", "LZ4"])
def test_xml_encodings(tmp_path, mode, compressor):
    writer = vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "a.vtu"), encode_appended_data=mode != "raw")
    getattr(writer, f"SetDataModeTo{mode.replace('raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    if compressor == "ZLib":
        writer.SetByteOrderToBigEndian()
        writer.SetHeaderTypeToUInt64()
    writer.SetBlockSize(64)
    writer.SetInputData(tagged_solid())
    writer.Write()
    assert_is_tagged_solid(mq.read(tmp_path / "a.vtu"))


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("file_type", [1, 2])
def test_legacy_files(tmp_path, version, file_type):
    writer = vtkUnstructuredGridWriter(file_name=str(tmp_path / "a.vtk"), file_type=file_type, file_version=version)
    writer.SetInputData(tagged_solid())
    writer.Write()
    assert_is_tagged_solid(mq.read(tmp_path / "a.vtk"))


def test_integer_arrays_in_memory():
    assert_is_tagged_solid(mq.from_pyvista(tagged_solid()))


@pytest.mark.parametrize(
    ("number", "order"),
    [(number, 2) for number in (21, 22, 23, 24, 25, 26, 27, 29, *range(68, 74))] + [(n, 3) for n in range(68, 72)],
)
def test_curved_cells_have_their_nodes_in_place(tmp_path, number, order):
    source = vtkCellTypeSource(cell_type=number, cell_order=order, output_precision=1)
    source.Update()
    grid = pyvista.wrap(source.GetOutput())
    for name in ("a.vtu", "a.vtk"):
        grid.save(tmp_path / name)
        mesh = mq.read(tmp_path / name)
        assert mesh.measure == pytest.approx(1)
        assert all(mesh.affine_maps().exact) or order == 3


def test_an_old_lagrange_hexahedron_and_a_bezier_cell():
    mesh = one_cell("hexahedron27", bent)
    nodes = [*range(18), 19, 18, *range(20, 27)]
    assert mq.from_pyvista(pyvista.UnstructuredGrid([27, *nodes], [72], mesh.points.copy())).measure == mesh.measure
    with pytest.raises(mq.MeshError, match="Bézier"):
        mq.from_pyvista(pyvista.UnstructuredGrid([27, *nodes], [79], mesh.points.copy()))


@pytest.mark.parametrize("name", ["a.vtp", "a.vtk"])
def test_polygons_strips_and_polylines(tmp_path, name):
    points = np.array([[2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0], [3, 0], [3, 1], [4, 0]]) @ np.eye(2, 3)
    data = pyvista.PolyData(
        points, faces=[6, *range(6)], strips=[5, 5, 0, 6, 7, 8], lines=[3, 3, 4, 5], verts=[2, 0, 1]
    )
    data.cell_data["part"] = [1, 2, 3, 4]
    data.save(tmp_path / name)
    for mesh in (mq.read(tmp_path / name), mq.from_pyvista(data)):
        assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx({1: 2, 2: 4, 3: 3, 4: 1.5})


@pytest.mark.parametrize("shape", [(3, 4, 2), (3, 1, 4), (1, 5, 1)])
def test_structured_grids(tmp_path, shape):
    image = pyvista.ImageData(dimensions=shape, spacing=(1, 2, 3), origin=(1, 1, 1))
    image.cell_data["x"] = image.cell_centers().points
    expected = mq.from_pyvista(image)
    for grid, extension in (
        (image, "vti"),
        (image.cast_to_rectilinear_grid(), "vtr"),
        (image.cast_to_structured_grid(), "vts"),
    ):
        for name in (f"a.{extension}", "a.vtk"):
            grid.save(tmp_path / name)
            mesh = mq.read(tmp_path / name)
            assert mesh.measure == pytest.approx(expected.measure)
            assert mesh.points[next(iter(mesh.cells.values()))].mean(1) == pytest.approx(mesh.cell_data["x"])


def test_parallel_pieces_count_ghost_cells_once(tmp_path):
    grid = mq.box((2, 1), "quad").to_pyvista()
    for i in range(2):
        grid.cell_data["vtkGhostType"] = np.array([i, 1 - i], np.uint8)
        grid.save(tmp_path / f"{i}.vtu")
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    (tmp_path / "a.pvtu").write_text(
        f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>'
    )
    mesh = mq.read(tmp_path / "a.pvtu")
    assert (mesh.measure, mesh.boundary().measure, mesh.groups) == (1, 4, {})


def test_blocks_that_nest_repeat_cells_and_hold_a_boundary(tmp_path):
    left, right = (pyvista.ImageData(dimensions=(3, 2, 2), origin=(x, 0, 0)) for x in (0, 2))
    parts = pyvista.MultiBlock({"left": left, "none": None, "empty": pyvista.UnstructuredGrid(), "right": right})
    inlet = pyvista.PolyData([[0.0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]], faces=[4, 0, 1, 2, 3])
    pyvista.MultiBlock({"inlet": inlet, "bar": parts, "tip": right.extract_cells(1)}).save(tmp_path / "a.vtm")
    mesh = mq.read(tmp_path / "a.vtm")
    expected = {"inlet": 1, "bar": 4, "left": 2, "right": 2, "tip": 1}
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx(expected)
    assert (mesh.measure, mesh.boundary().measure) == pytest.approx((4, 18))
    with pytest.warns(mq.MeshquadWarning, match="treated as joined"):
        mq.Poisson(mesh, dirichlet={"inlet": 0})  # which takes only facets of the mesh
    next((tmp_path / "a").glob("*.vtp")).write_text("<VTKFile")
    with pytest.raises(mq.MeshError, match=r'a\.vtm.* in "a/.*\.vtp", its XML is cut short'):
        mq.read(tmp_path / "a.vtm")


def test_a_blanked_point_hides_its_cells(tmp_path):
    grid = pyvista.ImageData(dimensions=(4, 3, 1)).cast_to_structured_grid()
    grid.hide_points([1])
    grid.save(tmp_path / "a.vtk")
    assert mq.read(tmp_path / "a.vtk").measure == mq.from_pyvista(grid).measure == 4


def test_meshio_polygons_and_point_sets():
    points = [[2.0, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0]]
    source = meshio.Mesh(points, [("polygon", [range(6)])], point_sets={"low": [4, 5]}, cell_sets={"all": [[0]]})
    mesh = mq.from_meshio(source)
    assert (mesh.measure, mesh.group("low").measure, mesh.group("all").measure) == pytest.approx((3, 2, 3))
    assert source.cells[0].data.flags.writeable
