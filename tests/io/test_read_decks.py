"""Abaqus and Nastran input, as their exporters write it."""

import numpy as np
import pytest
from helpers import ROOT

import meshquad as mq

FIXTURES = ROOT / "tests" / "fixtures" / "meshes"
SQUARE = "*Node\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n"
GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nGRID,4,,0.,0.,1.\n"


@pytest.fixture
def read(tmp_path):
    def read(name, text):
        (tmp_path / name).write_text(text)
        return mq.read(tmp_path / name)

    return read


def test_an_abaqus_assembly():
    mesh = mq.read(FIXTURES / "assembly.inp")
    expected = {"steel": 12, "nested": 12, "two": 6, "one.steel": 6, "floor": 4, "floors": 4, "two.floor": 2}
    expected |= {"front": 12, "end": 3, "joined": 9, "skin": 44, "corners": 44, "tip": 1}
    assert {name: mesh.group(name).measure for name in expected} == pytest.approx(expected)
    assert mesh.group("end").points.mean(0) == pytest.approx([-0.5, 12, 1.5])
    assert not {"weight", "_end_S4"} & set(mesh.groups)


@pytest.mark.parametrize(
    "kind",
    [
        "CPS4R",
        "CPE4RH",
        "CPEG4",
        "CAX4T",
        "CGAX4H",
        "DC2D4",
        "AC2D4",
        "S4R5",
        "S4RSW",
        "M3D4R",
        "R3D4",
        "DS4",
        "COH2D4",
    ],
)
def test_abaqus_families(read, kind):
    assert read("a.inp", f"{SQUARE}*ELEMENT, TYPE={kind}\n1,1,2,3,4").measure == pytest.approx(2)


def test_abaqus_shell_edges_beams_and_node_surfaces(read):
    text = "*Element,type=S4\n1,1,2,3,4\n*Element,type=B31,elset=rib\n2,1,3,4\n*Surface,name=top\n1,SPOS\n"
    mesh = read("a.inp", SQUARE + text + "*Surface,name=edge\n1,E2\n*Surface,type=node,name=low\n1,1.\n2,1.")
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx(
        {"rib": 5**0.5, "top": 2, "edge": 1, "low": 2}
    )


def test_abaqus_words_may_be_shortened(tmp_path, read):
    (tmp_path / "nodes").write_text("*Nod, sys=cyl, n=all\n1\n2,2.\n3,1.,90\n4,3.,\u221290\n5,1.,180", "utf-8")
    cells = "*Elem, t=CPS3\n1,1,2,3\n2,1,4,2\n3,1,3,5\n*Els, els=ends,\n gen\n1,3,2\n*Elset, elset=b,\ngeneral\n"
    general = "*Elset, elset=general\n2\n"
    mesh = read("a.inp", f"*Incl, inp=nodes\n{general}{cells}*Surf, t=nod, na=low\n1\n5")
    assert [mesh.group(key).measure for key in ("ends", "b", "low")] == pytest.approx([1.5, 3, 1])


def test_a_face_label_depends_on_each_element(read):
    text = "5,5,0\n*Element,type=CPS4,elset=all\n1,1,2,3,4\n*Element,type=S3,elset=all\n2,2,5,3\n"
    text += (
        "*Element,type=B31\n3,1,3\n*Surface,name=two\nall,S2\n*Surface,name=three\nall,S3\n*Surface,name=bare\nall\n"
    )
    mesh = read("a.inp", SQUARE + text + "*Surface,name=top\n1,SP\n*Surface,name=rib\n3,S5\n*Surface,name=end\n3,S4")
    expected = {("two", 1): 1, ("two", 2): 1.5, ("three", 1): 5, ("bare", 1): 5, ("bare", 2): 1.5, ("top", 2): 2}
    assert {key: mesh.group(*key).measure for key in expected} == pytest.approx(expected)
    assert mesh.group("rib").measure == pytest.approx(5**0.5)
    assert mesh.group("end").points[mesh.group("end").cells["vertex"]].ravel().tolist() == [2, 1]


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("*Node\n1, 0, 0\n2, 2,5, 0\n3, 0, 1\n*Element,type=S3\n1,1,2,3", "decimal commas"),
        ("*Node\n1,0,0\n2,2,0,5\n3,0,1\n*Element,type=CPS3\n1,1,2,3", "decimal commas"),
        (SQUARE + "*Element,type=S3\n1,1,2,3,4", "more than the 3 nodes"),
        (SQUARE + "*Element,type=S3\n1,1,2,3\n*Elset,elset=a,genrate\n1,1", '"genrate"'),
    ],
)
def test_abaqus_warnings(read, text, remark):
    with pytest.warns(mq.MeshquadWarning, match=remark):
        read("a.inp", text)


