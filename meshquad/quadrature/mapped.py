"""A rule's nodes mapped from some patches into space, as points that know their cell and reference coordinates."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..mesh import Mesh
from ..mesh.blocks import by_block, chunks
from ..mesh.maps import interpolate, stretch
from ..mesh.topology import Outward, unit_normals
from ..rules import CellRule, Stream
from ..support.devices import moved
from .patches import Patches

_IN_CACHE = 1 << 15  # nodes
_FEW = 3  # with more random coordinates than this, the single matrix product costs more than it saves

AT_VERTEX = 1e-9  # in reference coordinates
IN_CELL = 1e-6  # likewise, for coordinates that may be float32


class Draw(NamedTuple):
    """Nodes and weights with where each node lies, as `Quadrature.draw` gives them.

    In a batch, each field has the draws along a further first axis. With k extra coordinates, the nodes and normals
    have D + k columns, and the normals are zero in the last k.

    Attributes
    ----------
    nodes : Tensor (N, D)
    weights : Tensor (N,)
    cells : Tensor (N,)
        The number of each node's cell.
    reference : Tensor (N, d)
        Each node's coordinates in the reference cell of that cell.
    normals : Tensor (N, D) or None
        The outward unit normals, if they were asked for.
    """

    nodes: Tensor
    weights: Tensor
    cells: Tensor
    reference: Tensor
    normals: Tensor | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "Draw":
        """As in a pickle, the graph to learnable points stays behind. torch itself would refuse to copy it."""
        return Draw._make(
            None if field is None else field.detach().clone().requires_grad_(field.requires_grad) for field in self
        )


class PatchSample(NamedTuple):
    nodes: Tensor  # (B, C, J, D) for B draws of C patches
    weights: Tensor  # (B, C, J)
    reference: Tensor | None  # (B, C, J, d)
    normals: Tensor | None  # (B, C, J, D)


class MappedRule:
    """A rule and a set of patches, with all that does not change between draws worked out once."""

    def __init__(self, patches: Patches, rule: CellRule, dtype: torch.dtype, device: torch.device) -> None:
        self.patches, self.rule = patches, rule
        self._local = None if patches.frames is None else patches.frames.to(device, dtype)
        if patches.affine:
            frames, scales = patches.in_space()
            self._frames = frames.to(device, dtype)  # (1 + d, D, C)
        else:
            scales = patches.scales()
            self._keep_nodes(dtype, device)
        self._scales = scales.to(device, dtype)
        self._outward: Tensor | None = None

    def _keep_nodes(self, dtype: torch.dtype, device: torch.device) -> None:
        """Keep each cell's nodes as seen from its first, so that float32 has the cell's shape to all its digits."""
        nodes = self.patches.geometry.nodes(self.patches.block, self.patches.rows)
        self._origins = nodes[:, :1].to(device, dtype, copy=True)
        self._arms = (nodes - nodes[:, :1]).to(device, dtype)

    @cached_property
    def _frames_by_patch(self) -> Tensor:
        """The frames as (C, 1 + d, D), from which a few are gathered far sooner."""
        return self._frames.permute(2, 0, 1).contiguous()

    @property
    def can_fill(self) -> bool:
        """Whether NumPy can make a draw: on the CPU, with no gradients, by the single matrix product."""
        in_numpy = self._scales.device.type == "cpu" and not self.patches.geometry.learnable
        return in_numpy and self.patches.affine and self.rule.shape.dim > 0 and len(self.rule.node_map) <= 1 + _FEW

    def fill(self, random: tuple[Tensor, Tensor], nodes: Tensor, weights: Tensor) -> None:
        """Map the rule's `random` numbers straight into contiguous nodes (C J, D) and weights (C J,), if `can_fill`.

        This is `_map_affine` in pieces that stay in cache, for which NumPy's lighter calls matter.
        """
        rule = self.rule
        frames, scales = self._frames.numpy(), self._scales.numpy()
        u, v = (each.numpy() for each in random)
        space = frames.shape[1]
        summary, by_term, mixing, by_share = _fill_maps(rule, space, u.dtype)
        into_nodes, into_weights = (each.numpy().reshape(len(scales), -1) for each in (nodes, weights))
        step = min(_IN_CACHE // rule.n_points, len(scales))
        all_terms = np.empty((by_term.shape[1], space, step), u.dtype)
        all_scaled = np.empty((len(by_share), step), u.dtype)
        for part in chunks(len(scales), step):
            own = frames[..., part]
            count = part.stop - part.start
            terms, scaled = all_terms[..., :count], all_scaled[:, :count]
            np.matmul(summary, own.swapaxes(0, 1), out=terms[: len(summary)].swapaxes(0, 1))
            np.multiply(u[:, None, None, part], own[1:], out=terms[len(summary) :].reshape(len(u), *own[1:].shape))
            if space < 3:
                np.matmul(terms.reshape(-1, count).T, mixing, out=into_nodes[part])
            else:  # two thirds of `mixing` are zeros, which cost more than a transposition
                into_nodes[part] = (by_term @ terms.reshape(len(terms), -1)).reshape(-1, count).T
            scaled[0] = scales[part]
            np.multiply(v[:, part], scales[part], out=scaled[1:])
            np.matmul(scaled.T, by_share, out=into_weights[part])

    def sample(
        self,
        count: int,
        stream: Stream,
        *,
        reference: bool = False,
        outward: Outward | None = None,
        index: Tensor | None = None,
    ) -> PatchSample:
        """Make `count` independent draws on every patch, or on the patches `index`. Normals need `reference` too."""
        pick = slice(None) if index is None else index
        rule, scales = self.rule, self._scales[pick]
        size = (count, len(scales), rule.n_points)
        u, v = rule.draw(count * len(scales), stream)
        weights = rule.shares(v).view(size) * scales[:, None]
        by_one_product = self.patches.affine and len(u) <= _FEW and rule.n_points > 1
        in_patch = in_cell = None  # the nodes in the patch's own reference cell, and in that of its cell
        if reference or not by_one_product:
            in_patch = in_cell = rule.nodes(u).view(*size, rule.shape.dim)
            if self._local is not None and (reference or not self.patches.affine):
                in_cell = self._local[pick, :1] + in_patch @ self._local[pick, 1:]

        if by_one_product:
            nodes = _map_affine(rule, self._frames[..., pick], u.view(len(u), count, len(scales)))
        elif self.patches.affine:
            assert in_patch is not None
            frames = self._frames if index is None else self._frames_by_patch.index_select(0, index).permute(1, 2, 0)
            nodes = _map_points(frames, in_patch)
        else:
            assert in_cell is not None
            arms, tangents = interpolate(self.patches.block.element, self._arms[pick], _by_patch(in_cell))
            nodes = _by_draw(arms + self._origins[pick], in_cell)
            weights = weights * _by_draw(stretch(tangents.movedim((2, 3), (0, 1))), in_cell)

        normals = None
        if outward is not None and in_cell is not None:
            normals = self._normals(outward, pick, in_cell)
        return PatchSample(nodes, weights, in_cell if reference else None, normals)

    def _normals(self, outward: Outward, pick: Tensor | slice, in_cell: Tensor) -> Tensor:
        """Give the unit normals (B, C, J, D) at points (B, C, J, d) of the cells' reference cell."""
        geometry, block, rows = self.patches.geometry, self.patches.block, self.patches.rows
        if self._outward is None:
            self._outward = outward[geometry.blocks.index(block)][rows].to(self._scales)
            if self.patches.affine:  # curved patches have them already
                self._keep_nodes(self._scales.dtype, self._scales.device)
        at = _by_patch(in_cell)
        vectors = interpolate(block.element, self._outward[pick], at)[0]
        tangents = interpolate(block.element, self._arms[pick], at)[1]
        return _by_draw(unit_normals(vectors, tangents), in_cell)


