"""Pictures of a quadrature: the nodes of its draws as balls, and where its variance comes from."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch

from ..cells import SHAPES
from ..diagnostics import cell_variances
from ..diagnostics.checks import checked_quadrature
from ..mesh.blocks import in_space
from ..quadrature import Quadrature
from ..quadrature.clusters import Clusters
from ..quadrature.patches import Patches, Strata, cells_of
from ..rules import Stream, named_degree
from ..support.errors import MeshquadError, whole_number
from ..support.functions import Data
from .display_mesh import Cut, DisplayMesh, cell_pieces, edges, patch_edges, tessellate
from .output import ANIMATIONS, SCENES, Output, OutputOptions, picture
from .rendering import present
from .scene import Panel, Scene, coloured_cells, half_from, labelled_cells
from .style import EDGE, INK, MARK, NEGATIVE, POSITIVE, SUBCELL, Entry, counted

_STREAM = 0x706C6F74  # "plot": the key of the pictures' own random numbers
_RADIUS = (1, 0.3, 0.18, 0.125)  # by dimension: of a node with the mean weight, as a share of the nodes' spacing
# The bounds on a radius, as shares of the width of what is shown.
_LARGEST_RADIUS = (0.016, 0.016, 0.04, 0.04)  # by dimension
_LEAST_RADIUS = 0.002
_WEIGHTLESS_RADIUS = 0.003  # of the mesh's size, if all the weights are zero

_MOST_NODES = (4000, 120, 5000, 2500)  # that can be told apart, by the mesh's dimension
_MOST_ON_CURVE = 480  # which has more room than an interval
_MOST_CELLS = 6000
_MOST_DRAWS = 100
_SEE_THROUGH_NODES, _SEE_THROUGH_CELLS = 600, 8  # in a solid with more of both, the nodes hide each other
_CLOSE_UP_SHARE = (1, 2, 4, 8)  # by dimension: a close-up has that many times fewer nodes than can be told apart
_MOST_DOTS = 14_000  # on the whole part; more would hide its shape
_MOST_SUBCELLS = 20_000
_SIGNS = ("positive", "negative")
_PART_GLASS, _CELL_GLASS = "#9fb2c8", "#b9c7d8"  # the colours of the whole part, and of the cells that hold balls

_DECADES = 8  # that the colours span at most


class Nodes(NamedTuple):
    """Some nodes of one or more draws."""

    x: np.ndarray  # (N, 3) scaled
    weights: np.ndarray  # (N,)
    turns: np.ndarray  # (N,) the draw of each
    total: int  # how many the first draw has in the same cells

    @property
    def kept(self) -> int:
        """How many of them are from the first draw."""
        return int((self.turns == 0).sum())


def drawn_nodes(
    quadrature: Quadrature, model: DisplayMesh, selections: list[tuple[np.ndarray, int]], draws: int, redraws: int
) -> list[Nodes]:
    """Make some draws, with random numbers that the quadrature's own do not use.

    Parameters
    ----------
    quadrature : Quadrature
    model : DisplayMesh
    selections : list
        Pairs of some cells (C,), and the most nodes of each draw to keep there.
    draws : int
    redraws : int
        How often the user has asked for fresh nodes.

    Returns
    -------
    list of Nodes
        For each selection, its part of the same draws.
    """
    keys = (_STREAM, redraws) if redraws else (_STREAM,)
    stream = quadrature._core.stream.child(*keys)
    selected = np.any([cells for cells, _ in selections], 0)
    found: list[list[Nodes]] = [[] for _ in selections]
    for turn in range(draws):
        weights, cells, reference = _one_draw(quadrature, selected, stream)
        for parts, (chosen, most) in zip(found, selections, strict=True):
            rows = np.flatnonzero(chosen[cells])
            some = np.sort(np.random.default_rng(0).choice(rows, min(most, len(rows)), replace=False))
            # Mapped afresh, since float32 nodes far from the origin have lost their digits.
            x = in_space(model.geometry.at(cells[some], reference[some].double())[0].numpy())
            parts.append(Nodes(x, weights[some].astype(float), np.full(len(some), turn), len(rows)))
    return [_joined(parts) for parts in found]


def ball_radii(model: DisplayMesh, nodes: Nodes, shown: np.ndarray, draws: int) -> np.ndarray:
    """Choose radii (N,) that fill a fixed share of the cells `shown` (C,), with none too large or too small to see."""
    dim = model.mesh.dim
    sizes = np.abs(nodes.weights)
    if not sizes.any():
        return np.full(len(sizes), _WEIGHTLESS_RADIUS)
    cell_width = spacing = 1.0
    if dim:
        cell_width = (sizes.sum() / draws / shown.sum()) ** (1 / dim) / model.scale
        spacing = sizes.mean() ** (1 / dim) / model.scale
    spread = float(np.ptp(np.r_[nodes.x, model.centres[shown]], axis=0).max())
    width = min(max(spread, cell_width), 1)
    radii = _RADIUS[dim] * spacing * (sizes / sizes.mean()) ** (1 / max(dim, 2))
    shrinking = min(1, _LARGEST_RADIUS[dim] * width / radii.max())
    return np.maximum(radii * shrinking, _LEAST_RADIUS * width)


def _one_draw(
    quadrature: Quadrature, within: np.ndarray, stream: Stream
) -> tuple[np.ndarray, np.ndarray, torch.Tensor]:
    """Draw the weights, cells and reference coordinates of the nodes in some cells (C,)."""
    found = []
    # Sampler by sampler, so that a close-up never holds a large mesh's whole draw.
    for sampler, _ in quadrature._core.samplers():
        fields: Any = sampler.sample(1, stream, True, None)[:4]
        _, weights, cells, reference = (each[0].detach().cpu() for each in fields)
        inside = within[cells.numpy()]
        found.append((weights.numpy()[inside], cells.numpy()[inside], reference[inside]))
    all_weights, all_cells, all_references = zip(*found, strict=True)
    return np.concatenate(all_weights), np.concatenate(all_cells), torch.cat(all_references)


def _joined(draws: list[Nodes]) -> Nodes:
    x, weights, turns, totals = zip(*draws, strict=True)
    return Nodes(np.concatenate(x), np.concatenate(weights), np.concatenate(turns), totals[0])


@picture
def plot_samples(
    quadrature: Quadrature,
    *,
    draws: int = 1,
    clusters: bool = False,
    cut: Cut = None,
    at: Any = None,
    **options: Unpack[OutputOptions],
) -> Any:
    """Draw a mesh with the nodes of one draw, sized by |weight| and coloured by sign.

    A part with many nodes is drawn whole and translucent, beside a close-up whose place on it is marked. The sub-cells
    of an adapted quadrature are drawn too.

    Parameters
    ----------
    quadrature : Quadrature
        The rule on its mesh. Its later draws are not affected.
    draws : int
        With more than one, up to 100, they take turns in an animation, and `screenshot` is a .gif or .html file.
    clusters : bool
        Adds a panel with a colour for each cluster of cells, or for each stratum if the degree is 0. It needs a
        quadrature whose `points` are too few for the rule on every cell.
    cut : "x", "y", "z" or bool, optional
        Opens a solid to show one layer of cells across that axis, or with True across the thinnest.
    at : array_like (D,), optional
        The point that the cut passes through, and that a close-up centres on. By default the middle.

    Returns
    -------
    pyvista.Plotter or None
        The plotter, if `show` is False.

    Examples
    --------
    >>> import meshquad as mq
    >>> quadrature = mq.Quadrature(mq.box(2, "triangle"), "P2", seed=0)
    >>> mq.plot_samples(quadrature, draws=3, screenshot="nodes.html")
    """
    mesh = checked_quadrature(quadrature).mesh
    draws = whole_number("draws", draws)
    if draws > _MOST_DRAWS:
        raise MeshquadError(f"draws must be {_MOST_DRAWS} or fewer, not {draws:,}. The animation loops.")
    model = DisplayMesh(mesh, cut, at)
    output = Output(SCENES if draws == 1 else ANIMATIONS, **options)
    picture = _NodePicture(quadrature, model, draws, _cluster_labels(quadrature) if clusters else None)
    return present(model, output, picture.scene, picture.draw_afresh)


def _cluster_labels(quadrature: Quadrature) -> np.ndarray:
    """Give each cell the cluster, or else the stratum, of one of its patches."""
    layout = next(iter(quadrature._core.layouts), None)
    if named_degree(quadrature.rule) is None or not isinstance(layout, Strata | Clusters):
        raise MeshquadError(
            f"{quadrature!r} has no clusters. "
            'They come from a rule such as "P2", with points= too few for that rule on every cell.'
        )
    strata = layout if isinstance(layout, Strata) else layout.strata
    labels = np.zeros(quadrature.mesh.n_cells, int)
    labels[cells_of(strata.sets)] = strata.labels
    if isinstance(layout, Clusters) and layout.plan.degree:
        return np.searchsorted(np.cumsum(layout.sizes), labels, "right")
    return labels


class _NodePicture:
    """The nodes as balls in their cells, and beside a close-up in space, as dots on the whole part."""

    def __init__(self, quadrature: Quadrature, model: DisplayMesh, draws: int, clusters: np.ndarray | None) -> None:
        self._quadrature, self._model, self._draws, self._clusters = quadrature, model, draws, clusters
        self._redraws = 0
        mesh = model.mesh
        self._most_nodes = _MOST_NODES[mesh.dim]
        if mesh.dim == 1 and model.space > 1:
            self._most_nodes = _MOST_ON_CURVE
        self._most_cells = int(np.clip(self._most_nodes * mesh.n_cells // quadrature.n_points, 1, _MOST_CELLS))
        closed_solid = mesh.dim == 3 and not model.is_open
        crowded = closed_solid and mesh.n_cells > _SEE_THROUGH_CELLS and quadrature.n_points > _SEE_THROUGH_NODES
        # This is decided once, since a window cannot change its number of panels.
        self._close_up = crowded or self._in_view().sum() > self._most_cells
        # The names of each draw's layers.
        self._frames = [list(_SIGNS)]
        for turn in range(1, draws):
            self._frames.append([f"{sign} {turn}" for sign in _SIGNS])

    def draw_afresh(self) -> None:
        self._redraws += 1

    def scene(self) -> Scene:
        quadrature, model = self._quadrature, self._model
        in_view = self._in_view()
        shown, place = self._shown_cells(in_view)
        beside_whole = self._close_up and model.space == 3
        selections = [(shown, self._most_nodes)]
        if beside_whole and self._clusters is None:
            selections.append((in_view, _MOST_DOTS))
        balls, *dots = drawn_nodes(quadrature, model, selections, self._draws, self._redraws)

        main = Panel(model, model.view)
        subcell_entries = self._add_subcells(main, shown)  # first, so that the cells' own edges lie over theirs
        self._add_cells(main, shown)
        legend = self._add_balls(main, balls, shown) + subcell_entries
        panels = [main]
        if beside_whole:
            frame = self._frame_of(shown)
            main.caption = place
            main.add_lines(frame, "frame", MARK, 1.2)
            panels.insert(0, self._whole(dots[0], frame) if self._clusters is None else self._by_cluster(frame))
        elif self._clusters is not None:
            panels.insert(0, self._by_cluster(np.zeros((0, 2, 3))))

        scene = Scene(f"Nodes of rule {quadrature.rule}", panels, self._notes(balls, place, beside_whole), legend)
        if self._draws > 1:
            scene.frames = self._frames
        return scene

    def _in_view(self) -> np.ndarray:
        """Mark the cells (C,) on the cut, or else all."""
        if self._model.is_open:
            return self._model.crossed
        return np.ones(self._model.mesh.n_cells, bool)

    def _shown_cells(self, in_view: np.ndarray) -> tuple[np.ndarray, str]:
        """Mark the cells (C,) whose nodes are drawn as balls, and say which they are unless they are all."""
        model = self._model
        if self._close_up:
            count = self._most_cells // _CLOSE_UP_SHARE[model.mesh.dim]
            if model.mesh.dim == 3:  # a close-up is a small part of what stands beside it
                count = min(count, in_view.sum() // 4)
            shown, middle = model.nearest(in_view, max(count, 1))
            return shown, f"a close-up of {counted(int(shown.sum()), 'cell')} around {model.place(middle)}"
        if model.is_open:
            return in_view, f"the layer of cells at {model.cut_name}"
        return in_view, ""

    def _notes(self, balls: Nodes, place: str, has_caption: bool) -> list[str]:
        """Give the size of a draw, and say which of its nodes are shown, unless a caption says it all."""
        quadrature = self._quadrature
        size = f"{counted(quadrature.n_points, 'node')} on {counted(quadrature.mesh.n_cells, 'cell')}"
        notes = [f"One draw: {size}" if self._draws == 1 else f"{self._draws} draws in turn, each of {size}"]
        thinned = balls.kept < balls.total
        if balls.kept < quadrature.n_points and (thinned or not has_caption):
            which = [place]
            if thinned:
                which.append("chosen at random")
            notes.append(f"Showing {counted(balls.kept, 'node')}: {', '.join(filter(None, which))}")
        return notes

    def _by_layer(self, nodes: Nodes) -> Iterator[tuple[str, str, np.ndarray]]:
        """Yield, for each draw and sign, its layer's name and colour, and which nodes it has."""
        for turn, (positive, negative) in enumerate(self._frames):
            in_turn = nodes.turns == turn
            yield positive, POSITIVE, in_turn & (nodes.weights >= 0)
            yield negative, NEGATIVE, in_turn & (nodes.weights < 0)

    def _whole(self, nodes: Nodes, frame: np.ndarray) -> Panel:
        """Draw the whole part, with its nodes as dots and with the `frame` of the close-up."""
        model = self._model
        where = f"the layer at {model.cut_name}" if model.is_open else "the whole part"
        some = f"{nodes.kept:,} of its nodes" if nodes.kept < nodes.total else f"its {counted(nodes.kept, 'node')}"
        panel = Panel(model, model.view, f"{where}, with {some}")
        if model.is_open:
            self._add_cells_behind(panel)
        elif model.mesh.dim > 1:
            skin = tessellate(model.geometry, model.skin())
            opacity = 0.3 if model.mesh.dim == 3 else 1
            panel.add_simplices(skin, "mesh", color=_PART_GLASS, opacity=opacity, ambient=0.35, diffuse=0.75)
        else:
            panel.add_simplices(tessellate(model.geometry, model.skin()), "mesh", color=EDGE)
        if model.mesh.dim > 1:
            panel.add_lines(model.outline(), "mesh outline", INK, 1.4)
        width = float(np.clip(200 / np.sqrt(nodes.kept + 1), 2, 5))  # in pixels: the more dots, the finer
        for name, colour, chosen in self._by_layer(nodes):
            panel.add_dots(nodes.x[chosen], name, colour, width)
        panel.add_lines(frame, "frame", MARK, 2.6, on_top=True)
        return panel

    def _by_cluster(self, frame: np.ndarray) -> Panel:
        """Draw the cells in the colours of their clusters, with the `frame` of any close-up."""
        assert self._clusters is not None
        panel = labelled_cells(self._model, self._clusters)
        degree = self._quadrature.degree
        count = counted(int(self._clusters.max()) + 1, "cluster")
        panel.caption = f"{count}, each of degree {degree}" if degree else "the strata, with one node in each"
        panel.add_lines(frame, "frame", MARK, 2.6, on_top=True)
        return panel

    def _frame_of(self, cells: np.ndarray) -> np.ndarray:
        """Give the edges (12, 2, 3) of the box around some cells (C,)."""
        cube = SHAPES["hexahedron"]
        points = tessellate(self._model.geometry, self._model.skin(cells)).points
        corners = points.min(0) + cube.vertices * np.ptp(points, axis=0)
        return corners[np.array(cube.edges)]

    def _add_cells(self, panel: Panel, shown: np.ndarray) -> None:
        """Add the cells that hold the balls. In a solid they are glass, and the part in front of a cut is a ghost."""
        model = self._model
        geometry = model.geometry
        skin = model.skin(shown)
        if model.mesh.dim < 3:
            panel.add_cells(skin, "mesh", outline=not self._close_up)  # a close-up's rim is no boundary
            return
        if model.is_open and not self._close_up:
            self._add_cells_behind(panel)
            panel.add_lines(model.outline(), "ghost", EDGE, 1.4)
        panel.add_simplices(tessellate(geometry, skin), "mesh", color=_CELL_GLASS, opacity=0.14)
        if shown.all():
            panel.add_lines(edges(geometry, skin, inner=False).outline, "mesh outline", INK, 1.6)
        lines = edges(geometry, cell_pieces(geometry, np.flatnonzero(shown))).all
        panel.add_lines(lines, "mesh edges", EDGE, opacity=1 if shown.sum() < 30 else 0.55)

    def _add_cells_behind(self, panel: Panel) -> None:
        panel.add_cells(self._model.skin(self._model.behind), "behind", outline=False, ambient=0.8, diffuse=0.27)

    def _add_balls(self, panel: Panel, nodes: Nodes, shown: np.ndarray) -> list[Entry]:
        """Add the nodes, and give their legend, whose largest and smallest markers are as large as those balls."""
        radii = ball_radii(self._model, nodes, shown, self._draws)
        entries = []
        for name, colour, chosen in self._by_layer(nodes):
            panel.add_balls(nodes.x[chosen], radii[chosen], name, colour)
            if name in _SIGNS:  # the first draw's
                label = f"{name} weight"
                if self._draws == 1:
                    label += f" ({chosen.sum():,})"
                entries.append(Entry(label, colour, "s"))
        sizes = np.abs(nodes.weights)
        if len(sizes):
            measure = "volume" if self._model.mesh.dim == 3 else "area"
            entries += [
                Entry(""),
                Entry(f"{measure} ∝ |weight|"),
                Entry(f"largest {sizes.max():.2g}", EDGE, size=24, radius=radii.max()),
                Entry(f"smallest {sizes.min():.2g}", EDGE, radius=radii.min()),
            ]
        return entries

    def _add_subcells(self, panel: Panel, shown: np.ndarray) -> list[Entry]:
        """Add the borders of any patches that are smaller than their cells, and give their legend."""
        sets = []
        for layout in self._quadrature._core.layouts:
            if isinstance(layout, Patches) and layout.frames is not None:
                sets.append(layout.take(shown[layout.cells]))
        count = sum(map(len, sets))
        if not count or not self._model.mesh.dim:
            return []
        if count > _MOST_SUBCELLS:
            return [Entry(""), Entry("too many sub-cells to draw")]
        segments = np.concatenate([patch_edges(self._model.geometry, patches) for patches in sets if len(patches)])
        panel.add_lines(segments, "sub-cells", SUBCELL, 1, opacity=0.6 if self._model.mesh.dim < 3 else 0.45)
        return [Entry(""), Entry(counted(count, "sub-cell"), SUBCELL, "_", 14)]


