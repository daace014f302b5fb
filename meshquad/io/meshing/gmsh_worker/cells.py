"""The model's nodes and cells as arrays, and the Jacobians of those cells."""

from collections.abc import Iterator
from typing import NamedTuple

import gmsh
import numpy as np

_CHUNK = 4096  # cells at a time, whose Jacobians then fit the processor's cache


class Block(NamedTuple):
    """Cells of one type."""

    kind: int  # gmsh's number for the type
    tags: np.ndarray  # (C,)
    rows: np.ndarray  # (C, n) node tags, with the corners first

    @property
    def order(self) -> int:
        return gmsh.model.mesh.getElementProperties(self.kind)[2]

    @property
    def corners(self) -> int:
        return gmsh.model.mesh.getElementProperties(self.kind)[5]

    def take(self, chosen: np.ndarray | slice) -> "Block":
        return Block(self.kind, self.tags[chosen], self.rows[chosen])

    def chunks(self) -> Iterator["Block"]:
        for start in range(0, len(self.tags), _CHUNK):
            yield self.take(slice(start, start + _CHUNK))


def blocks_of(dim: int, tag: int = -1) -> list[Block]:
    """Get the cells of one entity, or of all that have this dimension."""
    found = zip(*gmsh.model.mesh.getElements(dim, tag), strict=True)
    return [Block(kind, tags, nodes.reshape(len(tags), -1).astype(int)) for kind, tags, nodes in found if len(tags)]


def points_by_tag() -> np.ndarray:
    """Get the nodes' coordinates, as an array whose rows are their tags."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    return points


def reference_nodes(kind: int) -> np.ndarray:
    """Get the nodes (n, 3) of a type's reference cell."""
    _, dim, _, count, reference, _ = gmsh.model.mesh.getElementProperties(kind)
    return np.pad(np.reshape(reference, (count, dim)), ((0, 0), (0, 3 - dim)))


def shape_values(kind: int, at: np.ndarray, space: str = "Lagrange") -> np.ndarray:
    """Evaluate the shape functions (Q, n) at reference points (Q, 3). "Lagrange1" has those of the corners alone."""
    return np.reshape(gmsh.model.mesh.getBasisFunctions(kind, at.ravel(), space)[1], (len(at), -1))


def shape_gradients(kind: int, at: np.ndarray, space: str = "Lagrange") -> np.ndarray:
    """Evaluate the derivatives (d, n, Q) of the shape functions at reference points (Q, 3)."""
    dim = gmsh.model.mesh.getElementProperties(kind)[1]
    gradients = shape_values(kind, at, f"Grad{space}").reshape(len(at), -1, 3)
    return np.ascontiguousarray(gradients.T[:dim])


def tangents_of(nodes: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Compute the tangents (d, 3, C, Q) of cells with nodes (C, n, 3)."""
    from_corner = (nodes - nodes[:, :1]).transpose(2, 0, 1).reshape(-1, nodes.shape[1])
    return (from_corner @ gradients).reshape(len(gradients), 3, len(nodes), -1)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Take the cross product along the first axis, at a third of the cost of NumPy's."""
    return np.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def cell_measures(block: Block, points: np.ndarray) -> np.ndarray:
    """Compute the length, area or volume (C,) of each cell."""
    at, weights = gmsh.model.mesh.getIntegrationPoints(block.kind, f"Gauss{3 * block.order - 1}")
    gradients = shape_gradients(block.kind, np.reshape(at, (-1, 3)))
    return np.concatenate([_stretch(tangents_of(points[part.rows], gradients)) @ weights for part in block.chunks()])


def _stretch(tangents: np.ndarray) -> np.ndarray:
    """Give the ratio (C, Q) of a cell's measure to its reference cell's, at each point."""
    if len(tangents) == 1:
        return np.linalg.norm(tangents[0], axis=0)
    normals = cross(tangents[0], tangents[1])
    if len(tangents) == 2:
        return np.linalg.norm(normals, axis=0)
    return np.abs((normals * tangents[2]).sum(0))