def _by_patch(values: Tensor) -> Tensor:
    """Rearrange (B, C, J, ...) as (C, B J, ...), so that all of a patch's draws are mapped together."""
    return values.transpose(0, 1).flatten(1, 2)


def _by_draw(values: Tensor, like: Tensor) -> Tensor:
    """Undo `_by_patch`, for values at the points `like` (B, C, J, d)."""
    return values.unflatten(1, (like.shape[0], like.shape[2])).transpose(0, 1)


def _map_points(frames: Tensor, local: Tensor) -> Tensor:
    """Map points (B, C, J, d) by frames (1 + d, D, C)."""
    if local.shape[2] > 1:
        frames = frames.permute(2, 0, 1)
        return frames[:, :1] + local @ frames[:, 1:]
    x = frames[0, :, None].repeat(1, len(local), 1)  # patches last, since torch is slow along short axes
    for axis, along in zip(frames[1:], local[:, :, 0].permute(2, 0, 1), strict=True):
        x.addcmul_(axis[:, None], along)
    return x.permute(1, 2, 0)[:, :, None]


def _map_affine(rule: CellRule, frames: Tensor, u: Tensor) -> Tensor:
    """Make nodes (B, C, J, D) from frames (1 + d, D, C) and the rule's random numbers (K, B, C).

    Torch is slow along a last axis of 2 or 3. So the products of u and the frames are formed with cells last, and one
    matrix product both sums them and puts the coordinates last.
    """
    _, count, cells = u.shape
    space = frames.shape[1]
    frames = frames[:, :, None]
    terms = torch.cat([frames.expand(-1, -1, count, -1), (u[:, None, None] * frames[1:]).flatten(0, 1)])
    mixing = _mixing(rule, space, u.dtype, u.device)
    return (terms.view(len(mixing), count * cells).T @ mixing).view(count, cells, rule.n_points, space)


