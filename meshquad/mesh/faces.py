"""Sets of a mesh's faces, and transfinite interpolation from them into the cells that touch them.

A set is given as a group, as a mesh of facets, or as positions among the sides of the mesh's topology.

The interpolation is Gordon and Hall's. In a cell with vertex functions φ, a face F (a vertex, an edge or a facet) has
the blend s = Σ φ_i over its vertices and the projection π = Σ φ_i v_i / s. For data e on the set, Σ μ s² e(π) over the
cell's faces in the set is continuous across the mesh and equals e on the set. The signs μ count each face once, by
inclusion and exclusion.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape, linear_element
from ..support.errors import MeshquadError
from . import parts
from .blocks import KEY_WIDTH, Block, by_block, find_rows, vertex_sets
from .groups import Key, find_group
from .mesh import Mesh
from .topology import Sides

_MOST_FACETS = 8  # no cell has more, so that a cell and a facet make one number

ON_FACE = 1e-13  # a point at which the other vertices' functions add up to less lies on a face


def sides_of_group(mesh: Mesh, key: Key) -> np.ndarray:
    """Find the positions of a group's facets among the topology's sides, in increasing order."""
    cells = find_group(mesh._groups, key, mesh.dim - 1, mesh.name).cells
    sides = np.unique(mesh._topology.find(cells)) if cells else np.array([-1])
    if sides[0] < 0:
        raise MeshquadError(f'The group "{key}" of {mesh.name} is empty, or is not made of facets of its cells.')
    return sides


def sides_of_facets(mesh: Mesh, facets: Mesh) -> np.ndarray:
    """Find where each cell of a mesh of facets stands among the topology's sides."""
    sides, own = mesh._topology.sides, facets._parent_sides
    near = np.flatnonzero(np.isin(sides.cell, own.cell))
    codes = sides.cell[near] * _MOST_FACETS + sides.facet[near]
    order = np.argsort(codes)
    return near[order[np.searchsorted(codes[order], own.cell * _MOST_FACETS + own.facet)]]


def facets_on(mesh: Mesh, sides: np.ndarray) -> Mesh:
    """Make a mesh of the facets at some positions among the topology's sides."""
    return parts.facets(mesh, sides, f"some facets of {mesh.name}")


def reference_normals(mesh: Mesh, sides: Sides) -> np.ndarray:
    """Give the outward normals (N, d) of some `sides` of a mesh's cells, in their reference cells."""
    normals = np.empty((len(sides.cell), mesh.dim))
    for block, facet, where, _ in sides.by_facet(mesh._blocks):
        normals[where] = block.element.shape.halfspaces[0][facet]
    return normals


class Projections(NamedTuple):
    """The terms of the interpolation, with a row for each pair of a point and a face.

    The face's term is `blend` @ (e, the derivatives of e along `directions`), and is itself a value and d derivatives
    in reference coordinates.
    """

    points: np.ndarray  # (E,)
    reference: Tensor  # (E, d) π
    directions: Tensor  # (E, d, d) the derivative of π along each axis
    blend: Tensor  # (E, 1 + d, 1 + d)


class Blends(NamedTuple):
    """The same terms for autograd, without their derivatives: each is `weight` × e(π)."""

    points: Tensor  # (E,)
    reference: Tensor  # (E, d) π
    weight: Tensor  # (E,)
    span: Tensor  # (E, d, d) projects a direction onto the face


