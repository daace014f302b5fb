"""Finding the cell that holds a point.

A tree of bounding boxes gives the cells around the point. Its reference coordinates then follow directly in a straight
simplex, and by Newton's method in any other cell.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..cells import linear_element
from ..support.kernels import doubles, integers, kernel
from ..support.threads import in_threads
from .blocks import Block, by_block, chunks
from .maps import CHUNK, Geometry, dual_basis

LEAF_CELLS = 4  # at most; more cost time, and fewer cost memory
ROUNDING = 1e-12  # of a cell's size: a point that is no further from it lies in it
ON_FACET = 1e-10  # in barycentric coordinates; such a point lies in several cells, and is left to the caller
WIDTH_PROBES = 16  # cells of a group, that tell its widest axis
PAIRS_AT_ONCE = 1 << 16  # of a point and a candidate cell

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


class BoxTree:
    """A balanced binary tree of the cells' bounding boxes. Node k has the children 2k and 2k + 1.

    Parameters
    ----------
    boxes : ndarray (C, 2, D)
        The least and the greatest coordinates of each cell.
    corners : ndarray (C, D + 1)
        Which of the `points` (P, D) each cell has, if it is a straight simplex of D dimensions. Otherwise -1.
    """

    def __init__(self, boxes: np.ndarray, corners: np.ndarray, points: np.ndarray) -> None:
        n_leaves = 1 << ((len(boxes) - 1) // LEAF_CELLS).bit_length()
        self._cells = _in_tree_order(boxes[:, 0] + boxes[:, 1], n_leaves)
        self._corners, self._points = corners[self._cells], doubles(points)
        levels = [boxes[self._cells]]
        for count in (n_leaves >> level for level in range(n_leaves.bit_length())):
            below = levels[-1].reshape(count, -1, *boxes.shape[1:]).transpose(2, 1, 0, 3)
            levels.append(np.stack([reduce(np.minimum, below[0]), reduce(np.maximum, below[1])], 1))
        # One array holds an unused node 0, then the tree, and then the cells.
        self._boxes = np.concatenate([levels[-1], *levels[::-1]])

    def search(
        self, x: np.ndarray, slack: float, cells: np.ndarray, reference: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Fill in the `cells` (N,) and `reference` coordinates (N, D) of the points (N, D) inside straight simplices.

        Yields
        ------
        points, candidates : ndarray (K,)
            Each other point with every cell whose box is within `slack` of it, in the order of the points.
        """
        tree = self._boxes, self._cells, self._corners, self._points
        pairs = np.empty((PAIRS_AT_ONCE, 2), np.int64)
        waiting = np.empty(64 + LEAF_CELLS, np.int64)  # a stack of boxes, deeper than any tree
        frame = np.eye(4, 3)
        start = 0
        while start < len(x):
            stop, count = _search(*tree, x, float(slack), start, cells, reference, pairs, waiting, frame)
            if count:
                yield pairs[:count, 0].copy(), pairs[:count, 1].copy()
            if stop == start:  # one point has more candidates than there is room for
                pairs = np.empty((2 * len(pairs), 2), np.int64)
            start = stop


