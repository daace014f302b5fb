"""The orders in which formats list a cell's nodes.

Each word is a node: the mean of the vertices that it lists. So "01" is the middle of the edge from vertex 0 to 1, and
"001" is a third of the way along it. On a hexahedron, "02" is the centre of the bottom and "06" that of the cell.
"""

import re
from collections.abc import Mapping
from functools import cache

import numpy as np

from ...cells import ELEMENTS
from ...cells.elements import HIGH_ORDER

# For the cell types whose order is not meshio's: all the nodes, or those after the vertices if these come first.
Orders = Mapping[str, str]

_GMSH_HEXAHEDRON = "01 03 04 12 15 23 26 37 45 47 56 67"
_GMSH_WEDGE = "01 02 03 12 14 25 34 35 45"
_GMSH_PYRAMID = "01 03 04 12 14 23 24 34"
GMSH = {
    "tetra10": "01 12 02 03 23 13",
    "hexahedron20": _GMSH_HEXAHEDRON,
    "hexahedron27": _GMSH_HEXAHEDRON + " 02 05 07 16 27 46 06",
    "wedge15": _GMSH_WEDGE,
    "wedge18": _GMSH_WEDGE + " 04 05 15",
    "pyramid13": _GMSH_PYRAMID,
    "pyramid14": _GMSH_PYRAMID + " 02",
}
NASTRAN = {"hexahedron20": "01 12 23 30 04 15 26 37 45 56 67 74", "wedge15": "01 12 20 03 14 25 34 45 53"}
EXODUS = NASTRAN | {
    "hexahedron27": NASTRAN["hexahedron20"] + " 06 02 46 07 16 05 27",
    "wedge18": NASTRAN["wedge15"] + " 04 15 23",
}
ABAQUS = {"line3": "0 01 1", "hexahedron27": ELEMENTS["hexahedron20"].extra + " 06 02 46 05 16 27 07"}
MED = {"hexahedron27": ELEMENTS["hexahedron20"].extra + " 02 05 16 27 07 46 06"}
VTK = {
    "quad25": (
        "0001 0011 0111 1112 1122 1222 2333 2233 2223 0003 0033 0333 0002 0012 0112 0023 0022 0122 0233 0223 0222"
    ),
    "tetra35": (
        "0001 0011 0111 1112 1122 1222 0222 0022 0002 0003 0033 0333 1113 1133 1333 2223 2233 2333 0013 0113 0133 "
        "1223 1233 1123 0023 0233 0223 0012 0122 0112 0123"
    ),
    "hexahedron64": (
        "001 011 112 122 233 223 003 033 445 455 556 566 677 667 447 477 004 044 115 155 226 266 337 377 007 037 047 "
        "077 116 126 156 166 005 015 045 055 237 227 277 267 002 012 023 022 446 456 467 466 006 016 027 026 046 056 "
        "067 066"
    ),
    "hexahedron125": (
        "0001 0011 0111 1112 1122 1222 2333 2233 2223 0003 0033 0333 4445 4455 4555 5556 5566 5666 6777 6677 6667 "
        "4447 4477 4777 0004 0044 0444 1115 1155 1555 2226 2266 2666 3337 3377 3777 0007 0037 0337 0047 0077 0377 "
        "0447 0477 0777 1116 1126 1226 1156 1166 1266 1556 1566 1666 0005 0015 0115 0045 0055 0155 0445 0455 0555 "
        "2337 2237 2227 2377 2277 2267 2777 2677 2667 0002 0012 0112 0023 0022 0122 0233 0223 0222 4446 4456 4556 "
        "4467 4466 4566 4677 4667 4666 0006 0016 0116 0027 0026 0126 0237 0227 0226 0046 0056 0156 0067 0066 0166 "
        "0277 0267 0266 0446 0456 0556 0467 0466 0566 0677 0667 0666"
    ),
    "wedge40": (
        "001 011 112 122 022 002 334 344 445 455 355 335 003 033 114 144 225 255 012 345 004 014 034 044 115 125 145 "
        "155 025 005 055 035 015 045"
    ),
    "wedge75": (
        "0001 0011 0111 1112 1122 1222 0222 0022 0002 3334 3344 3444 4445 4455 4555 3555 3355 3335 0003 0033 0333 "
        "1114 1144 1444 2225 2255 2555 0012 0112 0122 3345 3445 3455 0004 0014 0114 0034 0044 0144 0334 0344 0444 "
        "1115 1125 1225 1145 1155 1255 1445 1455 1555 0225 0025 0005 0255 0055 0035 0555 0355 0335 0015 0115 0125 "
        "0045 0145 0155 0345 0445 0455"
    ),
    "quad16": "001 011 112 122 332 322 003 033 002 113 133 022",
    "tetra20": "001 011 112 122 220 200 003 033 113 133 223 233 013 123 023 012",
}
# Before version 9, VTK's Lagrange hexahedra had their last two edges the other way round. These reorder cells that
# were already taken to be in today's order.
_OTHER_EDGE = str.maketrans("2637", "3726")
OLD_VTK = {
    kind: re.sub(r"\b(2+6+|3+7+)\b", lambda edge: edge[0].translate(_OTHER_EDGE), ELEMENTS[kind].extra)
    for kind in ("hexahedron27", "hexahedron64", "hexahedron125")
}
CGNS = EXODUS | {
    "hexahedron27": NASTRAN["hexahedron20"] + " 02 05 16 27 07 46 06",
    "tetra20": "001 011 112 122 220 200 003 033 113 133 223 233 012 013 123 023",
}
KRATOS = CGNS
NETGEN = {
    "triangle6": "12 02 01",
    "quad8": "01 23 03 12",
    "tetra10": "01 02 03 12 13 23",
    "pyramid13": "01 23 03 12 04 14 24 34",
    "wedge15": "01 02 12 03 14 25 34 35 45",
    "hexahedron20": "01 23 03 12 45 67 47 56 04 15 26 37",
}
TETGEN = {"triangle6": "12 02 01", "tetra10": "23 03 01 12 13 02"}
# Corners and mid-side nodes in turn, round the cell.
AROUND = {
    "line3": "0 01 1",
    "triangle6": "0 01 1 12 2 20",
    "quad8": "0 01 1 12 2 23 3 30",
    "quad9": "0 01 1 12 2 23 3 30 02",
}
UNV = AROUND | {
    "tetra10": AROUND["triangle6"] + " 03 13 23 3",
    "pyramid13": AROUND["quad8"] + " 04 14 24 34 4",
    "wedge15": AROUND["triangle6"] + " 03 14 25 3 34 4 45 5 53",
    "hexahedron20": AROUND["quad8"] + " 04 15 26 37 4 45 5 56 6 67 7 74",
}
# Row by row, as in a grid.
TENSOR = {"quad": "0 1 3 2", "pyramid": "0 1 3 2 4", "hexahedron": "0 1 3 2 4 5 7 6"}
COMSOL = TENSOR | {
    "triangle6": "01 02 12",
    "quad9": TENSOR["quad"] + " 01 03 02 12 23",
    "tetra10": "01 02 12 03 13 23",
    "pyramid14": TENSOR["pyramid"] + " 01 03 02 12 23 04 14 34 24",
    "wedge18": "01 02 12 03 04 14 05 15 25 34 35 45",
    "hexahedron27": TENSOR["hexahedron"] + " 01 03 02 12 23 04 05 15 07 06 16 37 27 26 45 47 46 56 67",
}
GAMBIT = AROUND | {
    "tetra10": "0 01 1 02 12 2 03 13 23 3",
    "pyramid": TENSOR["pyramid"],
    "pyramid13": "0 01 1 03 12 3 23 2 04 14 34 24 4",
    "pyramid14": "0 01 1 03 02 12 3 23 2 04 14 34 24 4",
    "wedge15": "0 01 1 02 12 2 03 14 25 3 34 4 35 45 5",
    "wedge18": "0 01 1 02 12 2 03 04 14 05 15 25 3 34 4 35 45 5",
    "hexahedron": TENSOR["hexahedron"],
    "hexahedron20": "0 01 1 03 12 3 23 2 04 15 37 26 4 45 5 47 56 7 67 6",
    "hexahedron27": "0 01 1 03 02 12 3 23 2 04 05 15 07 06 16 37 27 26 4 45 5 47 46 56 7 67 6",
}