@picture
def plot_variance(
    integrand: Data,
    quadrature: Quadrature,
    *,
    draws: int | None = None,
    cut: Cut = None,
    at: Any = None,
    **options: Unpack[OutputOptions],
) -> Any:
    """Colour each cell by the variance of its part of the integral, as `cell_variances` measures it.

    The scale is logarithmic, and cells on which the rule is exact are grey.

    Parameters
    ----------
    integrand : formula or function
        As in `integrate`.
    quadrature : Quadrature
        The rule on its mesh. Its later draws are not affected.
    draws : int, optional
        How many draws measure the variances. By default between 10 and 1,000, with fewer on a large mesh.
    cut : "x", "y", "z" or bool, optional
        The axis across which a solid is opened, by default the thinnest. False leaves it whole.
    at : array_like (D,), optional
        The point that the cut passes through. By default the middle of the worst cell.

    Returns
    -------
    pyvista.Plotter or None
        The plotter, if `show` is False.
    """
    mesh = checked_quadrature(quadrature).mesh
    model = DisplayMesh(mesh, cut, at)
    output = Output(**options)
    variances = cell_variances(integrand, quadrature, draws=draws)
    if model.may_open:
        model.is_open = True
    if at is None and variances.any():
        model.focus = model.centres[variances.argmax()]

    def draw() -> Scene:
        notes = []
        if variances.any():
            notes.append(
                f"The cells' variances add up to {variances.sum():.2g}, half of it from {half_from(variances)}"
            )
        if not variances.all():
            notes.append("In the grey cells the rule is exact")
        if model.is_open:
            notes.append(f"Cut open at {model.cut_name}")
        panel, key = coloured_cells(model, variances, "variance", _DECADES)
        return Scene(f"Variance of rule {quadrature.rule} in each cell", [panel], notes, key)

    return present(model, output, draw)
