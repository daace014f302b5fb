"""Which groups a picture shows, and which of them each piece of the mesh's skin belongs to."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..mesh import Group, Mesh, core_of
from ..mesh.groups import Key, cell_numbers, find_group
from ..support.errors import MeshquadError
from .model import DisplayMesh
from .panel import polydata
from .tessellation import tessellate

_NUMBERED = re.compile(r"(edge|face|solid)_(\d+)")
_ON_SKIN = 2e-3  # of the mesh's size; a solution's skin is split more finely than the mesh's


def chosen_groups(mesh: Mesh, wanted: bool | Key | Iterable[Key]) -> list[Group]:
    """Find the groups asked for, in each dimension in which they have cells."""
    if wanted is True:
        return _without_covered(mesh, chosen_groups(mesh, list(mesh.groups)))
    if wanted is False:
        return []
    keys = [wanted] if isinstance(wanted, str | int | np.integer) else wanted
    if not isinstance(keys, Iterable):
        raise MeshquadError(f"groups must be True, False or a list of names and numbers, not {wanted!r}.")
    found: dict[tuple[Key, int], Group] = {}
    for key in keys:
        dims: Iterable[int | None] = [None]  # which leaves it to find_group to find the key, or to refuse it
        if isinstance(key, str | int):
            dims = mesh.groups.get(key, dims)
        for dim in dims:
            group = find_group(core_of(mesh).groups, key, dim, mesh.name)
            if group.cells:
                found[group.key, group.dim] = group
    return list(found.values())


def is_numbered(group: Group) -> bool:
    """Say whether a group has one of the names that are made up for the parts of a CAD file, such as face_7."""
    return bool(_NUMBERED.fullmatch(str(group.key)))


def _without_covered(mesh: Mesh, groups: list[Group]) -> list[Group]:
    """Keep those that the user named, and then a CAD file's numbered faces and solids that none of those covers."""
    numbered = [group for group in groups if is_numbered(group) and group.dim >= mesh.dim - 1]
    named = [group for group in groups if group not in numbered]
    for dim in {group.dim for group in numbered} & {group.dim for group in named}:
        covered = np.concatenate([members_of(mesh, group) for group in named if group.dim == dim])
        numbered = [each for each in numbered if each.dim != dim or not np.isin(members_of(mesh, each), covered).all()]
    return named + numbered


def members_of(mesh: Mesh, group: Group) -> np.ndarray:
    """Give the numbers of a group's cells, or for facets their labels in the topology."""
    if group.dim == mesh.dim:
        return cell_numbers(core_of(mesh).blocks, group.cells)
    sides = core_of(mesh).topology.find(group.cells)
    return core_of(mesh).topology.labels[sides[sides >= 0]]


def owners_of(model: DisplayMesh, groups: list[Group], members: dict[int, np.ndarray]) -> np.ndarray:
    """Find the group that colours each piece of the skin, or -1. Facets win over cells, and small groups over large.

    `members` has the result of `members_of` for each group that may colour one, by its position among the `groups`.
    """
    mesh = model.mesh
    cells = facets = np.arange(mesh.n_cells)
    if mesh.dim == 3:
        topology = core_of(mesh).topology
        sides = model.exposed(model.kept)
        cells, facets = topology.sides.cell[sides], topology.labels[sides]
    owners = np.full(len(cells), -1)
    for number in sorted(members, key=lambda number: (-groups[number].dim, -len(members[number]))):
        pieces = cells if groups[number].dim == mesh.dim else facets
        owners[np.isin(pieces, members[number])] = number
    return owners


class FaceFinder:
    """Names the groups of faces at a point of a solid's boundary, or of a surface."""

    def __init__(self, model: DisplayMesh) -> None:
        self._model = model
        self.groups = [group for group in core_of(model.mesh).groups if group.dim == 2 and group.cells]

    def at(self, point: np.ndarray) -> list[Key]:
        mesh = self._model.mesh
        skin, pieces = self._skin
        triangle, nearest = skin.find_closest_cell(point, return_closest_point=True)
        if np.linalg.norm(nearest - point) > _ON_SKIN:
            return []
        member = pieces[triangle]
        if mesh.dim == 3:
            member = core_of(mesh).topology.labels[self._model.exposed()[member]]
        return [group.key for group, members in zip(self.groups, self._members, strict=True) if member in members]

    @cached_property
    def _skin(self) -> tuple[Any, np.ndarray]:
        triangles = tessellate(self._model.geometry, self._model.skin())
        return polydata(triangles.points, triangles.corners), triangles.where

    @cached_property
    def _members(self) -> list[np.ndarray]:
        return [members_of(self._model.mesh, group) for group in self.groups]
