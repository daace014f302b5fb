"""To and from PyVista's meshes. PyVista loads only when one of these is called."""

from typing import Any

import numpy as np

from ..errors import MeshError
from ..mesh import Mesh
from .assembly import assemble, check_mesh, points_in_space
from .vtk_cells import from_vtk, to_vtk


def from_pyvista(source: Any, *, name: str = "the mesh") -> Mesh:
    """A Mesh from any PyVista data set, with its point and cell data."""
    if not hasattr(source, "cast_to_unstructured_grid"):
        hint = " Join its blocks with combine()." if hasattr(source, "combine") else ""
        raise MeshError(f"Expected a PyVista data set, not {type(source).__name__}.{hint}")
    grid = source.cast_to_unstructured_grid()
    if grid.n_cells == 0:
        raise MeshError(f"{name} has no cells: no lines, surfaces or volumes.")
    from pyvista import convert_array

    connectivity, offsets = np.asarray(grid.cell_connectivity), convert_array(grid.GetCells().GetOffsetsArray())
    keys = 256 * np.diff(offsets).astype(np.int64) + grid.celltypes
    blocks, members = [], []
    for first in np.sort(np.unique(keys, return_index=True)[1]):
        size, number = divmod(int(keys[first]), 256)
        members.append(np.flatnonzero(keys == keys[first]))
        blocks.append(from_vtk(number, connectivity[offsets[members[-1], None] + np.arange(size)], name))
    point_data = {key: np.asarray(values) for key, values in grid.point_data.items()}
    cell_data = {key: [np.asarray(values)[rows] for rows in members] for key, values in grid.cell_data.items()}
    return assemble(np.asarray(grid.points), blocks, (), point_data, cell_data, name)


def to_pyvista(mesh: Mesh) -> Any:
    """A `pyvista.UnstructuredGrid` of the mesh's cells, in their order, with the point and cell data."""
    check_mesh(mesh)
    import pyvista

    connectivity, sizes, types = to_vtk(mesh)
    cells = np.insert(connectivity, np.cumsum(sizes) - sizes, sizes)
    grid = pyvista.UnstructuredGrid(cells, types, points_in_space(mesh)) if len(types) else pyvista.UnstructuredGrid()
    for target, data in ((grid.point_data, mesh.point_data), (grid.cell_data, mesh.cell_data)):
        for key, values in data.items() if len(types) else ():
            target.set_array(values.reshape(len(values), -1).copy() if values.ndim > 2 else values.copy(), str(key))
    return grid