def test_abaqus_nodes_with_normals_and_fluid_facets(read):
    nodes = "*Node\n1,0,0,0,0,0,1\n2,2,0,0,0,0,1\n3,2,1,0,0,0,1\n4,0,1,0,0,0,-1\n"
    assert read("a.inp", nodes + "*Element,type=F3D4\n1,1,2,3,4\n*Fluid property").measure == 2


def test_abaqus_faces_of_a_tetrahedron(read):
    text = "*Node\n1,0,0,0\n2,1,0,0\n3,0,2,0\n4,0,0,3\n*Element,type=C3D4\n1,1,2,3,4\n"
    mesh = read("a.inp", text + "".join(f"*Surface,name=S{i}\n1,S{i}\n" for i in range(1, 5)))
    assert [mesh.group(f"S{i}").measure for i in range(1, 5)] == pytest.approx([1, 1.5, 3.5, 3])


def test_abaqus_coordinate_systems(read):
    mesh = read(
        "a.inp",
        "*System\n5,0,0, 5,1,0\n*Node,system=C\n1,2,0\n2,3,90\n*System\n*Node\n3,0,0\n*Element,type=CPS3\n1,1,2,3",
    )
    assert mesh.points.tolist() == [[5, 2], [2, 0], [0, 0]]


def test_includes(tmp_path, read):
    (tmp_path / "Sub dir").mkdir()
    (tmp_path / "Sub dir" / "nodes.INP").write_text(SQUARE, "utf-16")
    (tmp_path / "cells.txt").write_text("1,1,2,3,4")
    assert read("a.inp", '*INCLUDE, INPUT="Sub dir\\Nodes.inp"\n*Element,type=S4,input=cells.txt').measure == 2
    (tmp_path / "grids.blk").write_text(GRIDS)
    assert read("a.dat", "BEGIN BULK\nINCLUDE 'gri\n  ds.blk'\nCTRIA3,1,1,1,2,3\nENDDATA").measure == 0.5


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("*Element,type=U1\n1,1,2,3,4", '"U1"'),
        ("*Element,type=CINPS4\n1,1,2,3,4", '"CINPS4"'),
        ("*Element,type=S4\n7,1,2,3,5", "element 7 lists node 5"),
        ("*Element,type=S3\n7,1,2,3,4\n8,1,2", "element 7 does not have the 3 nodes"),
        ("*Element,type=S3\n1,1,2,3\n*Elgen\n1,2", "ELGEN"),
        ("*Element,type=S3\n1,1,2,3\n*Surface,name=a\n1,S6", "a side that a triangle"),
        ("*Element,type=S3\n1,1,2,3\n*Surface,name=a\n1,END1", 'a face called "END1"'),
        ("*Element,type=F3D4\n1,1,2,3,4", "C3D4 or to M3D4"),
        ("5, 2,5, 1,25\n*Element,type=S3\n1,1,2,3", "node 5 .* decimal commas"),
        ("*Element,type=S3\n1,1,2,3\n*Elg\n1,2", "ELGEN"),
        ("*Element,type=S3\n1,1,2,3\n*Elset,elset=a\nb", 'elset "b"'),
        ("1,5,5\n*Element,type=S3\n1,1,2,3", "node 1 twice"),
        ("*Element,type=S3\n1,1,2,3\n*Elemnt,type=S3\n2,1,3,4", "ELEMNT"),
        ("*Include,input=a.inp", "includes itself"),
        ("*Include,file=b.inp", "does not start with its file"),
        ("*Include,input=b.inp", 'needs the file "b.inp"'),
        ("*Part,name=p\n", "cut short"),
    ],
)
def test_abaqus_refusals(read, text, reason):
    with pytest.raises(mq.MeshError, match=rf"a\.inp.*{reason}"):
        read("a.inp", SQUARE + text)


