"""What a user wants to know of a mesh before working with it, as plain values."""

from typing import Any

import numpy as np

from ..mesh import Group, Mesh
from ..mesh.blocks import used_points


def describe(mesh: Mesh) -> dict[str, Any]:
    used = mesh.points[used_points(mesh.cells, len(mesh.points))]
    worst = int(mesh.cell_qualities.argmin())
    return {
        "dim": mesh.dim,
        "n_cells": mesh.n_cells,
        "cells": {kind: len(rows) for kind, rows in mesh.cells.items()},
        "n_points": len(mesh.points),
        "bounds": np.c_[used.min(0), used.max(0)].tolist(),
        "measure": mesh.measure,
        "worst_quality": float(mesh.cell_qualities[worst]),
        "worst_cell": worst,
        "groups": [_describe_group(mesh, group) for group in mesh._groups],
    }


def _describe_group(mesh: Mesh, group: Group) -> dict[str, Any]:
    part = mesh.group(group.key if group.number is None else group.number, group.dim) if group.cells else None
    n_cells, measure = (0, 0.0) if part is None else (part.n_cells, part.measure)
    return {"name": group.name, "number": group.number, "dim": group.dim, "n_cells": n_cells, "measure": measure}
