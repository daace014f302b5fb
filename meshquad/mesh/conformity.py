"""What finite elements need of a mesh: cells that meet facet to facet, each in its true shape.

A linear cell that lists a vertex twice is *collapsed*. Decks often write a wedge or a tetrahedron as a collapsed
hexahedron. Polynomials on such a cell do not match those of its neighbours, so finite elements need the true shape.
"""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from ..cells import SHAPES, Shape, linear_element
from ..support.errors import warn
from ..support.functions import format_point
from .blocks import KEY_WIDTH, find_rows, vertex_sets
from .mesh import Mesh
from .topology import Sides, centres_and_normals

_MOST_PROBES = 50_000  # facets; a larger boundary is sampled evenly
# A probe lies just outside a facet, and hits a cell that it is in. Both are in units of the thickness of its own cell.
_OUTSIDE, _HIT = 0.02, 1e-3

_INSIDE = 1e-12  # a collapsed cell has no gradients on its collapsed edges, so points are kept just off them


def warn_unless_conforming(mesh: Mesh) -> None:
    """Warn of hanging nodes, overlapping cells and seams, whose facets would pass for boundary or be lost."""
    if mesh._topology.welded and mesh.dim == mesh.points.shape[1]:
        warn(
            f"{mesh.name} repeats some vertices, and the cells that meet there are treated as joined. "
            "If they are the two lips of a crack, give the crack a width."
        )
    boundary = mesh.boundary()
    if boundary.n_cells == 0:
        return
    facets = np.arange(0, boundary.n_cells, -(-boundary.n_cells // _MOST_PROBES))
    owners = boundary._parent_sides.cell[facets]
    centres, normals = centres_and_normals(boundary._geometry, boundary._outward, facets)
    thickness = mesh.cell_measures[owners] / np.maximum(boundary.cell_measures[facets], 1e-300)
    probes = centres + _OUTSIDE * thickness[:, None] * normals
    locator = mesh._locator
    cells, reference = locator.locate(probes)
    hits = np.flatnonzero((cells >= 0) & (cells != owners))
    # The locator also accepts points that are only near a cell.
    nearest = locator.geometry.at(cells[hits], reference[hits])[0].numpy()
    hits = hits[np.linalg.norm(nearest - probes[hits], axis=1) < _HIT * thickness[hits]]
    if len(hits):
        warn(
            f"{mesh.name} is not conforming: a facet of cell {owners[hits[0]]}, at {format_point(centres[hits[0]])}, "
            "lies against another cell without matching one of its facets. Such facets count as boundary, so a "
            "solution on this mesh may be wrong. Mesh the parts together, so that they share their nodes."
        )


class _Collapse(NamedTuple):
    shape: Shape
    true_shape: Shape
    merged: np.ndarray  # (V,) the vertex of the true shape that each vertex becomes


class Uncollapsed:
    """A mesh of the same domain as `original`, with each collapsed cell in its true shape if it has one.

    Attributes
    ----------
    mesh : Mesh
    origins : ndarray (C,)
        The original cell of each of its cells.
    """

    def __init__(self, original: Mesh) -> None:
        self._original = original
        self._collapses: list[_Collapse] = []
        self._kinds = np.full(original.n_cells, -1)  # which of those each original cell has
        found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        for block in original._blocks:
            nodes = original._topology.vertex_ids[block.cells]
            vertices = nodes[:, : block.vertices.shape[1]]
            firsts = (vertices[:, :, None] == vertices[:, None]).argmax(2)  # the first vertex that equals each
            patterns, kinds = np.unique(firsts, axis=0, return_inverse=True)
            for kind, pattern in enumerate(patterns):
                rows = np.flatnonzero(kinds.ravel() == kind)
                name, cells = block.element.name, nodes[rows]
                collapse = _collapse(block.element.shape, tuple(pattern)) if block.element.order == 1 else None
                if collapse is not None:
                    self._kinds[block.start + rows] = len(self._collapses)
                    self._collapses.append(collapse)
                    name = collapse.true_shape.name
                    cells = cells[:, np.unique(collapse.merged, return_index=True)[1]]
                found.setdefault(name, []).append((cells, block.start + rows))
        by_type = {name: np.concatenate([cells for cells, _ in parts]) for name, parts in found.items()}
        self.origins = np.concatenate([numbers for parts in found.values() for _, numbers in parts])
        self.mesh = Mesh._unchecked(original._geometry.points, by_type, list, {}, {}, original.name)
        self._numbers = np.argsort(self.origins)

    def sides(self, sides: Sides) -> Sides:
        """Find some sides of the original cells among those of the true ones."""
        own = self.mesh._topology.sides
        wanted = np.column_stack([self._numbers[sides.cell], _vertices_of(self._original, sides)])
        return own.take(find_rows(wanted, np.column_stack([own.cell, _vertices_of(self.mesh, own)])))

    def from_original(self, cells: np.ndarray, reference: torch.Tensor) -> tuple[np.ndarray, torch.Tensor]:
        """Turn original cells (N,) and reference points (N, d) into those of the true cells."""
        result = reference.numpy().copy()
        for (shape, true_shape, merged), rows in self._by_collapse(cells):
            result[rows] = linear_element(shape).values(result[rows]) @ true_shape.vertices[merged]
        return self._numbers[cells], torch.from_numpy(result)

    def to_original(self, cells: np.ndarray, reference: torch.Tensor) -> tuple[np.ndarray, torch.Tensor]:
        """Undo `from_original`. A vertex that is spread along an axis has no say in that coordinate."""
        result = reference.numpy().copy()
        for (shape, true_shape, merged), rows in self._by_collapse(self.origins[cells]):
            groups = [shape.vertices[merged == vertex] for vertex in range(len(true_shape.vertices))]
            corners = np.array([each[0] for each in groups])
            says = np.array([np.ptp(each, 0) == 0 for each in groups])
            weights = linear_element(true_shape).values(result[rows]).clip(min=0) + _INSIDE
            result[rows] = weights @ (corners * says) / (weights @ says)
        return self.origins[cells], torch.from_numpy(result)

    def _by_collapse(self, cells: np.ndarray) -> Iterator[tuple[_Collapse, np.ndarray]]:
        for kind, collapse in enumerate(self._collapses):
            rows = np.flatnonzero(self._kinds[cells] == kind)
            if len(rows):
                yield collapse, rows


def has_collapsed_cells(mesh: Mesh) -> bool:
    ids = mesh._topology.vertex_ids
    return any((vertex_sets(ids[block.vertices], block.vertices.shape[1]) < 0).any() for block in mesh._blocks)


@cache
def _collapse(shape: Shape, pattern: tuple[int, ...]) -> _Collapse | None:
    """Find the shape that has the same edges, if any. `pattern` gives the first vertex that equals each."""
    if shape.cone:
        return None
    distinct = sorted(set(pattern))
    edges = {frozenset((pattern[a], pattern[b])) for a, b in shape.edges if pattern[a] != pattern[b]}
    for other in SHAPES.values():
        if other.dim == shape.dim and len(other.vertices) == len(distinct) < len(pattern):
            for order in itertools.permutations(distinct):
                if {frozenset((order[a], order[b])) for a, b in other.edges} == edges:
                    return _Collapse(shape, other, np.array([order.index(vertex) for vertex in pattern]))
    return None


def _vertices_of(mesh: Mesh, sides: Sides) -> np.ndarray:
    """Give each side as a set of vertices."""
    ids = mesh._topology.vertex_ids
    keys = np.empty((len(sides.cell), KEY_WIDTH), np.int64)
    for block, facet, where, rows in sides.by_facet(mesh._blocks):
        keys[where] = vertex_sets(ids[block.cells[rows][:, block.element.shape.facets[facet]]])
    return keys
