"""Other programs' own formats: Kratos, Netgen, I-DEAS, ANSYS, LS-DYNA, CGNS, Tecplot, TetGen, COMSOL and their like."""

import gzip
import json
import shutil

import gmsh
import h5py
import numpy as np
import pytest
from helpers import ROOT, bent, corners, one_cell

import meshquad as mq

FIXTURES = ROOT / "tests" / "fixtures" / "programs"
CASES = json.loads((FIXTURES / "expected.json").read_text(encoding="utf-8"))
TEXTS = [case["file"] for case in CASES if not case["file"].endswith((".cgns", ".gz"))]
CUBE = one_cell("hexahedron").points


@pytest.fixture
def read(tmp_path):
    def reading(name, text):
        (tmp_path / name).write_text(text)
        return mq.read(tmp_path / name)

    return reading


def measures(mesh):
    return {key: mesh.group(key, dims[-1]).measure for key, dims in mesh.groups.items()}


def lines(rows, numbered=False):
    return "".join(" ".join(map(str, [i, *row] if numbered else row)) + "\n" for i, row in enumerate(rows, 1))


def counting(count):
    return " ".join(map(str, range(1, count + 1)))


def in_space(points):
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def sample(name):
    return (FIXTURES / name).read_text()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_known_answers(case):
    mesh = mq.read(FIXTURES / case["file"])
    assert (mesh.dim, mesh.measure) == pytest.approx((case["dim"], case["measure"]))
    if "boundary_measure" in case:
        assert mesh.boundary().measure == pytest.approx(case["boundary_measure"])
    for group in case["groups"]:
        assert mesh.group(group["key"], group["dim"]).measure == pytest.approx(group["measure"])


@pytest.mark.parametrize("name", TEXTS)
def test_a_cut_file_is_refused_or_warned_of_or_whole(tmp_path, name):
    for file in FIXTURES.glob(name.rpartition(".")[0] + ".*"):
        shutil.copy(file, tmp_path)
    data, whole = (FIXTURES / name).read_bytes(), mq.read(FIXTURES / name)
    for end in np.linspace(5, len(data) - 5, 8).astype(int):
        (tmp_path / name).write_bytes(data[:end])
        try:
            assert mq.read(tmp_path / name).n_cells == whole.n_cells
        except (mq.MeshError, mq.MeshquadWarning) as error:
            assert name in str(error)
            assert "Error" not in str(error)


@pytest.mark.parametrize("name", [name for name in TEXTS if not name.endswith((".ele", ".msh"))])
def test_the_content_tells_the_format_however_it_is_saved(tmp_path, name):
    (tmp_path / "a").write_bytes(gzip.compress(sample(name).replace("\n", "\r\n").encode("utf-16")))
    assert mq.read(tmp_path / "a").groups == mq.read(FIXTURES / name).groups


def test_no_error_quotes_a_library(read):
    with pytest.raises(mq.MeshError, match=r"damaged or in another format\. Export it again\.$"):
        read("a.f3grid", "G x y\n")


@pytest.mark.parametrize(("order", "extension"), [(2, "unv"), (2, "cgns"), (1, "neu"), (1, "key")])
def test_what_gmsh_writes(tmp_path, order, extension):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
        shapes = gmsh.model.occ
        disks = [(2, shapes.addDisk(3 * i, 0, 0, 1, 1)) for i in range(3)]
        shapes.extrude(disks[:2], 0, 0, 1, [1], recombine=True)
        shapes.extrude(disks[2:], 0, 0, 1, [1])
        shapes.synchronize()
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 2)
        gmsh.model.mesh.setRecombine(2, 1)
        gmsh.model.addPhysicalGroup(3, [1, 2, 3], name="rods")
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)][:5], name="skin")
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        for each in ("msh", extension):
            gmsh.write(str(tmp_path / f"a.{each}"))
    finally:
        gmsh.finalize()
    expected, mesh = mq.read(tmp_path / "a.msh"), mq.read(tmp_path / f"a.{extension}")
    assert len(mesh.cells) == 3
    assert mesh.measure == pytest.approx(expected.measure)
    if extension != "key":
        assert {key: measures(mesh)[key] for key in expected.groups} == pytest.approx(measures(expected))


