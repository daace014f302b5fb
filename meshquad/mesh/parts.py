"""Meshes made of some of another's cells or facets, which keep its groups, data and normals."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..cells import ELEMENTS
from .blocks import Block, Cells, by_block, cells_at, make_blocks, used_points
from .groups import Group, cell_numbers
from .topology import Outward, Sides, outward_from_parent, side_cells

if TYPE_CHECKING:
    from .mesh import Mesh


def region(mesh: "Mesh", numbers: np.ndarray, name: str) -> "Mesh":
    """Make a mesh of the cells with these sorted numbers."""
    found = part(mesh, cells_at(mesh._blocks, numbers), mesh.dim, name, numbers)
    if mesh._make_outward is not None:
        found._make_outward = partial(_outward_of_region, mesh, numbers)
    return found


def _outward_of_region(mesh: "Mesh", numbers: np.ndarray) -> Outward:
    outward = mesh._outward
    return [outward[mesh._blocks.index(block)][rows] for block, _, rows in by_block(mesh._blocks, numbers)]


def facets(mesh: "Mesh", positions: np.ndarray, name: str) -> "Mesh":
    """Make a mesh of the topology's sides at these positions, with normals that point out of their cells."""
    cells, sides = side_cells(mesh._blocks, mesh._topology.sides.take(positions))
    found = part(mesh, cells, mesh.dim - 1, name)
    found._sides = sides
    found._make_outward = partial(_outward_of_facets, mesh, sides, found._blocks)
    found.cell_data.update({key: values[sides.cell] for key, values in mesh.cell_data.items()})
    return found


def _outward_of_facets(mesh: "Mesh", sides: Sides, blocks: Sequence[Block]) -> Outward:
    return outward_from_parent(mesh._geometry, sides, blocks)


def with_cells(mesh: "Mesh", cells: Cells) -> "Mesh":
    """Give the mesh as it is now, with the nodes of its cells in another order."""
    points = mesh._pose.geometry.points
    return mesh._unchecked(points, cells, mesh._groups.copy, mesh.point_data, mesh.cell_data, mesh.name)


def with_cell_numbers(mesh: "Mesh", name: str) -> "Mesh":
    """Give the mesh and its normals, with each cell's number as its only data."""
    numbers = {name: np.arange(mesh.n_cells)}
    found = mesh._unchecked(mesh._motion or mesh._geometry.points, mesh.cells, list, {}, numbers, mesh.name, mesh.dim)
    found._make_outward = mesh._make_outward
    return found


def part(mesh: "Mesh", cells: Cells, dim: int, name: str, numbers: np.ndarray | None = None) -> "Mesh":
    """Make a mesh of `cells`, with only the points that they use and the groups that reach them."""
    used = np.flatnonzero(used_points(cells, len(mesh.points)))
    renumber = np.full(len(mesh.points), -1)
    renumber[used] = np.arange(len(used))

    def groups() -> list[Group]:
        if not cells:
            return []
        kept = []
        for group in mesh._groups:
            if group.dim == dim:
                ids = mesh._topology.vertex_ids if dim < mesh.dim else None
                members = cells_at(found._blocks, cell_numbers(make_blocks(cells), group.cells, ids))
            elif group.dim < dim:
                members = _touching(found, {kind: renumber[rows] for kind, rows in group.cells.items()})
            else:
                continue
            if members:
                kept.append(Group(group.name, group.number, group.dim, members.copy))
        return kept

    point_data = {key: values[used] for key, values in mesh.point_data.items()}
    cell_data = {} if numbers is None else {key: values[numbers] for key, values in mesh.cell_data.items()}
    own = {kind: renumber[rows] for kind, rows in cells.items()}
    found = mesh._unchecked(
        mesh._points_through(partial(_rows_of, used)), own, groups, point_data, cell_data, name, dim
    )
    return found


def _rows_of(rows: np.ndarray, points: torch.Tensor) -> torch.Tensor:
    return points[torch.tensor(rows)]  # copied, since joblib hands over large arrays read-only


def _touching(mesh: "Mesh", cells: Cells) -> Cells:
    """Keep those of some lower cells that lie on the mesh. Points that it lacks are numbered -1."""
    found: Cells = {}
    for kind, rows in cells.items():
        rows = rows[(rows >= 0).all(1)]
        if len(rows) and ELEMENTS[kind].shape.dim == mesh.dim - 1:
            rows = rows[mesh._topology.find({kind: rows}) >= 0]
        if len(rows):
            found[kind] = rows
    return found
