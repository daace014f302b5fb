"""What a reader has found so far, and the Mesh that it makes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from ..cells import ELEMENTS
from ..mesh import Group, Mesh
from ..mesh.blocks import checked_points, first_rows, frozen, in_space
from ..support.errors import MeshError, warn
from .arrays import by_value, ranges, windows
from .polygons import MOST_CORNERS, split_polygons

MAX_CELLS = 100_000_000

Arrays = Mapping[str, np.ndarray]
GroupMaker = Callable[[Mesh, list[Group]], list[Group]]  # makes some groups, from the mesh and the groups before them


class Unreadable(Exception):
    """Why a file cannot be read, as a clause. Whoever catches it adds the file's name."""


@dataclass(frozen=True, eq=False)
class Piece:
    """Cells of one type, with their data.

    Attributes
    ----------
    kind : str
        The cell type, by meshio's name.
    rows : ndarray (C, n)
        Each cell's nodes, as positions among the model's points.
    labels : ndarray (C,), optional
        What the file's groups pick each cell by. The reader chooses: a tag, an element's number, a line of the file.
    data : dict
        By name, arrays with a row for each cell.
    """

    kind: str
    rows: np.ndarray
    labels: np.ndarray | None = None
    data: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return ELEMENTS[self.kind].shape.dim

    def having(self, wanted: np.ndarray) -> np.ndarray:
        """Find the positions of the cells whose label is one of these."""
        if self.labels is None:
            return np.zeros(0, np.int64)
        if not self._counts_up:
            return np.flatnonzero(np.isin(self.labels, wanted))
        rows = wanted - self.labels[0]  # so that each of many small sets does not cost a pass over all cells
        return np.unique(rows[(rows >= 0) & (rows < len(self.rows))])

    @cached_property
    def _counts_up(self) -> bool:
        return self.labels is not None and bool((np.diff(self.labels) == 1).all())


