"""Cells of high order, polyhedra, label images and DOLFIN's facet files, against closed forms."""

import gzip
import itertools
import struct
import zlib

import gmsh
import meshio
import numpy as np
import pytest
import pyvista
from helpers import bent, one_cell, skewed

import meshquad as mq
from meshquad.cells import ELEMENTS
from meshquad.cells.elements import HIGH_ORDER
from meshquad.io.convert.vtk_cells import NUMBERS
from meshquad.io.readers.msh import TYPES
from meshquad.mesh.faces import sides_of_group


@pytest.mark.parametrize("kind", HIGH_ORDER)
def test_high_orders_have_gmshs_shape_functions(tmp_path, kind):
    element, mesh = ELEMENTS[kind], one_cell(kind, bent)
    mesh.write(tmp_path / "cell.msh")
    assert np.array_equal(mq.read(tmp_path / "cell.msh").points, mesh.points)
    number = next(key for key, name in TYPES.items() if name == kind)
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.AbortOnError", 0)  # it reports a table that it lacks for wedges
        _, dim, _, count, reference, corners = gmsh.model.mesh.getElementProperties(number)
        theirs = np.pad(np.reshape(reference, (count, dim)), ((0, 0), (0, 3 - dim)))
        shares = np.random.default_rng(0).dirichlet(np.ones(corners), 5)
        values = gmsh.model.mesh.getBasisFunctions(number, (shares @ theirs[:corners]).ravel(), "Lagrange")[1]
    finally:
        gmsh.finalize()
    assert element.values(shares @ element.shape.vertices).ravel() == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize("kind", HIGH_ORDER)
def test_high_orders_are_refined_bounded_and_given_to_vtk(tmp_path, kind):
    mesh = one_cell(kind, skewed)
    straight = one_cell(ELEMENTS[kind].shape.name, skewed)
    assert mesh.refined().measure == pytest.approx(straight.measure, rel=1e-11)
    assert mesh.boundary().measure == pytest.approx(straight.boundary().measure, rel=1e-11)
    if kind not in NUMBERS:
        with pytest.raises(mq.MeshquadError, match=f"VTK has no cells like the {kind}"):
            mesh.write(tmp_path / "cell.vtu")
        return
    grid = one_cell(kind).to_pyvista()
    expected = np.reshape(grid.GetCell(0).GetParametricCoords(), (-1, 3))
    assert grid.points[grid.cell_connectivity] == pytest.approx(expected)
    assert np.array_equal(mq.from_pyvista(grid).cells[kind], mesh.cells[kind])


def prism(outline, first=0):
    """The faces of a prism on some of the points at height 0, whose copies above it are `first` further on."""
    top = [first + i for i in outline]
    sides = [[outline[i - 1], outline[i], top[i], top[i - 1]] for i in range(len(outline))]
    return [list(outline), top, *sides]  # the first faces inwards


# A U, the square in its gap, and an L round its corner.
PLAN = [
    (0, 0),
    (3, 0),
    (3, 2),
    (2, 2),
    (2, 1),
    (1, 1),
    (1, 2),
    (0, 2),
    (3, -1),
    (4, -1),
    (4, 2),
    (0, -1),
    (4, -2),
    (0, -2),
]
POINTS = np.array([(x, y, z) for z in (0.0, 2.0) for x, y in PLAN])
U, GAP, L = range(8), [5, 4, 3, 6], [0, 11, 8, 9, 10, 2, 1]


def grid_of_polyhedra():
    streams = [
        [len(faces), *(i for face in faces for i in (len(face), *face))] for faces in (prism(U, 14), prism(L, 14))
    ]
    cells = [len(streams[0]), *streams[0], 8, *GAP, *(14 + i for i in GAP), len(streams[1]), *streams[1]]
    grid = pyvista.UnstructuredGrid(cells, [42, 12, 42], POINTS.copy())
    grid.cell_data["part"], grid.point_data["u"] = np.array([1, 2, 3]), POINTS @ [1, 2, 3]
    return grid


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "memory"])
def test_concave_polyhedra_match_their_neighbours_and_keep_their_data(tmp_path, name):
    if name == "memory":
        mesh = mq.from_pyvista(grid_of_polyhedra())
    else:
        grid_of_polyhedra().save(tmp_path / name)
        mesh = mq.read(tmp_path / name)
    assert [mesh.group(part).measure for part in (1, 2, 3)] == pytest.approx([10, 2, 12])
    assert mesh.boundary().measure == pytest.approx(2 * 12 + 2 * 14)
    assert mesh.point_data["u"] == pytest.approx(mesh.points @ [1, 2, 3])


