"""gmsh's numbers and node orders for the cell types."""

import numpy as np

from ..cells import ELEMENTS
from ..errors import MeshError

_FIRST = "line triangle quad tetra hexahedron wedge pyramid line3 triangle6 quad9 tetra10 hexahedron27 wedge18"
_KINDS = dict(enumerate(f"{_FIRST} pyramid14 vertex quad8 hexahedron20 wedge15 pyramid13".split(), 1))
_KINDS |= {21: "triangle10", 26: "line4", 29: "tetra20", 36: "quad16"}
_NUMBERS = {kind: number for number, kind in _KINDS.items()}

# Which of a cell's nodes gmsh lists, where it does not list them in order. A serendipity cell has the first of them.
_ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron27": [*range(9), 11, 16, 9, 17, 10, 18, 19, 12, 15, 13, 14, 24, 22, 20, 21, 23, 25, 26],
    "wedge18": [*range(7), 8, 12, 7, 13, 14, 9, 11, 10, 15, 17, 16],
    "pyramid14": [*range(6), 8, 9, 6, 10, 7, 11, 12, 13],
}
_ORDERS |= {
    "hexahedron20": _ORDERS["hexahedron27"][:20],
    "wedge15": _ORDERS["wedge18"][:15],
    "pyramid13": _ORDERS["pyramid14"][:13],
}


def from_gmsh_cells(number: int, nodes: np.ndarray, name: str) -> tuple[str, np.ndarray]:
    """Cells of one gmsh type, with the name and node order that they have here."""
    if number not in _KINDS:
        raise MeshError(
            f"{name} has cells of gmsh's type {number}, which are not supported. Mesh it with order 1 or 2."
        )
    kind = _KINDS[number]
    rows = np.reshape(nodes, (-1, len(ELEMENTS[kind].nodes)))
    return kind, rows[:, np.argsort(_ORDERS[kind])] if kind in _ORDERS else rows


def to_gmsh_cells(kind: str, rows: np.ndarray) -> tuple[int, np.ndarray]:
    return _NUMBERS[kind], rows[:, _ORDERS.get(kind, slice(None))]
