"""The picture of a mesh and its groups."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..devices import cpu_default
from ..errors import listing
from ..files import PathLike
from ..mesh import Geometry, Group, Mesh, core_of
from ..mesh.blocks import make_blocks
from ..mesh.groups import Key
from ..mesh.refine import curved_like_mesh
from . import atlas
from .captions import Entry
from .faces import Faces
from .groups import NUMBERED, chosen_groups, members_of, owners_of
from .model import Cut, Model
from .output import SIZE, Output
from .panel import Panel
from .scene import Scene, present
from .style import EDGE, FILL, GROUP_COLOURS, INK, View, counted, one_line
from .tessellation import cell_pieces, edges, tessellate

_MARKERS = ("o", "_", "s", "h")  # by the group's dimension
_FEW_VIEWS = 2  # with more, a picture grows, and leaves out the borders between cells
_VIEW_SIZE = 0.72  # of a usual picture's, for each of those
_MOST_NAMED = 6  # faces that no view shows, in the note that says so


@cpu_default
def plot_mesh(
    mesh: Mesh,
    *,
    groups: bool | Key | Iterable[Key] = True,
    cut: Cut = None,
    at: Any = None,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
) -> Any:
    """Draw a mesh, with its groups in colour.

    The faces of a part in space are labelled, and a still picture has as many views as it takes to see them all.

    Parameters
    ----------
    mesh : Mesh
        The mesh to draw. Curved cells are drawn curved.
    groups : bool, name, number or list of them
        The groups to colour. True takes all, less a CAD file's numbered ones that a named group covers.
    cut : "x", "y", "z" or bool, optional
        Opens a solid across that axis, or with True across the thinnest. By default that is done if a group lies
        inside, or if `at` is given.
    at : array_like (D,), optional
        The point that the cut passes through. By default the middle.
    title : str, optional
        Replaces the usual one. It is plain text, never markup.
    size : tuple of int
        The width and height in pixels. Text and lines scale with it. By default a picture of many views grows.
    screenshot : path, optional
        An image to write (.png, .jpg, .tif or .bmp), or a page in which the picture turns (.html). Without it, the
        picture goes to a window or the notebook.
    show : bool
        If False, the plotter is returned, open, to add to.

    Returns
    -------
    pyvista.Plotter or None
        The plotter, if `show` is False.

    Examples
    --------
    >>> import meshquad as mq
    >>> mq.plot_mesh(mq.box(4, "triangle"), groups=["left", "top"], screenshot="mesh.html")
    """
    model = Model(mesh, cut, at)
    painting = _Painting(model, chosen_groups(mesh, groups))
    output = Output(screenshot, show, size, title)
    model.is_open = mesh.dim == 3 and (at is not None or painting.hides_a_group if cut is None else bool(cut))
    several_views = output.wants_pixels and not output.keep and cut is None and not model.is_open

    def draw() -> Scene:
        scene = painting.scene(several_views)
        if len(scene.panels) > _FEW_VIEWS:
            output.make_room(len(scene.panels) ** 0.5 * _VIEW_SIZE)
        return scene

    return present(model, output, draw)


class _Painting:
    """A mesh's groups in their colours. Labelled faces need no legend, so any number of them are coloured."""

    def __init__(self, model: Model, chosen: list[Group]) -> None:
        self._model, mesh = model, model.mesh
        is_face = [group.dim == 2 and model.space == 3 for group in chosen]
        numbered = [
            face and bool(NUMBERED.fullmatch(str(each.key))) for each, face in zip(chosen, is_face, strict=True)
        ]
        self._listed = [number for number in range(len(chosen)) if not numbered[number]][: len(GROUP_COLOURS)]
        self._faces = np.flatnonzero(is_face)
        self._groups, self._shown = chosen, sorted({*self._listed, *self._faces.tolist()})
        self._members = {i: members_of(mesh, chosen[i]) for i in self._shown if chosen[i].dim >= min(mesh.dim, 2)}
        # A bare number could not be told from a group that has only a number.
        self._shortened = any(numbered) and not any(str(chosen[face].key).isdigit() for face in self._faces)
        self._labels = [one_line(group.key, 24) for group in chosen]
        for number in np.flatnonzero(numbered) if self._shortened else ():
            self._labels[number] = self._labels[number].removeprefix("face_")
        turns = np.arange(len(chosen))
        turns[self._listed] = np.arange(len(self._listed))
        self._colours = [GROUP_COLOURS[turn % len(GROUP_COLOURS)] for turn in turns]
        palette = np.array([list(bytes.fromhex(each[1:])) for each in (*self._colours, FILL if mesh.dim > 1 else EDGE)])
        if mesh.dim > 1:  # areas are paler than the lines on them
            palette[:-1] += ((255 - palette[:-1]) * (0.2 if model.space == 3 else 0.55)).astype(int)
        self._palette = palette.astype(np.uint8)

    @property
    def hides_a_group(self) -> bool:
        """Whether one lies wholly inside. A group of all the cells is no reason to look there."""
        mesh, model = self._model.mesh, self._model
        for number, members in self._members.items():
            is_region = self._groups[number].dim == mesh.dim
            if not (is_region and len(members) == mesh.n_cells):
                outside = (core_of(mesh).topology.sides.cell if is_region else core_of(mesh).topology.labels)[
                    model.exposed()
                ]
                covered = is_region and not len(self._faces) and number not in self._owners(model)
                if covered or not np.isin(members, outside).any():
                    return True
        return False

    def scene(self, several_views: bool) -> Scene:
        model, mesh = self._model, self._model.mesh
        notes = [", ".join(f"{len(rows):,} {kind}" for kind, rows in mesh.cells.items())]
        if model.is_open:
            notes[0] += f". Cut open at {model.cut_name}, which leaves {counted(int(model.kept.sum()), 'cell')}"
        if self._shortened:
            notes[0] += ". A number n stands for face_n"
        if several_views and len(self._faces):
            sheets = atlas.sheets_for(model, self._faces_of)
            panels = [self._panel(sheet.model, sheet.view, sheet.faces, len(sheets) > _FEW_VIEWS) for sheet in sheets]
            for panel, required in zip(panels, atlas.share_out(sheets), strict=True):
                panel.required = required
                panel.caption = f"cut at {panel.model.cut_name}" if panel.model.is_open else ""
            unseen = np.all([sheet.seen[self._faces] < 1 for sheet in sheets], axis=0)
            if names := [one_line(self._groups[face].key, 16) for face in self._faces[unseen]]:
                notes.append(f"In no view: {listing(names, _MOST_NAMED)}. Choose one with groups= or --group")
        else:
            panels = [self._panel(model, model.view, self._faces_of(model) if len(self._faces) else None, False)]
        return Scene(f"Mesh of {counted(mesh.n_cells, 'cell')}", panels, notes, self._legend(panels))

    def _owners(self, model: Model) -> np.ndarray:
        return owners_of(model, self._groups, self._members, model.kept if model.is_open else None)

    def _faces_of(self, model: Model) -> Faces:
        skin = tessellate(model.geometry, model.skin(model.kept if model.is_open else None))
        owners = self._owners(model)[skin.where]
        names = [one_line(group.key, 200) for group in self._groups]
        return Faces(model, skin, np.where(np.isin(owners, self._faces), owners, -1), names, self._labels)

    def _panel(self, model: Model, view: View, faces: Faces | None, small: bool) -> Panel:
        """A `small` one shows the borders between faces, and not those between cells."""
        panel, owners = Panel(model, view), self._owners(model)
        skin, panel.faces = model.skin(model.kept if model.is_open else None), faces
        if model.is_open:
            panel.add_lines(model.outline(), "ghost", EDGE, opacity=0.6)
        if small and faces is not None:
            panel.add_simplices(faces.skin, "mesh", self._palette[owners])
        else:
            panel.add_cells(skin, "mesh", self._palette[owners], outline=faces is None)
        if faces is not None:
            panel.add_lines(edges(model.geometry, skin, inner=False, owners=owners).outline, "mesh outline", INK, 1.6)
        for number in self._listed:
            if number not in self._members:
                _add_lower(panel, self._groups[number], f"group {number}", self._colours[number])
        return panel

    def _legend(self, panels: list[Panel]) -> list[Entry]:
        """A region that is the whole part is left out if its faces cover it."""
        mesh, entries = self._model.mesh, []
        painted = np.concatenate([self._owners(panel.model) for panel in panels])
        for number in self._listed:
            group, is_area = self._groups[number], number in self._members
            colour = f"#{bytes(self._palette[number].tolist()).hex()}" if is_area else self._colours[number]
            hidden = " (hidden)" if is_area and number not in painted else ""
            if not (hidden and len(self._faces) and group.dim == 3 and len(self._members[number]) == mesh.n_cells):
                entries.append(Entry(one_line(group.key, 30 - len(hidden)) + hidden, colour, _MARKERS[group.dim], 14))
        if len(self._groups) > len(self._shown):
            entries.append(Entry(f"and {len(self._groups) - len(self._shown):,} more, not shown"))
        return entries


def _add_lower(panel: Panel, group: Group, name: str, colour: str) -> None:
    """A group of points or lines, over the cells."""
    geometry = Geometry(panel.model.geometry.points, make_blocks(curved_like_mesh(core_of(panel.model.mesh), group)))
    simplices = tessellate(geometry, cell_pieces(geometry))
    if group.dim:
        panel.add_lines(simplices.points[simplices.corners], name, colour, 5)
    elif len(simplices.points) <= 2000:
        radius = 0.012 if len(simplices.points) < 50 else 0.006
        panel.add_balls(simplices.points, np.full(len(simplices.points), radius), name, colour)
    else:
        panel.add_simplices(simplices, name, color=colour, width=4)
