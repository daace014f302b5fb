"""A mesh made ready to draw, and the choice of which part of it to show.

Its cells and their facets become straight simplices, through each cell's own map.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import Delaunay

from ..cells import Shape, regular_children
from ..mesh import Block, Geometry, Mesh, checked_mesh
from ..mesh.blocks import as_array, by_block, chunks, first_rows, in_space, row_labels, used_points
from ..mesh.maps import CHUNK
from ..mesh.topology import Sides
from ..quadrature.patches import Patches
from ..support.errors import MeshquadError
from .style import TINY, View

_BUDGET = 120_000  # pieces to split the cells into, beyond which a picture gains nothing
_TICK = 0.012  # of the mesh's size
_CREASE = np.cos(np.radians(35))  # faces that meet at a greater angle get a line between them
_MOST_HALVINGS = 4  # of a curved piece's edges
_MOST_HALVINGS_FOR_FIELD = {1: 8, 2: 6, 3: 4}  # by dimension

Cut = bool | str | None
AXES = ("x", "y", "z")
# For a view mostly along each axis, and for a whole part. No direction lines up the nodes of a grid.
_ALONG_AXIS = (View((1, -0.52, 0.38), (0, 0, 1)), View((0.52, -1, 0.38), (0, 0, 1)), View((0.3, -0.62, 1), (0, 1, 0.6)))
_OBLIQUE = View((0.66, -1, 0.62), (0, 0, 1))
_FLAT = View((0, 0, 1), (0, 1, 0))
_THIN = 0.2  # of its size: a part that is thinner is seen from its flat side
_OUTSIDE = 0.01  # of its size: how far `at` may lie beyond the box around the mesh
_NUDGE = 1e-4  # of its thickness: a cut lies this far behind the focus, which may be in a face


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


class DisplayMesh:
    """The mesh moved to the origin and scaled to size 1, since graphics cards work in single precision.

    Parameters
    ----------
    mesh : Mesh
    cut, at
        As the user gave them to a picture.

    Attributes
    ----------
    space : int
        The number of coordinates of the mesh's points. Scaled points always have three.
    origin, scale
        A point of the mesh is `origin + scale * scaled`.
    extent : ndarray (3,)
        The sides of the box around the scaled mesh.
    focus : ndarray (3,)
        The scaled point that a cut passes through, and that a close-up centres on.
    is_open : bool
        Whether a cut removes the side to which `normal` points. At first that is along `axis`, and faces the camera.
    may_open : bool
        Whether it is a solid, and the user has left it to the picture to cut or not.
    """

    def __init__(self, mesh: Mesh, cut: Cut = None, at: Any = None) -> None:
        if checked_mesh(mesh).n_cells == 0:
            raise MeshquadError(f"There is nothing to draw: {mesh.name} has no cells.")
        if not (cut is None or isinstance(cut, bool) or (isinstance(cut, str) and cut in AXES)):
            raise MeshquadError(f'cut must be "x", "y", "z", True or False, not {cut!r}.')
        if cut and mesh.dim < 3:
            raise MeshquadError(f"Only a solid can be cut, and {mesh.name} has dimension {mesh.dim}. Leave out cut=.")
        self.mesh = mesh
        self.space = mesh.points.shape[1]
        used = in_space(mesh.points[used_points(mesh.cells, len(mesh.points))])
        low, high = used.min(0), used.max(0)
        self.origin = (low + high) / 2
        self.scale = float((high - low).max()) or 1.0
        self.extent = (high - low) / self.scale
        points = self.scaled(mesh.points)[:, : self.space].copy()
        self.geometry = Geometry(torch.from_numpy(points), mesh._blocks)

        self.is_open = bool(cut)
        self.may_open = cut is None and mesh.dim == 3
        if isinstance(cut, str):
            self.axis = AXES.index(cut)
        else:  # across the thinnest direction lies the largest section; among near equals, y keeps z upright
            self.axis = int(np.argmin(self.extent * (1, 0.8, 1)))
        self.normal = np.eye(3)[self.axis] * np.sign(_ALONG_AXIS[self.axis].towards[self.axis])
        self.focus = np.zeros(3) if at is None else self._checked_focus(at)

    def cut_across(self, normal: np.ndarray, point: np.ndarray) -> None:
        """Open the model with another plane."""
        self.is_open = True
        self.normal = normal / np.linalg.norm(normal)
        self.focus = point
        self.axis = int(np.abs(normal).argmax())
        for cached in ("_spans", "cut_depth"):
            self.__dict__.pop(cached, None)

    @property
    def view(self) -> View:
        if self.space < 3:
            return _FLAT
        if self.is_open or self.extent.min() < _THIN:
            return _ALONG_AXIS[self.axis]
        return _OBLIQUE

    @property
    def _nudge(self) -> float:
        thickness = float(np.abs(self.normal) @ self.extent)
        return _NUDGE * thickness

    def _checked_focus(self, at: Any) -> np.ndarray:
        try:
            point = np.atleast_1d(as_array(at)).astype(float)
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != (self.space,) or not np.isfinite(point).all():
            raise MeshquadError(f"at must be a point with {self.space} coordinates, not {at!r}.")
        focus = self.scaled(point)
        if (np.abs(focus) > self.extent / 2 + _OUTSIDE).any():
            raise MeshquadError(f"at={at!r} is outside {self.mesh.name}, whose middle is {self.place(np.zeros(3))}.")
        return focus

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Turn the mesh's own coordinates (..., D) into scaled ones (..., 3)."""
        return (in_space(points) - self.origin) / self.scale

    def place(self, point: np.ndarray) -> str:
        """Write a scaled point in the mesh's own coordinates, to four digits of the mesh's size."""
        return f"({', '.join(self._coordinate(point, axis) for axis in range(self.space))})"

    def _coordinate(self, point: np.ndarray, axis: int) -> str:
        decimals = 3 - int(np.floor(np.log10(self.scale)))
        value = round(self.origin[axis] + self.scale * point[axis], decimals)
        return f"{value + 0.0:.15g}"  # adding zero turns -0 into 0

    @cached_property
    def centres(self) -> np.ndarray:
        return centres(self.geometry)

    @cached_property
    def _spans(self) -> np.ndarray:
        """How far along the normal each cell starts and ends, (2, C)."""
        depth = self.geometry.points.numpy() @ self.normal
        nodes = [depth[block.cells] for block in self.geometry.blocks]
        return np.concatenate([[each.min(1), each.max(1)] for each in nodes], 1)

    @cached_property
    def cut_depth(self) -> float:
        """The focus's depth, moved just enough to cross some cell and to lie in no face."""
        low, high = self._spans
        wanted = self.focus @ self.normal - self._nudge
        nearest = np.argmin(np.maximum(low - wanted, wanted - high))
        if low[nearest] < wanted < high[nearest]:
            return float(wanted)
        return float((low[nearest] + high[nearest]) / 2)

    @property
    def cut_name(self) -> str:
        """Where the cut is, as in "y = 0.5"."""
        point = self.focus
        gap = self.cut_depth - self.focus @ self.normal
        if abs(gap) >= 2 * _NUDGE:
            point = self.focus + gap * self.normal
        if abs(self.normal[self.axis]) < 1 - 1e-9:
            return f"{self.place(point)}, across ({', '.join(f'{each:.2f}' for each in self.normal)})"
        return f"{AXES[self.axis]} = {self._coordinate(point, self.axis)}"

    @property
    def crossed(self) -> np.ndarray:
        """For each cell, whether the cut passes through it."""
        return (self._spans[0] <= self.cut_depth) & ~self.behind

    @property
    def behind(self) -> np.ndarray:
        """For each cell, whether all of it lies beyond the cut."""
        return self._spans[1] < self.cut_depth

    @property
    def kept(self) -> np.ndarray | None:
        """For each cell, whether a cut between whole cells leaves it. None if the model is not open."""
        if not self.is_open:
            return None
        kept = self.centres @ self.normal <= self.cut_depth + 2 * self._nudge
        return kept if kept.any() else self.crossed

    def exposed(self, kept: np.ndarray | None = None) -> np.ndarray:
        """Find the positions among the topology's sides of those that bound the cells `kept` (C,), or all cells."""
        topology = self.mesh._topology
        if kept is None:
            return np.flatnonzero(topology.is_boundary)
        sides = np.flatnonzero(kept[topology.sides.cell])
        labels = topology.labels[sides]
        return sides[np.bincount(labels)[labels] == 1]

    def skin(self, kept: np.ndarray | None = None) -> list[Pieces]:
        """Give what can be seen of the cells `kept` (C,): a solid's outer facets, or else the cells themselves."""
        if self.mesh.dim == 3:
            return side_pieces(self.geometry, self.mesh._topology.sides.take(self.exposed(kept)))
        if kept is None:
            return cell_pieces(self.geometry)
        return cell_pieces(self.geometry, np.flatnonzero(kept))

    def outline(self) -> np.ndarray:
        """Give segments (S, 2, 3) on the whole mesh's borders and creases."""
        return edges(self.geometry, self.skin(), inner=False).outline

    def nearest(self, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Mark the `count` cells of `among` (C,) that lie around the focus, and give the point at their middle."""
        numbers = np.flatnonzero(among)
        places = self.centres[numbers]
        middle = places[np.argmin(np.linalg.norm(places - self.focus, axis=1))]  # the focus may be in a hole
        gaps = np.abs(places - middle)
        if self.space == 2:  # the picture is wider than high
            gaps[:, 0] *= 0.7
        if self.is_open:
            gaps[:, self.axis] = 0
        elif self.mesh.dim == 3:  # what is in front would hide what is behind
            gaps[:, self.axis] *= 2.5
        closest = np.argpartition(gaps.max(1), min(count, len(numbers)) - 1)[:count]
        chosen = np.zeros(len(among), bool)
        chosen[numbers[closest]] = True
        return chosen, middle
