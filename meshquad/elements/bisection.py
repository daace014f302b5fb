"""Local refinement by Rivara's longest-edge bisection, which keeps the elements conforming and well shaped."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..mesh.rows import scramble
from .subdivision import Simplices, Subdivision, Tree, simplex, triangulate

# An edge must keep some digits of its own, in the reference cell and in space. On a line the stiffness grows as
# 1 / length, and it swamps that of its neighbours far sooner.
SHORTEST_IN_CELL = {1: 2.0**-26, 2: 2.0**-42, 3: 2.0**-42}
SHORTEST_IN_SPACE = 2.0**-40  # of the size of its coordinates


class Marks(NamedTuple):
    """What to refine."""

    elements: np.ndarray  # (E,) how many times to bisect each
    vertices: np.ndarray  # (P,) how many times to bisect, at least, the pieces that touch each


def bisect(subdivision: Subdivision, marks: Marks) -> tuple[Subdivision, np.ndarray]:
    """Refine as marked, and as far around as conformity needs. Also give the old element that holds each new one."""
    work = _Bisection(subdivision, marks)
    while len(chosen := np.flatnonzero(work.wanted() | work.hanging())):
        work.split(chosen)
    return work.result()


def evenly_refined(subdivision: Subdivision, factor: float) -> Subdivision:
    """Bisect all elements alike, until they are at least `factor` times as many."""
    if factor <= 1 or subdivision.collapsed:
        return subdivision
    counts = np.full(len(subdivision), math.ceil(math.log2(factor)))
    return bisect(subdivision, Marks(counts, np.zeros(len(subdivision.points), int)))[0]


class _Bisection:
    def __init__(self, old: Subdivision, marks: Marks) -> None:
        self.old, self.mesh, self.points = old, old.mesh, old.points
        self.pairs = np.array(simplex(self.mesh.dim).edges)
        if old.simplices is None or old.tree is None:
            self.cells, self.corners, self.vertices = triangulate(self.mesh)
            self.origins = self.cells.copy()
            count = len(self.cells)
            tree = Tree(np.full(count, -1), np.zeros((count, 2), np.int8), np.arange(count))
        else:
            self.cells, self.corners, self.vertices = (each.copy() for each in old.simplices)
            self.origins = np.arange(len(old))
            tree = old.tree
        self.children, self.edges, self.leaves = (each.copy() for each in tree)
        self.generations = np.zeros(len(self.cells), int)  # since the old subdivision
        self.element_marks, self.vertex_marks = marks
        self.cut_keys = np.zeros(0, np.int64)  # of the edges that have been halved, in order
        self.midpoints = np.zeros(0, int)
        self.fresh = np.arange(len(self.cells))  # the elements that the last sweep made
        self.fresh_ends = np.zeros(len(self.points), bool)  # the ends of the edges that it halved

    def wanted(self) -> np.ndarray:
        """(E,) whether a mark asks for the element to be split, and it is large enough."""
        rows = self.fresh
        asked = np.maximum(self.element_marks[self.origins[rows]], self.vertex_marks[self.vertices[rows]].max(1))
        rows = rows[asked > self.generations[rows]]
        in_cell = np.ptp(self.corners[rows], axis=1).max(1, initial=0)
        places = self.points[self.vertices[rows]]
        in_space = np.ptp(places, axis=1).max(1, initial=0)
        large = in_space > SHORTEST_IN_SPACE * np.abs(places).max((1, 2), initial=0)
        wanted = np.zeros(len(self.cells), bool)
        wanted[rows] = large & (in_cell > SHORTEST_IN_CELL[self.mesh.dim])
        return wanted

    def hanging(self) -> np.ndarray:
        """(E,) whether a neighbour has halved one of the element's edges."""
        near = self.fresh_ends[self.vertices].sum(1) > 1
        near[self.fresh] = True
        rows = np.flatnonzero(near)
        near[rows] = (self._midpoints_of(_keys(self.vertices[rows][:, self.pairs])) >= 0).any(1)
        return near

    def split(self, rows: np.ndarray) -> None:
        """The first child takes its parent's row, and the second goes to the end."""
        edges = self._longest_edges(rows)
        first, second = edges.T
        ends = np.take_along_axis(self.vertices[rows], edges, 1)
        middles = self._halve(ends)
        centres = (self.corners[rows, first] + self.corners[rows, second]) / 2

        self.generations[rows] += 1
        added = len(self.cells) + np.arange(len(rows))
        self.cells, self.corners, self.vertices, self.origins, self.generations = (
            np.concatenate([each, each[rows]])
            for each in (self.cells, self.corners, self.vertices, self.origins, self.generations)
        )
        for child, moved in ((rows, second), (added, first)):
            self.corners[child, moved] = centres
            self.vertices[child, moved] = middles

        nodes = len(self.children) + 2 * np.arange(len(rows))
        self.children[self.leaves[rows]] = nodes
        self.edges[self.leaves[rows]] = edges
        self.children = np.concatenate([self.children, np.full(2 * len(rows), -1)])
        self.edges = np.concatenate([self.edges, np.zeros((2 * len(rows), 2), np.int8)])
        self.leaves[rows] = nodes
        self.leaves = np.concatenate([self.leaves, nodes + 1])

        self.fresh = np.concatenate([rows, added])
        self.fresh_ends = np.zeros(len(self.points), bool)
        self.fresh_ends[ends] = True

    def _longest_edges(self, rows: np.ndarray) -> np.ndarray:
        """(N, 2) local vertex numbers. All elements rank edges alike, so two that share a face split it alike."""
        ends = self.vertices[rows][:, self.pairs]
        lengths = np.linalg.norm(self.points[ends[..., 0]] - self.points[ends[..., 1]], axis=2)
        # The leading bits of a length rank it, so that rounding breaks no tie. A hash of the edge does that.
        ranks = lengths.view(np.uint64) >> np.uint64(36) << np.uint64(36)
        return self.pairs[(ranks | scramble(_keys(ends)) >> np.uint64(28)).argmax(1)]

    def _halve(self, ends: np.ndarray) -> np.ndarray:
        """Give the midpoints (N,) of edges (N, 2), and make those that are new."""
        keys = _keys(ends)
        unknown = self._midpoints_of(keys) < 0
        new_keys, firsts = np.unique(keys[unknown], return_index=True)
        numbers = len(self.points) + np.arange(len(new_keys))
        self.points = np.concatenate([self.points, self.points[ends[unknown][firsts]].mean(1)])
        self.vertex_marks = np.concatenate([self.vertex_marks, np.zeros(len(numbers), int)])
        slots = np.searchsorted(self.cut_keys, new_keys)
        self.cut_keys = np.insert(self.cut_keys, slots, new_keys)
        self.midpoints = np.insert(self.midpoints, slots, numbers)
        return self._midpoints_of(keys)

    def _midpoints_of(self, keys: np.ndarray) -> np.ndarray:
        """The midpoint of each edge, or -1 if it is whole."""
        if not len(self.cut_keys):
            return np.full(keys.shape, -1)
        slots = np.searchsorted(self.cut_keys, keys).clip(max=len(self.cut_keys) - 1)
        return np.where(self.cut_keys[slots] == keys, self.midpoints[slots], -1)

    def result(self) -> tuple[Subdivision, np.ndarray]:
        order = np.argsort(self.origins, kind="stable")  # which keeps neighbours close in memory
        simplices = Simplices(self.cells[order], self.corners[order], self.vertices[order])
        tree = Tree(self.children, self.edges, self.leaves[order])
        return replace(self.old, points=self.points, simplices=simplices, tree=tree), self.origins[order]


def _keys(ends: np.ndarray) -> np.ndarray:
    """One number for each edge (..., 2), whichever way it is listed."""
    return ends.min(-1).astype(np.int64) << 32 | ends.max(-1)
