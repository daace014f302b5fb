"""The facets of a mesh: which cells share one, which are the boundary, and their unit normals.

A mesh of facets keeps, at each node of each cell, a vector that points out of its parent. The normal anywhere is that
vector's part across the facet. This needs no orientation, survives refinement, and gives the conormal at the rim of a
surface in space.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from ..cells import ELEMENTS
from ..support.errors import MeshError
from .blocks import Block, Cells, by_block, find_rows, first_rows, row_labels, vertex_sets
from .maps import Geometry, dual_basis, orientation

_WELD = 1e-5  # of the shortest edge at a vertex: vertices that are closer are one
_WELD_NEIGHBOURS = 9  # that each is compared with, itself included; longer chains of them still join

Outward = list[Tensor]  # (C, n, D) for each block


class Sides(NamedTuple):
    """Facets, each as a cell and the facet's number within that cell."""

    cell: np.ndarray
    facet: np.ndarray

    def take(self, index: np.ndarray) -> "Sides":
        return Sides(self.cell[index], self.facet[index])

    def by_facet(self, blocks: Sequence[Block]) -> Iterator[tuple[Block, int, np.ndarray, np.ndarray]]:
        """Yield each block and facet number in use, with the positions in these sides, and the cells' rows."""
        for block, where, rows in by_block(blocks, self.cell):
            for facet in np.unique(self.facet[where]):
                chosen = self.facet[where] == facet
                yield block, int(facet), where[chosen], rows[chosen]


