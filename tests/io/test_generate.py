"""Meshes from CAD files, scripts and a running gmsh, against closed forms."""

import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from math import pi

import gmsh
import numpy as np
import pytest
from helpers import ROOT

import meshquad as mq

SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};\n'
BRACKET = 40 * (60 * 8 + 42 * 8 + 64 - 16 * pi) - 8 * pi * (2 * 16 + 36)


@pytest.fixture
def occ():
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh.model.occ
    gmsh.finalize()


def saved(path):
    gmsh.model.occ.synchronize()
    gmsh.write(str(path))
    return path


def script(path, text, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding=encoding)
    return path


def measures(mesh):
    return {key: mesh.group(key).measure for key in mesh.groups}


@pytest.mark.parametrize("extension", ["step", "BREP", "iges"])
def test_solids_with_a_cavity_come_out_solid_and_joined(tmp_path, occ, extension):
    occ.cut([(3, occ.addBox(0, 0, 0, 2, 2, 2))], [(3, occ.addBox(0.5, 0.5, 0.5, 1, 1, 1))])
    occ.addBox(2, 0.5, 0.5, 1, 1, 1)
    file = saved(tmp_path / f"part.{extension.lower()}").rename(tmp_path / f"pièce 1.{extension}")
    mesh = mq.generate(file, size=1)
    assert mesh.dim == 3 and mesh.measure == pytest.approx(8)
    assert mesh.boundary().measure == pytest.approx(24 + 6 + 4)  # the faces that touch are inside
    found = measures(mesh)
    assert sorted(value for key, value in found.items() if key.startswith("solid_")) == pytest.approx([1, 7])
    assert sum(value for key, value in found.items() if key.startswith("face_")) == pytest.approx(35)


def test_iges_solids_that_share_a_face_become_one(tmp_path, occ):
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.addBox(1, 0, 0, 1, 1, 1)
    with pytest.warns(mq.MeshquadWarning, match="have become one"):
        assert mq.generate(saved(tmp_path / "two.igs"), size=1).measure == pytest.approx(2)


def test_iges_faces_that_do_not_close_get_a_warning(tmp_path, occ):
    occ.remove([(3, occ.addBox(0, 0, 0, 1, 1, 1))])
    occ.remove([(2, 1)])
    with pytest.warns(mq.MeshquadWarning, match="do not close"):
        assert mq.generate(saved(tmp_path / "open.iges"), size=1).measure == pytest.approx(5)


def test_the_bracket_keeps_its_names_and_curves():
    for mesh in (mq.generate(ROOT / "meshes/bracket.step", size=12, order=2), mq.example("bracket")):
        assert list(mesh.cells) == ["tetra10"]
        found = measures(mesh)
        assert [found["steel"], found["base"], found["load"]] == pytest.approx([BRACKET, 128 * pi, 96 * pi], rel=5e-4)
        assert found["base"] + found["load"] + found["surface"] == pytest.approx(mesh.boundary().measure)


def test_names_follow_faces_through_joining(tmp_path, occ):
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.addBox(1, 0.25, 0.25, 1, 0.5, 0.5)
    text = saved(tmp_path / "a.step").read_text()
    for kind, name in [("FACE", r"entr\X2\00E9\X0\e"), ("FACE", "it''s covered"), ("BREP", "block")]:
        text = text.replace(f"{kind}(''", f"{kind}('{name}'", 1)
    mesh = mq.generate(script(tmp_path / "b.stp", text, "utf-8-sig"), size=1)
    assert not mesh.group("entrée").points[:, 0].any()
    assert [mesh.group(key).measure for key in ("it's covered", "block", "solid_2")] == pytest.approx([0.75, 1, 0.25])


