"""Regular refinement, which keeps each cell's curvature."""

from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array, vstack

from ..cells import ELEMENTS, Element, element_like, linear_element, regular_children
from ..support.errors import warn, whole_number
from ..support.memory import check_memory
from .blocks import Block, Cells, cells_at, first_rows
from .groups import Group, cell_numbers, merged
from .topology import side_cells

if TYPE_CHECKING:
    from .mesh import Mesh

_SAME_PLACE = 1e-13  # fingerprints that are closer differ only by rounding
_ZERO_WEIGHT = 1e-14  # and so does a shape function that is smaller, from zero


class Children(NamedTuple):
    """The children of one type that a cell of one type has."""

    element: Element
    values: np.ndarray  # (K, m, n): the parent's shape functions at each child's nodes
    weights: np.ndarray  # (K, m, V): its vertex functions there


@cache
def families(parent: Element) -> tuple[Children, ...]:
    nodes: dict[Element, list[np.ndarray]] = {}
    for child in regular_children(parent.shape):
        element = element_like(parent, child.shape)
        nodes.setdefault(element, []).append(child.frame[0] + element.nodes @ child.frame[1:])
    vertex = linear_element(parent.shape)
    return tuple(Children(key, parent.values(np.array(at)), vertex.values(np.array(at))) for key, at in nodes.items())


def fingerprints(n_points: int) -> np.ndarray:
    """Give each point two random numbers.

    Interpolated over a cell by its vertex functions, they mark a position in a way that neighbouring cells agree
    on, whatever the mesh's scale, and that no two different positions share.
    """
    return np.random.default_rng(0).random((n_points, 2))


def position_labels(marks: np.ndarray) -> np.ndarray:
    """Label the fingerprints (n, 2) from 0 up, alike where they agree to rounding."""
    labels = np.zeros(len(marks))
    for column in marks.T:
        keys = labels + 1j * column if labels.any() else column
        order = np.argsort(keys)
        labels[order] = np.cumsum(np.r_[False, np.abs(np.diff(keys[order])) > _SAME_PLACE])
    return labels.astype(np.int64)


def checked_refinements(name: str, value: object, mesh: "Mesh") -> int:
    """Give how many times to refine a mesh, or raise an error that names the argument."""
    times = whole_number(name, value, least=0)
    growth = 2 ** min(mesh.dim * times, 128)  # a higher power would only be slow to compute
    corners = sum(block.cells.size for block in mesh._blocks)
    check_memory(f"Refining {mesh.name} with {name}={times}", 8 * corners * growth, "Refine it fewer times.")
    return times


def refined(mesh: "Mesh") -> "Mesh":
    """Halve every edge of a mesh."""
    lower = [group for group in mesh._groups if group.dim < mesh.dim]
    split = _Refinement(len(mesh.points), mesh._blocks, [curved_like_mesh(mesh, group) for group in lower])

    def members(group: Group) -> Cells:
        if group.dim < mesh.dim:
            return split.lower[lower.index(group)]
        return cells_at(fine._blocks, np.flatnonzero(np.isin(split.parents, cell_numbers(mesh._blocks, group.cells))))

    groups = [Group(group.name, group.number, group.dim, partial(members, group)) for group in mesh._groups]
    numeric = {key: values for key, values in mesh.point_data.items() if values.dtype.kind in "biufc"}
    if len(numeric) < len(mesh.point_data):
        warn(f"Refining {mesh.name} drops the point data that is not numbers.")
    point_data = {key: split.point_values(values) for key, values in numeric.items()}
    cell_data = {key: values[split.parents] for key, values in mesh.cell_data.items()}
    fine = mesh._unchecked(
        mesh._points_through(split.points), split.cells, groups.copy, point_data, cell_data, mesh.name
    )
    if mesh._make_outward is not None:
        fine._make_outward = partial(_refined_outward, mesh, split)
    return fine


def _refined_outward(mesh: "Mesh", split: "_Refinement") -> list[torch.Tensor]:
    return split.node_values(mesh._outward)


def curved_like_mesh(mesh: "Mesh", group: Group) -> Cells:
    """Give a group's cells. Facets that a file lists by their corners alone take the curvature of the mesh's own."""
    order = max(block.element.order for block in mesh._blocks)
    if group.dim == mesh.dim - 1 and any(ELEMENTS[kind].order < order for kind in group.cells):
        found = mesh._topology.find(group.cells)
        if (found >= 0).all():
            return side_cells(mesh._blocks, mesh._topology.sides.take(found))[0]
    return group.cells


