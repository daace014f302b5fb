"""gmsh makes the meshes, measures them with its own Jacobians, and exports them in each format that it can."""

import gmsh
import meshio
import numpy as np
import pytest
from helpers import CELL_TYPES, bent

import meshquad as mq
from meshquad.cells import ELEMENTS
from meshquad.io.readers.msh import TYPES

SECOND_ORDER = [kind for kind in CELL_TYPES if ELEMENTS[kind].order <= 2]
SERENDIPITY = [kind for kind in SECOND_ORDER if kind not in ("quad9", "hexahedron27", "wedge18", "pyramid14")]
NOT_WRITTEN = [("bdf", "line3"), ("vtk", "pyramid13")]  # gmsh labels these as first-order cells


@pytest.fixture(autouse=True)
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.finalize()


def measure(dim, entities=(-1,)):
    total = 0
    for entity in entities:
        for number in gmsh.model.mesh.getElementTypes(dim, entity):
            nodes, weights = gmsh.model.mesh.getIntegrationPoints(number, "Gauss14")
            determinants = gmsh.model.mesh.getJacobians(number, nodes, entity)[1]
            total += (np.abs(determinants).reshape(-1, len(weights)) @ weights).sum()
    return total


def skip_broken_writer(extension, curved):
    if extension == "mesh" and curved and gmsh.GMSH_API_VERSION_MINOR < 14:
        pytest.skip("This gmsh lists curved cells under Medit's keywords for straight ones.")


def curved_cell(kind):
    """One cell in gmsh's own node order. Returns its measure."""
    number = next(key for key, name in TYPES.items() if name == kind)
    _, dim, _, count, local, _ = gmsh.model.mesh.getElementProperties(number)
    points = bent(np.pad(local.reshape(count, dim), ((0, 0), (0, 3 - dim))) * 0.6 + [0.3, 0.2, 0.1])
    entity, tags = gmsh.model.addDiscreteEntity(dim), np.arange(1, count + 1)
    gmsh.model.mesh.addNodes(dim, entity, tags, points.ravel())
    gmsh.model.mesh.addElementsByType(entity, number, [1], tags)
    return measure(dim)


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_measures_agree_with_gmsh_for_every_cell_type(tmp_path, kind):
    expected = curved_cell(kind)
    gmsh.write(str(tmp_path / "cell.msh"))
    mesh = mq.read(tmp_path / "cell.msh")
    assert list(mesh.cells) == [kind]
    assert mesh.measure == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("extension", "kind"),
    [(end, kind) for end in ("inp", "bdf", "vtk") for kind in SERENDIPITY if (end, kind) not in NOT_WRITTEN]
    + [(end, kind) for end in ("inp", "vtk") for kind in ("quad9", "hexahedron27")]
    + [("mesh", kind) for kind in ("triangle6", "tetra10", "hexahedron")]
    + [("med", kind) for kind in ("tetra10", "hexahedron27", "wedge15", "pyramid13")],
)
def test_node_orders_of_other_formats(tmp_path, extension, kind):
    skip_broken_writer(extension, curved=kind[-1].isdigit())
    expected = curved_cell(kind)
    gmsh.option.setNumber("Mesh.BdfFieldFormat", 2)
    gmsh.write(str(tmp_path / f"cell.{extension}"))
    mesh = mq.read(tmp_path / f"cell.{extension}")
    assert list(mesh.cells) == [kind]
    assert mesh.measure == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kind", ["tetra10", "tetra20", "hexahedron20", "hexahedron27", "wedge18", "pyramid14"])
def test_meshio_meshes_that_kept_the_order_of_gmsh(tmp_path, kind):
    expected = curved_cell(kind)
    gmsh.write(str(tmp_path / "cell.msh"))
    assert mq.from_meshio(meshio.gmsh.read(tmp_path / "cell.msh")).measure == pytest.approx(expected, rel=1e-9)


def two_solids(order=1):
    """A box and a cylinder with groups that overlap. Returns each group's measure."""
    gmsh.model.occ.fragment(
        [(3, gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1))], [(3, gmsh.model.occ.addCylinder(0.5, 0.5, 1, 0, 0, 1, 0.4))]
    )
    gmsh.model.occ.synchronize()
    groups = {"box": (3, [1]), "both": (3, [1, 2]), "walls": (2, [tag for _, tag in gmsh.model.getEntities(2)[:2]])}
    for name, (dim, tags) in groups.items():
        gmsh.model.addPhysicalGroup(dim, tags, name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
    gmsh.model.mesh.setOrder(order)
    return {name: measure(*group) for name, group in groups.items()}


@pytest.mark.parametrize(
    ("file", "options"),
    [("a.msh", {"MshFileVersion": version, "Binary": binary}) for version in (2.2, 4.1) for binary in (0, 1)]
    + [("a.msh", {"MshFileVersion": version, "SaveParametric": 1}) for version in (2.2, 4.0, 4.1)]
    + [("a.msh", {"Binary": 1, "SaveParametric": 1, "SaveAll": 1})]
    + [("parts.msh", {"MshFileVersion": version, "PartitionCreateGhostCells": 1}) for version in (2.2, 4.0, 4.1)]
    + [("parts.msh", {"Binary": 1, "SaveAll": 1}), ("a.inp", {"SaveGroupsOfNodes": 1}), ("a.med", {})],
    ids=str,
)
def test_groups_in_every_dialect(tmp_path, file, options):
    expected = two_solids()
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    if file.startswith("parts"):
        gmsh.model.mesh.partition(3)
    gmsh.write(str(tmp_path / file))
    mesh = mq.read(tmp_path / file)
    assert mesh.measure == pytest.approx(expected["both"])
    assert {name: mesh.group(name, 2 if name == "walls" else 3).measure for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("extension", "options"),
    [("bdf", {"BdfFieldFormat": width}) for width in range(3)] + [("vtk", {"Binary": 1}), ("su2", {}), ("mesh", {})],
    ids=str,
)
def test_whole_meshes_in_other_formats(tmp_path, extension, options):
    skip_broken_writer(extension, curved=True)
    expected = two_solids(order=1 if extension == "su2" else 2)
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write(str(tmp_path / f"a.{extension}"))
    assert mq.read(tmp_path / f"a.{extension}").measure == pytest.approx(expected["both"], rel=1e-4)


def test_an_unsupported_order_is_refused(tmp_path):
    two_solids(order=5)
    gmsh.write(str(tmp_path / "a.msh"))
    with pytest.raises(mq.MeshError, match=r"a\.msh.*gmsh type 25"):
        mq.read(tmp_path / "a.msh")


@pytest.mark.parametrize(("version", "binary"), [(2.2, 1), (4.1, 0), (4.1, 1)])
def test_data_on_nodes_and_elements(tmp_path, version, binary):
    mesh = mq.box(2, "triangle")
    source = meshio.Mesh(np.c_[mesh.points, np.zeros(9)], mesh.cells)
    meshio.gmsh.write(tmp_path / "in.msh", source, "4.0", binary=True)
    assert mq.read(tmp_path / "in.msh").measure == pytest.approx(1)
    meshio.gmsh.write(tmp_path / "in.msh", source, "2.2")
    gmsh.open(str(tmp_path / "in.msh"))
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    view = gmsh.view.add("x")
    gmsh.view.addHomogeneousModelData(view, 0, gmsh.model.getCurrent(), "NodeData", range(1, 10), mesh.points[:, 0])
    gmsh.view.write(view, str(tmp_path / "out.msh"))
    back = mq.read(tmp_path / "out.msh")
    assert np.array_equal(back.point_data["x"], back.points[:, 0])
