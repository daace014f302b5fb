"""Structured meshes of the unit interval, square and cube."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..cells import SHAPES
from ..support.errors import MeshError, listing, suggest, whole_number
from ..support.memory import check_memory
from .blocks import Cells
from .groups import Group
from .mesh import Mesh

# The cells of one square or cube, by its corners' numbers.
_SPLITS = {
    "line": [[0, 1]],
    "quad": [[0, 1, 2, 3]],
    "triangle": [[0, 1, 3], [2, 3, 1]],
    "hexahedron": [[0, 1, 2, 3, 4, 5, 6, 7]],
    "tetra": [[1, 3, 4, 6], [0, 1, 3, 4], [2, 3, 1, 6], [5, 4, 6, 1], [7, 6, 4, 3]],
    "wedge": [[0, 1, 3, 4, 5, 7], [2, 3, 1, 6, 7, 5]],
}
_CUBES = ("line", "quad", "hexahedron")
_SIDES = {  # by dimension: the low and the high side along each axis
    1: ["left", "right"],
    2: ["left", "right", "bottom", "top"],
    3: ["left", "right", "front", "back", "bottom", "top"],
}


def box(shape: int | Sequence[int], cell: str | None = None) -> Mesh:
    """Make a structured mesh of the unit interval, square or cube.

    Parameters
    ----------
    shape : int or sequence of int
        The number of divisions along each axis. One number serves for all the axes of `cell`.
    cell : str, optional
        The cell type. A division of the interval is one "line"; of the square, one "quad" or two "triangle"; and of the
        cube, one "hexahedron", two "wedge" or five "tetra". By default it is the first of these, in as many dimensions
        as `shape` has numbers.

    Returns
    -------
    Mesh
        Its sides are the groups "left" and "right" along x, "bottom" and "top" along the last axis of a square or cube,
        and "front" and "back" along a cube's y.

    Examples
    --------
    >>> import meshquad as mq
    >>> mesh = mq.box((4, 2), "triangle")
    >>> mesh.n_cells, mesh.measure, mesh.group("top").n_cells
    (16, 1.0, 4)
    """
    if cell is not None and cell not in _SPLITS:
        raise MeshError(f'box cannot make "{cell}" cells.{suggest(cell, _SPLITS)} It makes: {listing(_SPLITS)}.')
    sizes = list(shape) if isinstance(shape, Sequence | np.ndarray) else [shape] * SHAPES[cell or "line"].dim
    counts = [whole_number("The number of divisions", size) for size in sizes]
    dim = len(counts)
    if not 1 <= dim <= 3 or (cell is not None and SHAPES[cell].dim != dim):
        wanted = "1, 2 or 3" if cell is None else SHAPES[cell].dim
        raise MeshError(f"A box of {cell or 'any'} cells needs {wanted} numbers of divisions, not {tuple(counts)}.")
    cell = cell or _CUBES[dim - 1]
    numbers = dim + np.size(_SPLITS[cell])  # in each division: a point's coordinates, and the cells' corners
    check_memory(f"A box of shape={shape}", 8 * numbers * math.prod(counts), "Ask for fewer divisions.")

    points = np.indices([count + 1 for count in counts]).reshape(dim, -1).T / counts

    def side(number: int) -> Cells:
        axis, end = divmod(number, 2)
        on_side = points[:, axis] == end
        block = mesh._blocks[0]
        found: dict[str, list[np.ndarray]] = {}
        near = block.cells[on_side[block.cells].any(1)]
        for element, nodes in block.element.facets:
            found.setdefault(element.name, []).append(near[:, nodes][on_side[near[:, nodes]].all(1)])
        return {kind: np.concatenate(parts) for kind, parts in found.items()}

    groups = [Group(name, None, dim - 1, partial(side, number)) for number, name in enumerate(_SIDES[dim])]
    mesh = Mesh(points, {cell: _cells(counts, cell)}, groups=groups, name="the box")
    return mesh


def _cells(counts: list[int], cell: str) -> np.ndarray:
    """List the cells' points (C, n), in a grid whose points are numbered with the last axis fastest."""
    dim = len(counts)
    strides = np.cumprod([1, *(count + 1 for count in counts[:0:-1])])[::-1]
    origins = np.indices(counts).reshape(dim, -1).T
    corners = SHAPES[_CUBES[dim - 1]].vertices.astype(int)[np.array(_SPLITS[cell])]
    patterns = np.stack([corners @ strides] * 2)  # for the even and the odd divisions
    if cell == "tetra":
        # Every other cube is mirrored, or the diagonals of neighbouring faces would cross.
        patterns[1] = (np.abs(corners - [1, 0, 0]) @ strides)[:, [1, 0, 2, 3]]
    cells = patterns[origins.sum(1) % 2]
    cells += (origins @ strides)[:, None, None]
    return cells.reshape(-1, cells.shape[2])