def test_polyhedra_from_meshio_and_in_the_older_vtu_layout(tmp_path):
    source = meshio.Mesh(POINTS, [("polyhedron14", [list(map(np.array, prism(L, 14)))])])
    source.write(tmp_path / "a.vtu")
    assert [mq.from_meshio(source).measure, mq.read(tmp_path / "a.vtu").measure] == pytest.approx([12, 12])
    with pytest.raises(mq.MeshError, match="not one closed shell"):
        mq.from_meshio(meshio.Mesh(POINTS, [("polyhedron14", [prism(L, 14)[1:]])]))


def test_an_openfoam_case_with_patches_and_a_field(tmp_path):
    def write(name, kind, body):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {name.rpartition('/')[2]}; }}\n"
        (tmp_path / name).write_text(header + body + "\n")

    def listed(items):
        return f"{len(items)}({' '.join(map(str, items))})"

    # Two layers of the L, whose warped middle face both must cut alike.
    points = [(*PLAN[i], z + 0.05 * (z == 1) * (i % 2)) for z in range(3) for i in L]
    lower, upper = prism(range(7), 7), prism(range(7, 14), 7)
    faces = [lower[1], lower[0][::-1], upper[1], *lower[2:], *upper[2:]]
    write("system/controlDict", "dictionary", "")
    write("constant/polyMesh/points", "vectorField", listed([f"({x} {y} {z})" for x, y, z in points]))
    write("constant/polyMesh/faces", "faceList", listed(list(map(listed, faces))))
    write("constant/polyMesh/owner", "labelList", listed([0, 0, 1] + [0] * 7 + [1] * 7))
    write("constant/polyMesh/neighbour", "labelList", listed([1]))
    patches = {"inlet": (1, 1), "outlet": (2, 1), "wall": (3, 14)}
    entries = [f"{name} {{ type patch; startFace {at}; nFaces {n}; }}" for name, (at, n) in patches.items()]
    write("constant/polyMesh/boundary", "polyBoundaryMesh", listed(entries))
    walls = " ".join(f"{name} {{ type zeroGradient; }}" for name in patches)
    field = f"dimensions [0 0 0 1 0 0 0]; internalField nonuniform List<scalar> 2(5 7); boundaryField {{ {walls} }}"
    write("0/T", "volScalarField", field)
    (tmp_path / "case.foam").touch()
    for path in (tmp_path, tmp_path / "case.foam"):
        mesh = mq.read(path)
        assert [mesh.measure, mesh.boundary().measure, mesh.group("inlet").measure] == pytest.approx([12, 40, 6])
        assert set(mesh.cell_data["T"]) == {5, 7}
    assert all((sides_of_group(mesh, name) >= 0).all() for name in patches)


def test_tecplot_polygons_and_polyhedra(tmp_path):
    (tmp_path / "a.dat").write_text(
        'VARIABLES = "X" "Y" "k"\n'
        "ZONE ZONETYPE=FEPOLYGON, NODES=6, ELEMENTS=2, FACES=7, VARLOCATION=([3]=CELLCENTERED)\n"
        "0 2 2 1 0 2\n0 0 1 2 1 2\n5 7\n3 4  1 2  5 1  2 3  4 5  6 3  6 4\n1 1 1 1 1 0 2\n2 0 0 0 0 2 0\n"
    )
    mesh = mq.read(tmp_path / "a.dat")
    assert mesh.cell_measures @ mesh.cell_data["k"] == pytest.approx(3 * 5 + 0.5 * 7)
    faces = prism(L, 14)
    runs = [POINTS.T.ravel(), list(map(len, faces)), np.concatenate(faces) + 1, [1] * 9, [0] * 9]
    (tmp_path / "b.dat").write_text(
        'VARIABLES = "X" "Y" "Z"\nZONE ZONETYPE=FEPOLYHEDRON, NODES=28, ELEMENTS=1, FACES=9, TotalNumFaceNodes=42\n'
        + "\n".join(" ".join(map(str, run)) for run in runs)
    )
    assert mq.read(tmp_path / "b.dat").measure == pytest.approx(12)


