"""Finding the cell that holds a point."""

import numpy as np
import torch
from torch import Tensor

from ..cells import linear_element
from ..support.kernels import doubles
from ..support.threads import in_threads
from .blocks import Block, by_block, chunks
from .maps import CHUNK, Geometry, dual_basis
from .search import ROUNDING, BoxTree

# How far outside a cell a point still counts as on its wall, as a share of the cell's radius. A curved cell only
# approximates the true wall, on which users place their points.
_STRAIGHT, _CURVED = 1e-6, 4e-3
# A curved cell leaves its vertices' hull by at most this many times its nodes' offsets. That is the greatest sum of the
# sizes of those nodes' shape functions, at the centre of a hexahedron20.
_BULGE = 3
_FAR_ROUNDING = 1e-14  # of a cell's distance from the origin, which is slack too

# Newton's method. Sizes are in the reference cell, whose boundary is at 1 from the centroid.
_MOST_STEPS = 30
_REACH, _WELL_OUTSIDE = 1.2, 1.19  # how far an iterate may go, and where it counts as having gone there
_SETTLED, _SETTLED_OUTSIDE = 1e-11, 1e-2  # the last step; a point well outside needs no more digits


class Locator:
    """Tries the cells whose bounding boxes hold a point: straight simplices directly, and others by Newton's method."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        parts = [self._survey(block, rows) for block in geometry.blocks for rows in chunks(len(block), CHUNK)]
        self._centres, self._radii, self._slack, boxes, corners = map(np.concatenate, zip(*parts, strict=True))
        self._tree = BoxTree(boxes, corners, geometry.points.numpy())
        self._dim = geometry.blocks[0].element.shape.dim

    def _survey(self, block: Block, rows: slice) -> tuple[np.ndarray, ...]:
        """Give some cells' centres, radii and slack, and their boxes and corners for the tree."""
        element = block.element
        affine = self.geometry.is_affine(block)[rows]
        nodes = self.geometry.nodes(block, rows).permute(1, 2, 0).contiguous().numpy()  # (n, D, C)
        vertices = nodes[: len(element.shape.vertices)]
        space = nodes.shape[1]
        centres = nodes.mean(0)
        radii = np.sqrt(np.square(nodes - centres).sum(1).max(0))
        curved = ~affine & (element.order > 1)
        slack = radii * np.where(curved, _CURVED, _STRAIGHT) + _FAR_ROUNDING * np.abs(centres).max(0)
        offsets = nodes - np.tensordot(linear_element(element.shape).values(element.nodes), vertices, 1)
        margin = slack + _BULGE * np.abs(offsets).max(0)
        boxes = np.stack([vertices.min(0) - margin, vertices.max(0) + margin]).transpose(2, 0, 1)
        corners = np.full((len(radii), space + 1), -1)
        if len(vertices) == element.shape.dim + 1 == space + 1:
            corners[affine] = block.vertices[rows][affine]
        return centres.T, radii, slack, boxes, corners

    def locate(self, x: np.ndarray, slack: float = 0.0) -> tuple[np.ndarray, Tensor]:
        """Find the cell (N,) that holds each point (N, D), or -1, and the reference coordinates (N, d) in it.

        `slack` is a further distance by which a point may lie outside.
        """
        x = doubles(x)
        cells = np.full(len(x), -1)
        reference = np.zeros((len(x), self._dim))
        if x.shape[1:] != self._centres.shape[1:]:
            raise ValueError(f"points of shape {x.shape} do not have {self._centres.shape[1]} coordinates")
        in_threads(lambda part: self._fill(x[part], slack, cells[part], reference[part]), chunks(len(x), CHUNK))
        return cells, torch.from_numpy(reference)

    def _fill(self, x: np.ndarray, slack: float, cells: np.ndarray, reference: np.ndarray) -> None:
        """Locate a chunk of points, into `cells` and `reference`.

        A point that the tree leaves open tries its nearest candidates first, and ends in the one that fits best.
        """
        gaps = np.full(len(x), np.inf)
        for points, candidates in self._tree.search(x, slack, cells, reference):
            distances = np.square(x[points] - self._centres[candidates]).sum(1)
            candidates = candidates[np.lexsort((candidates, distances, points))]
            ranks = np.arange(len(points)) - np.searchsorted(points, points)  # 0 for each point's nearest candidate
            for stage in (ranks == 0, (ranks > 0) & (ranks < 3), ranks >= 3):
                still_open = gaps[points] > ROUNDING * self._radii[cells[points]]
                tried = np.flatnonzero(stage & still_open)
                rows, theirs = points[tried], candidates[tried]
                found, gap = self.invert(x[rows], theirs)
                better = np.flatnonzero((gap <= self._slack[theirs] + slack) & (gap < gaps[rows]))
                better = better[np.argsort(gap[better], kind="stable")]
                best = better[np.unique(rows[better], return_index=True)[1]]  # one for each point
                cells[rows[best]] = theirs[best]
                gaps[rows[best]] = gap[best]
                reference[rows[best]] = found.numpy()[best]

    def invert(self, x: np.ndarray, cells: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """Invert the maps of given cells (N,), each at one point (N, D).

        Returns
        -------
        Tensor (N, d)
            A reference point of each cell that maps onto x or near it.
        ndarray (N,)
            The distance that is left.
        """
        reference, gaps = torch.empty(len(x), self._dim, dtype=torch.float64), np.empty(len(x))
        for block, where, rows in by_block(self.geometry.blocks, cells):
            reference[where], gaps[where] = self._newton(block, rows, torch.from_numpy(x[where]))
        return reference, gaps

    def _newton(self, block: Block, rows: np.ndarray, x: Tensor) -> tuple[Tensor, np.ndarray]:
        shape = block.element.shape
        centroid, gauge = torch.from_numpy(shape.centroid), torch.from_numpy(shape.gauge)

        def within(reference: Tensor, reach: float) -> Tensor:
            """Pull points towards the centroid, until they lie in the cell scaled by `reach`."""
            arm = reference - centroid
            return centroid + arm / ((arm @ gauge.T).amax(1, keepdim=True) / reach).clamp(min=1)

        reach = 1.0 if shape.cone else _REACH  # a pyramid's map has no meaning beyond its apex
        reference = centroid.repeat(len(rows), 1)
        active = np.arange(len(rows))
        for _ in range(1 if block.element.always_affine else _MOST_STEPS):
            at, tangents = self.geometry.evaluate(block, rows[active], reference[active, None])
            step = (dual_basis(tangents[:, 0]) * (x[active, None] - at)).sum(2)
            moved = within(reference[active] + step, reach)
            change = (moved - reference[active]).abs().amax(1).numpy()
            reference[active] = moved
            outside = (((moved - centroid) @ gauge.T).amax(1) > _WELL_OUTSIDE).numpy()
            active = active[change > np.where(outside, _SETTLED_OUTSIDE, _SETTLED)]
            if not len(active):
                break
        reference = within(reference, 1)
        at, tangents = self.geometry.evaluate(block, rows, reference[:, None])
        flat = (dual_basis(tangents[:, 0]) == 0).all(2).all(1).numpy() & block.element.always_affine
        return reference, np.where(flat, np.inf, (at[:, 0] - x).norm(dim=1).numpy())