class _Job(NamedTuple):
    """Some cells of one type, and one family of their children."""

    part: int  # 0 for the mesh's own cells, and from 1 for each set of lower ones
    element: Element
    rows: np.ndarray  # (C, n)
    family: Children


def _number_new_points(jobs: list[_Job], n_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the nodes of all the children, one job after another, in the order in which their places first appear.

    Returns
    -------
    ndarray
        Each node's point.
    ndarray
        Each point's first node.
    """
    prints = fingerprints(n_points)
    marks = []
    for job in jobs:
        n_vertices = job.family.weights.shape[2]
        at_children = job.family.weights.reshape(-1, n_vertices) @ prints[job.rows[:, :n_vertices]]
        marks.append(at_children.reshape(-1, 2))
    labels = position_labels(np.concatenate(marks))
    first = np.sort(first_rows(labels))
    renumber = np.empty(len(first), np.int64)
    renumber[labels[first]] = np.arange(len(first))
    return renumber[labels], first


class _Refinement:
    """Splits a mesh's cells, and with them any cells of lower dimension that lie on the same points.

    Attributes
    ----------
    cells : dict
        The children of the mesh's cells.
    lower : list of dict
        Those of each set of lower cells.
    parents : ndarray (C,)
        The cell that each of the mesh's new ones came from.
    """

    def __init__(self, n_points: int, blocks: Sequence[Block], lower: Sequence[Cells]) -> None:
        self._blocks = blocks
        parts = [{block.element.name: block.cells for block in blocks}, *lower]
        jobs = [
            _Job(number, ELEMENTS[kind], rows, family)
            for number, part in enumerate(parts)
            for kind, rows in part.items()
            for family in families(ELEMENTS[kind])
        ]
        numbers, first = _number_new_points(jobs, n_points)

        pieces: list[list[Cells]] = [[] for _ in parts]
        parents: list[Cells] = []
        interpolations = []  # from the old points, to the new ones that each job is the first to have
        start = 0
        for part, element, rows, family in jobs:
            count, width, _ = family.values.shape
            stop = start + len(rows) * count * width
            pieces[part].append({family.element.name: numbers[start:stop].reshape(-1, width)})
            if part == 0:
                offset = next(block.start for block in blocks if block.element is element)
                parents.append({family.element.name: np.repeat(offset + np.arange(len(rows)), count)})
            cell, node = np.divmod(first[(first >= start) & (first < stop)] - start, count * width)
            weights = family.values.reshape(count * width, -1)[node]
            index = np.repeat(np.arange(len(cell)), rows.shape[1]), rows[cell].ravel()
            interpolations.append(coo_array((weights.ravel(), index), shape=(len(cell), n_points)))
            start = stop
        self.cells, *self.lower = [merged(piece) for piece in pieces]
        self.parents = np.concatenate(list(merged(parents).values()))
        self._matrix = csr_array(vstack(interpolations))
        self._matrix.data[np.abs(self._matrix.data) < _ZERO_WEIGHT] = 0
        self._matrix.eliminate_zeros()

    def point_values(self, values: np.ndarray) -> np.ndarray:
        """Interpolate values (P, ...) from the old points to the new."""
        return (self._matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def points(self, points: torch.Tensor) -> torch.Tensor:
        """Give the new points, differentiable in the old. Working from a neighbour keeps a flat wall exactly flat."""
        matrix = self._matrix.tocoo()
        anchors = points[torch.from_numpy(self._matrix.indices[self._matrix.indptr[:-1]].astype(np.int64))]
        row, column = (torch.from_numpy(index.astype(np.int64)) for index in (matrix.row, matrix.col))
        return anchors.index_add(0, row, torch.tensor(matrix.data)[:, None] * (points[column] - anchors[row]))

    def node_values(self, values: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """Interpolate to the children the values (C, n, K) that each block's cells keep at their own nodes."""
        found: dict[str, list[torch.Tensor]] = {kind: [] for kind in self.cells}
        for block, held in zip(self._blocks, values, strict=True):
            for family in families(block.element):
                found[family.element.name].append((torch.from_numpy(family.values) @ held[:, None]).flatten(0, 1))
        return [torch.cat(parts) for parts in found.values()]
