"""Between groups, meshes of facets, and positions among the sides of a mesh's topology."""

import numpy as np

from ..support.errors import MeshquadError
from . import parts
from .groups import Key, find_group
from .mesh import Mesh, core_of, mesh_of
from .topology import Sides

_MOST_FACETS = 8  # no cell has more, so that a cell and a facet make one number


def sides_of_group(mesh: Mesh, key: Key) -> np.ndarray:
    """Find the positions of a group's facets among the topology's sides, in increasing order."""
    cells = find_group(core_of(mesh).groups, key, mesh.dim - 1, mesh.name).cells
    sides = np.unique(core_of(mesh).topology.find(cells)) if cells else np.array([-1])
    if sides[0] < 0:
        raise MeshquadError(f'The group "{key}" of {mesh.name} is empty, or is not made of facets of its cells.')
    return sides


def sides_of_facets(mesh: Mesh, facets: Mesh) -> np.ndarray:
    """Find where each cell of a mesh of facets stands among the topology's sides."""
    sides, own = core_of(mesh).topology.sides, core_of(facets).parent_sides
    near = np.flatnonzero(np.isin(sides.cell, own.cell))
    codes = sides.cell[near] * _MOST_FACETS + sides.facet[near]
    order = np.argsort(codes)
    return near[order[np.searchsorted(codes[order], own.cell * _MOST_FACETS + own.facet)]]


def facets_on(mesh: Mesh, sides: np.ndarray) -> Mesh:
    """Make a mesh of the facets at some positions among the topology's sides."""
    return mesh_of(parts.facets(core_of(mesh), sides, f"some facets of {mesh.name}"))


def reference_normals(mesh: Mesh, sides: Sides) -> np.ndarray:
    """Give the outward normals (N, d) of some `sides` of a mesh's cells, in their reference cells."""
    normals = np.empty((len(sides.cell), mesh.dim))
    for block, facet, where, _ in sides.by_facet(core_of(mesh).blocks):
        normals[where] = block.element.shape.halfspaces[0][facet]
    return normals