def by_layers(nodes):
    """With x running fastest, and then y."""
    return nodes[np.lexsort(nodes.T)]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("edg2", "line3"),
        ("tri2", "triangle6"),
        ("quad2", "quad9"),
        ("tet2", "tetra10"),
        ("pyr2", "pyramid14"),
        ("prism2", "wedge18"),
        ("hex2", "hexahedron27"),
    ],
)
def test_comsol_lists_corners_and_then_the_rest_by_layers(read, name, kind):
    vertices, rest = np.split(one_cell(kind).points, [len(corners(kind))])
    points = bent(np.r_[by_layers(vertices), by_layers(rest)])
    count, space = points.shape
    head = f"0 1\n1\n5 mesh1\n1\n3 obj\n0 0 1\n4 Mesh\n2\n{space}\n{count}\n1\n{lines(points)}1\n{len(name)} {name}\n"
    mesh = read("a.mphtxt", head + f"{count}\n1\n{counting(count)}\n3\n1\n0 0.5 1\n1\n7\n0\n")
    assert mesh.points[mesh.cells[kind][0]] == pytest.approx(bent(one_cell(kind).points))
    assert list(mesh.groups) == [7]


def gambit(shape, points, conditions=()):
    sections = [
        f"CONTROL INFO\nNUMNP NELEM NGRPS NBSETS NDFCD NDFVL\n{len(points)} 1 0 {len(conditions)} 3 3\n",
        "NODAL COORDINATES\n" + lines(points, numbered=True),
        f"ELEMENTS/CELLS\n9 {shape} {len(points)} {counting(len(points))}\n",
        *(f"BOUNDARY CONDITIONS\n{each}\n" for each in conditions),
    ]
    return "".join(section + "ENDOFSECTION\n" for section in sections)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [(4, "hexahedron20"), (4, "hexahedron27"), (5, "wedge15"), (5, "wedge18"), (6, "tetra10"), (7, "pyramid13")],
)
def test_gambit_lists_all_nodes_by_layers(read, shape, kind):
    mesh = read("a.neu", gambit(shape, bent(by_layers(one_cell(kind).points))))
    assert mesh.points[mesh.cells[kind][0]] == pytest.approx(bent(one_cell(kind).points))


def test_gambit_conditions_with_values_and_on_nodes(read):
    conditions = [f"{'wall 1 2':>32} 1 1 1 6\n9 5 2 0.5", "base 0 3 0 24\n1\n2\n3"]
    mesh = read("a.neu", gambit(5, one_cell("wedge").points, conditions))
    assert measures(mesh) == pytest.approx({"wall 1 2": 2**0.5, "base": 0.5})


def kratos(points, name, rest=""):
    nodes = f"Begin Nodes\n{lines(in_space(points), numbered=True)}End Nodes\n"
    return f"{nodes}Begin Elements {name}\n5 2 {counting(len(points))}\nEnd Elements\n{rest}"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("Element2D4N", "quad"),
        ("Element3D4N", "tetra"),
        ("Unheard3D4N", "quad"),
        ("ShellThinElement3D3N", "triangle"),
        ("LinearTrussElement3D3N", "line3"),
        ("LinearElement2D6N", "triangle6"),
        ("SolidShellElementSprism3D6N", "wedge"),
        ("MembraneElement3D8N", "quad8"),
        ("Element3D8N", "hexahedron"),
    ],
)
def test_kratos_names(read, name, kind):
    mesh = read("a.mdpa", kratos(bent(one_cell(kind).points), name))
    assert list(mesh.cells) == [kind]
    assert measures(mesh) == pytest.approx({2: one_cell(kind, bent).measure})


