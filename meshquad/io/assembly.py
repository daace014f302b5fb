"""Between a Mesh and the form that files and other libraries use: points in space, and a list of cell blocks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..cells import ELEMENTS
from ..errors import MeshError
from ..mesh import Group, Mesh
from ..mesh.groups import merged

Blocks = Sequence[tuple[str, Any]]  # cell types with their point numbers (C, n); a type may come many times


def assemble(
    points: Any,
    blocks: Blocks,
    groups: Sequence[Group],
    point_data: Mapping[str, Any],
    cell_data: Mapping[str, Sequence[Any]],
    name: str,
) -> Mesh:
    """A Mesh of the blocks of highest dimension. `cell_data` has an array for each block."""
    filled = [index for index, (_, rows) in enumerate(blocks) if len(rows)]
    for kind, _ in (blocks[index] for index in filled):
        if kind not in ELEMENTS:
            raise MeshError(f'{name} has cells of type "{kind}", which are not supported.')
    cells = merged([dict([blocks[index]]) for index in filled])
    dim = max((ELEMENTS[kind].shape.dim for kind in cells), default=0)
    order = [i for kind in cells if ELEMENTS[kind].shape.dim == dim for i in filled if blocks[i][0] == kind]
    data = {key: np.concatenate([parts[i] for i in order]) for key, parts in cell_data.items() if order}
    return Mesh(points, cells, groups=groups, point_data=point_data, cell_data=data, name=name)


def check_mesh(mesh: object) -> None:
    if not isinstance(mesh, Mesh):
        raise MeshError(f"Expected a Mesh, not {type(mesh).__name__}. Make one with read() or from_meshio().")


def points_in_space(mesh: Mesh) -> np.ndarray:
    """A copy (P, 3) of the points."""
    return np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
