"""Displacements on groups of points, and of a solid's edges."""

from collections.abc import Mapping

import numpy as np
import torch

from ..cells import ELEMENTS
from ..mesh import Mesh
from ..mesh.blocks import find_rows, vertex_sets
from ..mesh.groups import Group, Key, find_group
from ..support.errors import MeshquadError
from ..support.functions import Data, format_point
from .builder import Builder, label_of
from .constraints import Pin
from .formulation import Formulation

AGREEMENT = 1e-6  # of the greatest displacement: two supports that differ by less agree


def split_pins(builder: Builder, displacement: Data) -> tuple[Data, list[Pin]]:
    """Give the displacements on facets, and the others as pins. A name that has facets means those."""
    if not isinstance(displacement, Mapping):
        return displacement, []
    on_facets, pins = {}, []
    for key, value in displacement.items():
        group = _pinned_group(builder.mesh, key)
        if group is None:
            on_facets[key] = value
            continue
        vertices = _vertices(builder.mesh, group)
        values = builder.fixed_at(label_of("displacement", key), value, np.unique(vertices))
        pins.append(Pin(group.key, vertices, values))
        builder.condition_groups.append(group.key)
    return on_facets, pins


def _pinned_group(mesh: Mesh, key: Key) -> Group | None:
    """Find the group of points or edges that a key names, unless it names facets too."""
    for dim in reversed(range(mesh.dim)):
        try:
            group = find_group(mesh._groups, key, dim, mesh.name)
        except MeshquadError:
            continue
        return group if dim < mesh.dim - 1 else None
    return None


def _vertices(mesh: Mesh, group: Group) -> np.ndarray:
    """Give the vertices (K, 1 or 2) of each of the group's points or edges, which must be those of cells."""
    ids = mesh._topology.vertex_ids
    size = group.dim + 1
    rows = [ids[cells[:, : len(ELEMENTS[kind].shape.vertices)]] for kind, cells in group.cells.items()]
    vertices = np.concatenate([np.zeros((0, size), int), *rows])
    present = [
        vertex_sets(ids[block.cells[:, list(face)]])
        for block in mesh._blocks
        for _, face in block.element.shape.faces
        if len(face) == size
    ]
    if not len(vertices) or (find_rows(vertex_sets(vertices), np.concatenate(present)) < 0).any():
        what = "edges" if group.dim else "vertices"
        raise MeshquadError(f'The group "{group.key}" of {mesh.name} is empty, or is not made of {what} of its cells.')
    return vertices


def check_pins(formulation: Formulation) -> None:
    """Refuse a pin that contradicts another support. A point or an edge has no room to bridge the jump."""
    if not formulation.constraints.pins:
        return
    given = formulation.constraints.given_at_points()
    tolerance = AGREEMENT * np.nan_to_num(np.abs(given)).max()
    for pin in formulation.constraints.pins:
        points = np.unique(pin.vertices)
        x = torch.tensor(formulation.mesh.points[points])
        for column, function in zip(given.T, pin.values, strict=True):
            if function is None:
                continue
            differs = np.abs(function(x).numpy() - column[points]) > tolerance
            if differs.any():
                place = format_point(x[differs.argmax()])
                raise MeshquadError(f"{function.label} differs at {place} from another support there. Give one value.")
