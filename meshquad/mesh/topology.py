"""Which cells share a facet, and which facets are the boundary."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..cells import ELEMENTS
from .blocks import Block, Cells, by_block
from .rows import find_rows, first_rows, row_labels, vertex_sets

_WELD = 1e-5  # of the shortest edge at a vertex: vertices that are closer are one
_WELD_NEIGHBOURS = 9  # that each is compared with, itself included; longer chains of them still join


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
