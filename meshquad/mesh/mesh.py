"""The Mesh: points, cells and groups. Its operations return new meshes, and only learnable points change."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ..cells import ELEMENTS
from ..support.errors import MeshError, listing
from ..support.functions import Data
from . import maps, parts
from .blocks import (
    Cells,
    checked_cells,
    checked_data,
    checked_points,
    frozen,
    make_blocks,
    used_points,
    without_repeats,
)
from .groups import Group, Key, cell_numbers, find_group, given_group, passing
from .locate import Locator
from .maps import AffineMaps, Geometry
from .points import DerivedPoints, LearnablePoints, MovingPoints, Pose, with_coordinates
from .refine import checked_refinements, refined
from .topology import Outward, Sides, Topology, outward_from_arrays, outward_from_node_order, side_cells


class Mesh:
    """A finite element mesh.

    Parameters
    ----------
    points : array or Tensor
        Of shape (P, 1 to 3). A tensor that requires gradients is learnable: gradients flow to it, and if it is moved in
        place, the mesh and all that was made from it follow. Any other points are copied.
    cells : dict
        By meshio's cell type, the point numbers in meshio's node order. Those of the highest dimension are the mesh,
        numbered in the order given.
    groups : dict, optional
        By name or number, cells in the same form: regions, boundaries, edges or points.
    point_data, cell_data : dict, optional
        By name, arrays with a row for each point or cell.
    name : str, optional
        What error messages call the mesh.

    Attributes
    ----------
    name : str
    point_data, cell_data : dict
        By name, arrays with a row for each point or cell. Entries may be added.

    See Also
    --------
    read, generate, box : Meshes from a file, from a CAD part, and of the unit cube.

    Examples
    --------
    >>> import meshquad as mq
    >>> mesh = mq.Mesh([(0, 0), (4, 0), (0, 3)], {"triangle": [(0, 1, 2)]}, groups={"slope": {"line": [(1, 2)]}})
    >>> mesh.measure, mesh.boundary().measure, mesh.group("slope").measure
    (6.0, 12.0, 5.0)
    """

    name: str
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]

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
        maps.check_finite(array, given, name)
        top = {kind: rows for kind, rows in given.items() if ELEMENTS[kind].shape.dim == dim}
        data = checked_data(cell_data, sum(map(len, top.values())), "cell", name)
        top, kept = without_repeats(top)
        if kept is not None:
            data = {key: values[kept] for key, values in data.items()}
        if isinstance(groups, Mapping):
            groups = [given_group(key, members, len(array), name) for key, members in groups.items()]

        space = _coordinates_needed(array, top, dim)
        source: torch.Tensor | MovingPoints
        if isinstance(points, torch.nn.Parameter) or (isinstance(points, torch.Tensor) and points.requires_grad):
            source = LearnablePoints(points, space, make_blocks(top), name)
        else:
            source = with_coordinates(torch.from_numpy(array), space)
        self.point_data, self.cell_data, self.name = checked_data(point_data, len(array), "point", name), data, name
        self._adopt(source, top, list(groups).copy, dim)
        maps.check_cells(self._pose.geometry, name)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, and whatever ties a mesh to its file or, unless it moves, to its parent."""
        state = self.__dict__ | {"_groups": self._groups, "_make_groups": list}
        if self._make_outward is not None and not self._learnable:
            state["_make_outward"] = self._outward_as_now()
        return {key: value for key, value in state.items() if key not in ("_topology", "_fixed_outward")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for values in (*self.point_data.values(), *self.cell_data.values()):
            frozen(values)

    def __repr__(self) -> str:
        cells = listing(f"{len(block):,} {block.element.name}" for block in self._blocks)
        return f"<Mesh of dimension {self.dim}: {cells}; groups: {listing(self.groups, 8)}>"

    @property
    def dim(self) -> int:
        """The cells' dimension: 2 for a surface, even one in space."""
        return self._dim

    @property
    def points(self) -> np.ndarray:
        """The coordinates (P, D), read-only. D is 3, less the trailing ones that are zero at every used point."""
        return self._pose.points

    @property
    def cells(self) -> Cells:
        """By cell type, the point numbers (C, n) of each cell, read-only."""
        return {block.element.name: block.cells for block in self._blocks}

    @property
    def n_cells(self) -> int:
        """The number of cells, of all types."""
        return sum(map(len, self._blocks))

    @property
    def cell_measures(self) -> np.ndarray:
        """Each cell's length, area or volume, as a read-only array (C,)."""
        return self._pose.cell_measures

    @property
    def measure(self) -> float:
        """The total length, area or volume."""
        return float(self.cell_measures.sum())

    @property
    def cell_qualities(self) -> np.ndarray:
        """Each cell's quality, as a read-only array (C,): from 0 for a flat cell to 1 for a regular one."""
        return self._pose.cell_qualities

    @property
    def groups(self) -> dict[Key, tuple[int, ...]]:
        """Each group's name, or its number if it has no name, with the dimensions in which it exists."""
        found: dict[Key, set[int]] = {}
        for group in self._groups:
            found.setdefault(group.key, set()).add(group.dim)
        return {key: tuple(sorted(dims)) for key, dims in found.items()}

    def affine_maps(self) -> AffineMaps:
        """Give each cell's map from its reference cell.

        Returns
        -------
        AffineMaps
            The offsets, matrices and Jacobian determinants, as batched tensors with gradients to learnable points.
        """
        return self._geometry.affine_maps()

    def group(self, key: Key, dim: int | None = None) -> "Mesh":
        """Make a mesh of one group's cells.

        Parameters
        ----------
        key : str or int
            The group's name or number. Letter case and outer blanks matter only to tell two groups apart.
        dim : int, optional
            Chooses among groups of different dimensions that share the name or number.

        Returns
        -------
        Mesh
            It has only the points that it uses, and the groups that reach it. On the boundary it has outward normals.
        """
        group = find_group(self._groups, key, dim, self.name)
        name = f'group "{key}" of {self.name}'
        if not group.cells:
            raise MeshError(f"{name} has no cells.")
        if group.dim == self.dim:
            return parts.region(self, cell_numbers(self._blocks, group.cells), name)
        if group.dim == self.dim - 1:
            found = np.unique(self._topology.find(group.cells))
            if found[0] >= 0 and self._topology.is_boundary[found].all():
                return parts.facets(self, found, name)
        return parts.part(self, without_repeats(group.cells)[0], group.dim, name)

    def boundary(self) -> "Mesh":
        """Make a mesh of the facets that belong to one cell alone.

        Returns
        -------
        Mesh
            Of one dimension less, with outward normals. That of a closed surface has no cells.
        """
        if self.dim == 0 or self.n_cells == 0:
            raise MeshError(f"{self.name} has no boundary: it has no lines, surfaces or volumes.")
        return parts.facets(self, self._topology.is_boundary, f"the boundary of {self.name}")

    def with_regions(self, predicates: Mapping[str, Data]) -> "Mesh":
        """Name some regions by their position.

        Parameters
        ----------
        predicates : dict
            By name, a formula or a function of points (N, D) that is true at the centres of the region's cells.

        Returns
        -------
        Mesh
            The same mesh with these groups too. Each replaces any region of its name.

        Examples
        --------
        >>> import meshquad as mq
        >>> mq.box(4, "quad").with_regions({"steel": "x < 0.25"}).group("steel").measure
        0.25
        """
        return self._with_groups(predicates, self.cells, self.dim)

    def with_boundaries(self, predicates: Mapping[str, Data]) -> "Mesh":
        """Name some parts of the boundary by their position.

        Parameters
        ----------
        predicates : dict
            By name, a formula or a function of points (N, D) that is true at the centres of the part's facets.

        Returns
        -------
        Mesh
            The same mesh with these groups too. Each replaces any boundary of its name.
        """
        topology = self._topology
        cells, _ = side_cells(self._blocks, topology.sides.take(topology.is_boundary))
        return self._with_groups(predicates, cells, self.dim - 1)

    def refined(self, times: int = 1) -> "Mesh":
        """Halve every edge.

        Parameters
        ----------
        times : int, optional
            How many times over.

        Returns
        -------
        Mesh
            It keeps the groups, the data and the cells' curvature, so it comes no nearer to a true curved wall.
        """
        mesh = self
        if not (self.dim and self.n_cells):
            return mesh
        for _ in range(checked_refinements("times", times, self)):
            mesh = refined(mesh)
        return mesh

    def to_meshio(self) -> Any:
        """Convert the mesh for meshio, as `meshquad.to_meshio` does.

        Returns
        -------
        meshio.Mesh
        """
        return _library().to_meshio(self)

    def to_pyvista(self) -> Any:
        """Convert the mesh for PyVista, as `meshquad.to_pyvista` does.

        Returns
        -------
        pyvista.UnstructuredGrid
        """
        return _library().to_pyvista(self)

    def write(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write the mesh to a file, as `meshquad.write` does.

        Parameters
        ----------
        path : str or path-like
            Its extension chooses the format.
        **options
            Those of `meshquad.write`.
        """
        _library().write(self, path, **options)

    # The members below are for the rest of the package, and are no part of the interface that users have.

    @staticmethod
    def _unchecked(
        points: torch.Tensor | MovingPoints,
        cells: Cells,
        make_groups: Callable[[], list[Group]],
        point_data: dict[str, np.ndarray],
        cell_data: dict[str, np.ndarray],
        name: str,
        dim: int | None = None,
    ) -> "Mesh":
        """Make a mesh of points (P, D) and cells that are known to be valid, and of one dimension.

        `make_groups` is called when the groups are first needed. If there may be no cells, `dim` must be given.
        """
        mesh = Mesh.__new__(Mesh)
        mesh._adopt(points, cells, make_groups, dim)
        mesh.point_data, mesh.cell_data, mesh.name = point_data, cell_data, name
        return mesh

    def _adopt(
        self, points: torch.Tensor | MovingPoints, cells: Cells, make_groups: Callable[[], list[Group]], dim: int | None
    ) -> None:
        self._blocks = make_blocks(cells)
        self._dim = self._blocks[0].element.shape.dim if dim is None else dim
        self._motion = None if isinstance(points, torch.Tensor) else points
        pose = Pose(Geometry(points, self._blocks)) if isinstance(points, torch.Tensor) else self._pose_of(points)
        self._first_pose = self._last_pose = pose
        self._make_groups = make_groups
        self._make_outward: Callable[[], Outward] | None = None  # gives the normals, if they come from a parent
        self._sides: Sides | None = None  # for a mesh of facets, where they lie in its parent

    @property
    def _parent_sides(self) -> Sides:
        """The `_sides` of a mesh that is known to be one of facets."""
        assert self._sides is not None
        return self._sides

    @cached_property
    def _groups(self) -> list[Group]:
        return self._make_groups()

    @property
    def _learnable(self) -> bool:
        """Whether the points can move."""
        return self._motion is not None

    @property
    def _pose(self) -> Pose:
        if self._motion is not None and self._motion.moves() != self._last_pose.moves:
            self._last_pose = self._pose_of(self._motion)
        return self._last_pose

    @property
    def _geometry(self) -> Geometry:
        """The maps as they are now. On learnable points each has a graph of its own, for one backward pass."""
        if self._motion is None:
            return self._last_pose.geometry
        self._motion.moves()  # refuses a move that has spoilt the mesh
        with torch.enable_grad():
            return Geometry(self._motion.tensor(), self._blocks, learnable=True)

    @property
    def _digest(self) -> str:
        return self._pose.digest

    @cached_property
    def _topology(self) -> Topology:
        return Topology(self._first_pose.points, self._blocks)

    @property
    def _locator(self) -> Locator:
        return self._pose.locator

    @property
    def _outward(self) -> Outward:
        """The normals at the cells' nodes."""
        return self._find_outward() if self._learnable else self._fixed_outward

    def _points_through(self, function: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor | MovingPoints:
        """Give the points of a derived mesh, as a function of these. They move with them."""
        if self._motion is None:
            return function(self._geometry.points)
        return DerivedPoints(self._motion, function)

    def _snapshot(self) -> "Mesh":
        """Give a copy as the points are now, without gradients."""
        twin = self._twin(_motion=None, _last_pose=self._pose, _groups=self._groups, _make_groups=list)
        if self._make_outward is not None:
            twin._make_outward = self._outward_as_now()
        return twin

    def _twin(self, **changes: Any) -> "Mesh":
        """Give a copy with some other members. It shares whatever has been cached."""
        twin = Mesh.__new__(Mesh)
        twin.__dict__.update(self.__dict__, **changes)
        return twin

    def _pose_of(self, motion: MovingPoints) -> Pose:
        moves = motion.moves()
        return Pose(Geometry(motion.tensor().detach(), self._blocks), moves)

    @cached_property
    def _fixed_outward(self) -> Outward:
        return self._find_outward()

    def _find_outward(self) -> Outward:
        if self._make_outward is not None:
            return self._make_outward()
        if self.dim == 0:
            raise MeshError(f"{self.name} has no normals: it is not on the boundary.")
        return outward_from_node_order(self._geometry, self._topology, self.name)

    def _outward_as_now(self) -> Callable[[], Outward]:
        return partial(outward_from_arrays, [vectors.detach().numpy() for vectors in self._outward])

    def _with_groups(self, predicates: Mapping[str, Data], candidates: Cells, dim: int) -> "Mesh":
        added = []
        for name, predicate in predicates.items():
            members = passing(predicate, name, self.points, candidates)
            if not any(map(len, members.values())):
                what = "cell" if dim == self.dim else "boundary facet"
                raise MeshError(f'No {what} of {self.name} has a centre that passes the test for "{name}".')
            added.append(Group(str(name), None, dim, members.copy))
        replaced = {(group.name, dim) for group in added}
        kept = [group for group in self._groups if (group.name, group.dim) not in replaced]
        return self._twin(_groups=kept + added)


def detached(mesh: Mesh) -> Mesh:
    """Give the mesh as it is now, without gradients. Later moves of its points do not alter the result.

    Until they move, the two have the very same array as their `points`.
    """
    return mesh._snapshot() if mesh._learnable else mesh


def checked_mesh(mesh: object) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise MeshError(f"Expected a Mesh, not {type(mesh).__name__}. Make one with read() or from_meshio().")
    return mesh


def _coordinates_needed(points: np.ndarray, cells: Cells, dim: int) -> int:
    """Count the coordinates up to the last that is not zero at every used point, and at least the cells' `dim`."""
    first_cell = next(iter(cells.values()))[0]
    used = points[first_cell]
    if not used[:, -1].any():  # one cell often shows that the last is needed, which spares a pass over them all
        used = points[used_points(cells, len(points))]
    last = max((axis for axis in range(points.shape[1]) if used[:, axis].any()), default=0)
    return max(dim, last + 1)


def _library() -> Any:
    """Give the package itself. This is the one place where a mesh looks upwards, for three shorthand methods."""
    import meshquad

    return meshquad