def test_kratos_lists_upright_edges_before_the_top_and_tells_parts_by_their_paths(read):
    nodes = one_cell("hexahedron27").points[[*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 24, 22, 21, 23, 20, 25, 26]]
    part = "Begin SubModelPart {0}\nBegin SubModelPart x\nBegin SubModelPart{1}\n{2}\nEnd SubModelPart{1}\n"
    parts = [part.format(*each) + "End SubModelPart\n" * 2 for each in (("a", "Elements", 5), ("b", "Nodes", 1))]
    mesh = read("a.mdpa", kratos(bent(nodes), "Element3D27N", "".join(parts)))
    assert mesh.measure == pytest.approx(one_cell("hexahedron27", bent).measure)
    assert mesh.groups == {2: (3,), "a": (3,), "a.x": (3,), "b": (0,), "b.x": (0,)}


def test_netgen_segments_follow_curved_cells(read):
    points = in_space(bent(one_cell("triangle6").points))
    cells = "surfaceelements\n1\n2 1 0 0 6 1 2 3 5 6 4\nedgesegmentsgi2\n1\n4 0 2 3 -1 -1 1 0 9 0 9 1\n"
    mesh = read("a.vol", f"mesh3d\ndimension\n2\n{cells}points\n6\n{lines(points)}bcnames\n1\n4\tarc #1\nendmesh\n")
    arc = mq.Mesh(points, {"line3": [[1, 2, 4]]})
    assert measures(mesh) == pytest.approx({"arc #1": arc.measure, 1: one_cell("triangle6", bent).measure})


def archive(points, commands):
    nodes = "".join(f"{i:9}{x:20.9E}{y:20.9E}{z:20.9E}\n" for i, (x, y, z) in enumerate(points, 1))
    return f"nblock,3,,99\n(1i9,3e20.9e3)\n{nodes}-1\n{commands}"


def fields(width, *values):
    return "".join(f"{value:{width}}" for value in values) + "\n"


def test_workbench_blocks_with_a_degenerate_brick_and_omitted_nodes(read):
    wedge = fields(9, 40, 1, 2, 3, 3, 4, 5, 6, 6, 7, 8, 3, 9, 0, 0, 6, 0, 13, 14, 15, 15)
    commands = f"et,2,186\nMAT,3 $ TYPE,2\neblock,21,COMPACT,,1\n(21i9)\n{wedge}-1\n"
    commands += f"et,tid,170\neblock,10,,,1\n(15i9)\n{fields(9, 41, 7, 7, 7, 0, 1, 2, 3, 3)}-1\n"
    commands += f"CMBLOCK,ALL,ELEM,2\n(8i10)\n{fields(10, 1, -999999999)}"
    points = bent(one_cell("wedge15").points)
    mesh = read("ds.dat", archive(points, commands))
    points[9:12] = (points[[3, 4, 5]] + points[[4, 5, 3]]) / 2
    volume = mq.Mesh(points, {"wedge15": [range(15)]}).measure
    assert list(mesh.cells) == ["wedge15"]
    assert measures(mesh) == pytest.approx({3: volume, "ALL": volume})


def test_ansys_types(read):
    block = f"EBLOCK,19,SOLID\n(19i9)\n{fields(9, 1, 4, 1, 1, 0, 0, 0, 0, 4, 0, 1, 1, 2, 4, 5)}-1\n"
    table = f"ETBLOCK,1,1\n(2i9,19a9)\n{fields(9, 4, 200, 8)}-1\n"
    assert read("a.cdb", archive(CUBE, table + block)).measure == pytest.approx(1 / 6)
    assert list(read("a.cdb", archive(CUBE, "ET,4,MESH200\nKEYOP,4,1,8\n" + block)).cells) == ["tetra"]
    for commands, cause in (("ET,4,300\n", "type 300, which are not supported"), ("", "no ET command")):
        with pytest.raises(mq.MeshError, match=cause):
            read("a.cdb", archive(CUBE, commands + block))