def test_nastran_fields_properties_and_a_missing_mid_side_node():
    mesh = mq.read(FIXTURES / "fields.bdf")
    # A parabola adds two thirds of its base times its height.
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx({"Skin": 2, 8: 2.4, 9: 1})
    assert mesh.group(7).measure == pytest.approx(2)


MIDDLES = "GRID,5,,.5\nGRID,6,,.5,.5\nGRID,7,,0.,.5\nGRID,8,,0.,0.,.5\nGRID,9,,.5,0.,.5\nGRID,10,,0.,.6,.6\n"


@pytest.mark.parametrize(
    "card",
    [
        "CTETRA,1,1,1,2,3,4,5,6,7,8,9,10",
        "            CTETRA,1,1,1,2,3,4,5,6\n            +,7,8,9,10",
        "CTETRA,1,1,1,2,3,4,5,6,7,8,+A\n+A,9,10",
        "CTETRA,1,1,1,2,3,4,5,6,7,8,\n,9,10",
        "CTETRA,1,1,1,2,3,4,5,6,,,,\n,7,8,9,10,,,,,,,",
        "CTETRA,1,1,1,2,3,4,5,6,1\n+1,7,8,9,10",
        "CTETRA,1,1,1,2,3,4,5,6,7\n,8,9,10",
        "CTETRA,1,1,1,2,3,\n4,5,6,7,8,9,\n  10",
        "CTETRA,1,1,1,2,3,4,5,6,\n        7       8       9       10",
        "# a remark, as OptiStruct allows\nCTETRA,1,1,1,2,3,4,5,6,\n// another\n+,7,8,9,10,",
    ],
)
def test_nastran_free_lines_of_any_length(read, card):
    usual = read("a.bdf", GRIDS + MIDDLES + "CTETRA,1,1,1,2,3,4,5,6\n,7,8,9,10")
    assert read("a.bdf", GRIDS + MIDDLES + card).measure == usual.measure > 0.17


def test_nastran_numbered_lines_typeset_signs_and_default_properties(tmp_path):
    numbered = "CTETRA         1       1       1       2       3       5".ljust(72) + "00000007\n"
    text = f"{GRIDS}GRID           5              0.      0.\u22123.00000\n{numbered}CBAR,2,,1,2\nBAROR,,6"
    (tmp_path / "a.bdf").write_text(text, "utf-8")
    mesh = mq.read(tmp_path / "a.bdf")
    assert (mesh.measure, mesh.group(6).measure) == pytest.approx((0.5, 1))


def test_nastran_blank_properties_that_are_not_defined_make_no_groups(read):
    assert read("a.bdf", GRIDS + "CTRIA3,1,,1,2,3\nCTRIA3,2,,1,2,4").groups == {}


RODS = "".join(f"GRID,{i + 1},,{2**i - 1}.\n" for i in range(5))


