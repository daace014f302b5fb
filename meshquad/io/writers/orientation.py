"""Turning mirrored cells the right way round, since solvers reject a negative volume."""

from functools import cache

import numpy as np

from ...cells import ELEMENTS, Element
from ...mesh import Mesh, detached
from ...mesh.maps import jacobian_signs
from ...mesh.parts import with_cells


def positively_oriented(mesh: Mesh) -> Mesh:
    """Give the same solid or plane cells with positive Jacobians. Curves, and surfaces in space, keep their sense."""
    if mesh.dim < 2:
        return mesh
    mirrored = jacobian_signs(detached(mesh)._geometry) < 0
    if not mirrored.any():
        return mesh
    flags = np.split(mirrored, np.cumsum([len(rows) for rows in mesh.cells.values()]))
    cells = {}
    for (kind, rows), flag in zip(mesh.cells.items(), flags, strict=False):
        cells[kind] = np.where(flag[:, None], rows[:, _reflection(ELEMENTS[kind])], rows)
    return with_cells(mesh, cells)


@cache
def _reflection(element: Element) -> np.ndarray:
    """Give the order of the nodes with the first two axes swapped, which maps every reference cell onto itself."""
    swapped = element.nodes[:, [1, 0, *range(2, element.shape.dim)]]
    return np.abs(swapped[:, None] - element.nodes).sum(2).argmin(1)