@lru_cache(maxsize=256)
def _mixing(rule: CellRule, space: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(np.kron(_by_term(rule), np.eye(space)), dtype=dtype, device=device)


@lru_cache(maxsize=256)
def _fill_maps(rule: CellRule, space: int, dtype: np.dtype) -> list[np.ndarray]:
    """Give the matrices of `fill`.

    Returns
    -------
    summary
        From a frame to the terms that are not random. If all the nodes are arranged about one point, that point stands
        for the whole frame.
    by_term, mixing
        From all the terms to the nodes: one coordinate at a time, and all at once.
    by_share
        The rule's share map.
    """
    by_term = _by_term(rule)
    size = 1 + rule.shape.dim
    summary = np.eye(size)
    if (by_term[:size] == by_term[:size, :1]).all():
        summary = by_term[:size, :1].T
        by_term = np.vstack([by_term[:1], by_term[size:]])
    return [each.astype(dtype) for each in (summary, by_term.T, np.kron(by_term, np.eye(space)), rule.share_map)]


@lru_cache(maxsize=256)
def _by_term(rule: CellRule) -> np.ndarray:
    """Give what each node takes (1 + d + K d, J) of the origin, each axis, and each random number times each axis."""
    return np.vstack([np.ones(rule.n_points), *rule.node_map.transpose(0, 2, 1)])


class LocatedPoints(NamedTuple):
    cells: np.ndarray  # (N,)
    reference: Tensor  # (N, d)
    x: Tensor  # (N, D)

    def take(self, index: np.ndarray | slice) -> "LocatedPoints":
        return LocatedPoints(self.cells[index], self.reference[index], self.x[index])


def points_at(mesh: Mesh, cells: np.ndarray, reference: Tensor) -> LocatedPoints:
    return LocatedPoints(cells, reference, mesh._geometry.at(cells, reference)[0].detach())


def points_of(draw: Draw) -> LocatedPoints:
    """Give the nodes of one draw, or of a batch one draw after another."""
    cells = draw.cells.flatten().cpu().numpy().copy()  # multiprocessing frees what a view of a sent tensor reads
    reference, x = (moved(field.detach()) for field in (draw.reference, draw.nodes))
    return LocatedPoints(cells, reference.reshape(len(cells), reference.shape[-1]), x.reshape(len(cells), x.shape[-1]))


def lie_in(mesh: Mesh, located: LocatedPoints, slack: float) -> np.ndarray:
    """Say which points (N,) are where their cells and reference coordinates put them in the mesh, within `slack`."""
    right = np.zeros(len(located.cells), bool)
    if (located.reference.shape[1], located.x.shape[1]) != (mesh.dim, mesh.points.shape[1]):
        return right
    rows = np.flatnonzero((located.cells >= 0) & (located.cells < mesh.n_cells))
    claimed = located.take(rows)
    if len(rows):
        gaps = points_at(mesh, claimed.cells, claimed.reference).x - claimed.x
        right[rows] = (gaps.abs() <= slack).all(1).numpy()
    for block, where, _ in by_block(mesh._blocks, claimed.cells):
        normals, offsets = block.element.shape.halfspaces
        right[rows[where]] &= (claimed.reference.numpy()[where] @ normals.T <= offsets + IN_CELL).all(1)
    return right


def around_vertices(mesh: Mesh, located: LocatedPoints, regions: np.ndarray) -> tuple[np.ndarray, LocatedPoints]:
    """Locate the points that are vertices in every cell that has them, within their own of the `regions` (C,).

    Returns
    -------
    ndarray (K,)
        Which of the given points each is.
    LocatedPoints
    """
    ids = mesh._topology.vertex_ids
    vertices = _vertices_at(mesh, located)
    asked = np.flatnonzero(vertices >= 0)
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros((0, mesh.dim)))]
    if len(asked):
        points_by_vertex = csr_array((np.ones(len(asked)), (vertices[asked], asked)), shape=(len(ids), len(vertices)))
        for block in mesh._blocks:
            entry, point = points_by_vertex[ids[block.vertices].ravel()].nonzero()
            row, vertex = np.divmod(entry, block.vertices.shape[1])
            alike = regions[block.start + row] == regions[located.cells[point]]
            found.append((point[alike], block.start + row[alike], block.element.shape.vertices[vertex[alike]]))
    points, cells, reference = map(np.concatenate, zip(*found, strict=True))
    return points, points_at(mesh, cells, torch.from_numpy(reference))


