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
        ("*Element,type=S3\n1,1,2,3\n*Surface,name=a\n1,S4", "a side that a triangle"),
        ("*Element,type=S3\n1,1,2,3\n*Elset,elset=a\nb", 'elset "b"'),
        ("1,5,5\n*Element,type=S3\n1,1,2,3", "node 1 twice"),
        ("*Element,type=S3\n1,1,2,3\n*Elemnt,type=S3\n2,1,3,4", "ELEMNT"),
        ("*Include,input=a.inp", "includes itself"),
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
        ("CTRIA3,9,1,1,2,3\nBEGIN SUPER=1", "superelements"),
    ],
)
def test_nastran_refusals(read, text, reason):
    with pytest.raises(mq.MeshError, match=rf"a\.bdf.*{reason}"):
        read("a.bdf", GRIDS + text)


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