class FaceSet:
    """The vertices, edges and facets of some `sides` of cells. `ids` are equal for the points that are one vertex.

    In place of sides it takes points (K, 1) or edges (K, 2), as the ids of their vertices.
    """

    def __init__(self, blocks: Sequence[Block], ids: np.ndarray, sides: Sides | np.ndarray) -> None:
        self._blocks = blocks
        known = _face_keys(blocks, ids, sides)
        touched = np.zeros(len(ids), bool)
        touched[known[known >= 0]] = True

        # The cells that touch the set, and each cell's slot among them, or -1.
        self.cells = np.concatenate([b.start + np.flatnonzero(touched[ids[b.vertices]].any(1)) for b in self._blocks])
        self._slots = np.full(sum(map(len, blocks)), -1, np.int32)
        self._slots[self.cells] = np.arange(len(self.cells))
        # For each face of those cells, whether it is in the set, and its sign μ.
        width = max(len(block.element.shape.faces) for block in self._blocks)
        self._members = np.zeros((len(self.cells), width), bool)
        self._signs = np.zeros((len(self.cells), width))
        for block, where, rows in by_block(self._blocks, self.cells):
            shape = block.element.shape
            keys = np.concatenate([vertex_sets(ids[block.cells[rows][:, face]]) for _, face in shape.faces])
            members = (find_rows(keys, known) >= 0).reshape(len(shape.faces), -1).T
            self._members[where, : len(shape.faces)] = members
            self._signs[where, : len(shape.faces)] = members * (members @ _inclusion_signs(shape))

    @classmethod
    def of(cls, mesh: Mesh, sides: np.ndarray) -> "FaceSet":
        """Make the set of the sides at some positions in a mesh's topology."""
        topology = mesh._topology
        return cls(mesh._blocks, topology.vertex_ids, topology.sides.take(sides))

    def contains(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Say which points (N, d) of `cells` (N,) lie in the set."""
        found = np.zeros(len(cells), bool)
        near = np.flatnonzero(self._slots[cells] >= 0)
        for block, where, _ in by_block(self._blocks, cells[near]):
            shape, points = block.element.shape, near[where]
            away = np.abs(linear_element(shape).values(reference[points])) @ (1 - _incidence(shape).T)
            found[points] = ((away < ON_FACE) & self._members[self._slots[cells[points]], : len(shape.faces)]).any(1)
        return found

    def cells_with_an_edge(self) -> np.ndarray:
        """Find the cells that have more than vertices in the set."""
        found = np.zeros(len(self.cells), bool)
        for block, where, _ in by_block(self._blocks, self.cells):
            found[where] = self._members[where, len(block.element.shape.vertices) :].any(1)
        return self.cells[found]

    def project(
        self, cells: np.ndarray, reference: Tensor, depth: float, vertices: bool = True, along: bool = False
    ) -> Projections | None:
        """Give the terms at points (N, d) of `cells` (N,), or None if there are none. `vertices` may be left out.

        They reach the share `depth` of the way across a cell: s² becomes (1 - (1 - s) / depth)² until that is zero.
        If only derivatives `along` the set matter, a point in it keeps only the terms of the faces that hold it. On
        the set, the others cancel.
        """
        parts = []
        for shape, points, face, sign, basis in self._pairs(cells, reference, depth, vertices, along):
            # Points go last, for speed.
            lifted = np.c_[np.ones(len(shape.vertices)), shape.vertices].T
            moments = lifted @ np.multiply(basis, _incidence(shape).T.take(face, 1), out=basis)
            s, slopes = moments[0, 0], moments[1:, 0]
            foot = moments[0, 1:] / s
            directions = (moments[1:, 1:] - slopes[:, None] * foot) / s
            fade = (s - (1 - depth)) / depth
            matrix = np.zeros_like(moments)
            matrix[np.diag_indices(len(matrix))] = sign * fade * fade
            matrix[1:, 0] = 2 / depth * sign * fade * slopes
            parts.append((points, foot, directions, matrix))
        if not sum(len(part[0]) for part in parts):
            return None
        points, *fields = parts[0]
        if len(parts) > 1:
            points, *fields = (np.concatenate(field, -1) for field in zip(*parts, strict=True))
        return Projections(points, *(torch.from_numpy(field).movedim(-1, 0) for field in fields))

    def blend(self, cells: np.ndarray, reference: Tensor, depth: float, vertices: bool = True) -> Blends | None:
        """Give the terms of `project` with a graph to `reference`."""
        parts = []
        for shape, points, face, sign, _ in self._pairs(cells, reference.detach(), depth, vertices):
            basis = linear_element(shape).basis(reference[points])[:, 0] * torch.from_numpy(_incidence(shape)[face])
            s = basis.sum(1)
            span = torch.from_numpy(_spans(shape)[face])
            foot = basis @ torch.from_numpy(shape.vertices) / s[:, None]
            # Not even rounding may move π off its face, across which the data can have an infinite slope.
            foot = foot.detach() + (span * (foot - foot.detach())[:, None]).sum(2)
            fade = (s - (1 - depth)) / depth
            parts.append((torch.from_numpy(points), foot, torch.from_numpy(sign) * fade * fade, span))
        if not sum(len(part[0]) for part in parts):
            return None
        return Blends(*map(torch.cat, zip(*parts, strict=True)))

    def _pairs(
        self, cells: np.ndarray, reference: Tensor, depth: float, vertices: bool, along: bool = False
    ) -> Iterator[tuple[Shape, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield, by shape, the terms' points, faces and signs, and the vertex functions with their derivatives.

        The last are (1 + d, V, E).
        """
        near = np.flatnonzero(self._slots[cells] >= 0)
        for block, where, _ in by_block(self._blocks, cells[near]):
            shape, points = block.element.shape, near[where]
            signs = self._signs[self._slots[cells[points]], : len(shape.faces)]
            if not vertices:
                signs[:, : len(shape.vertices)] = 0
            basis = np.ascontiguousarray(linear_element(shape).basis(reference[points]).permute(1, 2, 0).numpy())
            # A term vanishes with its gradient where its blend does, and π may have no meaning there.
            blends = basis[0].T @ _incidence(shape).T
            needed = (signs != 0) & (1 - depth + 1e-12 < blends)
            if along:
                holds = needed & (blends > 1 - ON_FACE)
                needed = np.where(holds.any(1, keepdims=True), holds, needed)
            terms = np.flatnonzero(needed)
            point, face = np.divmod(terms, len(shape.faces))
            yield shape, points[point], face, signs.take(terms), basis.take(point, 2)


def _face_keys(blocks: Sequence[Block], ids: np.ndarray, sides: Sides | np.ndarray) -> np.ndarray:
    """List every face of the sides, themselves included, as a set of vertices."""
    if isinstance(sides, np.ndarray):
        return np.concatenate([vertex_sets(sides), vertex_sets(sides.reshape(-1, 1))])
    keys = [np.zeros((0, KEY_WIDTH), np.int64)]
    for block, facet, _, rows in sides.by_facet(blocks):
        shape = block.element.shape
        faces = [face for _, face in shape.faces if set(face) <= set(shape.facets[facet])]
        keys += [vertex_sets(ids[block.cells[rows][:, face]]) for face in faces]
    return np.concatenate(keys)


@cache
def _spans(shape: Shape) -> np.ndarray:
    """Give the orthogonal projections (F, d, d) onto the directions within each face."""
    arms = [shape.vertices[list(face)] - shape.vertices[face[0]] for _, face in shape.faces]
    spans = np.array([np.linalg.pinv(each) @ each for each in arms])
    return np.where(np.abs(spans) > 1e-9, spans, 0)


@cache
def _incidence(shape: Shape) -> np.ndarray:
    """Give the matrix (F, V) that is 1 where a face has a vertex."""
    return np.array([np.isin(range(len(shape.vertices)), face) for _, face in shape.faces], float)


@cache
def _inclusion_signs(shape: Shape) -> np.ndarray:
    """Give the matrix (F, F) that is (-1)^(dim H - dim F) where face H contains face F."""
    signs = np.zeros((len(shape.faces), len(shape.faces)))
    for row, (large_dim, large) in enumerate(shape.faces):
        for column, (small_dim, small) in enumerate(shape.faces):
            if set(small) <= set(large):
                signs[row, column] = (-1) ** (large_dim - small_dim)
    return signs
