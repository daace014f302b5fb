"""Forms that formats allow and few programs write, each in a tiny file of the unit square or half of it."""

import struct

import pytest

import meshquad as mq

PLY_STRIP = """\
ply
format ascii 1.0
element vertex 4
property float X
property float Y
element tristrips 1
property list int int vertex_indices
element edge 1
property int vertex1
property int vertex2
property int material
end_header
0 0
1 0
0 1
1 1
7 0 1 2 -1 2 1 3
0 1 5
"""

XDMF_SERIES = """\
<Xdmf><Domain>
<Geometry Name="shared" GeometryType="X_Y">
<DataItem Dimensions="4">0 1 1 0</DataItem><DataItem Dimensions="4">0 0 1 1</DataItem>
</Geometry>
<DataItem Name="cells" Dimensions="1 4">1 2 3 4</DataItem>
<Grid GridType="Collection" CollectionType="Temporal">
<Grid>
<Topology TopologyType="Quadrilateral" BaseOffset="1">
<DataItem Reference="XML">/Xdmf/Domain/DataItem</DataItem></Topology>
<Geometry Reference="/Xdmf/Domain/Geometry"/>
</Grid>
<Grid><Topology TopologyType="never read"/></Grid>
</Grid>
</Domain></Xdmf>
"""

NASTRAN_WITHOUT_CENTRE = """\
GRID,1,,0.,0.,0.
GRID,2,,1.,0.,0.
GRID,3,,1.,1.,0.
GRID,4,,0.,1.,0.
GRID,5,,.5,0.,0.
CQUAD,1,1,1,2,3,4,5
"""

LSDYNA_LONG = f"""\
*KEYWORD
*PART_CONTACT
sheet
7,1,1
0,0
8,0
*NODE +
{1:20}{0.0:20}{0.0:20}
{2:20}{1.0:20}{0.0:20}
{3:20}{0.0:20}{1.0:20}
*ELEMENT_SHELL
1,7,1,2,3
*SET_SEGMENT_TITLE
floor
1
1,2
*END
"""

VTK_BITS = b"\n".join(
    [
        b"# vtk DataFile Version 3.0\nbits\nBINARY\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nASPECT_RATIO .5 1 1",
        b"CELL_DATA 2\nSCALARS flag bit\nLOOKUP_TABLE default",
        struct.pack("B", 0b0100_0000),
        b"",
    ]
)


@pytest.mark.parametrize(
    ("name", "content", "kind", "area", "groups"),
    [
        ("strip.ply", PLY_STRIP.encode(), "triangle", 1, {}),
        ("series.xdmf", XDMF_SERIES.encode(), "quad", 1, {}),
        ("quad.bdf", NASTRAN_WITHOUT_CENTRE.encode(), "quad8", 1, {1: 1}),
        ("long.k", LSDYNA_LONG.encode(), "triangle", 0.5, {"sheet": 0.5, "floor": 1}),
        ("bits.vtk", VTK_BITS, "quad", 1, {0: 0.5, 1: 0.5}),
    ],
    ids=["ply", "xdmf", "nastran", "lsdyna", "vtk"],
)
def test_a_rare_form_gives_its_cells_and_groups(tmp_path, name, content, kind, area, groups):
    (tmp_path / name).write_bytes(content)
    mesh = mq.read(tmp_path / name)
    assert list(mesh.cells) == [kind]
    assert mesh.measure == pytest.approx(area)
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx(groups)
