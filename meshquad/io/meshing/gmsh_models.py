"""From a meshed gmsh model to a Mesh."""

import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ...mesh import Group, Mesh
from ...mesh.blocks import Cells
from ...mesh.groups import merged
from ...support.errors import MeshError, warn
from ..convert.gmsh_cells import from_gmsh_cells
from .gmsh_worker.model import take_model

_ROUNDING = 1e-14  # of the largest coordinate


def from_gmsh() -> Mesh:
    """Copy the mesh of the current model of the gmsh that this program is running.

    Call it after ``gmsh.model.mesh.generate()`` and before ``gmsh.finalize()``. gmsh's models and options stay as they
    are.

    Returns
    -------
    Mesh
        With the physical groups or, if there are none, a group for each entity of the two highest dimensions.
    """
    gmsh = sys.modules.get("gmsh")
    if gmsh is None or not gmsh.isInitialized():
        raise MeshError("gmsh is not running. Call from_gmsh() between gmsh.initialize() and gmsh.finalize().")
    model = take_model(gmsh)
    current = gmsh.model.getCurrent()
    name = f'the gmsh model "{current}"' if current else "the gmsh model"
    if not any(dim for dim, _ in model["own"]):
        raise MeshError(f"There are no cells in {name}. Call synchronize() and gmsh.model.mesh.generate() first.")
    return mesh_of_model(model, name)


def mesh_of_model(model: dict[str, Any], name: str) -> Mesh:
    """Make a Mesh of what `take_model` found, without the points that no cell or group uses."""

    def cells_of(entities: Iterable[tuple[int, int]]) -> Cells:
        parts = []
        for entity in entities:
            for number, nodes in model["blocks"].get(entity, ()):
                kind, rows = from_gmsh_cells(number, nodes, name)
                parts.append({kind: rows})
        return merged(parts)

    def numbered(cells: Cells) -> Cells:
        return {kind: np.searchsorted(used, rows) for kind, rows in cells.items()}

    own = cells_of(model["own"])
    members = [cells_of((dim, tag) for tag in tags) for _, _, dim, tags in model["groups"]]
    used = np.unique(np.concatenate([rows.ravel() for cells in [own, *members] for rows in cells.values()]))
    order = np.argsort(model["tags"])
    points = model["points"][order[np.searchsorted(model["tags"], used, sorter=order)]]
    # CAD kernels leave rounding in a flat part's third coordinate, which would make it a surface in space.
    points[:, np.abs(points).max(0) < _ROUNDING * np.abs(points).max()] = 0
    groups = [
        Group(label, number, dim, partial(numbered, cells))
        for (label, number, dim, _), cells in zip(model["groups"], members, strict=True)
        if cells
    ]
    mesh = Mesh(points, numbered(own), groups=groups, name=name)
    for remark in model["remarks"]:
        warn(f"{name}: {remark}")
    return mesh
