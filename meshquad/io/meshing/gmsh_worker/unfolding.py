"""Repairing curved cells that fold over, as they do where a wall bends into a thin cell."""

import gmsh
import numpy as np

from .cells import Block, blocks_of, points_by_tag, reference_nodes, shape_values
from .untangling import Jacobians, untangled

_LEAST = 0.01  # of the cell's largest Jacobian: a cell with less counts as folded
_SUSPECT = 0.2  # a cell with less on the lattice may fold between its points, so gmsh bounds it exactly
_ROUNDS = 2  # of moving nodes; the second has only the cells that the first left
_HALVINGS = 40  # straightening one cell can fold its neighbour


def unfold(dim: int) -> int:
    """Move nodes in ways that keep the walls. Where that is not enough, straighten cells and count them."""
    blocks = [block for block in blocks_of(dim) if block.order > 1]
    if dim == 1 or not blocks:
        return 0
    points = points_by_tag()
    folded = _folded(blocks, points)
    for _ in range(_ROUNDS):
        if folded:
            _move_nodes(dim, blocks, points, _mid_nodes(folded))
            folded = _folded(_around(blocks, _mid_nodes(folded)), points)
    count = sum(len(block.tags) for block in folded)
    for _ in range(_HALVINGS):
        if folded:
            _halve_curvature(folded, points)
            folded = _folded(_around(blocks, _mid_nodes(folded)), points)
    return count


def straightening_remarks(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"{count:,} of its curved cells would fold over and were made straighter, so the wall is less exact "
        "there. A smaller size avoids that."
    ]


def _folded(blocks: list[Block], points: np.ndarray) -> list[Block]:
    """Find the cells that fold or nearly do."""
    found = []
    for part in (part for block in blocks for part in block.chunks()):
        ratios = Jacobians(part, points).ratios(points)
        least, most = ratios.min(1), ratios.max(1)
        bad = least < _LEAST * most
        suspect = ~bad & (least < _SUSPECT * most)
        if suspect.any():
            low = gmsh.model.mesh.getElementQualities(part.tags[suspect], "minDetJac")
            high = gmsh.model.mesh.getElementQualities(part.tags[suspect], "maxDetJac")
            # A cell whose Jacobian is negative throughout is only mirrored.
            bad[suspect] = (low < _LEAST * high) & (high > _LEAST * low)
        if bad.any():
            found.append(part.take(bad))
    return found


def _mid_nodes(blocks: list[Block]) -> np.ndarray:
    return np.unique(np.concatenate([block.rows[:, block.corners :].ravel() for block in blocks]))


def _around(blocks: list[Block], nodes: np.ndarray) -> list[Block]:
    """Pick the cells that have any of these nodes."""
    return [block.take(np.any(np.isin(block.rows, nodes), axis=1)) for block in blocks]


def _move_nodes(dim: int, blocks: list[Block], points: np.ndarray, nodes: np.ndarray) -> None:
    """Move nodes inside a solid and within a face. One that slid along a solid's round wall would leave it wavy."""
    model = gmsh.model
    free = np.zeros(len(points), bool)
    free[model.mesh.getNodes(3, -1, returnParametricCoord=False)[0]] = True
    normals = np.zeros_like(points)
    on_round_faces = {}
    for _, face in model.getEntities(2):
        kind = model.getType(2, face)
        if kind == "Plane" or (dim == 2 and kind != "Discrete surface"):
            tags, _, parameters = model.mesh.getNodes(2, face)
            chosen = np.isin(tags, nodes)
            if chosen.any() and len(parameters) == 2 * len(tags):
                tags, parameters = tags[chosen], np.reshape(parameters, (-1, 2))[chosen]
                free[tags] = True
                normals[tags] = np.reshape(model.getNormal(face, parameters.ravel()), (-1, 3))
                if kind != "Plane":
                    on_round_faces[face] = tags
    nodes = nodes[free[nodes]]
    if not len(nodes):
        return
    points[nodes] = untangled(_around(blocks, nodes), points, nodes, normals[nodes])
    for face, tags in on_round_faces.items():
        points[tags] = np.reshape(model.getClosestPoint(2, face, points[tags].ravel())[0], (-1, 3))
    _store(nodes, points)


def _halve_curvature(blocks: list[Block], points: np.ndarray) -> None:
    """Move the cells' nodes halfway to their places on the straight cells."""
    for block in blocks:
        linear = shape_values(block.kind, reference_nodes(block.kind), "Lagrange1")
        curved = points[block.rows]
        points[block.rows] = (curved + linear @ curved[:, : block.corners]) / 2
    _store(_mid_nodes(blocks), points)


def _store(nodes: np.ndarray, points: np.ndarray) -> None:
    # gmsh moves one node at a call.
    for tag in nodes:
        gmsh.model.mesh.setNode(tag, points[tag], [])
