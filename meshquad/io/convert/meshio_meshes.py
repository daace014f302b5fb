"""To and from meshio's meshes."""

import itertools
import sys
from typing import Any

import meshio
import numpy as np
from meshio._mesh import topological_dimension

from ...cells import ELEMENTS
from ...mesh import Mesh, checked_mesh
from ...mesh.blocks import checked_cells, in_space
from ...mesh.groups import cell_numbers
from ...support.errors import MeshError
from ..model import MeshBuilder, blaming
from ..polyhedra import Faces, add_polyhedra
from .meshio_groups import add_meshio_groups
from .node_orders import EXODUS, GMSH, best_order
from .vtk_cells import POLYGON, VtkCells, add_vtk_cells

# meshio's names for the VTK types that it does not convert.
_VTK_TYPES = {
    "pixel": 8,
    "voxel": 11,
    "VTK_LAGRANGE_CURVE": 68,
    "VTK_LAGRANGE_TRIANGLE": 69,
    "VTK_LAGRANGE_QUADRILATERAL": 70,
    "VTK_LAGRANGE_TETRAHEDRON": 71,
    "VTK_LAGRANGE_HEXAHEDRON": 72,
    "VTK_LAGRANGE_WEDGE": 73,
}

# meshio names these two types, but leaves them out of the table that its cell blocks look up.
topological_dimension.setdefault("wedge15", 3)
topological_dimension.setdefault("pyramid13", 3)


def from_meshio(source: Any, *, name: str = "the mesh") -> Mesh:
    """Convert a `meshio.Mesh`, with its data, and with its cell sets, point sets and tags as groups.

    If you have the file, prefer `read`: meshio loses some of what files hold, such as Abaqus's instances.

    Parameters
    ----------
    source : meshio.Mesh
        Curved cells that meshio left in gmsh's or Exodus's node order are recognised.
    name : str, default "the mesh"
        What messages call the mesh.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> import meshio
    >>> import meshquad as mq
    >>> source = meshio.Mesh([(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)], [("triangle", [(0, 1, 2)])])
    >>> round(mq.from_meshio(source).measure, 9)
    0.5
    """
    if not isinstance(source, meshio.Mesh):
        raise MeshError(f"Expected a meshio.Mesh, not {type(source).__name__}.")
    model = MeshBuilder(name, sys.maxsize)
    with blaming(name):
        add_meshio(source, model)
    return model.mesh()


def add_meshio(source: Any, model: MeshBuilder) -> None:
    """Add a `meshio.Mesh` to an empty model."""
    point_data = {key: np.array(values) for key, values in source.point_data.items() if not key.startswith("gmsh:")}
    model.add_points(source.points, point_data)
    starts = np.cumsum([0, *map(len, source.cells)])
    for i, block in enumerate(source.cells):
        if len(block) == 0:
            continue
        data = {key: np.array(parts[i]) for key, parts in source.cell_data.items() if key != "gmsh:geometrical"}
        labels = np.arange(starts[i], starts[i + 1])
        if block.type.startswith("polyhedron"):  # meshio holds each as a list of faces
            faces = list(itertools.chain.from_iterable(block.data))
            cells = np.arange(len(block)).repeat(list(map(len, block.data)))
            corners, sizes = np.concatenate(faces).astype(np.int64), np.array(list(map(len, faces)))
            add_polyhedra(model, Faces(corners, sizes, cells), labels, data)
        else:
            _add_block(model, block.type, np.asarray(block.data), labels, data)
    add_meshio_groups(source, model, starts)


def _add_block(
    model: MeshBuilder, kind: str, rows: np.ndarray, labels: np.ndarray, data: dict[str, np.ndarray]
) -> None:
    if kind in ELEMENTS:
        rows = checked_cells({kind: rows}, model.n_points, model.name)[kind]
        # meshio leaves some types in the node order of the file that they came from.
        model.add(kind, best_order(kind, rows, model.points, [GMSH, EXODUS]), labels, data)
    elif kind in _VTK_TYPES or kind.startswith("polygon"):
        cells = VtkCells.of_one_type(rows.astype(np.int64), _VTK_TYPES.get(kind, POLYGON))
        add_vtk_cells(model, cells, 0, model.n_points, data, labels)
    else:
        model.unsupported(f'cells of type "{kind}"')


def to_meshio(mesh: Mesh) -> Any:
    """Convert a mesh for meshio, with its data, and with its groups as cell sets.

    Parameters
    ----------
    mesh : Mesh
        What to convert. Its arrays are copied.

    Returns
    -------
    meshio.Mesh
        With three coordinates. Groups of lower dimension add their cells after the mesh's own, with zeros as cell data.
    """
    checked_mesh(mesh)
    blocks = [(kind, rows.copy()) for kind, rows in mesh.cells.items()]
    members: dict[str, dict[int, np.ndarray]] = {}  # by group and block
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
        in_space(mesh.points),
        blocks,
        point_data={key: values.copy() for key, values in mesh.point_data.items()},
        cell_data={key: by_block(values) for key, values in mesh.cell_data.items()},
        cell_sets={key: [rows.get(i, np.zeros(0, int)) for i in range(len(blocks))] for key, rows in members.items()},
    )
