"""A slip boundary, on which a body slides, with normals that are continuous wherever the true face is smooth.

The facets' own normals would not do. Two facets that meet at a slight kink would pin the vertex between them, and a
round bearing would hold like a clamp.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .blocks import by_block, first_rows, row_labels
from .maps import dual_basis
from .mesh import Mesh

CREASE = np.radians(35)  # facets that turn by more meet at a corner. A twelve-sided polygon still counts as round
LEAST_ANGLE = 0.005  # normals that are closer are one, even with the six digits of a mesh file
MOST_TOLERANCE = 0.2  # an angle that still tells the two normals of the bluntest corner apart
UNCERTAINTY_OF_TURN = 0.02  # a quadratic facet's normals are off by about this share of its turn, if that is large
_INSIDE = 1e-10  # a collapsed corner has no normal, so nodes are moved this share of the way to the centroid


class SlipBoundary:
    """Some groups of a mesh's boundary facets, S facets in all.

    Parameters
    ----------
    mesh : Mesh
    groups : sequence of ndarray
        The facets of each, as positions among the sides of the mesh's topology.

    Attributes
    ----------
    sides : ndarray (S,)
        Those positions, in increasing order.
    cells : ndarray (S,)
        The cell behind each facet.
    facets, points : ndarray (K,)
        For each node of each facet: that facet's number among the S, and the mesh's point.
    normals : ndarray (K, D)
        The smooth normal there.
    kinks : ndarray (S,)
        The angle by which each facet's own normals differ from the smooth ones.
    uncertainties : ndarray (S,)
        The angle by which the smooth normals may miss the true ones.
    """

    def __init__(self, mesh: Mesh, groups: Sequence[np.ndarray]) -> None:
        self._mesh = mesh
        self.sides = np.unique(np.concatenate(groups))
        self.cells = mesh._topology.sides.cell[self.sides]
        labels = np.empty(len(self.sides), int)
        for number, sides in enumerate(groups):
            labels[np.searchsorted(self.sides, sides)] = number
        self.facets, nodes, self.points, own, widths = self._nodes()
        self.normals = self._smoothed(own, widths, labels[self.facets])
        self.kinks = _greatest(self.facets, own - self.normals)
        turns = _greatest(self.facets, own - own[first_rows(self.facets)][self.facets])
        self.uncertainties = self.kinks + UNCERTAINTY_OF_TURN * turns
        most_nodes = max(block.cells.shape[1] for block in mesh._blocks)
        self._by_cell_node = torch.zeros(len(self.sides), most_nodes, mesh.dim, dtype=torch.float64)
        self._by_cell_node[self.facets, nodes] = torch.from_numpy(self.normals)

    def _nodes(self) -> tuple[np.ndarray, ...]:
        """List each facet's nodes: the facet, the node's number in the cell, its point, its normal, and the width."""
        mesh = self._mesh
        parts = []
        for block, facet, where, rows in mesh._topology.sides.take(self.sides).by_facet(mesh._blocks):
            shape = block.element.shape
            nodes = np.array(block.element.facets[facet][1])
            reference = block.element.nodes[nodes]
            reference = reference + _INSIDE * (shape.centroid - reference)
            tangents = mesh._geometry.evaluate(block, rows, torch.from_numpy(reference))[1]
            outward = (torch.from_numpy(shape.halfspaces[0][facet]) @ dual_basis(tangents)).flatten(0, 1).numpy()
            points = block.cells[rows][:, nodes]
            widths = np.linalg.norm(np.ptp(mesh.points[points], axis=1), axis=1)
            ids = mesh._topology.vertex_ids[points.ravel()]
            count = len(nodes)
            parts.append((where.repeat(count), np.tile(nodes, len(rows)), ids, _unit(outward), widths.repeat(count)))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _smoothed(self, own: np.ndarray, widths: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Average the facets' `own` normals (K, D) over the nodes that share one."""
        labels = self._sharing_labels(own, groups)
        sums = np.zeros((labels.max() + 1, own.shape[1]))
        np.add.at(sums, labels, own / widths[:, None])  # these weights are exact on any polygon in a circle
        normals = _unit(sums)[labels]
        # The last segment of a polygon is a chord, whose normal lies midway between those at its ends.
        unshared = np.bincount(labels)[labels] == 1
        on_segment = np.bincount(self.facets)[self.facets] == 2
        ends = np.flatnonzero(unshared & on_segment)
        other_ends = 2 * first_rows(self.facets)[self.facets[ends]] + 1 - ends
        normals[ends] = _unit(2 * own[ends] - normals[other_ends])
        return normals

    def _sharing_labels(self, own: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Label alike the nodes at one point that share a normal. Two flat groups meet at a corner."""
        count = len(own)
        at_point = coo_array((np.ones(count), (np.arange(count), self.points))).tocsr()
        a, b = (at_point @ at_point.T).tocoo().coords
        turns = np.linalg.norm(own[a] - own[b], axis=1)
        flat = _greatest(groups, own - own[first_rows(groups)[groups]]) < LEAST_ANGLE
        sharp = (groups[a] != groups[b]) & flat[groups[a]] & flat[groups[b]]
        joined = turns < np.where(sharp, LEAST_ANGLE, 2 * np.sin(CREASE / 2))
        links = coo_array((np.ones(joined.sum()), (a[joined], b[joined])), shape=(count, count))
        return connected_components(links, directed=False)[1]

    def normals_at(self, facets: np.ndarray, reference: Tensor) -> Tensor:
        """Give the smooth normals (N, D) on some of the S `facets` (N,), at reference points (N, d) of their cells."""
        normals = torch.empty_like(reference)
        for block, where, _ in by_block(self._mesh._blocks, self.cells[facets]):
            values = block.element.basis(reference[where])[:, :1]
            normals[where] = (values @ self._by_cell_node[facets[where], : values.shape[2]])[:, 0]
        return torch.nn.functional.normalize(normals)

    def normals_near(self, facets: np.ndarray, x: Tensor) -> Tensor:
        """Give them at points (N, D) in space."""
        return self.normals_at(facets, self._mesh._locator.invert(x.numpy(), self.cells[facets])[0])


class SlipConstraints:
    """The directions in which a slip boundary stops each of K nodes, beside the components that are fixed there.

    Parameters
    ----------
    nodes, normals, uncertainties : ndarray (P,), (P, D), (P,)
        A row for each facet at each node.
    fixed : ndarray (N, D)
        For all nodes.

    Attributes
    ----------
    nodes : ndarray (K,)
    tolerances : ndarray (K,)
        The angle within which two directions count as one.
    across : ndarray (K, D, D)
        Projects onto all the normals at each node.
    stopped : ndarray (K, D, D)
        Projects onto the directions that are stopped among the free components.
    excess : ndarray (K, D, D)
        Gives what must be taken off the free components of a displacement for it to slide.
    """

    def __init__(self, nodes: np.ndarray, normals: np.ndarray, uncertainties: np.ndarray, fixed: np.ndarray) -> None:
        self.nodes, numbers = np.unique(nodes, return_inverse=True)
        tolerances = np.zeros(len(self.nodes))
        np.maximum.at(tolerances, numbers, 2 * uncertainties + LEAST_ANGLE / 2)
        self.tolerances = tolerances.clip(max=MOST_TOLERANCE)
        # Each normal counts once, however many facets have it.
        distinct = first_rows(row_labels(np.c_[numbers, np.rint(normals / LEAST_ANGLE * 10).astype(int)]))
        grams = np.zeros((len(self.nodes), normals.shape[1], normals.shape[1]))
        np.add.at(grams, numbers[distinct], normals[distinct, :, None] * normals[distinct, None])
        self.across = self._inverse(grams) @ grams
        free = ~fixed[self.nodes]
        among_free = self.across * free[:, None] * free[:, :, None]
        inverse = self._inverse(among_free) * free[:, None] * free[:, :, None]
        self.stopped = inverse @ among_free
        self.excess = inverse @ self.across

    def unborne(self) -> np.ndarray:
        """Give the maps (K, D, D) from a reaction to the part of it that the slip boundary cannot bear."""
        identity = np.eye(self.across.shape[1])
        settling = identity - self.excess
        left = settling.transpose(0, 2, 1) @ self.across @ settling  # the normals among the fixed components
        return (identity - self._inverse(left) @ left) @ settling.transpose(0, 2, 1)

    def _inverse(self, matrices: np.ndarray) -> np.ndarray:
        """Give the pseudo-inverses, without the directions that are within the tolerance."""
        sizes, axes = np.linalg.eigh(matrices)
        kept = sizes > self.tolerances[:, None] ** 2
        return (axes * (kept / np.where(kept, sizes, 1))[:, None]) @ axes.transpose(0, 2, 1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-300)


def _greatest(labels: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Give, for each label, the length of its longest vector."""
    lengths = np.zeros(labels.max() + 1)
    np.maximum.at(lengths, labels, np.linalg.norm(vectors, axis=1))
    return lengths