class MeshBuilder:
    """What a reader fills: points, pieces of cells of any dimension, data, groups and remarks.

    Parameters
    ----------
    name : str
        What messages call the file.
    max_cells : int
        Adding more cells raises `Unreadable`.
    """

    def __init__(self, name: str, max_cells: int = MAX_CELLS) -> None:
        self.name = name
        self.max_cells = max_cells
        self.n_points = self.n_cells = 0
        self.pieces: list[Piece] = []
        self.point_data: dict[str, np.ndarray] = {}
        self.group_makers: list[GroupMaker] = []  # called when the user first asks for a group
        self.remarks: list[str] = []  # warnings, given only if the mesh is read
        self._points: list[np.ndarray] = []
        self._point_data: list[Arrays] = []
        self._unsupported: dict[str, int] = {}

    @property
    def points(self) -> np.ndarray:
        """All points so far, (P, 3)."""
        if len(self._points) != 1:
            self._points = [np.concatenate([np.zeros((0, 3)), *self._points])]
        return self._points[0]

    @property
    def dim(self) -> int:
        return max((piece.dim for piece in self.pieces), default=0)

    def add_points(self, points: Any, data: Arrays | None = None) -> int:
        """Append points (P, 1 to 3), and return the position of the first."""
        array = checked_points(points, self.name)
        self._points.append(array if array.shape[1] == 3 else in_space(array))
        if len(array):
            self._point_data.append(data or {})
        self.n_points += len(array)
        return self.n_points - len(array)

    def add_points_among(self, points: np.ndarray, shares: coo_array) -> None:
        """Append points (N, 3), each near the mean of those that its row of `shares` (N, P) weights.

        Their real data is the affine function that best fits those points', and other data is that of one of them.
        """
        data = _common_arrays(self._point_data)
        if data:
            row, column = shares.coords
            centres = shares @ self.points
            arms = self.points[column] - centres[row]
            moments = np.zeros((len(points), 3, 3))
            np.add.at(moments, row, shares.data[:, None, None] * arms[:, :, None] * arms[:, None])
            slopes = (np.linalg.pinv(moments) @ (points - centres)[..., None])[..., 0]
            fit = coo_array((shares.data * (1 + (arms * slopes[row]).sum(1)), (row, column)), shares.shape)
            for key, values in data.items():
                data[key] = values[column[first_rows(row)]]
                if values.dtype.kind == "f":
                    data[key][:] = (fit @ values.reshape(len(values), -1)).reshape(data[key].shape)
        self.add_points(points, data)

    def check_limit(self, count: int) -> None:
        """Refuse now if `count` more cells would pass the limit."""
        if self.n_cells + count > self.max_cells:
            raise Unreadable(
                f"it has {self.n_cells + count:,} cells or more, and the limit is {self.max_cells:,}. "
                "If there is memory for them, raise it with read(path, max_cells=...)"
            )

    def add(self, kind: str, rows: np.ndarray, labels: np.ndarray | None = None, data: Arrays | None = None) -> None:
        """Add cells (C, n) of one type, with their nodes in meshio's order."""
        if len(rows):
            self.check_limit(len(rows))
            self.n_cells += len(rows)
            self.pieces.append(Piece(kind, rows, labels, dict(data or {})))

    def add_from(
        self, kind: str, rows: np.ndarray, parents: np.ndarray, labels: np.ndarray | None, data: Arrays
    ) -> None:
        """Add cells that were cut from larger ones. `parents` has, for each, the row of its label and its data."""
        if labels is not None:
            labels = labels[parents]
        self.add(kind, rows, labels, picked(data, parents))

    def add_polygons(
        self, corners: np.ndarray, sizes: np.ndarray, labels: np.ndarray | None = None, data: Arrays | None = None
    ) -> None:
        """Add polygons, whose corners come in one run. Those of one or two corners are vertices and lines."""
        self.check_range(corners, sizes, "face")
        starts = np.cumsum(sizes) - sizes
        data = data or {}
        for size, faces in by_value(sizes):
            if size == 0:
                raise Unreadable(f"face {faces[0]} has no corners")
            rows = windows(corners, starts[faces], size)
            if size <= 3:
                self.add_from(("vertex", "line", "triangle")[size - 1], rows, faces, labels, data)
                continue
            with np.errstate(all="ignore"):  # the Mesh refuses coordinates that are not finite
                keep, failed, triangles = split_polygons(self.points, rows)
            if failed.any():
                cause = "crosses itself" if size <= MOST_CORNERS else f"is concave, with over {MOST_CORNERS} corners"
                raise Unreadable(f"face {faces[failed][0]} {cause}")
            self.add_from("quad", rows[keep], faces[keep], labels, data)
            self.add_from("triangle", triangles[~keep].reshape(-1, 3), faces[~keep].repeat(size - 2), labels, data)

    def add_strips(
        self,
        kind: str,
        nodes: np.ndarray,
        sizes: np.ndarray,
        labels: np.ndarray | None = None,
        data: Arrays | None = None,
    ) -> None:
        """Add runs of vertices, lines or triangles, in which each node makes a cell with those before it."""
        width = len(ELEMENTS[kind].nodes)
        counts = np.maximum(sizes - width + 1, 0)
        rows = windows(nodes, ranges(np.cumsum(sizes) - sizes, counts), width)
        parents = np.arange(len(sizes)).repeat(counts)
        if kind == "triangle":
            odd = ranges(np.zeros_like(counts), counts) % 2 == 1
            rows[odd] = rows[odd][:, [1, 0, 2]]  # so that all face the same way
            distinct = (rows != np.roll(rows, 1, 1)).all(1)  # a strip repeats a node to turn a corner
            rows, parents = rows[distinct], parents[distinct]
        self.add_from(kind, rows, parents, labels, data or {})

    def check_range(self, nodes: np.ndarray, sizes: np.ndarray, what: str, count: int | None = None) -> None:
        """Refuse a node that is not among the first `count` points. `nodes` is one run of lists with these sizes."""
        if count is None:
            count = self.n_points
        if len(nodes) and (nodes.min() < 0 or nodes.max() >= count):
            first = np.flatnonzero((nodes < 0) | (nodes >= count))[0]
            raise Unreadable(
                f"{what} {np.searchsorted(np.cumsum(sizes), first, 'right')} lists point {nodes[first]}, "
                f"which is out of range: there are {count} points, numbered from 0"
            )

    def unsupported(self, what: str, dim: int = 3) -> None:
        """Note cells that cannot be read. Unless they prove to be of lower dimension, the mesh is refused."""
        self._unsupported[what] = dim

    def mesh(self) -> Mesh:
        """Make the Mesh, and warn of each remark."""
        dim = self.dim
        for what, its_dim in self._unsupported.items():
            if its_dim >= dim:
                raise MeshError(
                    f"{self.name} has {what}, which are not supported. Export it with standard cells of order 1 or 2."
                )
            self.remarks.append(f"has {what}, which are not supported, and are left out of its groups")
        by_kind: dict[str, list[Piece]] = {}
        for piece in self.pieces:
            by_kind.setdefault(piece.kind, []).append(piece)
        cell_data = _common_arrays([piece.data for pieces in by_kind.values() for piece in pieces if piece.dim == dim])
        mesh = Mesh(
            self.points,
            {kind: frozen(_joined([piece.rows for piece in pieces])) for kind, pieces in by_kind.items()},
            point_data=_common_arrays(self._point_data) | self.point_data,
            cell_data={key: values for key, values in cell_data.items() if not key.startswith("gmsh:")},
            name=self.name,
        )
        mesh._make_groups = partial(_all_groups, self.group_makers, mesh)
        for remark in dict.fromkeys(self.remarks):
            warn(f"{self.name} {remark}.")
        return mesh


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn a reason for refusing into the user's error."""
    try:
        yield
    except Unreadable as error:
        raise MeshError(f"Cannot read {name}: {error}.") from None


def picked(data: Arrays, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Take these rows of each array."""
    return {key: values[rows] for key, values in data.items()}


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _common_arrays(parts: list[Any]) -> dict[str, np.ndarray]:
    """Join the arrays that every part has, with the same shape for a row."""
    if not parts:
        return {}
    keys = [key for key in parts[0] if all(key in part for part in parts)]
    alike = [key for key in keys if len({part[key].shape[1:] for part in parts}) == 1]
    return {key: _joined([part[key] for part in parts]) for key in alike}


def _all_groups(makers: list[GroupMaker], mesh: Mesh) -> list[Group]:
    groups: list[Group] = []
    for make in makers:
        groups += make(mesh, groups)
    return groups
