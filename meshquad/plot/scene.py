"""What a picture holds: panels of surfaces, lines and balls, with a title and a key. Nothing here renders them.

A surface may be a solid's section by a plane. Its cells may be coloured by a label, or by a positive number on a
logarithmic scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..mesh.blocks import in_space
from .display_mesh import DisplayMesh, Pieces, Tessellation, cell_pieces, edges, tessellate
from .style import COLOUR_MAP, EDGE, FILL, GROUP_COLOURS, INK, ColourBar, Entry, View, counted

if TYPE_CHECKING:
    from .faces import FaceVisibility

_MOST_FACES = 40_000  # with more, the cells' edges merge into grey
_MANY_FACES = 5000  # from which the edges are fainter
_MOST_LINES = 250  # for each coordinate: line cells whose ends can be told apart
_CELL_WIDTHS = (10, 4, 1)  # in pixels, by the cells' dimension
_SHINY: dict[str, Any] = {
    "ambient": 0.35,
    "diffuse": 0.8,
    "specular": 0.3,
    "specular_power": 25,
    "interpolation": "phong",
}


def polydata(points: np.ndarray, corners: np.ndarray) -> Any:
    """Make a PyVista data set of vertices, segments or triangles, by the width of `corners`."""
    import pyvista

    kind = ("verts", "lines", "faces")[corners.shape[1] - 1]
    counted_rows = np.c_[np.full(len(corners), corners.shape[1]), corners]
    return pyvista.PolyData(points, **{kind: counted_rows.ravel()})


class Layer(NamedTuple):
    """A PyVista data set in the model's scaled coordinates."""

    name: str
    data: Any
    width: float  # of its lines or points, in pixels
    look: dict[str, Any]  # as PyVista's add_mesh takes it
    radii: np.ndarray | None = None  # if its points are balls
    on_top: bool = False  # nothing hides it


class Panel:
    """One view, with a `caption` under it.

    Attributes
    ----------
    layers : list of Layer
    faces : FaceVisibility or None
        Those to label wherever their labels fit.
    required : ndarray or None
        Which of those get a label even if it must stand beside them. By default all that can be seen.
    too_fine : bool
        Whether the borders between cells were left out.
    """

    def __init__(self, model: DisplayMesh, view: View, caption: str = "") -> None:
        self.model, self.view, self.caption = model, view, caption
        self.layers: list[Layer] = []
        self.faces: FaceVisibility | None = None
        self.required: np.ndarray | None = None
        self.too_fine = False

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the least and greatest coordinates (3,) of all that it holds, in the view's frame."""
        ends = []
        for layer in self.layers:
            seen = self.view.frame @ np.asarray(layer.data.points).T
            reach = 0 if layer.radii is None else layer.radii
            ends += [(seen - reach).min(1), (seen + reach).max(1)]
        return np.min(ends, 0), np.max(ends, 0)

    def add(
        self,
        data: Any,
        name: str,
        *,
        width: float = 1,
        radii: np.ndarray | None = None,
        on_top: bool = False,
        **look: Any,
    ) -> None:
        """Add a PyVista data set."""
        if data.n_points == 0:
            return
        surface = radii is not None or data.GetNumberOfPolys() > 0
        look = {"lighting": surface and self.model.space == 3, "ambient": 0.6, "diffuse": 0.46} | look
        if not look["lighting"]:
            look |= {"ambient": 0, "diffuse": 1}
        self.layers.append(Layer(name, data, width, look, radii, on_top))

    def add_simplices(self, simplices: Tessellation, name: str, colours: np.ndarray | None = None, **look: Any) -> None:
        """Add simplices. `colours` (n, 3) gives bytes for each of the pieces that they were made from."""
        data = polydata(simplices.points, simplices.corners)
        if colours is not None:
            data.cell_data["colours"] = colours[simplices.where]
            look |= {"scalars": "colours", "rgb": True}
        self.add(data, name, **look)

    def add_lines(self, segments: np.ndarray, name: str, colour: str, width: float = 1, **look: Any) -> None:
        if len(segments):
            data = polydata(segments.reshape(-1, 3), np.arange(2 * len(segments)).reshape(-1, 2))
            self.add(data, name, color=colour, width=width, **look)

    def add_dots(self, points: np.ndarray, name: str, colour: str, width: float) -> None:
        """Add points of one `width` in pixels, which cost far less than balls."""
        self.add(polydata(points, np.arange(len(points))[:, None]), name, color=colour, width=width)

    def add_balls(self, points: np.ndarray, radii: np.ndarray, name: str, colour: str) -> None:
        self.add(polydata(points, np.arange(len(points))[:, None]), name, radii=radii, color=colour, **_SHINY)

    def add_cells(
        self,
        pieces: Sequence[Pieces],
        name: str,
        colours: np.ndarray | None = None,
        *,
        outline: bool = True,
        **look: Any,
    ) -> None:
        """Add cells or facets with their edges. `colours` (n, 3) gives bytes for each, in the order of their list."""
        if not pieces:
            return
        dim = pieces[0].shape.dim
        if colours is None:
            look = {"color": FILL if dim == 2 else EDGE} | look
        self.add_simplices(tessellate(self.model.geometry, pieces), name, colours, width=_CELL_WIDTHS[dim], **look)
        count = sum(len(each.rows) for each in pieces)
        if dim == 2:
            self._add_edges(pieces, count, name, outline)
        elif count > _MOST_LINES * self.model.space:
            self.too_fine = True
        elif dim == 1:
            self._add_ends(pieces, name)

    def _add_edges(self, pieces: Sequence[Pieces], count: int, name: str, outline: bool) -> None:
        """Add the borders between `count` faces if they can be told apart, and their outline."""
        lines = edges(self.model.geometry, pieces, inner=count <= _MOST_FACES)
        if count > _MOST_FACES:
            self.too_fine = True
        else:
            self.add_lines(lines.all, f"{name} edges", INK, opacity=0.5 if count < _MANY_FACES else 0.25)
        if outline:
            self.add_lines(lines.outline, f"{name} outline", INK, 1.6)

    def _add_ends(self, pieces: Sequence[Pieces], name: str) -> None:
        """Mark the ends of line cells: with ticks on an interval, and with balls on a curve."""
        vertices = np.concatenate([each.block.vertices[each.rows].ravel() for each in pieces])
        points = in_space(self.model.geometry.points.numpy()[vertices])
        if self.model.space == 1:
            tick = np.array([0, 0.02 * np.ptp(points), 0])
            self.add_lines(np.stack([points - tick, points + tick], 1), f"{name} edges", INK, 1.6)
        else:
            radius = 0.004 * np.ptp(points, axis=0).max()
            self.add_balls(points, np.full(len(points), radius), f"{name} edges", INK)