_SAMPLED = 200  # about this many cells are enough to judge an order by
_FAR_NEARER = 0.7  # of the misfit in meshio's order: a suspected order must have less
# Formats differ in the nodes of high orders, so a count alone does not name those.
_BY_SIZE = {(each.shape.name, len(each.nodes)): name for name, each in ELEMENTS.items() if name not in HIGH_ORDER}


def cell_type(shape: str, n_nodes: int) -> str | None:
    """Name the cell type of a shape with this many nodes, if there is one."""
    return _BY_SIZE.get((shape, n_nodes))


def reordered(kind: str, rows: np.ndarray, orders: Orders) -> np.ndarray:
    """Put cells (C, n) that were listed in a format's order into meshio's."""
    return rows[:, _columns(kind, orders[kind])] if kind in orders else rows


def in_format_order(kind: str, rows: np.ndarray, orders: Orders) -> np.ndarray:
    """Put cells (C, n) from meshio's order into a format's."""
    return rows[:, np.argsort(_columns(kind, orders[kind]))] if kind in orders else rows


def best_order(kind: str, rows: np.ndarray, points: np.ndarray, suspects: list[Orders]) -> np.ndarray:
    """Reorder cells of uncertain origin by the suspected order, if any, that puts their nodes far nearer home.

    A node's home is its place on the straight cell with the same corners.
    """
    suspects = [orders for orders in suspects if kind in orders]
    sample = rows[:: max(len(rows) // _SAMPLED, 1)]
    if not suspects or sample.size == 0 or sample.min() < 0 or sample.max() >= len(points):
        return rows
    straight = ELEMENTS[ELEMENTS[kind].shape.name].values(ELEMENTS[kind].nodes)

    def misfit(orders: Orders) -> float:
        nodes = points[reordered(kind, sample, orders)]
        return float(np.square(nodes - straight @ nodes[:, : straight.shape[1]]).sum())

    best = min(suspects, key=misfit)
    return reordered(kind, rows, best) if misfit(best) < _FAR_NEARER * misfit({}) else rows


@cache
def _columns(kind: str, words: str) -> np.ndarray:
    """Find, for each node in meshio's order, its column in the order that the words describe."""
    vertices = ELEMENTS[kind].shape.vertices
    listed = [vertices[list(map(int, word))].mean(0) for word in words.split()]
    theirs = np.array([*vertices, *listed])[-len(ELEMENTS[kind].nodes) :]
    return np.abs(ELEMENTS[kind].nodes[:, None] - theirs).sum(2).argmin(1)
