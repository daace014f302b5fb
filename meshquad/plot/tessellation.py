"""Cells and their facets as straight simplices, through each cell's own map."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import Delaunay

from ..cells import Shape, regular_children
from ..mesh import Block, Geometry
from ..mesh.blocks import by_block, chunks, first_rows, in_space, row_labels
from ..mesh.maps import CHUNK
from ..mesh.topology import Sides
from ..quadrature.patches import Patches
from .style import TINY

_BUDGET = 120_000  # pieces to split the cells into, beyond which a picture gains nothing
_TICK = 0.012  # of the mesh's size
_CREASE = np.cos(np.radians(35))  # faces that meet at a greater angle get a line between them
_MOST_HALVINGS = 4  # of a curved piece's edges
_MOST_HALVINGS_FOR_FIELD = {1: 8, 2: 6, 3: 4}  # by dimension


class Pieces(NamedTuple):
    """The same part of some cells of one block: the whole cell, or one facet."""

    block: Block
    rows: np.ndarray
    shape: Shape
    frame: np.ndarray  # (1 + k, d), from `shape` into the block's reference cell
    corners: tuple[int, ...]  # the cell's vertices at those of `shape`
    where: np.ndarray  # the positions in the list that the pieces were made from


class Tessellation(NamedTuple):
    """Points, segments, triangles or tetrahedra. Each point knows where in the mesh it lies."""

    points: np.ndarray  # (N, 3)
    corners: np.ndarray  # (S, k + 1)
    cells: np.ndarray  # (N,)
    reference: np.ndarray  # (N, d)
    where: np.ndarray  # (S,) as in Pieces


class Edges(NamedTuple):
    """Segments (S, 2, 3) along the cells' real edges."""

    all: np.ndarray
    outline: np.ndarray  # those on a border or a crease


def cell_pieces(geometry: Geometry, cells: np.ndarray | None = None) -> list[Pieces]:
    """Take some cells as pieces, by their numbers, or else all."""
    if cells is None:
        cells = np.arange(sum(map(len, geometry.blocks)))
    found = []
    for block, where, rows in by_block(geometry.blocks, cells):
        shape = block.element.shape
        identity = np.eye(1 + shape.dim, shape.dim, -1)
        found.append(Pieces(block, rows, shape, identity, tuple(range(len(shape.vertices))), where))
    return found


def side_pieces(geometry: Geometry, sides: Sides) -> list[Pieces]:
    """Take some sides of cells as pieces."""
    found = []
    for block, facet, where, rows in sides.by_facet(geometry.blocks):
        shape = block.element.shape
        found.append(
            Pieces(block, rows, shape.facet_shapes[facet], shape.facet_frames[facet], shape.facets[facet], where)
        )
    return found


def tessellate(geometry: Geometry, pieces: Sequence[Pieces], *, fine: bool = False) -> Tessellation:
    """Split curved pieces until they look smooth. With `fine` all are split, to carry a field."""
    parts = []
    start = 0
    level = _level(geometry, pieces, fine)
    for each in pieces:
        local, simplices = _lattice(each.shape, level)
        reference = each.frame[0] + local @ each.frame[1:]
        points = _mapped(geometry, each.block, each.rows, reference).reshape(-1, 3)
        corners = start + len(local) * np.arange(len(each.rows))[:, None, None] + simplices
        cells = np.repeat(each.block.start + each.rows, len(local))
        where = np.repeat(each.where, len(simplices))
        parts.append((points, corners.reshape(len(where), -1), cells, np.tile(reference, (len(each.rows), 1)), where))
        start += len(points)
    return Tessellation(*map(np.concatenate, zip(*parts, strict=True)))


def edges(
    geometry: Geometry, pieces: Sequence[Pieces], *, inner: bool = True, owners: np.ndarray | None = None
) -> Edges:
    """Trace each edge of the pieces, once. Without `inner`, only the outline is worked out.

    That also runs between pieces of different `owners`, which are in the order of the list that the pieces came from.
    """
    runs = [(each, list(edge)) for each in pieces for edge in each.shape.edges]  # one edge of all of some pieces
    if not runs:
        return Edges(np.zeros((0, 2, 3)), np.zeros((0, 2, 3)))
    labels = _edge_labels(geometry, runs)
    first = first_rows(labels)
    on_outline = np.bincount(labels) != 2
    if pieces[0].shape.dim == 2 and geometry.points.shape[1] == 3:
        normals = np.concatenate([_normals(geometry, each, each.shape.vertices[edge].mean(0)) for each, edge in runs])
        cosines = np.abs((normals * normals[first[labels]]).sum(1))
        on_outline[labels[cosines < _CREASE]] = True
    if owners is not None:
        own = np.concatenate([owners[each.where] for each, _ in runs])
        on_outline[labels[own != own[first[labels]]]] = True
    chosen = np.zeros(len(labels), bool)
    chosen[first if inner else first[on_outline]] = True

    steps = np.linspace(0, 1, 2 ** _level(geometry, pieces, fine=False) + 1)[:, None]
    lines = []
    start = 0
    for each, edge in runs:
        a, b = each.frame[0] + each.shape.vertices[edge] @ each.frame[1:]
        rows = each.rows[chosen[start : start + len(each.rows)]]
        lines.append(_mapped(geometry, each.block, rows, a + steps * (b - a)))
        start += len(each.rows)
    segments = _segments(np.concatenate(lines))
    return Edges(segments.reshape(-1, 2, 3), segments[on_outline[labels[chosen]]].reshape(-1, 2, 3))


