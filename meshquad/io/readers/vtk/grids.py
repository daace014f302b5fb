"""What VTK's legacy and XML files share: polygonal data and structured grids."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...arrays import lattice
from ...convert.vtk_cells import NUMBERS, VtkCells, add_vtk
from ...model import Arrays, MeshBuilder, Unreadable

# In the order of the cell data, each with the cell type that its lists of any length have.
POLYDATA = {"verts": 2, "lines": 4, "polys": 7, "strips": 6}


def polydata_cells(lists: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> VtkCells:
    """Join the nodes and sizes of the vertices, lines, polygons and strips into one list of cells."""
    none = np.zeros(0, np.int64)
    nodes, sizes = zip(*(lists.get(key, (none, none)) for key in POLYDATA), strict=True)
    types = np.repeat(list(POLYDATA.values()), list(map(len, sizes)))
    return VtkCells(np.concatenate(nodes), np.concatenate(sizes), types)


def grid_size(model: MeshBuilder, counts: Sequence[int]) -> tuple[int, int]:
    """Count a structured grid's points and cells, and refuse more than the limit."""
    if len(counts) != 3 or min(counts) < 1:
        raise Unreadable("its grid does not have three positive dimensions")
    cells = math.prod(max(count - 1, 1) for count in counts)
    model.check_limit(cells)
    return math.prod(counts), cells


def product_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Give all points (P, 3) of the grid with these coordinates along its axes. The first axis runs fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, len(axes))


def add_grid(
    model: MeshBuilder, counts: Sequence[int], points: np.ndarray, point_data: Arrays, cell_data: Arrays
) -> None:
    if len(points) != math.prod(counts):
        raise Unreadable(f"its grid needs {math.prod(counts):,} points and has {len(points):,}")
    kind, rows = lattice(list(counts))
    add_vtk(model, points, VtkCells.of_one_type(rows, NUMBERS[kind]), point_data, cell_data)
