"""Exodus, MED, XDMF, the surface formats, and those that are left to meshio."""

import struct
import warnings

import h5py
import meshio
import numpy as np
import pytest
from helpers import bent, mixed_solid, one_cell, skewed

import meshquad as mq

with warnings.catch_warnings(action="ignore"):  # its wheel remarks on the size of NumPy's arrays
    import netCDF4

L_SHAPE = np.array([[2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0]])


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), form="NETCDF3_64BIT_OFFSET"):
    """Each block is a type and rows; each set is a name, a number, and its lists, which count from 1."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        sizes = {"len_name": 33, "num_dim": points.shape[1], "num_nodes": len(points), "num_el_blk": len(blocks)}
        sizes |= {"num_elem": sum(len(rows) for _, rows in blocks), "time_step": None}
        for key, size in sizes.items():
            file.createDimension(key, size)
        file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1), "title": "test"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        file.createVariable("time_whole", "f8", "time_step")

        def put(name, values, *axes, dtype="i4"):
            for axis, size in zip(axes, np.shape(values), strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            file.createVariable(name, dtype, axes)[:] = values
            return file[name]

        for axis, values in zip("xyz", points.T, strict=False):
            put(f"coord{axis}", values, "num_nodes", dtype="f8")
        for i, (kind, rows) in enumerate(blocks, 1):
            put(f"connect{i}", np.add(rows, 1), f"num_el_in_blk{i}", f"num_nod_per_el{i}").elem_type = kind
        named = [(f"block {i}", 10 * i) for i in range(1, len(blocks) + 1)]
        for prefix, axis, entries in (
            ("eb", "el_blk", named),
            ("ss", "side_sets", side_sets),
            ("ns", "node_sets", node_sets),
        ):
            if entries:
                put(f"{prefix}_prop1", [each[1] for each in entries], f"num_{axis}").setncattr("name", "ID")
                put(f"{prefix}_status", [1] * len(entries), f"num_{axis}")
                names = np.array([each[0] for each in entries], "S33")[:, None].view("S1")
                put(f"{prefix}_names", names, f"num_{axis}", "len_name", dtype="S1")
        for i, (_, _, cells, sides) in enumerate(side_sets, 1):
            put(f"elem_ss{i}", cells, f"num_side_ss{i}")
            put(f"side_ss{i}", sides, f"num_side_ss{i}")
        for i, (_, _, nodes) in enumerate(node_sets, 1):
            put(f"node_ns{i}", nodes, f"num_nod_ns{i}")


def read_with_vtk(path):
    from pyvista import wrap
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    reader = vtkExodusIIReader(file_name=str(path))
    reader.UpdateInformation()
    for i in range(reader.GetNumberOfSideSetArrays()):
        reader.SetObjectStatus(reader.SIDE_SET, i, 1)
    reader.Update()
    return wrap(reader.GetOutput())


@pytest.mark.parametrize("kind", ["tetra", "pyramid", "wedge", "hexahedron", "triangle", "quad"])
def test_exodus_sides_agree_with_vtk(tmp_path, kind):
    mesh, count = one_cell(kind, lambda x: skewed(x) ** 2 / 8 + skewed(x)), one_cell(kind).boundary().n_cells
    sides = [(f"side{i}", i, [1], [i]) for i in range(1, count + 1)]
    write_exodus(tmp_path / "a.e", mesh.points, [(kind.upper(), mesh.cells[kind])], sides)
    ours, theirs = mq.read(tmp_path / "a.e"), read_with_vtk(tmp_path / "a.e")["Side Sets"]
    for i in range(count):
        assert ours.group(i + 1).points.mean(0) == pytest.approx(theirs[i].points.mean(0)[: mesh.dim], abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        ("hexahedron27", [*range(12), *range(16, 20), *range(12, 16), 26, 24, 25, 20, 21, 22, 23]),
        ("wedge15", [*range(9), 12, 13, 14, 9, 10, 11]),
        ("tetra10", range(10)),
    ],
)
def test_exodus_node_orders_agree_with_vtk(tmp_path, kind, order):
    mesh = one_cell(kind, bent)
    write_exodus(tmp_path / "a.gen", mesh.points, [(kind.replace("ahedron", "").upper(), [order])])
    by_vtk = mq.from_pyvista(read_with_vtk(tmp_path / "a.gen")[0][0])
    by_meshio = mq.from_meshio(meshio.Mesh(mesh.points, [(kind, [order])]))
    for each in (mq.read(tmp_path / "a.gen"), by_vtk, by_meshio):
        assert each.measure == pytest.approx(mesh.measure)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_exodus_shells_and_sets(tmp_path, form):
    points = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [2, 0, 3]])
    blocks = [("SPHERE", [[0]]), ("SHELL4", [[0, 1, 2, 3]]), ("TRI3", [[1, 2, 4]])]
    sides = [("top", 1, [2, 3], [1, 1]), ("rim", 2, [2, 3], [3, 5])]
    write_exodus(tmp_path / "a.bin", points, blocks, sides, [("", 2, [1, 4]), ("far", 7, [3, 4])], form)
    mesh = mq.read(tmp_path / "a.bin")
    expected = {"block 2": 2, 30: 1.5, "top": 3.5, "rim": 5, 2: 5, "nodeset 2": 1, "far": 2, 7: 2}
    assert {key: mesh.group(key).measure for key in expected} == pytest.approx(expected)
    (tmp_path / "a.exo").write_bytes((tmp_path / "a.bin").read_bytes()[:-4])
    with pytest.raises(mq.MeshError, match=r"a\.exo.*(cut short|truncated)"):
        mq.read(tmp_path / "a.exo")


def test_exodus_triangles_in_space_whose_sides_are_numbered_as_in_the_plane(tmp_path):
    points, blocks = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]]), [("TRI3", [[0, 1, 2], [0, 2, 3]])]
    write_exodus(tmp_path / "a.e", points, blocks, [("low", 1, [1], [1]), ("ends", 2, [1, 2], [2, 3])])
    mesh = mq.read(tmp_path / "a.e")
    assert (mesh.group("low", 1).measure, mesh.group("ends", 1).measure) == (2, 2)
    write_exodus(tmp_path / "a.e", points, blocks, [("top", 1, [1, 2], [1, 1])])
    with pytest.warns(mq.MeshquadWarning, match="their two faces"):
        assert mq.read(tmp_path / "a.e").group("top", 2).measure == 2


def test_med_with_several_meshes_takes_the_solid_and_only_its_groups(tmp_path):
    for name, mesh in (("a", mq.box(3, "quad")), ("b", mq.box(1, "hexahedron"))):
        source = meshio.Mesh(mesh.points, mesh.cells, cell_data={"cell_tags": [np.full(mesh.n_cells, -1)]})
        source.cell_tags = {-1: [f"in {name}"]}
        meshio.med.write(tmp_path / f"{name}.med", source)
    with h5py.File(tmp_path / "a.med", "a") as file, h5py.File(tmp_path / "b.med") as other:
        for folder in ("ENS_MAA", "FAS"):
            other.copy(f"{folder}/mesh", file[folder], "solid")
    with pytest.warns(mq.MeshquadWarning, match='"solid" is read, and these are left out: mesh'):
        assert mq.read(tmp_path / "a.med").groups == {"in b": (3,)}


def test_med_families(tmp_path):
    points = [[0.0, 0], [2, 0], [2, 1], [0, 3]]
    source = meshio.Mesh(
        points,
        [("triangle", [[0, 1, 2], [0, 2, 3]])],
        {"point_tags": np.array([1, 1, 0, 0])},
        {"cell_tags": [[-1, -2]]},
    )
    source.cell_tags, source.point_tags = {-1: ["a", "both"], -2: ["both"]}, {1: ["low"]}
    meshio.med.write(tmp_path / "a.med", source)
    for mesh in (mq.read(tmp_path / "a.med"), mq.from_meshio(source)):
        assert [mesh.group(key).measure for key in ("a", "both", "low")] == pytest.approx([1, 4, 2])


@pytest.mark.parametrize("data_format", ["XML", "HDF", "Binary"])
def test_xdmf_with_mixed_cells(tmp_path, data_format):
    mesh = mixed_solid()
    source = meshio.Mesh(
        mesh.points, [*mesh.cells.items(), ("line", [[0, 1]])], cell_data={"tag": [[1], [2], [2], [2], [3]]}
    )
    meshio.xdmf.write(tmp_path / "a.xdmf", source, data_format=data_format)
    back = mq.read(tmp_path / "a.xdmf")
    assert [back.group(key).measure for key in (1, 2, 3)] == pytest.approx([1, mesh.measure - 1, 1])


def test_xdmf_with_tags_on_a_second_grid_and_a_lost_sidecar(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"x": [[0.0, 0], [2, 0], [0, 1]], "cells": [[0, 1, 2]], "t/edges": [[0, 1], [2, 0]], "t/v": [4, 5]})

    def item(path):
        return f'<DataItem Format="HDF">a.h5:/{path}</DataItem>'

    (tmp_path / "a.xdmf").write_text(
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Grid Name="mesh">'
        f'<Topology TopologyType="Triangle">{item("cells")}</Topology>'
        f'<Geometry GeometryType="XY">{item("x")}</Geometry>'
        '</Grid><Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
        f'<Topology TopologyType="PolyLine">{item("t/edges")}</Topology><Attribute Name="f" Center="Cell">{item("t/v")}'
        "</Attribute></Grid></Domain></Xdmf>"
    )
    mesh = mq.read(tmp_path / "a.xdmf")
    assert (mesh.measure, mesh.group(4).measure, mesh.group(5).measure) == (1, 2, 1)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(mq.MeshError, match=r'needs the file "a\.h5"'):
        mq.read(tmp_path / "a.xdmf")


def test_dolfinx_tags_as_text(tmp_path):
    (tmp_path / "a.xdmf").write_text(
        '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid Name="mesh">'
        '<Topology TopologyType="Triangle"><DataItem NumberType="Int">0 1 2 1 3 2</DataItem></Topology>'
        '<Geometry GeometryType="XY"><DataItem>0 0 2 0 0 1 2 2</DataItem></Geometry></Grid><Grid>'
        """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>"""
        '<Topology TopologyType="Triangle"><DataItem NumberType="Int">1 2 3</DataItem></Topology>'
        '<Attribute Name="tags" Center="Cell"><DataItem>-4</DataItem></Attribute></Grid></Domain></Xdmf>'
    )
    mesh = mq.read(tmp_path / "a.xdmf")
    assert (mesh.measure, mesh.group(-4).measure) == (3, 2)


def test_xdmf_that_repeats_its_mesh_for_each_field_or_as_a_submesh(tmp_path):
    grids = "".join(
        '<Grid><Topology TopologyType="Triangle"><DataItem NumberType="Int">0 1 2</DataItem></Topology>'
        f'<Geometry GeometryType="XY"><DataItem>{points}</DataItem></Geometry></Grid>'
        for points in ("0 0 2 0 0 1", "0 0 2.0 0 0 1", "2 0 0 1 -0.0 0")
    )
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{grids}</Domain></Xdmf>")
    assert mq.read(tmp_path / "a.xdmf").measure == 1


def test_medit_warns_of_what_may_hide_cells(tmp_path):
    text = "MeshVersionFormatted 2 Dimension 2 Vertices 3 0 0 0 2 0 0 0 1 0 Corners 1 1 Triangles 1 1 2 3 0 "
    (tmp_path / "a.mesh").write_text(text)  # many writers leave out "End"
    assert mq.read(tmp_path / "a.mesh").measure == 1
    (tmp_path / "a.mesh").write_text(text + "Quadrilaterls 0 End")
    with pytest.warns(mq.MeshquadWarning, match="quadrilaterls"):
        assert mq.read(tmp_path / "a.mesh").measure == 1


def off(corners):
    rows = "".join(" ".join(map(str, point)) + "\n" for point in corners.tolist())
    face = " ".join(map(str, range(len(corners))))
    return f"OFF\n# a comment\n{len(corners)} 1 0\n{rows}{len(corners)} {face} 0.5 0.5 1\n"


def test_polygons_of_any_shape_keep_their_area_and_outline(tmp_path):
    random = np.random.default_rng(0)
    keyhole = [[0, 0], [3, 0], [3, 3], [0, 3], [0, 0], [1, 1], [1, 2], [2, 2], [2, 1], [1, 1]]
    straight = [[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1]]
    polygons = [
        L_SHAPE,
        L_SHAPE[::-1],
        np.array(keyhole),
        np.array(straight),
        np.array([[0, 0], [2, 1], [0, 2], [1, 1]]),
    ]
    for n in (4, 5, 7, 20, 150):
        angles = (np.arange(n) + random.random(n) / 2) * 2 * np.pi / n
        polygons.append(np.c_[np.cos(angles), np.sin(angles)] * random.uniform(0.1, 1, (n, 1)))
    for flat in polygons:
        (x, y), plane = flat.T, np.linalg.qr(random.normal(size=(3, 3)))[0][:2]
        (tmp_path / "a.off").write_text(off(flat @ plane + 5))
        mesh = mq.read(tmp_path / "a.off")
        assert mesh.measure == pytest.approx(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)
        outline = np.linalg.norm(flat - np.roll(flat, 1, 0), axis=1).sum()
        assert mesh.boundary().measure == pytest.approx(16 if len(flat) == len(keyhole) else outline)


@pytest.mark.parametrize("order", [[0, 2, 4, 1, 3], [0, 1, 3, 2, 4], [0, 1, 3, 2]])
def test_a_polygon_that_crosses_itself_is_refused(tmp_path, order):
    angles = np.array(order) * 2 * np.pi / len(order)
    (tmp_path / "a.off").write_text(off(np.c_[np.cos(angles), np.sin(angles), 0 * angles]))
    with pytest.raises(mq.MeshError, match="face 0 crosses itself"):
        mq.read(tmp_path / "a.off")


def test_obj_with_relative_numbers_and_groups(tmp_path):
    corners = "".join(f"v {x} {y} 0 1\n" for x, y in L_SHAPE)
    text = f"o thing\n{corners}vt 0 0\ng a b\nf -6/1 -5/1 -4/1 \\\n -3/1 -2/1 -1/1\n"
    text += "v 3 0 0\ng b\n f 6//1 -1//1 1//1\ng c\nl 4 5 6"
    (tmp_path / "a.obj").write_text(text)
    mesh = mq.read(tmp_path / "a.obj")
    assert [mesh.group(*key).measure for key in ("a", "b", "c", ("thing", 2))] == pytest.approx([3, 3.5, 4, 3.5])


@pytest.mark.parametrize("form", ["ascii", "binary_big_endian", "binary_little_endian"])
def test_ply_with_faces_of_many_sizes(tmp_path, form):
    squares = mq.box((30, 30), "quad")
    faces = [
        face
        for i, q in enumerate(squares.cells["quad"].tolist())
        for face in ([q] if i % 3 else [q[:3], q[2:] + q[:1]])
    ]
    records = [("ddB", *point, 9) for point in squares.points.tolist()]
    records += [(f"hB{len(face)}iB2f", len(face), len(face), *face, 2, 0.5, 0.5) for face in faces]
    header = f"ply\nformat {form} 1.0\nelement vertex 961\nproperty double x\nproperty float64 y\nproperty uchar red\n"
    header += f"element face {len(faces)}\nproperty short part\nproperty list uchar int vertex_index\n"
    header += "property list uchar float texcoord\nend_header\n"
    text = "".join(" ".join(map(str, record[1:])) + "\n" for record in records).encode()
    packed = b"".join(struct.pack("<>"["big" in form] + record[0], *record[1:]) for record in records)
    (tmp_path / "a.ply").write_bytes(header.encode() + (text if form == "ascii" else packed))
    mesh = mq.read(tmp_path / "a.ply")
    assert (mesh.measure, mesh.group(3).measure) == pytest.approx((1, 1 / 3))


def test_stl_with_several_solids_and_a_binary_one_that_says_solid(tmp_path):
    facet = "facet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex {} 0 0\nvertex 0 1 0\nendloop\nendfacet\n"
    (tmp_path / "a.stl").write_text(
        f"solid in let\n{facet.format(2)}endsolid\n" + f"solid b\n{facet.format(-4)}endsolid b".upper()
    )
    mesh = mq.read(tmp_path / "a.stl")
    assert (len(mesh.points), mesh.group("in let").measure, mesh.group("b").measure) == (4, 1, 2)
    (tmp_path / "b").write_bytes(b"solid a\nfacet ".ljust(80) + struct.pack("<I12fH", 1, *[0] * 6, 2, 0, 0, 0, 1, 0, 0))
    assert mq.read(tmp_path / "b").measure == 1


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("a.meshb", None),
        ("a.msh", "ansys"),
        ("a.vol", None),
        ("a.node", None),
        ("a.dat", None),
        ("a.vtu", None),
        ("a.bdf", None),
        ("a.inp", None),
        ("a.su2", None),
    ],
)
def test_what_meshio_writes(tmp_path, name, format):
    mesh = mq.box(1, "tetra")
    with np.printoptions(legacy="1.25"), warnings.catch_warnings(action="ignore"):
        meshio.write(tmp_path / name, meshio.Mesh(mesh.points, mesh.cells), format)
    assert mq.read(tmp_path / name).measure == pytest.approx(1)