def test_lsdyna_cards_includes_and_sets(read, tmp_path):
    nodes = "".join(fields(20, i, *point) for i, point in enumerate(CUBE * 2, 1))
    (tmp_path / "nodes.k").write_text(f"*KEYWORD LONG=Y\n*NODE\n{nodes}*END\n*NODE\n1,9,9,9\n")
    deck = """*keyword
*include
nodes.k
*element_solid_ortho
1,5
1,2,4,5,5,5,5,5
1.0,0.0,0.0
0.0,1.0,0.0
*element_shell_thickness
1,6,5,6,7,8

2,6,1,2,3,3
0.1,0.1,0.1,0.1
*set_shell_list_generate
3
1,1
*set_solid_title
tip
3
1
*set_segment
9
1,2,4,4
*end
"""
    expected = {5: 4 / 3, 6: 6, "shell set 3": 4, "tip": 4 / 3, "segment set 9": 2}
    assert measures(read("a.k", deck)) == pytest.approx(expected)
    with pytest.raises(mq.MeshError, match="INCLUDE_TRANSFORM"):
        read("a.k", deck.replace("*include", "*include_transform"))
    with pytest.warns(mq.MeshquadWarning, match="by rules"):
        read("a.k", deck.replace("list_generate", "general"))


def test_a_deck_that_starts_with_many_nodes_is_told_by_its_extension(read):
    text = sample("solids.k").replace("*KEYWORD", "*NODE" + "\n$ filling" * 8000)
    assert read("a.k", text).measure == pytest.approx(3.95)


def test_tecplot_packings_sharing_and_times(read):
    text = """VARIABLES = "X Velocity", "x [m]", "y [m]"
ZONE T="grid", I=2, J=2, F=POINT
7 0 0, 7 2 0
7 0 1, 7 2 1
ZONE T="fan" N=4 E=1 ZONETYPE=FEQUADRILATERAL DATAPACKING=BLOCK STRANDID=1 SOLUTIONTIME=0.5
VARLOCATION=([1]=CELLCENTERED) AUXDATA Common.Note="a = b"
9 3 4 2*3 2*0 1 5
1 2 3 3
ZONE N=4 E=1 ZONETYPE=FEQUADRILATERAL DATAPACKING=BLOCK STRANDID=1 SOLUTIONTIME=1
VARSHARELIST=([2]) PASSIVEVARLIST=[1] CONNECTIVITYSHAREZONE=2
0 0 2 5
"""
    with pytest.warns(mq.MeshquadWarning, match="several times"):
        assert measures(read("a.dat", text)) == pytest.approx({"grid": 2, "fan": 0.5})
    grid = text.partition('ZONE T="fan"')[0]
    with pytest.raises(mq.MeshError, match="Add a ZONETYPE"):
        read("a.dat", grid.replace("I=2, J=2", "N=3, E=1"))
    twice = read("a.dat", grid + "ZONE" + grid.partition("ZONE")[2])
    assert (twice.measure, twice.point_data["X Velocity"].tolist()) == (2, [7] * 4)


def test_triangle_of_order_two_numbered_from_zero(read, tmp_path):
    points = bent(one_cell("triangle6").points)
    (tmp_path / "a.node").write_text("6 2 0 0\n" + lines([i, *point] for i, point in enumerate(points)))
    (tmp_path / "a.poly").write_text("0 2 0 1\n1 1\n0 0 1 8\n0\n")
    mesh = read("a.ele", "1 6 0\n0 0 1 2 4 5 3\n")
    assert mesh.measure == pytest.approx(one_cell("triangle6", bent).measure)
    assert mesh.groups == {8: (1,)}


