"""Unit normals of a boundary, or of a curve or surface that stands alone.

A mesh of facets keeps, at each node of each cell, a vector that points out of its parent. The normal anywhere is
that vector's part across the facet. This needs no orientation, survives refinement, and gives the conormal at the
rim of a surface in space.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..support.errors import MeshError
from .blocks import Block, by_block
from .maps import Geometry, dual_basis, orientation
from .topology import Sides, Topology

Outward = list[Tensor]  # (C, n, D) for each block


def outward_from_parent(parent: Geometry, sides: Sides, blocks: Sequence[Block]) -> Outward:
    """Find the outward vectors of the facets `blocks`, which are the `sides` of the parent's cells."""
    found = []
    for own in blocks:
        vectors = parent.points.new_zeros(*own.cells.shape, parent.points.shape[1])
        part = sides.take(np.arange(own.start, own.start + len(own)))
        for block, facet, where, rows in part.by_facet(parent.blocks):
            shape = block.element.shape
            nodes = block.element.nodes[block.element.facets[facet][1]]
            if shape.dim == parent.points.shape[1]:
                # Only the side matters, and the facet's centre is regular even where a corner is collapsed.
                nodes = np.broadcast_to(nodes.mean(0), nodes.shape).copy()
            tangents = parent.evaluate(block, rows, torch.from_numpy(nodes))[1]
            if shape.dim == parent.points.shape[1]:
                tangents = dual_basis(tangents)
            vectors[where] = torch.from_numpy(shape.halfspaces[0][facet]) @ tangents
        found.append(vectors)
    return found


def outward_from_arrays(arrays: list[np.ndarray]) -> Outward:
    return [torch.from_numpy(np.array(vectors)) for vectors in arrays]


def outward_from_node_order(geometry: Geometry, topology: Topology, name: str) -> Outward:
    """Find the normals by the right-hand rule, and turn them all if a closed mesh is inside out."""
    dim, space = topology.dim, geometry.points.shape[1]
    if dim != space - 1:
        raise MeshError(f"{name} has no normals: they belong to a boundary, such as mesh.boundary() or a group on it.")
    _check_orientation(topology, name)
    found, enclosed = [], []
    for block in geometry.blocks:
        x, tangents = geometry.evaluate(block, slice(None), torch.from_numpy(block.element.nodes))
        normals = orientation(tangents.movedim((2, 3), (0, 1))).movedim(0, 2).detach()
        if dim == 1:  # that is the tangent, to be turned clockwise
            normals = torch.stack([normals[..., 1], -normals[..., 0]], -1)
        found.append(normals)
        arms = (x - geometry.points[geometry.blocks[0].cells[0, 0]]).detach()
        enclosed.append(((arms * normals).sum(2).mean(1) * block.element.shape.measure).numpy())
    # One sign serves the whole mesh, so that a cavity's wall keeps facing into the cavity.
    inside_out = not topology.is_boundary.any() and np.concatenate(enclosed).sum() < 0
    return [-vectors for vectors in found] if inside_out else found


def _check_orientation(topology: Topology, name: str) -> None:
    """Refuse a curve or surface whose neighbouring cells face opposite ways."""
    start = np.zeros(len(topology.labels), int)  # the vertex that a side starts from, or which end of a line it is
    for block, facet, where, rows in topology.sides.by_facet(topology.blocks):
        corner = block.element.shape.facets[facet][0]
        start[where] = topology.vertex_ids[block.cells[rows, corner]] if topology.dim == 2 else facet
    first, second = start[topology.neighbours]
    clashes = np.flatnonzero(first == second)
    if len(clashes):
        a, b = topology.sides.cell[topology.neighbours[:, clashes[0]]]
        raise MeshError(f"{name} has no consistent normals: its neighbouring cells {a} and {b} face opposite ways.")


def unit_normals(outward: Tensor, tangents: Tensor) -> Tensor:
    """Give the part of `outward` (..., D) across the tangents (..., d, D), at unit length."""
    across = outward - ((dual_basis(tangents) * outward[..., None, :]).sum(-1, keepdim=True) * tangents).sum(-2)
    return across / across.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(across.dtype).tiny)


def centres_and_normals(geometry: Geometry, outward: Outward, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the points (N, D) and the unit normals (N, D) at the centroids of `cells` (N,)."""
    centroids = np.concatenate([np.tile(block.element.shape.centroid, (len(block), 1)) for block in geometry.blocks])
    reference = torch.from_numpy(centroids[cells])
    with torch.no_grad():
        return geometry.at(cells, reference)[0].numpy(), normals_at(geometry, outward, cells, reference).numpy()


def normals_at(geometry: Geometry, outward: Outward, cells: np.ndarray, reference: Tensor) -> Tensor:
    """Give the unit normals (N, D) at one reference point (N, d) in each of `cells` (N,)."""
    vectors = geometry.points.new_empty(len(cells), geometry.points.shape[1])
    for block, where, rows in by_block(geometry.blocks, cells):
        values = block.element.basis(reference[where])[:, :1]
        vectors[where] = (values @ outward[geometry.blocks.index(block)][rows])[:, 0]
    return unit_normals(vectors, geometry.at(cells, reference)[1])