def barycentric(corners: np.ndarray, simplices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Give the coordinates (N, d + 1) of points (N, d) in their `simplices` (N,) among `corners` (E, d + 1, d)."""
    if len(x) and not 0 <= simplices.min() <= simplices.max() < len(corners):
        raise IndexError("a point lies in no simplex")
    weights = np.empty((len(x), corners.shape[1]))
    _barycentric(doubles(corners), integers(simplices), doubles(x), weights, np.eye(4, 3))
    return weights


def _in_tree_order(centres: np.ndarray, n_leaves: int) -> np.ndarray:
    """Halve the cells along their widest axis, again and again. Some are listed twice, so that the leaves are equal."""
    size = -(-len(centres) // n_leaves) * n_leaves
    order: np.ndarray = np.arange(size) * len(centres) // size
    columns = np.ascontiguousarray(centres.T)
    for level in range(n_leaves.bit_length() - 1):
        order = order.reshape(1 << level, -1)
        probes = columns[:, order[:, :: max(order.shape[1] // WIDTH_PROBES, 1)].T]
        axes = np.ptp(probes, axis=1).argmax(0)
        halves = np.argpartition(columns.take(axes[:, None] * len(centres) + order), order.shape[1] // 2)
        order = np.take_along_axis(order, halves, 1)
    return order.ravel()


@kernel
def _search(
    boxes: np.ndarray,
    numbers: np.ndarray,
    corners: np.ndarray,
    points: np.ndarray,
    x: np.ndarray,
    slack: float,
    start: int,
    cells: np.ndarray,
    reference: np.ndarray,
    pairs: np.ndarray,
    waiting: np.ndarray,
    frame: np.ndarray,
) -> tuple[int, int]:
    """Go through the points from `start` until `pairs` is full. Give the first point left, and the number of pairs."""
    n_leaves = (len(boxes) - len(numbers)) // 2
    leaf_cells = len(numbers) // n_leaves
    count = 0
    for point in range(start, len(x)):
        before = count
        waiting[0] = 1  # the root
        height = 1
        while height:
            height -= 1
            box = waiting[height]
            holds = True
            for axis in range(x.shape[1]):
                own = x[point, axis]
                holds &= (boxes[box, 0, axis] <= own + slack) & (own - slack <= boxes[box, 1, axis])
            if not holds:
                continue
            slot = box - 2 * n_leaves
            if slot < 0:
                width = 2 if box < n_leaves else leaf_cells
                first = 2 * box if box < n_leaves else 2 * n_leaves + (box - n_leaves) * leaf_cells
                for child in range(width):
                    waiting[height + child] = first + child
                height += width
            elif corners[slot, 0] >= 0 and _lies_in(points, corners, slot, x, point, reference, frame):
                cells[point] = numbers[slot]
                count = before  # its candidates are needed no longer
                break
            elif count == len(pairs):
                return point, before
            else:
                pairs[count, 0], pairs[count, 1] = point, numbers[slot]
                count += 1
    return len(x), count


@kernel
def _lies_in(
    points: np.ndarray,
    corners: np.ndarray,
    slot: int,
    x: np.ndarray,
    point: int,
    reference: np.ndarray,
    frame: np.ndarray,
) -> bool:
    """Say whether a point lies well inside a simplex, and if so store where."""
    dim = x.shape[1]
    for axis in range(dim):
        origin = points[corners[slot, 0], axis]
        frame[3, axis] = x[point, axis] - origin
        for edge in range(dim):
            frame[edge, axis] = points[corners[slot, edge + 1], axis] - origin
    a, b, c = local = _coordinates(frame)
    if not 1 - (a + b + c) > ON_FACET:
        return False
    gap = size = 0.0  # they expose a flat cell, whose coordinates mean nothing
    for axis in range(dim):
        if not local[axis] > ON_FACET:
            return False
        reference[point, axis] = local[axis]
        gap += abs(a * frame[0, axis] + b * frame[1, axis] + c * frame[2, axis] - frame[3, axis])
        size += abs(frame[0, axis])
    return gap <= ROUNDING * size


@kernel
def _barycentric(
    corners: np.ndarray, simplices: np.ndarray, x: np.ndarray, weights: np.ndarray, frame: np.ndarray
) -> None:
    dim = x.shape[1]
    for point in range(len(x)):
        for axis in range(dim):
            origin = corners[simplices[point], 0, axis]
            frame[3, axis] = x[point, axis] - origin
            for edge in range(dim):
                frame[edge, axis] = corners[simplices[point], edge + 1, axis] - origin
        local = _coordinates(frame)
        weights[point, 0] = 1 - (local[0] + local[1] + local[2])
        for axis in range(dim):
            weights[point, axis + 1] = local[axis]


@kernel
def _coordinates(frame: np.ndarray) -> tuple[float, float, float]:
    """Express row 3 in rows 0 to 2, by Cramer's rule. With fewer dimensions, the rest of `frame` is the identity."""
    a0, a1, a2 = frame[0, 0], frame[0, 1], frame[0, 2]
    b0, b1, b2 = frame[1, 0], frame[1, 1], frame[1, 2]
    c0, c1, c2 = frame[2, 0], frame[2, 1], frame[2, 2]
    x0, x1, x2 = frame[3, 0], frame[3, 1], frame[3, 2]
    n0, n1, n2 = b1 * c2 - b2 * c1, b2 * c0 - b0 * c2, b0 * c1 - b1 * c0  # b × c
    m0, m1, m2 = a1 * x2 - a2 * x1, a2 * x0 - a0 * x2, a0 * x1 - a1 * x0  # a × x
    determinant = a0 * n0 + a1 * n1 + a2 * n2
    return (
        (x0 * n0 + x1 * n1 + x2 * n2) / determinant,
        (c0 * m0 + c1 * m1 + c2 * m2) / determinant,
        -(b0 * m0 + b1 * m1 + b2 * m2) / determinant,
    )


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
