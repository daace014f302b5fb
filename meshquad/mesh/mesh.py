"""The Mesh: points, cells and groups. It never changes; its operations return new meshes."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ..cells import ELEMENTS
from ..errors import MeshError, listing, warn, whole_number
from ..functions import Data, PointFunction
from . import validity
from .blocks import (
    Cells,
    by_block,
    checked_cells,
    checked_data,
    checked_points,
    chunks,
    frozen,
    make_blocks,
    used_points,
)
from .groups import Group, Key, cell_numbers, find_group
from .locate import Locator
from .maps import CHUNK, AffineMaps, Geometry
from .normals import Outward, outward_from_node_order, outward_from_parent
from .refine import Refinement
from .rows import distinct_cells
from .topology import Sides, Topology, side_cells


class Mesh:
    """A finite element mesh.

    `points` is an array (P, 1 to 3), or a tensor, to which gradients then flow. `cells` maps meshio's cell types to
    arrays of point numbers in meshio's node order; those of the highest dimension are the mesh, numbered in the
    order given. `groups` maps a name or number to cells in the same form. `point_data` and `cell_data` map names to
    arrays with a row for each point or cell. `name` is what error messages call the mesh.
    """

    def __init__(
        self,
        points: Any,
        cells: Mapping[str, Any],
        *,
        groups: Mapping[Key, Mapping[str, Any]] | Sequence[Group] = (),
        point_data: Mapping[str, Any] | None = None,
        cell_data: Mapping[str, Any] | None = None,
        name: str = "the mesh",
    ) -> None:
        array = checked_points(points, name)
        given = checked_cells(cells, len(array), name)
        dim = max((ELEMENTS[kind].shape.dim for kind in given), default=0)
        if dim == 0:
            raise MeshError(f"{name} has no cells: no lines, surfaces or volumes.")
        validity.check_finite(array, given, name)
        top = {kind: rows for kind, rows in given.items() if ELEMENTS[kind].shape.dim == dim}
        data = checked_data(cell_data, sum(map(len, top.values())), "cell", name)
        top, kept = _without_repeats(top)
        if kept is not None:
            data = {key: values[kept] for key, values in data.items()}
        if isinstance(groups, Mapping):
            groups = [_given_group(key, members, len(array), name) for key, members in groups.items()]

        used = array[next(iter(top.values()))[0]]  # the first cell often shows that the last coordinate is needed
        used = used if used[:, -1].any() else array[used_points(top, len(array))]
        space = max(dim, *(axis + 1 for axis in range(array.shape[1]) if axis == 0 or used[:, axis].any()))
        tensor = points if isinstance(points, torch.Tensor) and points.requires_grad else torch.from_numpy(array)
        tensor = tensor.to("cpu", torch.float64).reshape(array.shape)
        tensor = torch.nn.functional.pad(tensor, (0, space - array.shape[1])).contiguous()
        self._fill(tensor, top, list(groups).copy, checked_data(point_data, len(array), "point", name), data, name)
        with torch.no_grad():
            validity.check_cells(self._geometry, name)

    def _fill(
        self,
        points: torch.Tensor,
        cells: Cells,
        groups: Callable[[], list[Group]],
        point_data: dict[str, np.ndarray],
        cell_data: dict[str, np.ndarray],
        name: str,
        dim: int | None = None,
    ) -> None:
        self._blocks = make_blocks(cells)
        self._geometry = Geometry(points, self._blocks)
        self._make_groups = groups
        self._make_outward: Callable[[], Outward] | None = None
        self._sides: Sides | None = None  # for a mesh of facets, where they lie in its parent
        self._dim = self._blocks[0].element.shape.dim if dim is None else dim
        self._points = frozen(points.detach().numpy())
        self.point_data, self.cell_data, self.name = point_data, cell_data, name

    @classmethod
    def _derived(cls, *arguments: Any) -> "Mesh":
        """A mesh made from a checked one, with `_fill`'s arguments. It keeps its parent's number of coordinates."""
        mesh = cls.__new__(cls)
        mesh._fill(*arguments)
        return mesh

    def __getstate__(self) -> dict[str, Any]:
        outward = self._outward.copy if self._make_outward else None
        return self.__dict__ | {"_make_groups": self._groups.copy, "_make_outward": outward}

    def __repr__(self) -> str:
        cells = listing(f"{len(block):,} {block.element.name}" for block in self._blocks)
        return f"<Mesh of dimension {self.dim}: {cells}; groups: {listing(self.groups, 8)}>"

    @property
    def dim(self) -> int:
        """The cells' dimension: 2 for a surface, even one in space."""
        return self._dim

    @property
    def points(self) -> np.ndarray:
        """(P, D), read-only. D is 3, less the trailing coordinates that are zero at every used point."""
        return self._points

    @property
    def cells(self) -> Cells:
        """Point numbers (C, n) by cell type, read-only."""
        return {block.element.name: block.cells for block in self._blocks}

    @property
    def n_cells(self) -> int:
        return sum(map(len, self._blocks))

    @cached_property
    def cell_measures(self) -> np.ndarray:
        """(C,) each cell's length, area or volume."""
        with torch.no_grad():
            parts = [self._geometry.measures(b, rows).numpy() for b in self._blocks for rows in chunks(len(b), CHUNK)]
        return frozen(np.concatenate([np.zeros(0), *parts]))

    @property
    def measure(self) -> float:
        """The total length, area or volume."""
        return float(self.cell_measures.sum())

    @cached_property
    def cell_qualities(self) -> np.ndarray:
        """(C,) from 0 for a flat cell to 1 for a regular one."""
        return frozen(validity.qualities(self._geometry))

    @property
    def groups(self) -> dict[Key, tuple[int, ...]]:
        """Each group's name, or its number if it has no name, with the dimensions in which it exists."""
        found: dict[Key, set[int]] = {}
        for group in self._groups:
            found.setdefault(group.key, set()).add(group.dim)
        return {key: tuple(sorted(dims)) for key, dims in found.items()}

    def affine_maps(self) -> AffineMaps:
        """Each cell's offset, matrix and Jacobian determinant, as batched tensors."""
        return self._geometry.affine_maps()

    def group(self, key: Key, dim: int | None = None) -> "Mesh":
        """The cells of one group, as a mesh. `dim` chooses among groups that share a name or number."""
        group = find_group(self._groups, key, dim, self.name)
        name = f'group "{key}" of {self.name}'
        if not group.cells:
            raise MeshError(f"{name} has no cells.")
        if group.dim == self.dim:
            return self._region(cell_numbers(self._blocks, group.cells), name)
        if group.dim == self.dim - 1:
            found = np.unique(self._topology.find(group.cells))
            if found[0] >= 0 and self._topology.is_boundary[found].all():
                return self._facets(self._topology.sides.take(found), name)
        return self._part(_without_repeats(group.cells)[0], group.dim, name)

    def boundary(self) -> "Mesh":
        """The facets that belong to one cell alone, as a mesh. That of a closed surface has no cells."""
        if self.dim == 0 or self.n_cells == 0:
            raise MeshError(f"{self.name} has no boundary: it has no lines, surfaces or volumes.")
        return self._facets(self._topology.sides.take(self._topology.is_boundary), f"the boundary of {self.name}")

    def with_regions(self, predicates: Mapping[str, Data]) -> "Mesh":
        """A mesh with more groups: for each name, the cells whose centres pass a formula or function of points."""
        return self._with_groups(predicates, self.cells, self.dim)

    def with_boundaries(self, predicates: Mapping[str, Data]) -> "Mesh":
        """A mesh with more groups: for each name, the boundary facets whose centres pass the test."""
        cells = side_cells(self._blocks, self._topology.sides.take(self._topology.is_boundary))[0]
        return self._with_groups(predicates, cells, self.dim - 1)

    def refined(self, times: int = 1) -> "Mesh":
        """The mesh with every edge halved, `times` over. Groups, data and curvature are kept."""
        mesh = self
        for _ in range(whole_number("times", times, least=0) if self.dim and self.n_cells else 0):
            mesh = mesh._refined_once()
        return mesh

    def to_meshio(self) -> Any:
        """The same as `meshquad.to_meshio(mesh)`."""
        return _library().to_meshio(self)

    def to_pyvista(self) -> Any:
        """The same as `meshquad.to_pyvista(mesh)`."""
        return _library().to_pyvista(self)

    def write(self, path: str | os.PathLike[str], **options: Any) -> None:
        """The same as `meshquad.write(mesh, path)`."""
        _library().write(self, path, **options)

    @cached_property
    def _groups(self) -> list[Group]:
        return self._make_groups()

    @cached_property
    def _digest(self) -> str:
        """Tells meshes apart by their points and cells."""
        digest = hashlib.sha256()
        for array in (self.points, *self.cells.values()):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @cached_property
    def _topology(self) -> Topology:
        return Topology(self.points, self._blocks)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(Geometry(self._geometry.points.detach(), self._blocks))

    @cached_property
    def _outward(self) -> Outward:
        if self._make_outward is not None:
            return self._make_outward()
        if self.dim == 0:
            raise MeshError(f"{self.name} has no normals: it is not on the boundary.")
        return outward_from_node_order(self._geometry, self._topology, self.name)

    def _detached(self) -> "Mesh":
        """The mesh, cut off from any gradients of its points."""
        if not self._geometry.points.requires_grad:
            return self
        points = self._geometry.points.detach()
        return Mesh._derived(points, self.cells, self._groups.copy, self.point_data, self.cell_data, self.name)

    def _cells_at(self, numbers: np.ndarray) -> Cells:
        return {block.element.name: block.cells[rows] for block, _, rows in by_block(self._blocks, numbers)}

    def _region(self, numbers: np.ndarray, name: str) -> "Mesh":
        """The cells with these sorted numbers, as a mesh."""
        part = self._part(self._cells_at(numbers), self.dim, name, numbers)
        if self._make_outward is not None:
            part._make_outward = lambda: [
                self._outward[self._blocks.index(block)][rows] for block, _, rows in by_block(self._blocks, numbers)
            ]
        return part

    def _facets(self, sides: Sides, name: str) -> "Mesh":
        """These sides as a mesh, whose normals point out of their cells."""
        cells, sides = side_cells(self._blocks, sides)
        part = self._part(cells, self.dim - 1, name)
        part._sides, part._make_outward = sides, partial(outward_from_parent, self._geometry, sides, part._blocks)
        for key, values in self.cell_data.items():
            part.cell_data[key] = values[sides.cell]
        return part

    def _part(self, cells: Cells, dim: int, name: str, numbers: np.ndarray | None = None) -> "Mesh":
        """A mesh of `cells`, with only the points that they use and the groups that reach them."""
        used = np.flatnonzero(used_points(cells, len(self.points)))
        renumber = np.full(len(self.points), -1)
        renumber[used] = np.arange(len(used))

        def groups() -> list[Group]:
            found = []
            for group in self._groups if cells else ():
                if group.dim == dim:
                    ids = self._topology.vertex_ids if dim < self.dim else None
                    members = part._cells_at(cell_numbers(make_blocks(cells), group.cells, ids))
                elif group.dim < dim:
                    members = part._touching({kind: renumber[rows] for kind, rows in group.cells.items()})
                else:
                    continue
                found += [Group(group.name, group.number, group.dim, members.copy)] if members else []
            return found

        point_data = {key: values[used] for key, values in self.point_data.items()}
        cell_data = {} if numbers is None else {key: values[numbers] for key, values in self.cell_data.items()}
        own = {kind: renumber[rows] for kind, rows in cells.items()}
        part = Mesh._derived(self._geometry.points[used], own, groups, point_data, cell_data, name, dim)
        return part

    def _touching(self, cells: Cells) -> Cells:
        """Those of some lower cells that lie on this mesh. Points that it lacks are numbered -1."""
        found: Cells = {}
        for kind, rows in cells.items():
            rows = rows[(rows >= 0).all(1)]
            if len(rows) and ELEMENTS[kind].shape.dim == self.dim - 1:
                rows = rows[self._topology.find({kind: rows}) >= 0]
            found |= {kind: rows} if len(rows) else {}
        return found

    def _with_groups(self, predicates: Mapping[str, Data], candidates: Cells, dim: int) -> "Mesh":
        added = []
        for name, predicate in predicates.items():
            test = PointFunction(predicate, f'the test for "{name}"', shape=())
            members = {}
            for kind, rows in candidates.items():
                element = ELEMENTS[kind]
                offsets = element.values(element.shape.centroid) @ (self.points[rows] - self.points[rows[:, :1]])
                passed = test(torch.from_numpy(self.points[rows[:, 0]] + offsets)).numpy()
                if not np.isin(passed, (0, 1)).all():
                    raise MeshError(f'The test for "{name}" must give true or false for each point, as "x < 0.5" does.')
                members[kind] = rows[passed != 0]
            if not any(map(len, members.values())):
                what = "cell" if dim == self.dim else "boundary facet"
                raise MeshError(f'No {what} of {self.name} has a centre that passes the test for "{name}".')
            added.append(Group(str(name), None, dim, members.copy))
        replaced = {(group.name, dim) for group in added}
        groups = [group for group in self._groups if (group.name, group.dim) not in replaced] + added
        mesh = Mesh.__new__(Mesh)
        mesh.__dict__.update(self.__dict__, _groups=groups)
        return mesh

    def _refined_once(self) -> "Mesh":
        lower = [group for group in self._groups if group.dim < self.dim]
        split = Refinement(len(self.points), self._blocks, [self._as_facets(group) for group in lower])

        def members(group: Group) -> Cells:
            if group.dim < self.dim:
                return split.lower[lower.index(group)]
            return mesh._cells_at(np.flatnonzero(np.isin(split.parents, cell_numbers(self._blocks, group.cells))))

        groups = [Group(group.name, group.number, group.dim, partial(members, group)) for group in self._groups]
        numeric = {key: values for key, values in self.point_data.items() if values.dtype.kind in "biufc"}
        if len(numeric) < len(self.point_data):
            warn(f"Refining {self.name} drops the point data that is not numbers.")
        point_data = {key: split.point_values(values) for key, values in numeric.items()}
        cell_data = {key: values[split.parents] for key, values in self.cell_data.items()}
        points = split.points(self._geometry.points)
        mesh = Mesh._derived(points, split.cells, groups.copy, point_data, cell_data, self.name)
        if self._make_outward is not None:
            mesh._make_outward = lambda: split.node_values(self._outward)
        return mesh

    def _as_facets(self, group: Group) -> Cells:
        """A group's cells. Facets that a file lists by their corners alone take the curvature of the mesh's own."""
        order = max(block.element.order for block in self._blocks)
        if group.dim == self.dim - 1 and any(ELEMENTS[kind].order < order for kind in group.cells):
            found = self._topology.find(group.cells)
            if (found >= 0).all():
                return side_cells(self._blocks, self._topology.sides.take(found))[0]
        return group.cells


