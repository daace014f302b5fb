"""Whether a solid's supports hold it."""

import itertools

import numpy as np

from ..mesh.slip import SlipBoundary
from ..support.errors import MeshquadError, listing
from .builder import Builder
from .constraints import Pin

# The weight of sliding beside a fixed component, so that doubts about the normals never outweigh one of those.
SLIP_WEIGHT = 1e-3
SINGULAR = 1e-12  # of a Gram matrix's greatest eigenvalue: a smaller one is rounding
NOTABLE = 0.1  # the least part that a rigid motion must have in the free ones, for the message to name it


def check_supports(builder: Builder, slip: SlipBoundary | None, pins: list[Pin]) -> None:
    """Refuse supports that leave any separate part free to move as a rigid body, and name the motion."""
    dim = builder.mesh.dim
    names = [f"slide along {axis}" for axis in "xyz"[:dim]]
    names += ["turn"] if dim == 2 else [f"turn about {axis}" for axis in "xyz"]
    possible = list(range(len(names)))
    if builder.domain.revolution:
        possible = [names.index("slide along y")]  # a ring cannot widen or tilt unstrained

    eigenvalues, eigenvectors = np.linalg.eigh(_restraints(builder, slip, pins, possible))
    unresisted = eigenvalues <= SINGULAR * eigenvalues[:, -1:]
    if not unresisted.any():
        return
    part = unresisted.any(1).argmax()
    free = np.linalg.norm(eigenvectors[part][:, unresisted[part]], axis=1) > NOTABLE
    which = "the body"
    if len(eigenvalues) > 1:
        which = f"the part with cell {np.argmax(builder.mesh._topology.components == part)}"
    raise MeshquadError(
        f"The problem has no unique solution: {which} is free to {listing(np.array(names)[possible][free])}. "
        "Fix more components in displacement."
    )


def _restraints(builder: Builder, slip: SlipBoundary | None, pins: list[Pin], possible: list[int]) -> np.ndarray:
    """Give each part's Gram matrix of the k `possible` rigid motions, in what its supports hold: (parts, k, k)."""
    core = builder.mesh._core
    parts = core.topology.components
    centre = np.mean(builder.domain.extent, 0)
    length = np.ptp(builder.domain.extent, axis=0).max()
    grams = np.zeros((parts.max() + 1, len(possible), len(possible)))

    def motions_at(points: np.ndarray) -> np.ndarray:
        return rigid_motions((builder.mesh.points[points] - centre) / length)[..., possible]

    for constraint in builder.constraints:
        for block, facet, _, rows in core.topology.sides.take(constraint.sides).by_facet(core.blocks):
            nodes = block.cells[rows][:, block.element.facets[facet][1]]
            held = motions_at(nodes.ravel())[:, constraint.mask]
            np.add.at(grams, np.repeat(parts[block.start + rows], nodes.shape[1]), _gram(held))
    for pin, block in itertools.product(pins, core.blocks):
        ids = core.topology.vertex_ids[block.vertices]
        rows, corners = np.nonzero(np.isin(ids, pin.vertices))
        held = motions_at(ids[rows, corners])[:, pin.mask]
        np.add.at(grams, parts[block.start + rows], _gram(held))
    if slip is not None:
        # A faceted hole would stop a turn, but only by as much as its normals are wrong. That much does not count.
        motions = motions_at(slip.points)
        held = slip.normals[:, None] @ motions
        doubtful = slip.doubts[slip.facets, None, None] * motions
        np.add.at(grams, parts[slip.cells[slip.facets]], SLIP_WEIGHT * (_gram(held) - _gram(doubtful)))
    return grams


def _gram(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1) @ matrices


def rigid_motions(x: np.ndarray) -> np.ndarray:
    """Evaluate the slides and then the turns, (N, D, 3 or 6), at points (N, D)."""
    dim = x.shape[1]
    axes = np.eye(3) if dim == 3 else np.eye(3)[2:]
    turns = np.cross(axes, np.pad(x, ((0, 0), (0, 3 - dim)))[:, None]).transpose(0, 2, 1)[:, :dim]
    slides = np.broadcast_to(np.eye(dim), (len(x), dim, dim))
    return np.concatenate([slides, turns], axis=2)
