"""Moving the nodes between the corners of curved cells until the cells' Jacobians are positive.

gmsh has an optimiser for this, but where it fails it ends the process, and on a thin wall it takes minutes.
"""

import numpy as np

from .cells import Block, cross, reference_nodes, shape_gradients, shape_values, tangents_of

_AIM = 0.25  # of the straight cell's Jacobian: a node moves only while a cell of its has less
_STEPS = 60  # of L-BFGS; most folds are gone after 20
_PYRAMID_CORNERS = 5
_ROUNDING = 1e-9
_TINY = 1e-300  # keeps a flat cell from dividing by zero


class Jacobians:
    """The Jacobians of some cells on a lattice, as multiples of those of the straight cells with the same corners."""

    def __init__(self, block: Block, points: np.ndarray) -> None:
        lattice = _lattice(block)
        self.rows = block.rows
        self._gradients = shape_gradients(block.kind, lattice)
        straight = tangents_of(
            points[block.rows[:, : block.corners]], shape_gradients(block.kind, lattice, "Lagrange1")
        )
        normals = cross(straight[0], straight[1])
        # A surface's third tangent is the normal of its straight cell.
        self._normals = None
        if len(straight) == 2:
            self._normals = normals / (np.linalg.norm(normals, axis=0) + _TINY)
        determinants = (normals * self._third(straight)).sum(0)
        self._inverse = determinants / (determinants**2 + _TINY)
        longest = np.linalg.norm(straight, axis=1).max((0, 2))
        self.heights = np.abs(determinants).mean(1) / longest ** (len(straight) - 1)

    def ratios(self, points: np.ndarray) -> np.ndarray:
        """Compute the ratio (C, Q) at each point of the lattice, which is negative in a fold."""
        tangents = tangents_of(points[self.rows], self._gradients)
        return (cross(tangents[0], tangents[1]) * self._third(tangents)).sum(0) * self._inverse

    def shortfall(self, points: np.ndarray) -> tuple[float, np.ndarray]:
        """Sum the squares by which the ratios miss their aim, and give the gradient (C, n, 3) in the nodes too."""
        tangents = tangents_of(points[self.rows], self._gradients)
        first, second, third = tangents[0], tangents[1], self._third(tangents)
        across = cross(first, second)
        missing = np.minimum((across * third).sum(0) * self._inverse - _AIM, 0)
        poor = missing.any(1)
        first, second, third, across = (each[:, poor] for each in (first, second, third, across))
        cofactors = np.stack([cross(second, third), cross(third, first), across][: len(tangents)])
        weighted = cofactors * (2 * missing * self._inverse)[poor]
        gradient = np.zeros((*self.rows.shape, 3))
        gradient[poor] = np.tensordot(weighted, self._gradients, ([0, 3], [0, 2])).transpose(1, 2, 0)
        return float(np.square(missing).sum()), gradient

    def _third(self, tangents: np.ndarray) -> np.ndarray:
        return tangents[2] if self._normals is None else self._normals


def untangled(blocks: list[Block], points: np.ndarray, nodes: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Find better places (N, 3) for `nodes`, all of whose cells are in `blocks`.

    A node moves at right angles to its row of `normals` (N, 3), and freely if that is zero.
    """
    from scipy.optimize import minimize

    parts = [Jacobians(part, points) for block in blocks for part in block.chunks()]
    # A step is measured in the height of the node's thinnest cell, so that all cells converge together.
    heights = np.full(len(points), np.inf)
    for part in parts:
        np.minimum.at(heights, part.rows, part.heights[:, None])
    slots = np.full(len(points), len(nodes))
    slots[nodes] = np.arange(len(nodes))
    moved = points.copy()

    def allowed(steps: np.ndarray) -> np.ndarray:
        along = (steps * normals).sum(1, keepdims=True)
        return heights[nodes, None] * (steps - along * normals)

    def shortfall(steps: np.ndarray) -> tuple[float, np.ndarray]:
        moved[nodes] = points[nodes] + allowed(steps.reshape(-1, 3))
        total, gradient = 0.0, np.zeros((len(nodes) + 1, 3))
        for part in parts:
            value, by_cell = part.shortfall(moved)
            total += value
            np.add.at(gradient, slots[part.rows], by_cell)
        return total, allowed(gradient[:-1]).ravel()

    best = minimize(shortfall, np.zeros(3 * len(nodes)), jac=True, method="L-BFGS-B", options={"maxfun": _STEPS})
    return points[nodes] + allowed(best.x.reshape(-1, 3))


def _lattice(block: Block) -> np.ndarray:
    """Choose points (Q, 3) of the reference cell, twice as close as its nodes."""
    nodes = reference_nodes(block.kind)
    axes = np.linspace(nodes.min(0), nodes.max(0), 2 * block.order + 1).T
    grid = np.unique(np.stack(np.meshgrid(*axes), -1).reshape(-1, 3), axis=0)
    # Leave out a pyramid's apex, where its shape functions have no derivative, and the rest of that plane.
    if block.corners == _PYRAMID_CORNERS:
        grid = grid[grid[:, 2] < 1]
    return grid[shape_values(block.kind, grid, "Lagrange1").min(1) > -_ROUNDING]