def _vertices_at(mesh: Mesh, located: LocatedPoints) -> np.ndarray:
    """Find the id (N,) of the vertex at each point, or -1."""
    reference = located.reference.numpy()
    vertices = np.full(len(reference), -1)
    last = reference[:, -1]
    near = np.flatnonzero(np.abs(last - np.rint(last)) < AT_VERTEX)  # a vertex's last coordinate is 0 or 1
    for block, where, rows in by_block(mesh._blocks, located.cells[near]):
        gaps = np.abs(reference[near[where], None] - block.element.shape.vertices).max(2)
        point, vertex = np.nonzero(gaps < AT_VERTEX)
        vertices[near[where[point]]] = mesh._topology.vertex_ids[block.cells[rows[point], vertex]]
    return vertices


def in_parent(parent: Mesh, facets: Mesh, points: LocatedPoints) -> LocatedPoints:
    """Turn points on a mesh of the parent's facets into points in the cells that those facets belong to."""
    sides = facets._parent_sides.take(points.cells)
    reference = torch.empty(len(points.cells), parent.dim, dtype=torch.float64)
    for block, where, _ in by_block(parent._blocks, sides.cell):
        frames = torch.from_numpy(block.element.shape.facet_frames[sides.facet[where]])
        reference[where] = frames[:, 0] + (points.reference[where, :, None] * frames[:, 1:]).sum(1)
    return LocatedPoints(sides.cell, reference, points.x)