def image_files():
    """One image in each format. Its axes have steps (0, 0.5, 0), (-2, 0, 0) and (0, 0, -3), from (1, 2, 3)."""
    labels = np.zeros((4, 5, 6), "<i2")
    labels[1:3, 1:4, 1:5], labels[0, 2, 5] = 1, 300
    raw = labels.tobytes()
    meta = (
        "ObjectType = Image\nNDims = 3\nBinaryData = True\n{}TransformMatrix = 0 1 0 -1 0 0 0 0 -1\nOffset = 1 2 3\n"
        "ElementSpacing = 0.5 2 3\nDimSize = 6 5 4\nElementType = MET_SHORT\nElementDataFile = LOCAL\n"
    )
    nrrd = (
        "NRRD0004\ntype: short\ndimension: 3\nspace: left-posterior-superior\nsizes: 6 5 4\nendian: {}\nencoding: {}\n"
        "space directions: (0,0.5,0) (-2,0,0) (0,0,-3)\nkinds: domain domain domain\nspace origin: (1,2,3)\n\n"
    )

    def nifti(qform, sform):
        header = bytearray(352)
        struct.pack_into(
            "<i36x8h14x2h2x8ff", header, 0, 348, 3, 6, 5, 4, 1, 1, 1, 1, 4, 16, -1, 0.5, 2, 3, 1, 1, 1, 1, 352
        )
        struct.pack_into("<2h6f", header, 252, qform, sform, 0, 0, 0.5**0.5, 1, 2, 3)
        struct.pack_into("<12f16x4s", header, 280, 0, -2, 0, 1, 0.5, 0, 0, 2, 0, 0, -3, 3, b"n+1")
        return bytes(header) + raw

    packed = zlib.compress(raw)
    return {
        "raw.mha": meta.format("").encode() + raw,
        "packed.mha": meta.format(f"CompressedData = True\nCompressedDataSize = {len(packed)}\n").encode() + packed,
        "raw.nrrd": nrrd.format("big", "raw").encode() + labels.byteswap().tobytes(),
        "packed.nrrd": nrrd.format("little", "gzip").encode() + gzip.compress(raw),
        "text.nrrd": nrrd.format("little", "ascii").replace("\n", "\r\n").encode() + b"%d " * 120 % tuple(labels.flat),
        "qform.nii": nifti(1, 0),
        "sform.nii.gz": gzip.compress(nifti(0, 2)),
    }


@pytest.mark.parametrize(("name", "data"), image_files().items(), ids=image_files())
def test_label_images_keep_their_place_and_are_not_read_when_cut_short(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    mesh = mq.read(tmp_path / name)
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx({1: 72, 300: 3})
    assert mesh.group(300).points.mean(0) == pytest.approx([-3, 4.5, 3], abs=1e-5)
    (tmp_path / name).write_bytes(data[:-20])
    with pytest.raises(mq.MeshError, match=r"cut short|one value for each voxel"):
        mq.read(tmp_path / name)


def test_a_mask_of_booleans_gives_regions(tmp_path):
    image = pyvista.ImageData(dimensions=(3, 3, 3))
    image.cell_data["bone"] = np.arange(8) < 3
    image.save(tmp_path / "binary.vtk")
    image.save(tmp_path / "text.vtk", binary=False)
    for mesh in (mq.from_pyvista(image), mq.read(tmp_path / "binary.vtk"), mq.read(tmp_path / "text.vtk")):
        assert mesh.group(1).measure == pytest.approx(3)


@pytest.mark.parametrize("cell", ["triangle", "tetra"])
@pytest.mark.parametrize("numbering", ["sorted", "by cell", "unknown"])
def test_dolfin_converts_facet_file(tmp_path, cell, numbering):
    mesh = mq.box(12 if cell == "triangle" else 5, cell)
    cells = np.sort(mesh.cells[cell], 1)
    meshio.write(tmp_path / "a.xml", meshio.Mesh(mesh.points, {cell: cells}))
    facets = list(dict.fromkeys(each for row in cells for each in list(itertools.combinations(row, mesh.dim))[::-1]))
    facets = {"sorted": sorted, "by cell": list, "unknown": np.random.default_rng(0).permutation}[numbering](facets)
    x = mesh.points[np.array(facets)].mean(1)[:, 0]
    values = np.isclose(x, 0) + 2 * np.isclose(x, mesh.points[:, 0][mesh.points[:, 0] > 0.45].min()) * 1
    entities = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    function = f'<dolfin><mesh_function dim="{mesh.dim - 1}" size="{len(values)}">{entities}</mesh_function></dolfin>'
    (tmp_path / "a_facet_region.xml").write_text(function)
    if numbering == "unknown":
        with pytest.warns(mq.MeshquadWarning, match="do not fit its facets"):
            assert not mq.read(tmp_path / "a.xml").groups
    else:
        found = mq.read(tmp_path / "a.xml")
        assert [found.group(1).measure, found.group(2).measure] == pytest.approx([1, 1])