def test_lengths_are_in_the_files_unit_unless_converted(tmp_path, occ):
    occ.addBox(0, 0, 0, 1, 2, 3)
    step, iges = (saved(tmp_path / name).read_text() for name in ("a.step", "a.iges"))
    metres = script(tmp_path / "m.step", step.replace(".MILLI.,.METRE.", "$,.METRE."))
    inch = (
        "#9001=(LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT(.MILLI.,.METRE.));\n#9003=DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);"
        "\n#9002=LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),#9001);\nENDSEC;\nEND-"
    )
    step = step.replace(
        "LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.)",
        "CONVERSION_BASED_UNIT('INCH',#9002) LENGTH_UNIT() NAMED_UNIT(#9003)",
    )
    inches = script(tmp_path / "in.step", step.replace("ENDSEC;\nEND-", inch))
    assert ",2,2HMM," in iges
    for file in (metres, inches, script(tmp_path / "in.iges", iges.replace(",2,2HMM,", ",1,2HIN,"))):
        assert mq.generate(file, size=2).measure == pytest.approx(6)
    assert mq.generate(inches, size=0.05, unit="m").measure == pytest.approx(6 * 0.0254**3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_script_finds_its_includes_and_keeps_untagged_cells(tmp_path, encoding):
    script(tmp_path / "parts" / "square.geo", SQUARE)
    text = 'Include "parts/square.geo"; Physical Curve("côté", 7) = {1}; Mesh.ElementOrder = 2;\n'
    mesh = mq.generate(script(tmp_path / "a.geo", text, encoding), size=0.5)
    assert list(mesh.cells) == ["triangle6"] and mesh.measure == pytest.approx(2)
    assert mesh.groups == {"côté": (1,)} and mesh.group(7).n_cells == 4


def test_a_script_that_leaves_a_surface_untagged_gets_a_warning(tmp_path):
    text = SQUARE + 'Rectangle(2) = {5, 0, 0, 1, 1}; Physical Surface("a") = {1};\n'
    with pytest.warns(mq.MeshquadWarning, match="1 of the 2 faces"):
        assert mq.generate(script(tmp_path / "a.geo", text)).measure == pytest.approx(2)


def test_only_a_geo_file_is_run(tmp_path, occ):
    marker = tmp_path / "ran.txt"
    text = f'Printf("ran") > "{marker.as_posix()}";\n' + SQUARE
    for name in ("a.step", "a.brep", "a.stl", "a.txt"):
        script(tmp_path / f"{name}.opt", text)
        with pytest.raises(mq.MeshError, match=name):
            mq.generate(script(tmp_path / name, text))
    occ.addBox(0, 0, 0, 1, 1, 1)
    assert mq.generate(saved(tmp_path / "a.step"), size=2).measure == pytest.approx(1)
    assert not marker.exists()
    mq.generate(script(tmp_path / "a.geo", text))
    assert marker.exists()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('Include "gone.geo";' + SQUARE, {}, "gone.geo"),
        ("Point(1) = {0, 0;", {}, r"a command in the script fails.*line 1"),
        ("a = 1;", {}, "no curves, surfaces or volumes"),
        (SQUARE + "Exit;", {}, "Exit"),
        (SQUARE, {"size": 1e-5}, r"about 5e\+10 cells"),
        (SQUARE, {"size": float("nan")}, "size must be a length"),
        (SQUARE, {"order": 4}, "order must be 1"),
        (SQUARE, {"unit": "m"}, "does not say what unit"),
    ],
)
def test_mistakes_are_named(tmp_path, text, options, message):
    with pytest.raises(mq.MeshquadError, match=message):
        mq.generate(script(tmp_path / "a.geo", text + "\n"), **options)


def test_a_last_line_without_an_end_is_run_whole(tmp_path):
    text = "Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Line(1) = {1, 2};"
    assert mq.generate(script(tmp_path / "a.geo", text), size=1).cell_measures == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("extension", ["step", "brep", "iges"])
def test_a_cad_file_that_is_cut_short(tmp_path, occ, extension):
    occ.addBox(0, 0, 0, 1, 1, 1)
    file = saved(tmp_path / f"a.{extension}")
    with pytest.raises(mq.MeshError, match="cut short"):
        mq.generate(script(file, file.read_text()[:-300]))


