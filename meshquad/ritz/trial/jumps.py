"""Finding where Dirichlet data jump: between two groups, or within the formula of one."""

import numpy as np
import torch

from ...mesh import Mesh, core_of
from ...mesh.blocks import Block
from ...problems import Constraint, Formulation
from ...problems.datum import Datum

# A step in the data counts as a jump only if it is greater than each of these.
OF_RANGE = 1e-3  # less is not worth a warning
OF_SIZE = 1e-9  # less may be rounding
ABSOLUTE = 1e-12

SEGMENTS = 8  # into which each edge is cut for the search
HALVINGS = 36  # of each segment. A slope's step fades with them, and a jump stays


def least_jumps(formulation: Formulation) -> list[float]:
    """Give the least step that counts as a jump, for each component."""
    least = []
    for values in formulation.fixed_vertex_values():
        if len(values):
            span = float(values.max() - values.min())
            size = float(values.abs().max())
            least.append(max(OF_RANGE * span, OF_SIZE * size, ABSOLUTE))
        else:
            least.append(ABSOLUTE)
    return least


def jumps_between_groups(formulation: Formulation, least: list[float]) -> np.ndarray:
    """Find the vertices (J, D) to which two constraints give different values."""
    mesh = formulation.mesh
    core = core_of(mesh)
    places = [mesh.points[:0]]
    given = np.full((formulation.components, len(mesh.points)), np.nan)
    for constraint in formulation.constraints:
        corners = []
        for block, facet, _, rows in core.topology.sides.take(constraint.sides).by_facet(core.blocks):
            corners.append(block.cells[rows][:, block.element.shape.facets[facet]].ravel())
        ids = np.unique(core.topology.vertex_ids[np.concatenate(corners)])
        for earlier, function, tolerance in zip(given, constraint.values, least, strict=True):
            if function is not None:
                values = function(core.geometry.points[ids]).numpy()
                places.append(mesh.points[ids[np.abs(values - earlier[ids]) > tolerance]])
                earlier[ids] = values
    return np.concatenate(places)


def jumps_within_group(mesh: Mesh, constraint: Constraint, least: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Find whether each of the constraint's sides holds a jump, and the places (J, D) of those on their edges."""
    core = core_of(mesh)
    broken = np.zeros(len(constraint.sides), bool)
    places = [mesh.points[:0]]
    for block, facet, where, rows in core.topology.sides.take(constraint.sides).by_facet(core.blocks):
        shape = block.element.shape
        edges = np.array([edge for edge in shape.edges if set(edge) <= set(shape.facets[facet])])
        if not len(edges):  # the side of a line is a point
            continue
        for function, tolerance in zip(constraint.values, least, strict=True):
            if function is not None and function.constant is None:
                owners, x = _bisect(function, tolerance, mesh, block, rows, edges)
                broken[where[owners]] = True
                places.append(x)
    return broken, np.concatenate(places)


def _bisect(
    function: Datum, tolerance: float, mesh: Mesh, block: Block, rows: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the steeper half of each segment of some `edges` of the cells `rows`, while its step stays large.

    For each jump, that gives which of the `rows` holds it, and its place.
    """
    vertices = block.element.shape.vertices
    knots = torch.from_numpy(np.linspace(vertices[edges[:, 0]], vertices[edges[:, 1]], SEGMENTS + 1, axis=1))
    ends = torch.stack([knots[:, :-1], knots[:, 1:]], 2).flatten(0, 1).repeat(len(rows), 1, 1)  # (S, 2, d)
    owners = np.repeat(np.arange(len(rows)), SEGMENTS * len(edges))
    for _ in range(HALVINGS):
        reference = torch.stack([ends[:, 0], ends.mean(1), ends[:, 1]], 1)
        x = core_of(mesh).geometry.evaluate(block, rows[owners], reference)[0]
        cells = np.repeat(block.start + rows[owners], 3)
        values = function(x.flatten(0, 1), cells, reference=reference.flatten(0, 1)).view(-1, 3)
        steps, half = values.diff().abs().max(1)
        steep = steps > tolerance
        ends = torch.where(half[:, None, None] == 1, reference[:, 1:], reference[:, :2])[steep]
        owners = owners[steep.numpy()]
        middles = x[steep, 1]
        if not len(owners):
            break
    return owners, middles.numpy()
