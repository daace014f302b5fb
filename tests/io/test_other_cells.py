"""Cells of high order, polyhedra, label images and DOLFIN's facet files, against closed forms."""

import gmsh
import numpy as np
import pytest
from helpers import bent, one_cell, skewed

import meshquad as mq
from meshquad.cells import ELEMENTS
from meshquad.cells.elements import HIGH_ORDER
from meshquad.io.convert.vtk_cells import NUMBERS
from meshquad.io.readers.msh import TYPES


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