def test_a_solid_that_lacks_a_face_does_not_pass_for_a_surface(tmp_path):
    text = re.sub(r"(CLOSED_SHELL\('',\()#\d+,", r"\1", (ROOT / "meshes/bracket.step").read_text())
    with pytest.raises(mq.MeshError, match="do not close"):
        mq.generate(script(tmp_path / "a.step", text))


def test_cells_that_would_fold_are_repaired(tmp_path, occ):
    text = (
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.9}; Mesh.MeshSizeMin = 1;'
        "Rotate {{0, 0, 1}, {0, 0, 0}, 0.3} { Surface{2}; } Mesh.ElementOrder = 2;"
        "BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };\n"
    )
    gmsh.open(str(script(tmp_path / "ring.geo", text)))
    gmsh.model.mesh.generate(2)
    with pytest.raises(mq.MeshError, match="folds over"):
        mq.from_gmsh()
    with pytest.warns(mq.MeshquadWarning, match="the mesh's area is .* below") as caught:
        assert mq.generate(tmp_path / "ring.geo").measure == pytest.approx(0.19 * pi, rel=5e-3)
    assert len(caught) == 1  # no cell was made straighter


def test_a_rod_is_refined_to_its_volume_and_its_axis_sets_no_size(tmp_path, occ):
    occ.addCylinder(0, 0, 0, 0, 0, 40, 1)
    occ.addLine(occ.addPoint(0, 0, -1e4), occ.addPoint(0, 0, 1e4))
    file = saved(tmp_path / "rod.step")
    assert mq.generate(file).measure == pytest.approx(40 * pi, rel=0.02)
    with pytest.warns(mq.MeshquadWarning, match="volume is .* % below the geometry's. Choose a smaller") as caught:
        coarse = mq.generate(file, size=20)
    stated = float(re.search(r"([\d.]+) %", str(caught[0].message))[1])
    assert stated == pytest.approx(100 * (1 - coarse.measure / (40 * pi)), rel=0.01)


def test_a_small_solid_of_an_assembly_has_its_own_volume(tmp_path, occ):
    occ.addBox(0, 0, 0, 100, 100, 2)
    occ.addCylinder(50, 50, 2, 0, 0, 3, 0.3)
    pin = mq.generate(saved(tmp_path / "pin.step")).group("solid_2")
    assert pin.measure == pytest.approx(0.27 * pi, rel=0.02)


def test_a_thin_round_wall_on_a_thick_body(tmp_path, occ):
    tube = occ.cut([(3, occ.addCylinder(0, 0, 0, 0, 0, 30, 40))], [(3, occ.addCylinder(0.1, 0, 0, 0, 0, 30, 39.7))])[0]
    occ.rotate(tube, 0, 0, 0, 0, 0, 1, 0.5)
    occ.fuse([(3, occ.addBox(-50, -50, -50, 100, 100, 50))], tube)
    mesh = mq.generate(saved(tmp_path / "boss.step"), order=2)
    assert mesh.measure - 5e5 == pytest.approx(30 * pi * (40**2 - 39.7**2), rel=0.01)


def test_a_sharp_cone(tmp_path, occ):
    occ.addCone(0, 0, 0, 0, 0, 5, 1, 0)
    assert mq.generate(saved(tmp_path / "cone.step"), order=2).measure == pytest.approx(5 * pi / 3, rel=1e-3)


def test_a_flat_part_is_refined_to_its_area(tmp_path, occ):
    occ.cut([(2, occ.addRectangle(0, 0, 0, 100, 10))], [(2, occ.addDisk(x, 5, 0, 4.5, 4.5)) for x in range(5, 100, 10)])
    mesh = mq.generate(saved(tmp_path / "strip.brep"))
    assert mesh.measure == pytest.approx(1000 - 10 * pi * 4.5**2, rel=0.02)