@dataclass
class Scene:
    """All that a picture shows.

    `key` is a legend or a colour bar. For an animation, `frames` names the layers that take turns.
    """

    title: str
    panels: list[Panel]
    notes: list[str] = field(default_factory=list)
    key: Sequence[Entry] | ColourBar | None = None
    frames: Sequence[Sequence[str]] = ()

    def __post_init__(self) -> None:
        if any(panel.too_fine for panel in self.panels):
            self.notes.append("The cells are too small to draw one by one")


def located(simplices: Tessellation) -> Any:
    """Make a PyVista data set with each point's "cell" and "reference" coordinates, which cutting interpolates."""
    import pyvista

    if simplices.corners.shape[1] == 4:
        data = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: simplices.corners}, simplices.points)
    else:
        data = polydata(simplices.points, simplices.corners)
    data.point_data["cell"] = simplices.cells.astype(float)
    data.point_data["reference"] = simplices.reference
    return data


def cut_open(model: DisplayMesh) -> tuple[Any, Any]:
    """Give the section, and the part of the boundary behind it."""
    normal = model.normal
    plane = {"normal": normal, "origin": model.cut_depth * normal}
    solid = tessellate(model.geometry, cell_pieces(model.geometry, np.flatnonzero(model.crossed)), fine=True)
    depths = (solid.points @ normal)[solid.corners] - model.cut_depth
    crossed = (depths.min(1) <= 0) & (depths.max(1) >= 0)
    solid = solid._replace(corners=solid.corners[crossed])
    skin = tessellate(model.geometry, model.skin(), fine=True)
    return located(solid).slice(**plane, generate_triangles=True), located(skin).clip(**plane)


def coloured_cells(model: DisplayMesh, values: np.ndarray, label: str, decades: int) -> tuple[Panel, ColourBar | None]:
    """Draw values (C,) over at most so many `decades`. Cells with zero are grey."""
    from matplotlib import colormaps, colors

    high = float(values.max()) or 1.0
    least_positive = values[values > 0].min(initial=high)
    low = float(np.clip(least_positive, high / 10**decades, high / 10))
    shades = np.log(np.maximum(values, low) / low) / np.log(high / low)
    colours = np.where(values[:, None] > 0, colormaps[COLOUR_MAP](shades)[:, :3], colors.to_rgb(FILL))
    return _painted(model, colours), ColourBar(label, (low, high), log=True) if values.any() else None


def labelled_cells(model: DisplayMesh, labels: np.ndarray) -> Panel:
    """Draw whole numbers (C,), of which consecutive ones get different colours."""
    from matplotlib import colors

    return _painted(model, colors.to_rgba_array(GROUP_COLOURS)[labels % len(GROUP_COLOURS), :3])


def _painted(model: DisplayMesh, colours: np.ndarray) -> Panel:
    panel = Panel(model, model.view)
    if model.is_open:
        panel.add_lines(model.outline(), "ghost", EDGE, opacity=0.6)
    kept = model.kept
    if model.mesh.dim == 3:  # each facet of the skin takes the colour of its cell
        colours = colours[model.mesh._topology.sides.cell[model.exposed(kept)]]
    panel.add_cells(model.skin(kept), "mesh", np.rint(255 * colours).astype(np.uint8))
    return panel


def half_from(shares: np.ndarray) -> str:
    """Say how few cells hold half of the sum of their `shares` (C,)."""
    ranked = np.cumsum(np.sort(shares)[::-1])
    count = 1 + int(np.searchsorted(ranked, ranked[-1] / 2))
    return f"{count:,} of {counted(len(shares), 'cell')}"
