"""Cells to and from gmsh's type numbers and node orders."""

import numpy as np

from ...cells import ELEMENTS
from ...support.errors import MeshError
from ..readers.msh import TYPES
from .node_orders import GMSH, in_format_order, reordered

_NUMBERS = {kind: number for number, kind in TYPES.items()}


def from_gmsh_cells(number: int, nodes: np.ndarray, name: str) -> tuple[str, np.ndarray]:
    """Convert cells of one gmsh type to the name and node order that they have here."""
    if number not in TYPES:
        raise MeshError(
            f"{name} has cells of gmsh's type {number}, which are not supported. "
            "Mesh it with complete cells of order 1 to 4."
        )
    kind = TYPES[number]
    rows = np.reshape(nodes, (-1, len(ELEMENTS[kind].nodes)))
    return kind, reordered(kind, rows, GMSH)


def to_gmsh_cells(kind: str, rows: np.ndarray) -> tuple[int, np.ndarray]:
    """Convert cells of one type to gmsh's number and node order."""
    return _NUMBERS[kind], in_format_order(kind, rows, GMSH)
