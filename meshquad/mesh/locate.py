"""Finding the cell that holds a point."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .blocks import Block, by_block, chunks
from .maps import CHUNK, Geometry, dual_basis

# How far outside a cell a point still counts as on its wall, as a share of the cell's radius. A curved cell only
# approximates the true wall, on which users place their points.
_STRAIGHT, _CURVED = 1e-6, 4e-3


class Locator:
    """Tries the cells with the nearest centres first, and then every cell that could reach the point."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        centres, radii, slack = [], [], []
        for block in geometry.blocks:
            for rows in chunks(len(block), CHUNK):
                nodes = geometry.nodes(block, rows).numpy()
                centres.append(nodes.mean(1))
                radius = np.linalg.norm(nodes - centres[-1][:, None], axis=2).max(1)
                curved = ~geometry.is_affine(block)[rows] & (block.element.order > 1)
                slack.append(radius * np.where(curved, _CURVED, _STRAIGHT) + 1e-14 * np.abs(centres[-1]).max(1))
                radii.append(radius * np.where(curved, 1.5, 1))  # a curved cell bulges between its nodes
        self.centres, self.radii, self._slack = map(np.concatenate, (centres, radii, slack))
        self._tree = KDTree(self.centres, balanced_tree=False)
        self._dim = geometry.blocks[0].element.shape.dim

    def locate(self, x: np.ndarray, slack: float = 0.0) -> tuple[np.ndarray, Tensor]:
        """For points (N, D): the cell (N,) that holds each, or -1, and the reference coordinates (N, d) in it.

        `slack` is a further distance by which a point may lie outside.
        """
        cells, gaps = np.full(len(x), -1), np.full(len(x), np.inf)
        reference = torch.zeros(len(x), self._dim, dtype=torch.float64)
        for part in chunks(len(x), CHUNK // 4):
            waiting = np.arange(part.start, part.stop)[np.isfinite(x[part]).all(1)]
            for stage in (partial(self._nearest, range(1, 2)), partial(self._nearest, range(2, 7)), self._within_reach):
                for points, candidates in stage(x[waiting], slack) if len(waiting) else ():
                    points = waiting[points]
                    found, gap = self._invert(x[points], candidates)
                    better = np.flatnonzero((gap <= self._slack[candidates] + slack) & (gap < gaps[points]))
                    better = better[np.argsort(gap[better], kind="stable")]
                    better = better[np.unique(points[better], return_index=True)[1]]
                    chosen = points[better]
                    cells[chosen], gaps[chosen], reference[chosen] = candidates[better], gap[better], found[better]
                waiting = waiting[gaps[waiting] > 1e-12 * self.radii[cells[waiting]]]
        return cells, reference

    def _nearest(self, ranks: range, x: np.ndarray, _: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if present := [rank for rank in ranks if rank <= len(self.centres)]:
            yield np.repeat(np.arange(len(x)), len(present)), self._tree.query(x, k=present)[1].ravel()

    def _within_reach(self, x: np.ndarray, slack: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for part in chunks(len(x), 1024):
            points = KDTree(x[part])
            for members, tree in self._size_classes:
                reach = self.radii[members] + self._slack[members] + slack
                pairs = points.sparse_distance_matrix(tree, reach.max(), output_type="ndarray")
                pairs = pairs[pairs["v"] <= reach[pairs["j"]]]
                for some in chunks(len(pairs), CHUNK):
                    yield part.start + pairs["i"][some], members[pairs["j"][some]]

    @cached_property
    def _size_classes(self) -> list[tuple[np.ndarray, KDTree]]:
        """A tree for each octave of cell size, so that a few large cells do not widen the search among small ones."""
        octaves = np.frexp(self.radii)[1]
        classes = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        return [(members, KDTree(self.centres[members], balanced_tree=False)) for members in classes]

    def _invert(self, x: np.ndarray, cells: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """A reference point of each cell that maps onto x or near it, and the distance that is left."""
        reference, gaps = torch.empty(len(x), self._dim, dtype=torch.float64), np.empty(len(x))
        for block, where, rows in by_block(self.geometry.blocks, cells):
            reference[where], gaps[where] = self._newton(block, rows, torch.from_numpy(x[where]))
        return reference, gaps

    def _newton(self, block: Block, rows: np.ndarray, x: Tensor) -> tuple[Tensor, np.ndarray]:
        shape = block.element.shape
        centroid = torch.from_numpy(shape.centroid)
        normals, offsets = map(torch.from_numpy, shape.halfspaces)
        gauge = normals / (offsets - normals @ centroid)[:, None]

        def within(reference: Tensor, margin: float) -> Tensor:
            arm = reference - centroid
            return centroid + arm / ((arm @ gauge.T).amax(1, keepdim=True) / margin).clamp(min=1)

        margin = 1.0 if shape.cone else 1.2  # a pyramid's map has no meaning beyond its apex
        reference = centroid.repeat(len(rows), 1)
        active = np.arange(len(rows))
        for _ in range(1 if block.element.always_affine else 30):
            at, tangents = self.geometry.evaluate(block, rows[active], reference[active, None])
            step = (dual_basis(tangents[:, 0]) * (x[active, None] - at)).sum(2)
            moved = within(reference[active] + step, margin)
            change = (moved - reference[active]).abs().amax(1).numpy()
            reference[active] = moved
            # A point that has settled well outside needs no more digits.
            outside = (((moved - centroid) @ gauge.T).amax(1) > 1.19).numpy()
            active = active[change > np.where(outside, 1e-2, 1e-11)]
            if not len(active):
                break
        reference = within(reference, 1)
        at, tangents = self.geometry.evaluate(block, rows, reference[:, None])
        flat = (dual_basis(tangents[:, 0]) == 0).all(2).all(1).numpy() & block.element.always_affine
        return reference, np.where(flat, np.inf, (at[:, 0] - x).norm(dim=1).numpy())