def test_an_assembly_that_links_to_other_files_says_so(tmp_path, occ):
    occ.addBox(0, 0, 0, 1, 1, 1)
    occ.addBox(2, 0, 0, 1, 1, 1)
    text = saved(tmp_path / "a.step").read_text()
    documents = "#9001=DOCUMENT_FILE('drawing.pdf','',$,#9,'',$);\n#9002=DOCUMENT_FILE('nut.STP','',$,#9,'',$);\n"
    with pytest.raises(mq.MeshError, match=r"links to other files for its parts: nut\.STP\. .*one STEP file"):
        mq.generate(script(tmp_path / "b.step", text.replace("ENDSEC;\nEND-", f"{documents}ENDSEC;\nEND-")))


def test_a_failure_is_placed_and_not_in_gmshs_words(tmp_path):
    text = (
        'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.4, 0.3, 0.2, 1, 1, 1};'
        "Delete { Volume{1, 2}; }"
        'SetFactory("Built-in"); Surface Loop(20) = {1:12}; Volume(3) = {20};\n'
    )
    with pytest.raises(mq.MeshError, match=r"the cells of face \d+, near \(.*\), cross others.*repair the geometry"):
        mq.generate(script(tmp_path / "a.geo", text), size=1)


def test_curved_cells_of_every_solid_shape():
    mesh = mq.generate(ROOT / "meshes/mixed.geo", order=2)
    assert len(mesh.cells) == 4 and mesh.measure == pytest.approx(3)


def test_any_thread_and_no_output(capfd):
    handler = signal.getsignal(signal.SIGINT)
    with ThreadPoolExecutor(2) as pool:
        meshes = list(pool.map(lambda size: mq.l_shape(size=size), [1, 0.5]))
    assert meshes[0].n_cells < meshes[1].n_cells
    assert signal.getsignal(signal.SIGINT) is handler and capfd.readouterr() == ("", "")


def test_missing_system_libraries_are_named(tmp_path, monkeypatch):
    script(tmp_path / "gmsh.py", 'raise OSError("libGLU.so.1: cannot open shared object file")')
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(mq.MeshquadError, match=r"libGLU\.so\.1.*apt-get install libglu1-mesa"):
        mq.disk()


def test_from_gmsh_copies_the_current_model_and_leaves_it_alone(occ):
    def state():
        nodes = gmsh.model.mesh.getNodes()[1].tolist()
        return gmsh.model.list(), gmsh.model.getCurrent(), gmsh.model.getPhysicalGroups(), nodes

    gmsh.model.add("mine")
    occ.addBox(0, 0, 0, 1, 2, 3)
    occ.synchronize()
    with pytest.raises(mq.MeshError, match=r"no cells in .*mine.*generate"):
        mq.from_gmsh()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 2)
    gmsh.model.mesh.generate(3)
    assert mq.from_gmsh().group("face_1").measure == pytest.approx(6)
    gmsh.model.addPhysicalGroup(2, [5, 6], 9, "ends")
    before = state()
    mesh = mq.from_gmsh()
    mq.l_shape(size=1)
    assert state() == before and gmsh.option.getNumber("Mesh.MeshSizeMin") == 2
    gmsh.clear()
    assert mesh.measure == pytest.approx(6) and measures(mesh) == pytest.approx({"ends": 4})


def test_from_gmsh_without_gmsh():
    with pytest.raises(mq.MeshError, match="not running"):
        mq.from_gmsh()


def test_the_examples():
    areas = {"plate": 2 - pi * (0.22**2 + 0.15**2 + 0.11**2), "channel": 3 - pi * 0.15**2, "dome": 2 * pi, "mixed": 3}
    assert {name: mq.example(name).measure for name in areas} == pytest.approx(areas, rel=1e-4)
    mixed = mq.example("mixed")
    assert set(mixed.cells) == {"tetra", "pyramid", "wedge", "hexahedron"}
    assert np.isclose(mixed.boundary().measure, 14)
    with pytest.raises(mq.MeshError, match='Did you mean "bracket"'):
        mq.example("braket")