def test_hypermesh_components_and_sets(read):
    text = "CROD,1,7,1,2\nCROD,2,8,2,3\n$HMCOMP ID                     3       1       4\n"
    text += "CROD,9999999,7,3,4\nCROD,10000000,7,4,5\n$HMMOVE        4\n$             1110000000\n"
    text += '$HMNAME COMP 2"by property"  7 "rod" 3\n$HMNAME COMP 8"by number"\n$HMNAME COMP 3"run"\n'
    text += (
        '$HMNAME COMP 4"moved"\n$HMSET 1 1 "tip" 18\nSET,1,GRID,LIST,\n+,5\n$HMSET 2 2 "most"\nSET1,2,2,THRU,9999999'
    )
    mesh = read("a.fem", RODS + text)
    expected = {"by property": 1, "by number": 2, "run": 4, "moved": 8, "most": 6, "tip": 1, 7: 13, 8: 2}
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx(expected)


def test_nx_collectors_and_properties(read):
    text = "$* Mesh Collector: a, b(1)\nCROD,1,3,1,2\n$* Mesh Collector: c\nCROD,2,3,2,3\n$* Mesh Collector: a, b(1)\n"
    text += "CROD,3,3,3,4\n$* PROPERTY CARDS\n$* Property: Bar::fem1::[3]\nPROD           310000001\nCROD,4,3,4,5"
    mesh = read("a.bdf", RODS + text)
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx({"Bar": 15, "a, b(1)": 5, "c": 2})


def test_nastran_coordinate_systems(read):
    systems = "CORD2R,5,,1.,0.,0.,1.,0.,1.\n,1.,1.,0.\nCORD2S,6,5,0.,0.,2.,0.,0.,3.\n,1.,0.,2.\nCORD1C,7,1,2,3\n"
    grids = "GRID,11,5,1.,0.,0.\nGRID,12,,2.,90.,90.\nGRID,13,7,2.,90.,3.\nGRDSET,,6\nCTRIA3,1,1,11,12,13"
    mesh = read("a.nas", GRIDS.replace(",,", ",0,") + systems + grids)
    assert mesh.points[4:] == pytest.approx(np.array([[1, 1, 0], [-1, 0, 2], [3, 0, 2]]))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("CTETRA,9,1,1,2,3", "element 9 lists grid 0"),
        ("CTETRA,9,1,1,2,3,4,1,2,+A", "lacks its continuation"),
        ("CTETRA,9,1,1,2,3,4,1,2,+A\n+B,1,2,3,4", "continuation of another"),
        ("CTETRA,9,1,1,2,3,4\nCIFHEX,1", "CIFHEX cards"),
        ("CTETRA,9,1,1,2,3,4\n=,*1,=", "replication"),
        ("CTETRA  9       1       1 2     3       4", "not in their columns"),
        ("GRID*   " + "".join(f"{each:>16}" for each in (5, "", 1.0, 1.0, 1.0)), "past column 72"),
        ("GRID           5             1,5      0.      0.", "with a point, not a comma"),
        ("CTRIA3,9,1,1,2,3\nBEGIN SUPER=1", "superelements"),
    ],
)
def test_nastran_refusals(read, text, reason):
    with pytest.raises(mq.MeshError, match=rf"a\.bdf.*{reason}"):
        read("a.bdf", GRIDS + text)


def test_nastran_free_fields_with_decimal_commas(read):
    with pytest.raises(mq.MeshError, match="decimal commas"):
        read("a.bdf", "GRID,1,,0,0,0,0,0,0\nGRID,2,,2,5,1,5,0,0\nCROD,1,1,1,2")


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("BEGIN BULK\n" + GRIDS, "ENDDATA"),
        (GRIDS + "GRID,5,3,0.,0.,0.\n", "coordinate system 3"),
        (GRIDS + "CBEND,2,2,1,2\n", "CBEND"),
    ],
)
def test_nastran_warnings(read, text, remark):
    with pytest.warns(mq.MeshquadWarning, match=remark):
        assert read("a.bdf", text + "CTRIA3,1,1,1,2,3").measure == 0.5