class Topology:
    """The sides of all cells. Vertices that a file repeats, as STL does, count as one."""

    def __init__(self, points: np.ndarray, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        self.dim = blocks[0].element.shape.dim
        self.vertex_ids = np.arange(len(points))  # the first of the points that coincide with each
        self._match()
        self.welded = self._weld(points)
        if self.welded:
            self._match()

    def _match(self) -> None:
        """List the sides of all cells, and label alike those that have the same vertices."""
        keys, cells, facets = [], [], []
        for block in self.blocks:
            for number, facet in enumerate(block.element.shape.facets):
                keys.append(vertex_sets(self.vertex_ids[block.cells[:, facet]]))
                cells.append(block.start + np.arange(len(block)))
                facets.append(np.full(len(block), number, np.int8))
        self._keys = np.concatenate(keys)
        self.sides = Sides(np.concatenate(cells), np.concatenate(facets))
        real = self._keys[:, -self.dim] >= 0  # a collapsed cell has sides of no size, with too few distinct vertices
        if not real.all():
            self._keys, self.sides = self._keys[real], self.sides.take(real)
        self.labels = row_labels(self._keys)  # equal for the sides that are one facet
        self.is_boundary = np.bincount(self.labels)[self.labels] == 1

    def _weld(self, points: np.ndarray) -> bool:
        """Join coinciding vertices of the unmatched sides. True if there were any."""
        loose = np.unique(self._keys[self.is_boundary])
        loose = loose[loose >= 0]
        shortest = np.full(len(points), np.inf)
        for block, _, rows in by_block(self.blocks, self.sides.cell[self.is_boundary]):
            ends = block.cells[rows][:, np.array(block.element.shape.edges)].reshape(-1, 2)
            lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
            # An edge between repeats of one vertex has no length to go by.
            np.minimum.at(shortest, ends.ravel(), np.repeat(np.where(lengths > 0, lengths, np.inf), 2))
        if len(loose) < 2:
            return False
        reach = _WELD * np.nan_to_num(shortest[loose], posinf=0)
        # Exact repeats go first, so that the nearest neighbours of a point are other points.
        same = row_labels((points[loose] + 0.0).view(np.int64))
        first = first_rows(same)
        distinct = points[loose[first]]
        nearest = list(range(1, min(_WELD_NEIGHBOURS, len(distinct)) + 1))
        gaps, near = KDTree(distinct).query(distinct, k=nearest)
        i, j = np.nonzero(gaps <= np.minimum(reach[first][:, None], reach[first][near]))
        links = coo_array((np.ones(len(i)), (i, near[i, j])), shape=(len(distinct), len(distinct)))
        count, labels = connected_components(links, directed=False)
        self.vertex_ids[loose] = loose[first_rows(labels[same])][labels[same]]
        return bool(count < len(loose))

    def find(self, facets: Cells) -> np.ndarray:
        """Find the position of each of `facets` among `sides`, or -1 if it is the side of no cell."""
        corners = [rows[:, : len(ELEMENTS[kind].shape.vertices)] for kind, rows in facets.items()]
        return find_rows(np.concatenate([vertex_sets(self.vertex_ids[rows]) for rows in corners]), self._keys)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The pairs (2, F) of positions among `sides` that are the same facet."""
        first = first_rows(self.labels)[self.labels]
        later = np.flatnonzero(first != np.arange(len(first)))
        return np.stack([first[later], later])

    @cached_property
    def components(self) -> np.ndarray:
        """A label for each cell, from 0 up, equal for cells that are joined through facets."""
        count = sum(map(len, self.blocks))
        a, b = self.sides.cell[self.neighbours]
        return connected_components(coo_array((np.ones(len(a), bool), (a, b)), (count, count)), directed=False)[1]


def side_cells(blocks: Sequence[Block], sides: Sides) -> tuple[Cells, Sides]:
    """Give the sides as cells of their own, and the sides again in the order of those cells."""
    found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for block, facet, where, rows in sides.by_facet(blocks):
        element, nodes = block.element.facets[facet]
        found.setdefault(element.name, []).append((block.cells[rows][:, nodes], where))
    cells = {kind: np.concatenate([part[0] for part in parts]) for kind, parts in found.items()}
    order = [part[1] for parts in found.values() for part in parts]
    return cells, sides.take(np.concatenate([np.zeros(0, int), *order]))


def outward_from_parent(parent: Geometry, sides: Sides, blocks: Sequence[Block]) -> Outward:
    """Find the outward vectors of the facets `blocks`, which are the `sides` of the parent's cells."""
    found = []
    for own in blocks:
        vectors = parent.points.new_zeros(*own.cells.shape, parent.points.shape[1])
        part = sides.take(np.arange(own.start, own.start + len(own)))
        for block, facet, where, rows in part.by_facet(parent.blocks):
            shape = block.element.shape
            nodes = block.element.nodes[block.element.facets[facet][1]]
            if shape.dim == parent.points.shape[1]:
                # Only the side matters, and the facet's centre is regular even where a corner is collapsed.
                nodes = np.broadcast_to(nodes.mean(0), nodes.shape).copy()
            tangents = parent.evaluate(block, rows, torch.from_numpy(nodes))[1]
            if shape.dim == parent.points.shape[1]:
                tangents = dual_basis(tangents)
            vectors[where] = torch.from_numpy(shape.halfspaces[0][facet]) @ tangents
        found.append(vectors)
    return found


def outward_from_arrays(arrays: list[np.ndarray]) -> Outward:
    return [torch.from_numpy(np.array(vectors)) for vectors in arrays]


def outward_from_node_order(geometry: Geometry, topology: Topology, name: str) -> Outward:
    """Find the normals by the right-hand rule, and turn them all if a closed mesh is inside out."""
    dim, space = topology.dim, geometry.points.shape[1]
    if dim != space - 1:
        raise MeshError(f"{name} has no normals: they belong to a boundary, such as mesh.boundary() or a group on it.")
    _check_orientation(topology, name)
    found, enclosed = [], []
    for block in geometry.blocks:
        x, tangents = geometry.evaluate(block, slice(None), torch.from_numpy(block.element.nodes))
        normals = orientation(tangents.movedim((2, 3), (0, 1))).movedim(0, 2).detach()
        if dim == 1:  # that is the tangent, to be turned clockwise
            normals = torch.stack([normals[..., 1], -normals[..., 0]], -1)
        found.append(normals)
        arms = (x - geometry.points[geometry.blocks[0].cells[0, 0]]).detach()
        enclosed.append(((arms * normals).sum(2).mean(1) * block.element.shape.measure).numpy())
    # One sign serves the whole mesh, so that a cavity's wall keeps facing into the cavity.
    inside_out = not topology.is_boundary.any() and np.concatenate(enclosed).sum() < 0
    return [-vectors for vectors in found] if inside_out else found


def _check_orientation(topology: Topology, name: str) -> None:
    """Refuse a curve or surface whose neighbouring cells face opposite ways."""
    start = np.zeros(len(topology.labels), int)  # the vertex that a side starts from, or which end of a line it is
    for block, facet, where, rows in topology.sides.by_facet(topology.blocks):
        corner = block.element.shape.facets[facet][0]
        start[where] = topology.vertex_ids[block.cells[rows, corner]] if topology.dim == 2 else facet
    first, second = start[topology.neighbours]
    clashes = np.flatnonzero(first == second)
    if len(clashes):
        a, b = topology.sides.cell[topology.neighbours[:, clashes[0]]]
        raise MeshError(f"{name} has no consistent normals: its neighbouring cells {a} and {b} face opposite ways.")


def unit_normals(outward: Tensor, tangents: Tensor) -> Tensor:
    """Give the part of `outward` (..., D) across the tangents (..., d, D), at unit length."""
    across = outward - ((dual_basis(tangents) * outward[..., None, :]).sum(-1, keepdim=True) * tangents).sum(-2)
    return across / across.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(across.dtype).tiny)


def centres_and_normals(geometry: Geometry, outward: Outward, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the points (N, D) and the unit normals (N, D) at the centroids of `cells` (N,)."""
    centroids = np.concatenate([np.tile(block.element.shape.centroid, (len(block), 1)) for block in geometry.blocks])
    reference = torch.from_numpy(centroids[cells])
    with torch.no_grad():
        return geometry.at(cells, reference)[0].numpy(), normals_at(geometry, outward, cells, reference).numpy()


def normals_at(geometry: Geometry, outward: Outward, cells: np.ndarray, reference: Tensor) -> Tensor:
    """Give the unit normals (N, D) at one reference point (N, d) in each of `cells` (N,)."""
    vectors = geometry.points.new_empty(len(cells), geometry.points.shape[1])
    for block, where, rows in by_block(geometry.blocks, cells):
        values = block.element.basis(reference[where])[:, :1]
        vectors[where] = (values @ outward[geometry.blocks.index(block)][rows])[:, 0]
    return unit_normals(vectors, geometry.at(cells, reference)[1])
