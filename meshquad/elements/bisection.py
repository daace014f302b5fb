"""Local refinement by Rivara's longest-edge bisection, which keeps the elements conforming and well shaped."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..support.kernels import kernel
from .subdivision import Simplices, Subdivision, Tree, triangulate

# An edge must keep some digits of its own, in the reference cell and in space. On a line the stiffness grows as
# 1 / length, and it swamps that of its neighbours far sooner.
SHORTEST_IN_CELL = {1: 2.0**-26, 2: 2.0**-42, 3: 2.0**-42}
SHORTEST_IN_SPACE = 2.0**-40  # of the size of its coordinates

FIRST_ROOM = 8  # splits to make room for at first, for each element that the marks ask for
VERTEX_ROOM = 20  # about the elements at a vertex
SPREAD = 0x5851F42D4C957F2D  # odd, so that no two edges share a hash

# The columns of `halved`, which links the halved edges of each vertex to its lower-numbered neighbours. A vertex's row
# has its LATEST midpoint. A midpoint's row has the edge's OTHER_END, and the midpoint that came EARLIER, or 0.
LATEST, OTHER_END, EARLIER = range(3)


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
    room = int(FIRST_ROOM * (np.exp2(asked.elements).sum() + VERTEX_ROOM * asked.vertices.sum()))
    while (refined := _refined(old, asked, room)) is None:
        room *= FIRST_ROOM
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
