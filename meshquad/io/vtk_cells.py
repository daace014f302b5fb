"""VTK's numbers and node orders for the cell types."""

from typing import NamedTuple

import numpy as np

from ..cells import ELEMENTS
from ..errors import MeshError
from ..mesh import Mesh

_NUMBERS = {
    "vertex": 1,
    "line": 3,
    "triangle": 5,
    "quad": 9,
    "tetra": 10,
    "hexahedron": 12,
    "wedge": 13,
    "pyramid": 14,
    "line3": 21,
    "triangle6": 22,
    "quad8": 23,
    "tetra10": 24,
    "hexahedron20": 25,
    "wedge15": 26,
    "pyramid13": 27,
    "quad9": 28,
    "hexahedron27": 29,
    "wedge18": 32,
    "line4": 35,
    "triangle10": 69,
    "quad16": 70,
    "tetra20": 71,
    "pyramid14": 27,  # VTK has no such cell, so it loses the node in the middle of its base
}
# Which of a cell's nodes VTK lists, where it does not list them all in order.
_ORDERS = {
    "quad16": [*range(8), 9, 8, 11, 10, 12, 13, 15, 14],
    "tetra20": [*range(10), 11, 10, 15, 14, 13, 12, 17, 19, 18, 16],
    "pyramid14": [*range(13)],
}
_KINDS = {(number, len(ELEMENTS[kind].nodes)): kind for kind, number in _NUMBERS.items()}
_KINDS |= {(68, 2): "line", (68, 3): "line3", (68, 4): "line4", (69, 3): "triangle", (69, 6): "triangle6"}
_KINDS |= {(70, 4): "quad", (70, 9): "quad9", (71, 4): "tetra", (71, 10): "tetra10"}
_KINDS |= {(4, 2): "line", (7, 3): "triangle", (7, 4): "quad"}  # polylines and polygons
# Pixels and voxels list their corners row by row.
_GRID_CELLS = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}

# meshio's names for the types whose order is told by their number of nodes.
LAGRANGE = {
    f"VTK_LAGRANGE_{name}": 68 + i for i, name in enumerate(["CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON"])
}


class VtkCells(NamedTuple):
    connectivity: np.ndarray  # the point numbers of all cells, in one run
    sizes: np.ndarray  # (C,) how many of them each cell has
    types: np.ndarray  # (C,)


def to_vtk(mesh: Mesh) -> VtkCells:
    cells = {kind: rows[:, _ORDERS.get(kind, slice(None))] for kind, rows in mesh.cells.items()}
    counts = np.array([len(rows) for rows in cells.values()], int)
    return VtkCells(
        np.concatenate([np.zeros(0, np.int64), *(rows.ravel() for rows in cells.values())]),
        np.array([rows.shape[1] for rows in cells.values()], np.int64).repeat(counts),
        np.array([_NUMBERS[kind] for kind in cells], np.uint8).repeat(counts),
    )


def from_vtk(number: int, rows: np.ndarray, name: str) -> tuple[str, np.ndarray]:
    """Cells (C, n) of one VTK type, with the name and node order that they have here."""
    if number in _GRID_CELLS:
        kind, order = _GRID_CELLS[number]
        return kind, rows[:, order]
    if (number, rows.shape[1]) not in _KINDS:
        raise MeshError(f"{name} has cells of VTK type {number} with {rows.shape[1]} nodes, which are not supported.")
    kind = _KINDS[number, rows.shape[1]]
    return kind, rows[:, np.argsort(_ORDERS[kind])] if kind in _ORDERS else rows