def test_freefem_in_space(read):
    mesh = read("a.msh", "4 1 1\n0 0 0 1\n1 0 0 1\n0 1 0 1\n0 0 3 1\n1 2 3 4 0\n1 2 4 7\n")
    assert measures(mesh) == pytest.approx({0: 0.5, 7: 1.5})


def test_dolfin_markers_beside_the_mesh(read, tmp_path):
    text = gzip.decompress((FIXTURES / "dolfin_domains.xml.gz").read_bytes()).decode()
    entities = "".join(f'<entity index="{3 - i}" value="{value}"/>' for i, value in enumerate([8, 8, 9, 9]))
    facets = '<mesh_value_collection dim="1" size="1"><value cell_index="1" local_entity="2" value="4"/>'
    function = '<dolfin><mesh_function type="uint" dim="2" size="4">{}</mesh_function></dolfin>'
    (tmp_path / "a_physical_region.xml").write_text(function.format(entities))
    (tmp_path / "a_facet_region.xml").write_text(function.format(facets + "</mesh_value_collection>"))
    mesh = read("a.xml", text.partition("<domains>")[0] + "</mesh></dolfin>")
    assert measures(mesh) == pytest.approx({4: 0.7, 8: 1.4, 9: 0.7})


def test_cgns_with_a_structured_zone_and_a_mixed_section(tmp_path):
    def node(parent, name, label, data=None):
        group = parent.create_group(name)
        group.attrs["label"] = np.bytes_(label)
        if data is not None:
            group[" data"] = np.frombuffer(data, np.int8) if isinstance(data, bytes) else data
        return group

    def zone(name, kind, sizes, coordinates):
        made = node(base, name, "Zone_t", sizes)
        node(made, "ZoneType", "ZoneType_t", kind)
        grid = node(made, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("XY", coordinates, strict=True):
            node(grid, f"Coordinate{axis}", "DataArray_t", values)
        condition = node(node(made, "ZoneBC", "ZoneBC_t"), f"{name} edge", "BC_t")
        node(condition, "FamilyName", "FamilyName_t", b"wall")
        return made, condition

    with h5py.File(tmp_path / "a.cgns", "w") as file:
        base = node(file, "Base", "CGNSBase_t", [2, 2])
        _, condition = zone("grid", b"Structured", [[3, 2], [2, 1], [0, 0]], np.meshgrid([0.0, 1, 3], [0.0, 2]))
        node(condition, "PointRange", "IndexRange_t", [[2, 1], [3, 1]])
        fan, condition = zone("fan", b"Unstructured", [[5], [2], [0]], [[5.0, 6, 6, 5, 9], [0.0, 0, 1, 1, 0]])
        node(condition, "PointList", "IndexArray_t", [[2], [5]])
        section = node(fan, "cells", "Elements_t", [20, 0])
        node(section, "ElementRange", "IndexRange_t", [1, 2])
        node(section, "ElementConnectivity", "DataArray_t", [7, 1, 2, 3, 4, 5, 2, 5, 3])
    expected = {"grid": 6, "fan": 2.5, "cells": 2.5, "grid edge": 2, "fan edge": 3, "wall": 5}
    assert measures(mq.read(tmp_path / "a.cgns")) == pytest.approx(expected)


def test_files_that_meshio_writes_keep_the_names_of_their_data(tmp_path):
    box = mq.box(2, "tetra")
    regions = 1 + np.arange(box.n_cells) % 2
    source = mq.Mesh(box.points, box.cells, point_data={"T": box.points[:, 0]}, cell_data={"k": regions}).to_meshio()
    for name, key in (("box.vol", "netgen:index"), ("box.node", "tetgen:ref")):
        source.write(tmp_path / name)
        mesh = mq.read(tmp_path / name)
        assert mesh.cell_data[key].tolist() == regions.tolist() and mesh.group(2).n_cells == box.n_cells / 2
    assert mesh.point_data["tetgen:ref"].tolist() == box.points[:, 0].tolist()
