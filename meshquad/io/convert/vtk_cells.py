"""VTK's numbers and node orders for the cell types."""

from typing import NamedTuple

import numpy as np

from ...cells import ELEMENTS
from ...mesh import Mesh
from ...support.errors import MeshquadError
from ..arrays import by_value, ranges, windows
from ..model import Arrays, MeshBuilder, Unreadable, picked
from ..polyhedra import Faces, add_polyhedra
from .node_orders import OLD_VTK, VTK, best_order, in_format_order, reordered

NUMBERS = {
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
NUMBERS |= {"line5": 68, "triangle15": 69, "quad25": 70, "tetra35": 71, "hexahedron64": 72, "hexahedron125": 72}
NUMBERS |= {"wedge40": 73, "wedge75": 73}
# By VTK's number and the count of nodes. Its Lagrange cells, 68 to 73, have one number for all orders.
_KINDS = {(number, len(ELEMENTS[kind].nodes)): kind for kind, number in NUMBERS.items()}
_KINDS |= {(68, 2): "line", (68, 3): "line3", (68, 4): "line4", (69, 3): "triangle", (69, 6): "triangle6"}
_KINDS |= {(70, 4): "quad", (70, 9): "quad9", (71, 4): "tetra", (71, 10): "tetra10"}
_KINDS |= {(72, 8): "hexahedron", (72, 27): "hexahedron27", (73, 6): "wedge", (73, 18): "wedge18"}
_RUNS = {2: "vertex", 4: "line", 6: "triangle"}  # poly-vertices, polylines and strips
_EMPTY = 0
POLYGON = 7
POLYHEDRON = 42
_LAGRANGE_HEXAHEDRON = 72
_ORDER_BY_AXIS = (70, 72, 73)  # the Lagrange quadrilateral, hexahedron and wedge
_UNSUPPORTED = {41: "convex point sets"} | dict.fromkeys(range(75, 82), "Bézier cells")
_HIDDEN = {"vtkGhostType": 1 | 32, "vtkGhostLevels": 255}  # the bits that mark another piece's cell, or a blanked one
_BLANKED_POINT = 2  # the bit of a point's vtkGhostType that hides every cell around it
# Pixels and voxels list their corners row by row.
_GRID_CELLS = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


class VtkCells(NamedTuple):
    """Cells of any types, as VTK holds them."""

    connectivity: np.ndarray  # the point numbers of all cells, in one run
    sizes: np.ndarray  # (C,) how many of them each cell has
    types: np.ndarray  # (C,)
    faces: Faces | None = None  # of the polyhedra

    @classmethod
    def of_one_type(cls, rows: np.ndarray, number: int) -> "VtkCells":
        """Hold cells (C, n) of the type with this number."""
        return cls(rows.ravel(), np.full(len(rows), rows.shape[1]), np.full(len(rows), number))


def streamed_faces(stream: np.ndarray, starts: np.ndarray, cells: np.ndarray) -> Faces:
    """Read the faces of some cells. From each of the `starts` come their count, and each face's size and corners."""
    counts = stream[starts]
    if counts.min() < 1 or counts.max() > len(stream):
        raise Unreadable("the faces of its polyhedra are damaged")
    places, at = np.zeros(counts.sum(), np.int64), starts + 1
    firsts = np.cumsum(counts) - counts
    for rank in range(counts.max()):
        more = counts > rank
        places[firsts[more] + rank] = at[more]
        at[more] += stream[at[more]] + 1
    return Faces(stream[ranges(places + 1, stream[places])], stream[places], cells.repeat(counts))


def listed_faces(corners: np.ndarray, sizes: np.ndarray, numbers: np.ndarray, counts: np.ndarray) -> Faces:
    """Pick from a list of faces those of each cell, whose `numbers` come in one run with these `counts` (C,)."""
    return Faces(corners, sizes, sizes).take(numbers)._replace(cells=np.arange(len(counts)).repeat(counts))


def to_vtk(mesh: Mesh) -> VtkCells:
    """Give a mesh's cells with VTK's numbers and node orders."""
    if foreign := mesh.cells.keys() - NUMBERS.keys():
        raise MeshquadError(f"VTK has no cells like the {min(foreign)} of {mesh.name}. Write it as .msh.")
    cells = {kind: in_format_order(kind, rows, VTK) for kind, rows in mesh.cells.items()}
    if "pyramid14" in cells:
        cells["pyramid14"] = cells["pyramid14"][:, :-1]
    counts = np.array([len(rows) for rows in cells.values()], int)
    return VtkCells(
        np.concatenate([np.zeros(0, np.int64), *(rows.ravel() for rows in cells.values())]),
        np.array([rows.shape[1] for rows in cells.values()], np.int64).repeat(counts),
        np.array([NUMBERS[kind] for kind in cells], np.uint8).repeat(counts),
    )


def add_vtk(model: MeshBuilder, points: np.ndarray, cells: VtkCells, point_data: Arrays, cell_data: Arrays) -> None:
    """Add a VTK data set, or one piece of it."""
    if any(len(values) != len(points) for values in point_data.values()):
        raise Unreadable("its point data does not match its points")
    blanked = None
    if "vtkGhostType" in point_data:
        blanked = point_data["vtkGhostType"].ravel().astype(int) & _BLANKED_POINT
    first = model.add_points(points, point_data)
    add_vtk_cells(model, cells, first, len(points), cell_data, blanked=blanked)


def add_vtk_cells(
    model: MeshBuilder,
    cells: VtkCells,
    first: int,
    n_points: int,
    data: Arrays,
    labels: np.ndarray | None = None,
    blanked: np.ndarray | None = None,
) -> None:
    """Add cells that number `n_points` of the model's points from the `first`, less those that use a `blanked` one."""
    nodes, sizes, types, faces = cells
    if len(sizes) != len(types) or any(len(values) != len(sizes) for values in data.values()):
        raise Unreadable("its cell types or cell data do not match its cells")
    if sizes.min(initial=0) < 0 or sizes.max(initial=0) > len(nodes) or sizes.sum() != len(nodes):
        raise Unreadable("the sizes of its cells do not add up")
    model.check_range(nodes, sizes, "cell", n_points)
    types = _shown_types(cells, data, blanked)
    degrees = data.get("HigherOrderDegrees", np.zeros((0, 2)))
    if len(degrees) and (np.isin(types, _ORDER_BY_AXIS) & (degrees[:, 0] != degrees[:, 1])).any():
        model.unsupported("Lagrange cells whose order differs between their axes")
    if labels is None:
        labels = np.arange(len(sizes))
    nodes = nodes + first
    starts = np.cumsum(sizes) - sizes
    for number, members in by_value(types):
        if number == POLYGON:
            corners = nodes[ranges(starts[members], sizes[members])]
            model.add_polygons(corners, sizes[members], labels[members], picked(data, members))
        elif number == POLYHEDRON:
            if faces is None or not np.isin(members, faces.cells).all():
                raise Unreadable("it lacks the faces of its polyhedra")
            shown = faces.take(np.isin(faces.cells, members))
            model.check_range(shown.corners, shown.sizes, "face", n_points)
            add_polyhedra(model, shown._replace(corners=shown.corners + first), labels, data)
        elif number in _RUNS:
            runs = nodes[ranges(starts[members], sizes[members])]
            model.add_strips(_RUNS[number], runs, sizes[members], labels[members], picked(data, members))
        elif number != _EMPTY:
            for size, part in by_value(sizes[members]):
                own = members[part]
                _add_block(model, number, windows(nodes, starts[own], size), labels[own], picked(data, own))


def _shown_types(cells: VtkCells, data: Arrays, blanked: np.ndarray | None) -> np.ndarray:
    """Give the cells' types, with that of an empty cell for each that VTK would hide."""
    nodes, sizes, types, _ = cells
    if blanked is not None:
        owners = np.arange(len(sizes)).repeat(sizes)
        types = np.where(np.bincount(owners, blanked[nodes], len(sizes)) > 0, _EMPTY, types)
    types = types.astype(np.int64)
    for key in _HIDDEN.keys() & data.keys():
        types = np.where(data[key].ravel().astype(int) & _HIDDEN[key], _EMPTY, types)
    return types


def _add_block(model: MeshBuilder, number: int, rows: np.ndarray, labels: np.ndarray, data: Arrays) -> None:
    """Add cells (C, n) of one VTK type."""
    size = rows.shape[1]
    if number in _GRID_CELLS:
        kind, order = _GRID_CELLS[number]
        if size == len(order):
            model.add(kind, rows[:, order], labels, data)
            return
    if (number, size) not in _KINDS:
        model.unsupported(_UNSUPPORTED.get(number, f"cells of VTK type {number} with {size} nodes"))
        return
    kind = _KINDS[number, size]
    rows = reordered(kind, rows, VTK)
    if number == _LAGRANGE_HEXAHEDRON:
        rows = best_order(kind, rows, model.points, [OLD_VTK])
    model.add(kind, rows, labels, data)