@pytest.mark.parametrize(("unit", "gap", "skin"), [(".MILLI.", 4e-3, 700), ("$", 1e-5, 700), (".MILLI.", 0.02, 750)])
def test_solids_within_the_files_tolerance_are_joined(tmp_path, occ, unit, gap, skin):
    occ.addBox(0, 0, 0, 10, 10, 10)
    occ.addBox(10 + gap, 2, 2, 5, 5, 5)
    text = saved(tmp_path / "a.step").read_text().replace("(1.E-07)", "( 5.0E-03 )").replace(".MILLI.", unit)
    assert mq.generate(script(tmp_path / "b.step", text), size=5).boundary().measure == pytest.approx(skin, rel=1e-3)


@pytest.mark.parametrize("layers", [("256", "256"), ("256", "7")])
def test_parts_on_layers_keep_their_names_and_answer_to_gmshs(tmp_path, occ, layers):
    if "7" in layers and gmsh.__version__.startswith("4.13"):
        pytest.skip("this gmsh does not report layers")
    records = ""
    for height, layer in enumerate(layers, 1):
        gmsh.clear()
        occ.addBox(2 * height, 0, 0, 1, 1, height)
        head, data, _ = re.split(r"DATA;|ENDSEC;\s*END-", saved(tmp_path / "a.step").read_text())
        data = re.sub(r"PRODUCT\(\s*'[^']*',\s*'[^']*'", "PRODUCT('nut','nut'", data)
        solid = re.search(r"(#\d+) = MANIFOLD_SOLID_BREP", data)[1]
        data += f"#900 = PRESENTATION_LAYER_ASSIGNMENT('{layer}','',({solid}));\n"
        records += re.sub(r"#(\d+)", lambda number, by=1000 * height: f"#{int(number[1]) + by}", data)
    mesh = mq.generate(script(tmp_path / "b.step", f"{head}DATA;{records}ENDSEC;\nEND-ISO-10303-21;\n"), size=2)
    assert mesh.group("nut").measure == pytest.approx(3)
    assert mesh.group("nut & & 256").measure == pytest.approx(1 if "7" in layers else 3)


def test_a_brep_ring_with_a_spline_section(tmp_path, occ):
    points = [occ.addPoint(10 + 3 * np.cos(a + np.sin(a) / 2), 5 * np.sin(a), 0) for a in np.arange(12) * pi / 6]
    section = [(2, occ.addPlaneSurface([occ.addCurveLoop([occ.addSpline(points + points[:1])])]))]
    occ.revolve(section, 0, 0, 0, 0, 1, 0, 2 * pi)
    occ.remove(section, True)
    assert mq.generate(saved(tmp_path / "ring.brep")).measure == pytest.approx(occ.getMass(3, 1), rel=0.02)


def test_an_iges_tube_beside_the_profile_that_it_was_swept_from(tmp_path, occ):
    path = [occ.addPoint(*point) for point in [(0, 0, 0), (0, 0, 10), (3, 0, 20), (10, 4, 28)]]
    occ.addPipe([(2, occ.addDisk(0, 0, 0, 2, 2))], occ.addWire([occ.addSpline(path)]))
    assert mq.generate(saved(tmp_path / "tube.iges")).measure == pytest.approx(occ.getMass(3, 1), rel=0.02)


def test_what_plain_gmsh_can_mesh_is_not_refused(tmp_path, occ, monkeypatch):
    module = sys.modules[mq.generate.__module__]
    run = module.run_gmsh

    def failing(kind, *arguments):
        if kind == "cad":
            raise module.CellsFailed("no cells")
        return run(kind, *arguments)

    monkeypatch.setattr(module, "run_gmsh", failing)
    occ.addBox(0, 0, 0, 1, 2, 3)
    with pytest.warns(mq.MeshquadWarning, match="as gmsh does by default"):
        assert mq.generate(saved(tmp_path / "a.step"), size=2).measure == pytest.approx(6)
