"""What a user wants to know of a mesh before working with it, as plain values."""

from typing import Any

import numpy as np

from ..cells import ELEMENTS
from ..mesh import Group, Mesh
from ..mesh.blocks import used_points
from ..quadrature import Quadrature
from ..support.errors import MeshError

FLAT = 1e-6  # by how much a flat face's mean normal may fall short of unit length: a spread of about 0.1°
DIGITS = 12  # of the mesh's size; what is smaller in a centre or a normal is rounding


def describe(mesh: Mesh) -> dict[str, Any]:
    """Gather the fields of `meshquad info --json`."""
    worst = int(mesh.cell_qualities.argmin())
    return {
        "dim": mesh.dim,
        "n_cells": mesh.n_cells,
        "cells": {kind: len(rows) for kind, rows in mesh.cells.items()},
        "n_points": len(mesh.points),
        "bounds": bounds_of(mesh).tolist(),
        "measure": mesh.measure,
        "worst_quality": float(mesh.cell_qualities[worst]),
        "worst_cell": worst,
        "groups": [_describe_group(mesh, group) for group in mesh._groups],
    }


def bounds_of(mesh: Mesh) -> np.ndarray:
    """Give the least and greatest of each coordinate, (D, 2), over the points that the cells use."""
    used = mesh.points[used_points(mesh.cells, len(mesh.points))]
    return np.c_[used.min(0), used.max(0)]


def _describe_group(mesh: Mesh, group: Group) -> dict[str, Any]:
    facts: dict[str, Any] = {"name": group.name, "number": group.number, "dim": group.dim}
    facts.update(n_cells=0, measure=0.0, centre=None, normal=None)
    if group.cells:
        part = mesh.group(group.key if group.number is None else group.number, group.dim)
        facts.update(n_cells=part.n_cells, measure=part.measure)
        if part.measure:
            facts["centre"], facts["normal"] = _centre_and_normal(part, mesh)
    return facts


def _centre_and_normal(part: Mesh, mesh: Mesh) -> tuple[list[float], list[float] | None]:
    """Find a part's centroid, and its unit normal if it is a flat face. On the boundary that points outwards."""
    curved = any(ELEMENTS[kind].order > 1 for kind in part.cells)
    quadrature = Quadrature(part, "gauss7" if curved else "gauss3")
    try:
        draw = quadrature.draw(normals=part.dim == mesh.points.shape[1] - 1)
    except MeshError:  # a face inside the mesh may have no consistent side
        draw = quadrature.draw()
    shares = draw.weights.numpy() / draw.weights.numpy().sum()
    size = np.ptp(mesh.points, axis=0).max()
    centre = _rounded(shares @ draw.nodes.numpy(), DIGITS - int(np.ceil(np.log10(size))))
    if draw.normals is not None:
        normal = _rounded(shares @ draw.normals.numpy(), DIGITS)
        if np.linalg.norm(normal) > 1 - FLAT:
            return centre, normal
    return centre, None


def _rounded(vector: np.ndarray, decimals: int) -> list[float]:
    return (np.round(vector, decimals) + 0.0).tolist()  # adding zero turns -0 into 0