def checked_mesh(mesh: object) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise MeshError(f"Expected a Mesh, not {type(mesh).__name__}. Make one with read() or from_meshio().")
    return mesh


def _library() -> Any:
    """The package itself, for the three methods that are shorthand for functions in a later layer."""
    import meshquad

    return meshquad


def _without_repeats(cells: Cells) -> tuple[Cells, np.ndarray | None]:
    """The cells with each listed once, and the numbers of those kept if any were dropped."""
    first = {kind: distinct_cells(rows) for kind, rows in cells.items()}
    if all(rows is None for rows in first.values()):
        return cells, None
    kept = {kind: np.arange(len(cells[kind])) if rows is None else rows for kind, rows in first.items()}
    numbers = [block.start + kept[block.element.name] for block in make_blocks(cells)]
    return {kind: rows[kept[kind]] for kind, rows in cells.items()}, np.concatenate(numbers)


def _given_group(key: Key, members: Mapping[str, Any], n_points: int, owner: str) -> Group:
    name = f'group "{key}" of {owner}'
    cells = checked_cells(members, n_points, name)
    dims = {ELEMENTS[kind].shape.dim for kind in cells}
    if len(dims) != 1:
        raise MeshError(f"{name} must have cells, all of one dimension.")
    label, number = (key, None) if isinstance(key, str) else (None, int(key))
    return Group(label, number, dims.pop(), cells.copy)
