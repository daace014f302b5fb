"""Points that know their cell."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..mesh import Mesh, core_of
from ..mesh.blocks import by_block
from ..support.devices import moved
from .mapped import Draw

AT_VERTEX = 1e-9  # in reference coordinates
IN_CELL = 1e-6  # likewise, for coordinates that may be float32


class LocatedPoints(NamedTuple):
    cells: np.ndarray  # (N,)
    reference: Tensor  # (N, d)
    x: Tensor  # (N, D)

    def take(self, index: np.ndarray | slice) -> "LocatedPoints":
        return LocatedPoints(self.cells[index], self.reference[index], self.x[index])


def points_at(mesh: Mesh, cells: np.ndarray, reference: Tensor) -> LocatedPoints:
    return LocatedPoints(cells, reference, core_of(mesh).geometry.at(cells, reference)[0].detach())


def points_of(draw: Draw) -> LocatedPoints:
    """Give the nodes of one draw, or of a batch one draw after another."""
    cells = draw.cells.flatten().cpu().numpy().copy()  # multiprocessing frees what a view of a sent tensor reads
    reference, x = (moved(field.detach()) for field in (draw.reference, draw.nodes))
    return LocatedPoints(cells, reference.reshape(len(cells), reference.shape[-1]), x.reshape(len(cells), x.shape[-1]))


def lie_in(mesh: Mesh, located: LocatedPoints, slack: float) -> np.ndarray:
    """Say which points (N,) are where their cells and reference coordinates put them in the mesh, within `slack`."""
    right = np.zeros(len(located.cells), bool)
    if (located.reference.shape[1], located.x.shape[1]) != (mesh.dim, mesh.points.shape[1]):
        return right
    rows = np.flatnonzero((located.cells >= 0) & (located.cells < mesh.n_cells))
    claimed = located.take(rows)
    if len(rows):
        gaps = points_at(mesh, claimed.cells, claimed.reference).x - claimed.x
        right[rows] = (gaps.abs() <= slack).all(1).numpy()
    for block, where, _ in by_block(core_of(mesh).blocks, claimed.cells):
        normals, offsets = block.element.shape.halfspaces
        right[rows[where]] &= (claimed.reference.numpy()[where] @ normals.T <= offsets + IN_CELL).all(1)
    return right


def around_vertices(mesh: Mesh, located: LocatedPoints, regions: np.ndarray) -> tuple[np.ndarray, LocatedPoints]:
    """Locate the points that are vertices in every cell that has them, within their own of the `regions` (C,).

    Returns
    -------
    ndarray (K,)
        Which of the given points each is.
    LocatedPoints
    """
    ids = core_of(mesh).topology.vertex_ids
    vertices = _vertices_at(mesh, located)
    asked = np.flatnonzero(vertices >= 0)
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros((0, mesh.dim)))]
    if len(asked):
        points_by_vertex = csr_array((np.ones(len(asked)), (vertices[asked], asked)), shape=(len(ids), len(vertices)))
        for block in core_of(mesh).blocks:
            entry, point = points_by_vertex[ids[block.vertices].ravel()].nonzero()
            row, vertex = np.divmod(entry, block.vertices.shape[1])
            alike = regions[block.start + row] == regions[located.cells[point]]
            found.append((point[alike], block.start + row[alike], block.element.shape.vertices[vertex[alike]]))
    points, cells, reference = map(np.concatenate, zip(*found, strict=True))
    return points, points_at(mesh, cells, torch.from_numpy(reference))


def _vertices_at(mesh: Mesh, located: LocatedPoints) -> np.ndarray:
    """Find the id (N,) of the vertex at each point, or -1."""
    core, reference = core_of(mesh), located.reference.numpy()
    vertices = np.full(len(reference), -1)
    last = reference[:, -1]
    near = np.flatnonzero(np.abs(last - np.rint(last)) < AT_VERTEX)  # a vertex's last coordinate is 0 or 1
    for block, where, rows in by_block(core.blocks, located.cells[near]):
        gaps = np.abs(reference[near[where], None] - block.element.shape.vertices).max(2)
        point, vertex = np.nonzero(gaps < AT_VERTEX)
        vertices[near[where[point]]] = core.topology.vertex_ids[block.cells[rows[point], vertex]]
    return vertices


def in_parent(parent: Mesh, facets: Mesh, points: LocatedPoints) -> LocatedPoints:
    """Turn points on a mesh of the parent's facets into points in the cells that those facets belong to."""
    sides = core_of(facets).parent_sides.take(points.cells)
    reference = torch.empty(len(points.cells), parent.dim, dtype=torch.float64)
    for block, where, _ in by_block(core_of(parent).blocks, sides.cell):
        frames = torch.from_numpy(block.element.shape.facet_frames[sides.facet[where]])
        reference[where] = frames[:, 0] + (points.reference[where, :, None] * frames[:, 1:]).sum(1)
    return LocatedPoints(sides.cell, reference, points.x)
