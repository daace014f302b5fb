"""The elements, and their local refinement by Rivara's longest-edge bisection.

They are a mesh's cells, or simplices cut from them in their reference cells, so that curved cells stay exact. Bisection
keeps them conforming and well shaped. A point has *reference* coordinates in its cell, and *local* ones in its element.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from ..cells import SHAPES, Shape, linear_element
from ..mesh import Mesh
from ..mesh.blocks import Block, by_block
from ..mesh.conformity import Uncollapsed, has_collapsed_cells
from ..mesh.locate import barycentric
from ..mesh.topology import Sides
from ..quadrature.mapped import LocatedPoints
from ..support.kernels import doubles, integers, kernel

_QUAD_HALVES = [(0, 1, 2), (0, 2, 3)]  # its vertices, counted round from the lowest

# An edge must keep some digits of its own, in the reference cell and in space. On a line the stiffness grows as
# 1 / length, and it swamps that of its neighbours far sooner.
SHORTEST_IN_CELL = {1: 2.0**-26, 2: 2.0**-42, 3: 2.0**-42}
SHORTEST_IN_SPACE = 2.0**-40  # of the size of its coordinates

SPREAD = 0x5851F42D4C957F2D  # odd, so that no two edges share a hash

# The columns of `halved`, which links the halved edges of each vertex to its lower-numbered neighbours. A vertex's row
# has its LATEST midpoint. A midpoint's row has the edge's OTHER_END, and the midpoint that came EARLIER, or 0.
LATEST, OTHER_END, EARLIER = range(3)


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
        mesh = self.mesh
        ids = mesh._topology.vertex_ids
        return tuple(Block(linear_element(each.element.shape), ids[each.vertices], each.start) for each in mesh._blocks)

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
        x, tangents = self.mesh._geometry.at(cells, reference)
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
        cell_blocks = self.mesh._blocks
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
    for block in mesh._blocks:
        shape = block.element.shape
        ids = mesh._topology.vertex_ids[block.vertices]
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


class Marks(NamedTuple):
    """What to refine."""

    elements: np.ndarray  # (E,) how many times to bisect each
    vertices: np.ndarray  # (P,) how many times to bisect, at least, the pieces that touch each

    @classmethod
    def none(cls, subdivision: Subdivision) -> "Marks":
        """Make marks that ask for nothing, to be filled in."""
        return cls(np.zeros(len(subdivision), int), np.zeros(len(subdivision.points), int))


def bisect(subdivision: Subdivision, marks: Marks) -> tuple[Subdivision, np.ndarray]:
    """Refine as marked, and as far around as conformity needs. Also give the old element that holds each new one."""
    old = _as_simplices(subdivision)
    assert old.simplices is not None
    origins = old.simplices.cells if subdivision.simplices is None else np.arange(len(old))
    asked = Marks(marks.elements[origins].astype(np.int64), marks.vertices.astype(np.int64))
    # A first guess at the splits, with about 20 elements at a vertex. Unused rows take no memory.
    room = int(8 * (np.exp2(asked.elements).sum() + 20 * asked.vertices.sum()))
    while (refined := _refined(old, asked, room)) is None:
        room *= 8
    finer, parents = refined
    return finer, origins[parents]


def evenly_refined(subdivision: Subdivision, factor: float) -> Subdivision:
    """Bisect all elements alike, until they are at least `factor` times as many."""
    if factor <= 1 or subdivision.collapsed:
        return subdivision
    marks = Marks.none(subdivision)
    marks.elements[:] = math.ceil(math.log2(factor))
    return bisect(subdivision, marks)[0]


def _as_simplices(subdivision: Subdivision) -> Subdivision:
    if subdivision.simplices is not None:
        return subdivision
    simplices = triangulate(subdivision.mesh)
    count = len(simplices.cells)
    tree = Tree(np.full(count, -1), np.zeros((count, 2), np.int8), np.arange(count))
    return replace(subdivision, simplices=simplices, tree=tree)


def _refined(old: Subdivision, marks: Marks, room: int) -> tuple[Subdivision, np.ndarray] | None:
    """Bisect simplices, and give the old one that holds each new one. Give None if that takes over `room` splits."""
    assert old.simplices is not None and old.tree is not None

    def with_room(array: np.ndarray, dtype: type, extra: int = room) -> np.ndarray:
        """Copy an array into a longer one. The rows that stay unused take no memory."""
        longer: np.ndarray = np.zeros((len(array) + extra, *array.shape[1:]), dtype)
        longer[: len(array)] = array
        return longer

    # A split adds one element, two nodes of the tree, and at most one point.
    vertices = with_room(old.simplices.vertices, np.int64)
    corners = with_room(old.simplices.corners, np.float64)
    origins = with_room(np.arange(len(old)), np.int64)
    leaves = with_room(old.tree.leaves, np.int64)
    children = with_room(old.tree.children, np.int64, 2 * room)
    edges = with_room(old.tree.edges, np.int8, 2 * room)
    points = with_room(old.points, np.float64)
    vertex_marks = with_room(marks.vertices, np.int64)
    generations = np.zeros(len(origins), np.int64)  # since the old subdivision
    checked = np.zeros(len(origins), np.int64)  # the number of points when the element was last found to be in order
    halved = np.zeros((len(points), 3), np.int64)
    count, n_nodes, n_points = _bisect(
        *(vertices, corners, origins, generations, checked, marks.elements),
        *(leaves, children, edges, len(old.tree.children)),
        *(points, vertex_marks, halved, len(old.points)),
        SHORTEST_IN_CELL[old.mesh.dim],
    )
    if count == len(origins):
        return None
    order = np.argsort(origins[:count], kind="stable")  # which keeps neighbours close in memory
    simplices = Simplices(old.simplices.cells[origins[order]], corners.take(order, 0), vertices.take(order, 0))
    tree = Tree(children[:n_nodes].copy(), edges[:n_nodes].copy(), leaves[order])
    return replace(old, points=points[:n_points].copy(), simplices=simplices, tree=tree), origins[order]


@kernel
def _bisect(
    vertices: np.ndarray,
    corners: np.ndarray,
    origins: np.ndarray,
    generations: np.ndarray,
    checked: np.ndarray,
    marks: np.ndarray,
    leaves: np.ndarray,
    children: np.ndarray,
    edges: np.ndarray,
    n_nodes: int,
    points: np.ndarray,
    vertex_marks: np.ndarray,
    halved: np.ndarray,
    n_points: int,
    shortest_in_cell: float,
) -> tuple[int, int, int]:
    """Split elements in place until none is marked or hangs, or the arrays are full.

    An element's first child takes its row, and the second goes to the end. Gives the numbers of elements, of the tree's
    nodes, and of points.
    """
    count, size = len(marks), vertices.shape[1]
    row: Any = np.int64(0)  # with a plain 0, Numba would compile the kernels below twice
    settled = 0  # the elements in a row that have needed no split
    while settled < count < len(origins):
        latest = 0
        for vertex in range(size):
            latest = max(latest, halved[vertices[row, vertex], LATEST])
        if latest < checked[row]:  # nothing has been halved here since
            row, settled = (row + 1) % count, settled + 1
            continue
        # An element hangs if a neighbour has halved one of its edges.
        asked, hangs = marks[origins[row]], False
        for first in range(size):
            asked = max(asked, vertex_marks[vertices[row, first]])
            for second in range(first):
                hangs |= _midpoint(halved, vertices[row, first], vertices[row, second]) > 0
        if not (hangs or (asked > generations[row] and _is_large(vertices, corners, points, row, shortest_in_cell))):
            checked[row] = n_points
            continue

        # Find the midpoint of the longest edge, or make it.
        first, second = _longest_edge(vertices, points, row)
        one, other = vertices[row, first], vertices[row, second]
        middle = _midpoint(halved, one, other)
        if not middle:
            middle, high = n_points, max(one, other)
            halved[middle, OTHER_END], halved[middle, EARLIER] = min(one, other), halved[high, LATEST]
            halved[high, LATEST] = middle
            for axis in range(points.shape[1]):
                points[middle, axis] = (points[one, axis] + points[other, axis]) / 2
            n_points += 1

        # Copy the element, and move one end of that edge to the midpoint in each copy.
        for vertex in range(size):
            vertices[count, vertex] = vertices[row, vertex]
            for axis in range(size - 1):
                corners[count, vertex, axis] = corners[row, vertex, axis]
        vertices[row, second] = vertices[count, first] = middle
        for axis in range(size - 1):
            centre = (corners[row, first, axis] + corners[row, second, axis]) / 2
            corners[row, second, axis] = corners[count, first, axis] = centre
        generations[row], checked[row] = generations[row] + 1, 0
        origins[count], generations[count] = origins[row], generations[row]

        # Record the split in the tree.
        parent = leaves[row]
        children[parent], edges[parent, 0], edges[parent, 1] = n_nodes, first, second
        children[n_nodes] = children[n_nodes + 1] = -1
        leaves[row], leaves[count] = n_nodes, n_nodes + 1
        count, n_nodes, settled = count + 1, n_nodes + 2, 0
    return count, n_nodes, n_points


@kernel
def _midpoint(halved: np.ndarray, one: int, other: int) -> int:
    """Give the midpoint of the edge between two vertices, or 0 if it is whole."""
    middle = halved[max(one, other), LATEST]
    while middle and halved[middle, OTHER_END] != min(one, other):
        middle = halved[middle, EARLIER]
    return middle


@kernel
def _is_large(vertices: np.ndarray, corners: np.ndarray, points: np.ndarray, row: int, shortest_in_cell: float) -> bool:
    """Say whether an element is large enough to split, both in its cell and in space."""
    in_cell = in_space = farthest = 0.0
    for first in range(vertices.shape[1]):
        for second in range(vertices.shape[1]):
            for axis in range(corners.shape[2]):
                in_cell = max(in_cell, corners[row, first, axis] - corners[row, second, axis])
            for axis in range(points.shape[1]):
                place = points[vertices[row, first], axis]
                in_space = max(in_space, place - points[vertices[row, second], axis])
                farthest = max(farthest, abs(place))
    return in_cell > shortest_in_cell and in_space > SHORTEST_IN_SPACE * farthest


@kernel
def _longest_edge(vertices: np.ndarray, points: np.ndarray, row: int) -> tuple[int, int]:
    """Find an element's longest edge, as two local vertex numbers.

    All elements rank edges alike, so two that share a face split it alike. Only the leading digits of a length count,
    so that rounding breaks no tie. A hash of the edge does that.
    """
    longest, best_hash, best = -1.0, 0, (0, 0)
    for second in range(vertices.shape[1]):
        for first in range(second):
            one, other, square = vertices[row, first], vertices[row, second], 0.0
            for axis in range(points.shape[1]):
                step = points[one, axis] - points[other, axis]
                square += step * step
            length = float(np.float32(math.sqrt(square)))
            own_hash = (min(one, other) << 32 | max(one, other)) * SPREAD
            if length > longest or (length == longest and own_hash > best_hash):
                longest, best_hash, best = length, own_hash, (first, second)
    return best
