"""To and from PyVista's meshes. PyVista loads only when one of these is called."""

import sys
from typing import Any

import numpy as np

from ...mesh import Mesh, checked_mesh
from ...mesh.blocks import in_space
from ...support.errors import MeshError
from ..file_groups import add_array_groups
from ..model import MeshBuilder, blaming
from .vtk_cells import POLYHEDRON, VtkCells, add_vtk, listed_faces, to_vtk


def from_pyvista(source: Any, *, name: str = "the mesh") -> Mesh:
    """Convert a PyVista data set, with its data, and with its integer cell arrays as groups.

    Parameters
    ----------
    source : pyvista.DataSet
        Any grid or polygonal data. Join the blocks of a `MultiBlock` first, with its `combine`.
    name : str, default "the mesh"
        What messages call the mesh.

    Returns
    -------
    Mesh
    """
    if not hasattr(source, "cast_to_unstructured_grid"):
        hint = " Join its blocks with combine()." if hasattr(source, "combine") else ""
        raise MeshError(f"Expected a PyVista data set, not {type(source).__name__}.{hint}")
    grid = source.cast_to_unstructured_grid()
    if grid.n_cells == 0:
        raise MeshError(f"{name} has no cells: no lines, surfaces or volumes.")
    from pyvista import convert_array

    def lists(array: Any) -> tuple[np.ndarray, np.ndarray]:
        items, offsets = convert_array(array.GetConnectivityArray()), convert_array(array.GetOffsetsArray())
        return items.astype(np.int64), np.diff(offsets).astype(np.int64)

    types = np.asarray(grid.celltypes)
    cells = VtkCells(*lists(grid.GetCells()), types)
    if POLYHEDRON in types:
        faces = listed_faces(*lists(grid.GetPolyhedronFaces()), *lists(grid.GetPolyhedronFaceLocations()))
        cells = cells._replace(faces=faces)
    point_data = {key: np.array(grid.point_data[key]) for key in grid.point_data}
    cell_data = {key: np.array(grid.cell_data[key]) for key in grid.cell_data}
    model = MeshBuilder(name, sys.maxsize)
    with blaming(name):
        add_vtk(model, np.asarray(grid.points), cells, point_data, cell_data)
    add_array_groups(model)
    return model.mesh()


def to_pyvista(mesh: Mesh) -> Any:
    """Convert a mesh for PyVista, with its point and cell data.

    Parameters
    ----------
    mesh : Mesh
        What to convert. Groups are left out: to see one, convert ``mesh.group(name)``.

    Returns
    -------
    pyvista.UnstructuredGrid
        With the mesh's cells in their order. A pyramid of 14 nodes loses the last, since VTK has no such cell.
    """
    checked_mesh(mesh)
    import pyvista

    connectivity, sizes, types, _ = to_vtk(mesh)
    if len(types) == 0:
        return pyvista.UnstructuredGrid()
    cells = np.insert(connectivity, np.cumsum(sizes) - sizes, sizes)  # each cell's size, and then its nodes
    grid = pyvista.UnstructuredGrid(cells, types, in_space(mesh.points))
    for target, data in ((grid.point_data, mesh.point_data), (grid.cell_data, mesh.cell_data)):
        for key, values in data.items():
            if values.ndim > 2:
                values = values.reshape(len(values), -1)
            target.set_array(values.copy(), str(key))
    return grid