def _edge_labels(geometry: Geometry, runs: list[tuple[Pieces, list[int]]]) -> np.ndarray:
    """Number the edges of the runs, alike where their ends are at the same places."""
    # By coordinates, since STL and others repeat their vertices. Adding zero turns -0 into 0.
    places = row_labels((geometry.points.numpy() + 0.0).view(np.int64))
    vertices = [each.block.cells[:, np.take(each.corners, edge)][each.rows] for each, edge in runs]
    ends = places[np.concatenate(vertices)]
    return row_labels((ends.min(1) * len(places) + ends.max(1))[:, None])


def _segments(lines: np.ndarray) -> np.ndarray:
    """Split lines of points (L, n, 3) into segments (L, n - 1, 2, 3)."""
    return np.stack([lines[:, :-1], lines[:, 1:]], 2)


def patch_edges(geometry: Geometry, patches: Patches) -> np.ndarray:
    """Give segments (S, 2, 3) along the edges of sub-cells. On an interval they are ticks at their ends."""
    shape = patches.shape
    steps = np.linspace(0, 1, 2 if patches.affine else 5)[:, None, None]
    starts, ends = shape.vertices[np.transpose(shape.edges)]
    local = torch.from_numpy((starts + steps * (ends - starts)).transpose(1, 0, 2).reshape(-1, shape.dim))
    x = in_space(geometry.evaluate(patches.block, patches.rows, patches.in_cell(local))[0].numpy())
    if shape.dim == 1:
        tick = np.array([0, _TICK, 0])
        return np.stack([x[:, [0, -1]] - tick, x[:, [0, -1]] + tick], 2).reshape(-1, 2, 3)
    return _segments(x.reshape(-1, len(steps), 3)).reshape(-1, 2, 3)


def centres(geometry: Geometry) -> np.ndarray:
    """Map the reference cell's centroid into each cell, (C, 3)."""
    parts = [_mapped(geometry, b, np.arange(len(b)), b.element.shape.centroid[None]) for b in geometry.blocks]
    return np.concatenate(parts)[:, 0]


def _level(geometry: Geometry, pieces: Sequence[Pieces], fine: bool) -> int:
    """Choose how often to halve the edges. It is the same for all pieces, so that neighbours meet."""
    dim = pieces[0].shape.dim
    if dim == 0 or (not fine and all(geometry.is_affine(each.block)[each.rows].all() for each in pieces)):
        return 0
    count = sum(len(each.rows) for each in pieces)
    most = _MOST_HALVINGS_FOR_FIELD[dim] if fine else _MOST_HALVINGS
    return int(np.clip(np.log2(_BUDGET / count) // dim, 0, most))


@cache
def _lattice(shape: Shape, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Halve the reference cell's edges `level` times. Give the points (J, d), and simplices (S, d + 1) on them."""
    if shape.dim == 0:
        return np.zeros((1, 0)), np.zeros((1, 1), int)
    points = shape.vertices
    if level:
        parts = [
            each.frame[0] + _lattice(each.shape, level - 1)[0] @ each.frame[1:] for each in regular_children(shape)
        ]
        points = np.unique(np.concatenate(parts).round(12), axis=0)
    if shape.dim == 1:
        return points, np.arange(len(points) - 1)[:, None] + np.arange(2)
    return points, Delaunay(points).simplices


def _mapped(geometry: Geometry, block: Block, rows: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Map reference points (J, d) into some cells of a block, (C, J, 3)."""
    values = block.element.values(reference)
    points = geometry.points.numpy()
    mapped = np.zeros((len(rows), len(reference), 3))
    for part in chunks(len(rows), CHUNK):
        mapped[part, :, : points.shape[1]] = values @ points[block.cells[rows[part]]]
    return mapped


def _normals(geometry: Geometry, pieces: Pieces, local: np.ndarray) -> np.ndarray:
    """Give unit normals (C, 3), of either sign, at one point of each piece."""
    reference = torch.from_numpy(pieces.frame[0] + local[None] @ pieces.frame[1:])
    tangents = pieces.frame[1:] @ geometry.evaluate(pieces.block, pieces.rows, reference)[1][:, 0].numpy()
    normals = np.cross(tangents[:, 0], tangents[:, 1])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
