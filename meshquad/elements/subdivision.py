"""The elements: a mesh's cells, or simplices cut from them in their reference cells, so that curved cells stay exact.

A point has *reference* coordinates in its cell, and *local* ones in its element.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..cells import SHAPES, Shape, linear_element
from ..mesh import Mesh, core_of
from ..mesh.blocks import Block, by_block
from ..mesh.conformity import Uncollapsed, has_collapsed_cells
from ..mesh.locate import barycentric
from ..mesh.topology import Sides
from ..quadrature.mapped import LocatedPoints
from ..support.kernels import doubles, integers, kernel

_QUAD_HALVES = [(0, 1, 2), (0, 2, 3)]  # its vertices, counted round from the lowest


class Simplices(NamedTuple):
    """Simplices within a mesh's cells. Saved files use the names of these fields, and of a `Tree`'s."""

    cells: np.ndarray  # (E,) the cell that holds each
    corners: np.ndarray  # (E, d + 1, d) in that cell's reference cell; dyadic fractions, and so exact
    vertices: np.ndarray  # (E, d + 1) numbers, equal where simplices meet


class Tree(NamedTuple):
    """The bisections that led from `triangulate(mesh)`, whose simplices are the first nodes, to the elements."""

    children: np.ndarray  # (nodes,) the first of two, or -1 for an element
    edges: np.ndarray  # (nodes, 2) the vertex that the first child keeps, and the one that the second keeps
    leaves: np.ndarray  # (E,) the node of each element


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A conforming set of E elements. Without `simplices` they are the cells of `mesh`.

    That is the problem's mesh, unless it has collapsed cells: then it is the one in `uncollapsed`, where they have
    their true shapes. Located points and sides always refer to the problem's.
    """

    mesh: Mesh
    points: np.ndarray  # (P, D) the vertices, as if the cells were straight
    uncollapsed: Uncollapsed | None
    simplices: Simplices | None = None
    tree: Tree | None = None

    @classmethod
    def of(cls, mesh: Mesh) -> "Subdivision":
        """Take a mesh's cells as the elements."""
        if not has_collapsed_cells(mesh):
            return cls(mesh, mesh.points, None)
        uncollapsed = Uncollapsed(mesh)
        return cls(uncollapsed.mesh, uncollapsed.mesh.points, uncollapsed)

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def cells(self) -> np.ndarray:
        """The cell that holds each element, (E,)."""
        return np.arange(self.mesh.n_cells) if self.simplices is None else self.simplices.cells

    @cached_property
    def problem_cells(self) -> np.ndarray:
        """Those cells as the problem's mesh numbers them, (E,)."""
        return self.cells if self.uncollapsed is None else self.uncollapsed.origins[self.cells]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The elements by shape, each listing its vertices."""
        if self.simplices is not None:
            return (Block(linear_element(simplex(self.mesh.dim)), self.simplices.vertices, 0),)
        core = core_of(self.mesh)
        ids = core.topology.vertex_ids
        return tuple(Block(linear_element(each.element.shape), ids[each.vertices], each.start) for each in core.blocks)

    @cached_property
    def collapsed(self) -> bool:
        """Whether some cell lists a vertex twice, and has none of the known shapes. It cannot be bisected."""
        return self.uncollapsed is not None and has_collapsed_cells(self.mesh)

    def sum_at_vertices(self, values: np.ndarray) -> np.ndarray:
        """Sum the elements' values (E,) around each vertex, (P,)."""
        sums = np.zeros(len(self.points))
        for block in self.blocks:
            np.add.at(sums, block.cells, values[block.start : block.start + len(block), None])
        return sums

    def over_own_vertices(self, reduce: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        """Reduce the vertices' values (P,) over each element, (E,), with a function such as `np.max`."""
        return np.concatenate([reduce(values[block.cells], axis=1) for block in self.blocks])

    def frames(self, elements: np.ndarray) -> np.ndarray:
        """Give the maps (N, 1 + d, d) from local to reference coordinates: the origin's image, then each axis's."""
        dim = self.mesh.dim
        if self.simplices is None:
            return np.broadcast_to(np.eye(1 + dim, dim, -1), (len(elements), 1 + dim, dim))
        corners = self.simplices.corners[elements]
        return np.concatenate([corners[:, :1], corners[:, 1:] - corners[:, :1]], 1)

    def reference(self, elements: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Give the reference coordinates (N, d) of one point (N, d) of each of `elements`."""
        if self.simplices is None:
            return local
        frames = self.frames(elements)
        return frames[:, 0] + np.einsum("ni,nid->nd", local, frames[:, 1:])

    def place(self, elements: np.ndarray, local: np.ndarray) -> tuple[LocatedPoints, np.ndarray]:
        """Locate one point (N, d) of each of `elements`. Also give the tangents (N, d, D) of the local axes there."""
        cells = self.cells[elements]
        reference = torch.tensor(self.reference(elements, local))
        x, tangents = core_of(self.mesh).geometry.at(cells, reference)
        if self.simplices is not None:
            tangents = torch.from_numpy(self.frames(elements)[:, 1:]) @ tangents
        if self.uncollapsed is not None:
            cells, reference = self.uncollapsed.to_original(cells, reference)
        return LocatedPoints(cells, reference, x), tangents.numpy()

    def local(self, elements: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Give the local coordinates (N, d) of points that are known to lie in `elements`."""
        if self.simplices is None:
            return reference
        return barycentric(self.simplices.corners, elements, reference)[:, 1:]

    def find(self, located: LocatedPoints) -> tuple[np.ndarray, np.ndarray]:
        """Find the element (N,) of each point, and its local coordinates (N, d)."""
        cells, reference = located.cells, located.reference
        if self.uncollapsed is not None:
            cells, reference = self.uncollapsed.from_original(cells, reference)
        if self.tree is None:
            return cells, reference.numpy()
        nodes, weights = self._find_roots(cells, reference.numpy())
        _descend(*self._branches, nodes, weights)
        return self._element_of_node[nodes], weights[:, 1:]

    def _find_roots(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the simplex of the triangulation that each point lies deepest in, and its barycentric coordinates."""
        corners, starts = self._roots
        first, last = starts[cells], starts[cells + 1] - 1
        nodes = first.copy()
        weights = barycentric(corners, first, reference)
        for offset in range(1, int((last - first).max(initial=0)) + 1):
            others = np.minimum(first + offset, last)
            theirs = barycentric(corners, others, reference)
            deeper = theirs.min(1) > weights.min(1)
            nodes[deeper], weights[deeper] = others[deeper], theirs[deeper]
        return nodes, weights

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the triangulation's simplices, and where (C + 1,) those of each cell start."""
        roots = triangulate(self.mesh)
        return doubles(roots.corners), np.searchsorted(roots.cells, np.arange(self.mesh.n_cells + 1))

    @cached_property
    def _branches(self) -> tuple[np.ndarray, np.ndarray]:
        """The tree's children and edges, in the form that the kernel takes."""
        assert self.tree is not None
        return integers(self.tree.children), integers(self.tree.edges)

    @cached_property
    def _element_of_node(self) -> np.ndarray:
        assert self.tree is not None
        elements = np.full(len(self.tree.children), -1)
        elements[self.tree.leaves] = np.arange(len(self))
        return elements

    def sides_on(self, sides: Sides) -> tuple[Sides, np.ndarray]:
        """Find the elements' sides that lie on some sides of the cells, and say on which of those each lies."""
        if self.uncollapsed is not None and len(sides.cell):
            sides = self.uncollapsed.sides(sides)
        if self.simplices is None:
            return sides, np.arange(len(sides.cell))
        cell_blocks = core_of(self.mesh).blocks
        most_facets = max(len(block.element.shape.facets) for block in cell_blocks)
        side_numbers = np.full((self.mesh.n_cells, most_facets), -1, np.int32)  # by cell and facet, or -1
        side_numbers[sides.cell, sides.facet] = np.arange(len(sides.cell))
        near = np.flatnonzero(side_numbers.max(1)[self.cells] >= 0)
        simplex_facets = np.array(simplex(self.mesh.dim).facets)
        found = [np.zeros((3, 0), int)]
        for block, where, _ in by_block(cell_blocks, self.cells[near]):
            elements = near[where]
            normals, offsets = _whole_halfspaces(block.element.shape)
            corner_on_plane = self.simplices.corners[elements] @ normals.T == offsets
            facet_on_plane = corner_on_plane[:, simplex_facets].all(2)  # (elements, their facets, the cell's facets)
            numbers = side_numbers[self.cells[elements], : len(offsets)]
            row, facet, plane = np.nonzero(facet_on_plane & (numbers >= 0)[:, None])
            found.append(np.stack([elements[row], facet, numbers[row, plane]]))
        elements, facet, among = np.concatenate(found, 1)
        return Sides(elements, facet), among


def in_each_element(elements: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the same points (J, d) in each of some elements (E,): their elements (E J,) and coordinates (E J, d)."""
    return np.repeat(elements, len(local)), np.tile(local, (len(elements), 1))


def simplex(dim: int) -> Shape:
    return SHAPES[("line", "triangle", "tetra")[dim - 1]]


def triangulate(mesh: Mesh) -> Simplices:
    """Cut each cell into simplices that meet at its lowest vertex, in the order of the cells.

    A quadrilateral facet is cut through its own lowest vertex, so its two cells agree.
    """
    parts = []
    for block in core_of(mesh).blocks:
        shape = block.element.shape
        ids = core_of(mesh).topology.vertex_ids[block.vertices]
        apex = ids.argmin(1)
        for facet in map(np.array, shape.facets):
            rows = np.flatnonzero(~np.isin(apex, facet))  # each facet away from the apex is the base of a cone
            lowest = ids[rows][:, facet].argmin(1)
            bases = _QUAD_HALVES if len(facet) == 4 else [tuple(range(len(facet)))]
            for offsets in bases:
                base = facet[(lowest[:, None] + offsets) % len(facet)]
                own = np.column_stack([apex[rows], base])
                parts.append((block.start + rows, shape.vertices[own], ids[rows[:, None], own]))
    cells, corners, vertices = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(cells, kind="stable")
    return Simplices(cells[order], corners[order], vertices[order])


@kernel
def _descend(children: np.ndarray, edges: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> None:
    """Follow each point down the tree, changing its node and its barycentric `weights` (N, d + 1) in place."""
    for point in range(len(nodes)):
        node = nodes[point]
        while children[node] >= 0:
            later = 1 if weights[point, edges[node, 1]] > weights[point, edges[node, 0]] else 0
            kept, halved = edges[node, later], edges[node, 1 - later]
            weights[point, kept] -= weights[point, halved]
            weights[point, halved] *= 2
            node = children[node] + later
        nodes[point] = node
        # Rounding may leave a point just outside its cell, which is far outside a tiny element.
        total = 0.0
        for corner in range(weights.shape[1]):
            if weights[point, corner] < 0:
                weights[point, corner] = 0
            total += weights[point, corner]
        for corner in range(weights.shape[1]):
            weights[point, corner] /= total


@cache
def _whole_halfspaces(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Give the planes of a shape's facets in whole numbers, so that a dyadic point is tested with no rounding."""
    normals, offsets = shape.halfspaces
    unit = np.where(np.abs(normals) > 1e-9, np.abs(normals), np.inf).min(1)  # the least component that is not zero
    return np.rint(normals / unit[:, None]), np.rint(offsets / unit)
