"""A mesh's groups in a picture: which are shown, where they lie on its skin, and their colours, labels and legend."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..mesh import Geometry, Group, Mesh
from ..mesh.blocks import make_blocks
from ..mesh.groups import Key, cell_numbers, find_group
from ..mesh.refine import curved_like_mesh
from ..support.errors import MeshquadError, listing
from . import faces
from .display_mesh import DisplayMesh, cell_pieces, edges, tessellate
from .faces import FaceVisibility
from .scene import Panel, Scene, polydata
from .style import EDGE, FILL, GROUP_COLOURS, INK, Entry, View, counted, group_colour, one_line

_NUMBERED = re.compile(r"(edge|face|solid)_(\d+)")
_ON_SKIN = 2e-3  # of the mesh's size; a solution's skin is split more finely than the mesh's

FEW_VIEWS = 2  # with more, a picture grows, and leaves out the borders between cells
_MARKERS = ("o", "_", "s", "h")  # by the group's dimension
_MOST_NAMED = 6  # faces that no view shows, in the note that says so
_PALER_IN_SPACE, _PALER_IN_PLANE = 0.2, 0.55  # how far towards white an area is from the lines on it
_MOST_LARGE_BALLS, _MOST_BALLS = 49, 2000  # in a group of points; more are drawn as small balls, and then as dots
_LARGE_BALL, _SMALL_BALL = 0.012, 0.006  # their radii, of the mesh's size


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
            group = find_group(mesh._groups, key, dim, mesh.name)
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
        return cell_numbers(mesh._blocks, group.cells)
    sides = mesh._topology.find(group.cells)
    return mesh._topology.labels[sides[sides >= 0]]


def owners_of(model: DisplayMesh, groups: list[Group], members: dict[int, np.ndarray]) -> np.ndarray:
    """Find the group that colours each piece of the skin, or -1. Facets win over cells, and small groups over large.

    `members` has the result of `members_of` for each group that may colour one, by its position among the `groups`.
    """
    mesh = model.mesh
    cells = facets = np.arange(mesh.n_cells)
    if mesh.dim == 3:
        topology = mesh._topology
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
        self.groups = [group for group in model.mesh._groups if group.dim == 2 and group.cells]

    def at(self, point: np.ndarray) -> list[Key]:
        mesh = self._model.mesh
        skin, pieces = self._skin
        triangle, nearest = skin.find_closest_cell(point, return_closest_point=True)
        if np.linalg.norm(nearest - point) > _ON_SKIN:
            return []
        member = pieces[triangle]
        if mesh.dim == 3:
            member = mesh._topology.labels[self._model.exposed()[member]]
        return [group.key for group, members in zip(self.groups, self._members, strict=True) if member in members]

    @cached_property
    def _skin(self) -> tuple[Any, np.ndarray]:
        triangles = tessellate(self._model.geometry, self._model.skin())
        return polydata(triangles.points, triangles.corners), triangles.where

    @cached_property
    def _members(self) -> list[np.ndarray]:
        return [members_of(self._model.mesh, group) for group in self.groups]


class GroupColouring:
    """A mesh's groups in their colours. Labelled faces need no legend, so any number of them are coloured.

    Within it, a group goes by its position in `groups`.
    """

    def __init__(self, model: DisplayMesh, groups: list[Group]) -> None:
        self._model = model
        self._groups = groups
        self._faces = [number for number, group in enumerate(groups) if group.dim == 2 and model.space == 3]
        numbered_faces = {number for number in self._faces if is_numbered(groups[number])}
        self._in_legend = [number for number in range(len(groups)) if number not in numbered_faces]
        self._in_legend = self._in_legend[: len(GROUP_COLOURS)]
        self._shown = sorted({*self._in_legend, *self._faces})
        # These colour pieces of the skin. The others are points or lines, which are drawn over it.
        on_skin = [number for number in self._shown if groups[number].dim >= min(model.mesh.dim, 2)]
        self._members = {number: members_of(model.mesh, groups[number]) for number in on_skin}

        # "17" stands for face_17, unless it could be taken for a group that has only a number.
        has_bare_numbers = any(str(groups[number].key).isdigit() for number in self._faces)
        self._shortened = bool(numbered_faces) and not has_bare_numbers
        self._labels = [one_line(group.key, 24) for group in groups]
        if self._shortened:
            for number in numbered_faces:
                self._labels[number] = self._labels[number].removeprefix("face_")

        self._colours = [group_colour(number) for number in range(len(groups))]
        for turn, number in enumerate(self._in_legend):  # no two of which share a colour
            self._colours[number] = group_colour(turn)
        self._palette = _palette(model, self._colours)

    def hides_a_group(self) -> bool:
        """Say whether one lies wholly inside a solid. A group of all the cells is no reason to look there."""
        model = self._model
        topology = model.mesh._topology
        for number, members in self._members.items():
            if self._is_whole_solid(number):
                continue
            if self._groups[number].dim == 3:
                if not self._faces and number not in self._owners(model):  # smaller regions cover it
                    return True
                outside = topology.sides.cell[model.exposed()]
            else:
                outside = topology.labels[model.exposed()]
            if not np.isin(members, outside).any():
                return True
        return False

    def scene(self, several_views: bool) -> Scene:
        """Draw the usual view or, with `several_views`, as many as show all the faces."""
        model = self._model
        notes = [", ".join(f"{len(rows):,} {kind}" for kind, rows in model.mesh.cells.items())]
        kept = model.kept
        if kept is not None:
            notes[0] += f". Cut open at {model.cut_name}, which leaves {counted(int(kept.sum()), 'cell')}"
        if self._shortened:
            notes[0] += ". A number n stands for face_n"
        if not self._faces:
            panels = [self._panel(model, model.view, None)]
        elif not several_views:
            panels = [self._panel(model, model.view, self._faces_of(model))]
        else:
            face_views = faces.face_views_for(model, self._faces_of)
            panels = self._panels_of(face_views)
            unseen = [number for number in self._faces if all(face_view.seen[number] < 1 for face_view in face_views)]
            if unseen:
                names = [one_line(self._groups[number].key, 16) for number in unseen]
                notes.append(f"In no view: {listing(names, _MOST_NAMED)}. Choose one with groups= or --group")
        return Scene(f"Mesh of {counted(model.mesh.n_cells, 'cell')}", panels, notes, self._legend(panels))

    def _is_whole_solid(self, number: int) -> bool:
        return self._groups[number].dim == 3 and len(self._members[number]) == self._model.mesh.n_cells

    def _owners(self, model: DisplayMesh) -> np.ndarray:
        return owners_of(model, self._groups, self._members)

    def _faces_of(self, model: DisplayMesh) -> FaceVisibility:
        skin = tessellate(model.geometry, model.skin(model.kept))
        owners = self._owners(model)[skin.where]
        names = [one_line(group.key, 200) for group in self._groups]
        return FaceVisibility(model, skin, np.where(np.isin(owners, self._faces), owners, -1), names, self._labels)

    def _panels_of(self, face_views: list[faces.FaceView]) -> list[Panel]:
        panels = []
        for face_view, required in zip(face_views, faces.share_out(face_views), strict=True):
            panel = self._panel(face_view.model, face_view.view, face_view.faces, small=len(face_views) > FEW_VIEWS)
            panel.required = required
            if face_view.model.is_open:
                panel.caption = f"cut at {face_view.model.cut_name}"
            panels.append(panel)
        return panels

    def _panel(self, model: DisplayMesh, view: View, faces: FaceVisibility | None, small: bool = False) -> Panel:
        """Draw one view. A `small` one shows the borders between faces, and not those between cells."""
        panel = Panel(model, view)
        panel.faces = faces
        skin = model.skin(model.kept)
        owners = self._owners(model)
        if model.is_open:
            panel.add_lines(model.outline(), "ghost", EDGE, opacity=0.6)
        if small and faces is not None:
            panel.add_simplices(faces.skin, "mesh", self._palette[owners])
        else:
            panel.add_cells(skin, "mesh", self._palette[owners], outline=faces is None)
        if faces is not None:
            panel.add_lines(edges(model.geometry, skin, inner=False, owners=owners).outline, "mesh outline", INK, 1.6)
        for number in self._in_legend:
            if number not in self._members:
                _add_points_or_lines(panel, self._groups[number], f"group {number}", self._colours[number])
        return panel

    def _legend(self, panels: list[Panel]) -> list[Entry]:
        """List the groups. A region that is the whole part is left out if its faces cover it."""
        painted = np.concatenate([self._owners(panel.model) for panel in panels])
        entries = []
        for number in self._in_legend:
            group = self._groups[number]
            colour = self._colours[number]
            remark = ""
            if number in self._members:
                colour = f"#{self._palette[number].tobytes().hex()}"
                if number not in painted:
                    if self._faces and self._is_whole_solid(number):
                        continue
                    remark = " (hidden)"
            entries.append(Entry(one_line(group.key, 30 - len(remark)) + remark, colour, _MARKERS[group.dim], 14))
        left_out = len(self._groups) - len(self._shown)
        if left_out:
            entries.append(Entry(f"and {left_out:,} more, not shown"))
        return entries


def _palette(model: DisplayMesh, colours: list[str]) -> np.ndarray:
    """Give bytes (n + 1, 3) for the pieces of the skin in each group, and last for those in none."""
    has_areas = model.mesh.dim > 1
    plain = FILL if has_areas else EDGE
    palette = np.array([list(bytes.fromhex(colour[1:])) for colour in (*colours, plain)])
    if has_areas:
        paler = _PALER_IN_SPACE if model.space == 3 else _PALER_IN_PLANE
        palette[:-1] += ((255 - palette[:-1]) * paler).astype(int)
    return palette.astype(np.uint8)


def _add_points_or_lines(panel: Panel, group: Group, name: str, colour: str) -> None:
    blocks = make_blocks(curved_like_mesh(panel.model.mesh, group))
    geometry = Geometry(panel.model.geometry.points, blocks)
    simplices = tessellate(geometry, cell_pieces(geometry))
    count = len(simplices.points)
    if group.dim:
        panel.add_lines(simplices.points[simplices.corners], name, colour, 5)
    elif count <= _MOST_LARGE_BALLS:
        panel.add_balls(simplices.points, np.full(count, _LARGE_BALL), name, colour)
    elif count <= _MOST_BALLS:
        panel.add_balls(simplices.points, np.full(count, _SMALL_BALL), name, colour)
    else:
        panel.add_simplices(simplices, name, color=colour, width=4)
