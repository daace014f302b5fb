"""To and from meshio's meshes."""

from typing import Any

import meshio
import numpy as np
from meshio._mesh import topological_dimension

from ..errors import MeshError
from ..mesh import Mesh
from ..mesh.groups import cell_numbers
from .assembly import assemble, check_mesh, points_in_space
from .meshio_groups import groups_of
from .vtk_cells import LAGRANGE, from_vtk

# meshio names these two types, but leaves them out of the table that its cell blocks look up.
topological_dimension.setdefault("wedge15", 3)
topological_dimension.setdefault("pyramid13", 3)


def from_meshio(source: Any, *, name: str = "the mesh") -> Mesh:
    """A Mesh from a `meshio.Mesh`, with its data, and with its cell sets and tags as groups."""
    if not isinstance(source, meshio.Mesh):
        raise MeshError(f"Expected a meshio.Mesh, not {type(source).__name__}.")
    blocks = [
        from_vtk(LAGRANGE[block.type], block.data, name) if block.type in LAGRANGE else (block.type, block.data)
        for block in source.cells
    ]
    point_data, cell_data = (
        {key: values for key, values in data.items() if not key.startswith("gmsh:")}
        for data in (source.point_data, source.cell_data)
    )
    return assemble(source.points, blocks, groups_of(source, blocks), point_data, cell_data, name)


def to_meshio(mesh: Mesh) -> Any:
    """A `meshio.Mesh` with three coordinates, the data, and the groups as cell sets.

    Groups of lower dimension add their cells after the mesh's own. There the cell data is zero.
    """
    check_mesh(mesh)
    blocks = [(kind, rows.copy()) for kind, rows in mesh.cells.items()]
    members: dict[str, dict[int, np.ndarray]] = {}
    for group in mesh._groups:
        chosen = members.setdefault(str(group.key), {})
        if group.dim == mesh.dim:
            numbers = cell_numbers(mesh._blocks, group.cells)
            for index, block in enumerate(mesh._blocks):
                rows = numbers[(numbers >= block.start) & (numbers < block.start + len(block))] - block.start
                chosen[index] = np.union1d(chosen.get(index, rows), rows)
        else:
            for kind, rows in group.cells.items():
                chosen[len(blocks)] = np.arange(len(rows))
                blocks.append((kind, rows.copy()))

    def by_block(values: np.ndarray) -> list[np.ndarray]:
        own = [values[block.start : block.start + len(block)].copy() for block in mesh._blocks]
        return own + [np.zeros((len(rows), *values.shape[1:]), values.dtype) for _, rows in blocks[len(own) :]]

    return meshio.Mesh(
        points_in_space(mesh),
        blocks,
        point_data={key: values.copy() for key, values in mesh.point_data.items()},
        cell_data={key: by_block(values) for key, values in mesh.cell_data.items()},
        cell_sets={key: [rows.get(i, np.zeros(0, int)) for i in range(len(blocks))] for key, rows in members.items()},
    )
