"""The Mesh: points, cells and groups. Its operations return new meshes, and only learnable points change."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..cells import ELEMENTS
from ..support.errors import MeshError, listing
from ..support.functions import Data
from . import maps, parts
from .blocks import (
    Block,
    Cells,
    checked_cells,
    checked_data,
    checked_points,
    make_blocks,
    used_points,
    without_repeats,
)
from .core import LearnablePoints, MeshCore, MovingPoints, with_coordinates
from .groups import Group, Key, cell_numbers, find_group, given_group, passing
from .locate import Locator
from .maps import AffineMaps, Geometry
from .refine import checked_refinements, refined
from .topology import Topology, side_cells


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
        at_points = checked_data(point_data, len(array), "point", name)
        self._core = MeshCore(source, top, list(groups).copy, at_points, data, name)
        maps.check_cells(self._core.pose.geometry, name)

    def __copy__(self) -> "Mesh":
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__, _core=copy.copy(self._core))
        return twin

    def __repr__(self) -> str:
        cells = listing(f"{len(block):,} {block.element.name}" for block in self._blocks)
        return f"<Mesh of dimension {self.dim}: {cells}; groups: {listing(self.groups, 8)}>"

    @property
    def name(self) -> str:
        """What error messages call the mesh."""
        return self._core.name

    @name.setter
    def name(self, value: str) -> None:
        self._core.name = value

    @property
    def point_data(self) -> dict[str, np.ndarray]:
        """By name, arrays with a row for each point."""
        return self._core.point_data

    @point_data.setter
    def point_data(self, value: dict[str, np.ndarray]) -> None:
        self._core.point_data = value

    @property
    def cell_data(self) -> dict[str, np.ndarray]:
        """By name, arrays with a row for each cell."""
        return self._core.cell_data

    @cell_data.setter
    def cell_data(self, value: dict[str, np.ndarray]) -> None:
        self._core.cell_data = value

    @property
    def dim(self) -> int:
        """The cells' dimension: 2 for a surface, even one in space."""
        return self._core.dim

    @property
    def points(self) -> np.ndarray:
        """The coordinates (P, D), read-only. D is 3, less the trailing ones that are zero at every used point."""
        return self._core.points

    @property
    def cells(self) -> Cells:
        """By cell type, the point numbers (C, n) of each cell, read-only."""
        return self._core.cells

    @property
    def n_cells(self) -> int:
        """The number of cells, of all types."""
        return self._core.n_cells

    @property
    def cell_measures(self) -> np.ndarray:
        """Each cell's length, area or volume, as a read-only array (C,)."""
        return self._core.pose.cell_measures

    @property
    def measure(self) -> float:
        """The total length, area or volume."""
        return float(self.cell_measures.sum())

    @property
    def cell_qualities(self) -> np.ndarray:
        """Each cell's quality, as a read-only array (C,): from 0 for a flat cell to 1 for a regular one."""
        return self._core.pose.cell_qualities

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
            return mesh_of(parts.region(self._core, cell_numbers(self._blocks, group.cells), name))
        if group.dim == self.dim - 1:
            found = np.unique(self._topology.find(group.cells))
            if found[0] >= 0 and self._topology.is_boundary[found].all():
                return mesh_of(parts.facets(self._core, found, name))
        return mesh_of(parts.part(self._core, without_repeats(group.cells)[0], group.dim, name))

    def boundary(self) -> "Mesh":
        """Make a mesh of the facets that belong to one cell alone.

        Returns
        -------
        Mesh
            Of one dimension less, with outward normals. That of a closed surface has no cells.
        """
        if self.dim == 0 or self.n_cells == 0:
            raise MeshError(f"{self.name} has no boundary: it has no lines, surfaces or volumes.")
        return mesh_of(parts.facets(self._core, self._topology.is_boundary, f"the boundary of {self.name}"))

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
        for _ in range(checked_refinements("times", times, self._core)):
            mesh = mesh_of(refined(mesh._core))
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

    @property
    def _blocks(self) -> tuple[Block, ...]:
        """The cells, by type."""
        return self._core.blocks

    @property
    def _geometry(self) -> Geometry:
        """The maps from the reference cells, as the points are now."""
        return self._core.geometry

    @property
    def _topology(self) -> Topology:
        """Which cells share a facet, and which facets are the boundary."""
        return self._core.topology

    @property
    def _locator(self) -> Locator:
        """Finds the cell that holds a point."""
        return self._core.locator

    @property
    def _groups(self) -> list[Group]:
        """The groups themselves, with their cells."""
        return self._core.groups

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
        return mesh_of(self._core.with_groups(kept + added))


def mesh_of(core: MeshCore) -> Mesh:
    """Make a mesh with no checks. It keeps its number of coordinates."""
    mesh = Mesh.__new__(Mesh)
    mesh._core = core
    return mesh


def detached(mesh: Mesh) -> Mesh:
    """Give the mesh as it is now, without gradients. Later moves of its points do not alter the result.

    Until they move, the two have the very same array as their `points`.
    """
    return mesh_of(mesh._core.snapshot()) if mesh._core.learnable else mesh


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
