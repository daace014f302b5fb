"""The picture of a quadrature's draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ..cells import SHAPES
from ..devices import cpu_default
from ..diagnostics.checks import checked_quadrature
from ..errors import MeshquadError, whole_number
from ..files import PathLike
from ..mesh.blocks import in_space
from ..quadrature import Quadrature
from ..rules import Stream
from .captions import Entry
from .model import Cut, Model
from .output import ANIMATIONS, SCENES, SIZE, Output
from .panel import Panel
from .scene import Scene, present
from .style import EDGE, INK, MARK, NEGATIVE, POSITIVE, SUBCELL, counted
from .tessellation import cell_pieces, edges, patch_edges, tessellate

_STREAM = 0x706C6F74  # "plot": the key of the pictures' own random numbers
_MOST_NODES = (4000, 120, 5000, 2500)  # that can be told apart, by the mesh's dimension
_MOST_CELLS, _MOST_DRAWS = 6000, 100
_SEE_THROUGH = 600  # nodes in a solid, beyond which they hide each other
_CLOSE_UP_SHARE = (1, 2, 4, 8)  # by dimension: a close-up has that many times fewer nodes than can be told apart
_MOST_DOTS = 14_000  # on the whole part; more would hide its shape
_MOST_SUBCELLS = 20_000
_SIGNS = {"positive": POSITIVE, "negative": NEGATIVE}


@cpu_default
def plot_samples(
    quadrature: Quadrature,
    *,
    draws: int = 1,
    cut: Cut = None,
    at: Any = None,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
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
    cut : "x", "y", "z" or bool, optional
        Opens a solid to show one layer of cells across that axis, or with True across the thinnest.
    at : array_like (D,), optional
        The point that the cut passes through, and that a close-up centres on. By default the middle.
    title : str, optional
        Replaces the usual one. It is plain text, never markup.
    size : tuple of int
        The width and height in pixels. Text and lines scale with it.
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
    >>> quadrature = mq.Quadrature(mq.box(2, "triangle"), "P2", seed=0)
    >>> mq.plot_samples(quadrature, draws=3, screenshot="nodes.html")
    """
    mesh, draws = checked_quadrature(quadrature).mesh, whole_number("draws", draws)
    if draws > _MOST_DRAWS:
        raise MeshquadError(f"draws must be {_MOST_DRAWS} or fewer, not {draws:,}. The animation loops.")
    model = Model(mesh, cut, at)
    output = Output(screenshot, show, size, title, SCENES if draws == 1 else ANIMATIONS)
    model.is_open = bool(cut)
    picture = _NodePicture(quadrature, model, draws)
    return present(model, output, picture.scene, picture.draw_afresh)


class _Nodes(NamedTuple):
    """Of one or more draws."""

    x: np.ndarray  # (N, 3) scaled
    weights: np.ndarray  # (N,)
    turns: np.ndarray  # (N,) the draw of each
    total: int  # how many the first draw has in the same cells


def _joined(draws: list[_Nodes]) -> _Nodes:
    x, weights, turns, totals = zip(*draws, strict=True)
    return _Nodes(np.concatenate(x), np.concatenate(weights), np.concatenate(turns), totals[0])


class _NodePicture:
    def __init__(self, quadrature: Quadrature, model: Model, draws: int) -> None:
        self._quadrature, self._model, self._draws, self._round = quadrature, model, draws, 0
        mesh = model.mesh
        self._most = _MOST_NODES[mesh.dim] * (4 if mesh.dim == 1 < model.space else 1)
        crowded = mesh.dim == 3 and not model.is_open and mesh.n_cells > 8 and quadrature.n_points > _SEE_THROUGH
        self._room = int(np.clip(self._most * mesh.n_cells // quadrature.n_points, 1, _MOST_CELLS))
        self._close_up = crowded or self._in_view().sum() > self._room  # for good, since a window's panels are
        self._frames = [[f"{sign} {turn}" if turn else sign for sign in _SIGNS] for turn in range(draws)]

    def draw_afresh(self) -> None:
        self._round += 1

    def scene(self) -> Scene:
        quadrature, model, mesh = self._quadrature, self._model, self._model.mesh
        in_view = shown = self._in_view()
        parts, panels = [f"the layer of cells at {model.cut_name}"] if model.is_open else [], []
        if self._close_up:
            count = min(self._room // _CLOSE_UP_SHARE[mesh.dim], in_view.sum() // 4 if mesh.dim == 3 else mesh.n_cells)
            shown, middle = model.nearest(in_view, max(count, 1))
            place = f"a close-up of {counted(int(shown.sum()), 'cell')} around {model.place(middle)}"
            parts = [place]
        with_whole = self._close_up and model.space == 3
        nodes, *dots = self._drawn([(shown, self._most), (in_view, _MOST_DOTS)][: 1 + with_whole])
        main = Panel(model, model.view, parts[0] if with_whole else "")
        subcells = self._add_subcells(main, shown)  # first, so that the cells' own edges lie over theirs
        self._add_cells(main, shown, whole=not self._close_up)
        entries = self._add_balls(main, nodes, shown) + subcells

        size = f"{counted(quadrature.n_points, 'node')} on {counted(mesh.n_cells, 'cell')}"
        notes = [f"One draw: {size}" if self._draws == 1 else f"{self._draws} draws in turn, each of {size}"]
        count = int((nodes.turns == 0).sum())
        if with_whole:
            panels.append(self._whole(dots[0], shown))
            main.add_lines(self._frame_of(shown), "frame", MARK, 1.2)
        if count < quadrature.n_points:
            parts += ["chosen at random"] * (count < nodes.total)
            if not with_whole or count < nodes.total:
                notes.append(f"Showing {counted(count, 'node')}: {', '.join(parts)}")
        frames = self._frames if self._draws > 1 else ()
        return Scene(f"Nodes of rule {quadrature.rule}", [*panels, main], notes, entries, frames)

    def _in_view(self) -> np.ndarray:
        return self._model.crossed if self._model.is_open else np.ones(self._model.mesh.n_cells, bool)

    def _drawn(self, wanted: list[tuple[np.ndarray, int]]) -> list[_Nodes]:
        """The same draws within each of some sets of cells (C,), and at most so many nodes of each draw there."""
        quadrature = self._quadrature
        stream = quadrature._stream.child(_STREAM, *[self._round] * (self._round > 0))
        found: list[list[_Nodes]] = [[] for _ in wanted]
        for turn in range(self._draws):
            weights, cells, reference = _one_draw(quadrature, np.any([each for each, _ in wanted], 0), stream)
            for parts, (chosen, most) in zip(found, wanted, strict=True):
                rows = np.flatnonzero(chosen[cells])
                some = np.sort(np.random.default_rng(0).choice(rows, min(most, len(rows)), replace=False))
                # Mapped afresh, since float32 nodes far from the origin have lost their digits.
                x = in_space(self._model.geometry.at(cells[some], reference[some].double())[0].numpy())
                parts.append(_Nodes(x, weights[some].astype(float), np.full(len(some), turn), len(rows)))
        return [_joined(parts) for parts in found]

    def _by_layer(self, nodes: _Nodes) -> Iterator[tuple[str, str, np.ndarray]]:
        """For each sign and draw, its layer's name and colour, and which nodes it has."""
        for turn, names in enumerate(self._frames):
            for name, colour, chosen in zip(
                names, _SIGNS.values(), (nodes.weights >= 0, nodes.weights < 0), strict=True
            ):
                yield name, colour, chosen & (nodes.turns == turn)

    def _whole(self, nodes: _Nodes, close: np.ndarray) -> Panel:
        model, count = self._model, int((nodes.turns == 0).sum())
        where = f"the layer at {model.cut_name}" if model.is_open else "the whole part"
        some = f"{count:,} of its nodes" if count < nodes.total else f"its {counted(count, 'node')}"
        panel = Panel(model, model.view, f"{where}, with {some}")
        if model.is_open:
            panel.add_cells(model.skin(model.behind), "behind", outline=False, ambient=0.8, diffuse=0.27)
        elif model.mesh.dim > 1:
            glass: dict[str, Any] = {
                "color": "#9fb2c8",
                "opacity": 0.3 if model.mesh.dim == 3 else 1,
                "ambient": 0.35,
                "diffuse": 0.75,
            }
            panel.add_simplices(tessellate(model.geometry, model.skin()), "mesh", **glass)
        else:
            panel.add_simplices(tessellate(model.geometry, model.skin()), "mesh", color=EDGE)
        if model.mesh.dim > 1:
            panel.add_lines(model.outline(), "mesh outline", INK, 1.4)
        width = float(np.clip(200 / np.sqrt(count + 1), 2, 5))
        for name, colour, chosen in self._by_layer(nodes):
            panel.add_dots(nodes.x[chosen], name, colour, width)
        panel.add_lines(self._frame_of(close), "frame", MARK, 2.6, on_top=True)
        return panel

    def _frame_of(self, cells: np.ndarray) -> np.ndarray:
        """The edges (12, 2, 3) of the box around some cells (C,)."""
        geometry, cube = self._model.geometry, SHAPES["hexahedron"]
        points = tessellate(geometry, self._model.skin(cells)).points
        return (points.min(0) + cube.vertices * np.ptp(points, axis=0))[np.array(cube.edges)]

    def _add_cells(self, panel: Panel, shown: np.ndarray, whole: bool) -> None:
        """In a solid, those that hold the nodes are glass. Any behind a cut are opaque, and those in front a ghost."""
        model, geometry = self._model, self._model.geometry
        skin = model.skin(shown)
        if model.mesh.dim < 3:
            panel.add_cells(skin, "mesh", outline=whole)  # a close-up's rim is no boundary
            return
        if model.is_open and whole:
            panel.add_cells(model.skin(model.behind), "behind", outline=False, ambient=0.8, diffuse=0.27)
            panel.add_lines(model.outline(), "ghost", EDGE, 1.4)
        panel.add_simplices(tessellate(geometry, skin), "mesh", color="#b9c7d8", opacity=0.14)
        if shown.all():
            panel.add_lines(edges(geometry, skin, inner=False).outline, "mesh outline", INK, 1.6)
        lines = edges(geometry, cell_pieces(geometry, np.flatnonzero(shown))).all
        panel.add_lines(lines, "mesh edges", EDGE, opacity=1 if shown.sum() < 30 else 0.55)

    def _add_balls(self, panel: Panel, nodes: _Nodes, shown: np.ndarray) -> list[Entry]:
        """Also give the legend, whose largest and smallest markers are as large as those balls."""
        radii, sizes = _radii(self._model, nodes.x, nodes.weights, shown, self._draws), np.abs(nodes.weights)
        entries = []
        for name, colour, chosen in self._by_layer(nodes):
            panel.add_balls(nodes.x[chosen], radii[chosen], name, colour)
            if name in _SIGNS:
                entries.append(Entry(f"{name} weight" + f" ({chosen.sum():,})" * (self._draws == 1), colour, "s"))
        if len(sizes):
            entries += [Entry(""), Entry(f"{'volume' if self._model.mesh.dim == 3 else 'area'} ∝ |weight|")]
            entries.append(Entry(f"largest {sizes.max():.2g}", EDGE, size=24, radius=radii.max()))
            entries.append(Entry(f"smallest {sizes.min():.2g}", EDGE, radius=radii.min()))
        return entries

    def _add_subcells(self, panel: Panel, shown: np.ndarray) -> list[Entry]:
        sets = [
            each for selection in self._quadrature._selections for each in selection.sets if each.frames is not None
        ]
        sets = [patches.take(shown[patches.cells]) for patches in sets]
        count = sum(map(len, sets))
        if not count or not self._model.mesh.dim:
            return []
        if count > _MOST_SUBCELLS:
            return [Entry(""), Entry("too many sub-cells to draw")]
        segments = np.concatenate([patch_edges(self._model.geometry, patches) for patches in sets if len(patches)])
        panel.add_lines(segments, "sub-cells", SUBCELL, 1, opacity=0.6 if self._model.mesh.dim < 3 else 0.45)
        return [Entry(""), Entry(counted(count, "sub-cell"), SUBCELL, "_", 14)]


def _one_draw(
    quadrature: Quadrature, within: np.ndarray, stream: Stream
) -> tuple[np.ndarray, np.ndarray, torch.Tensor]:
    """The weights, cells and reference coordinates of the nodes in some cells (C,)."""
    found = []
    # Sampler by sampler, so that a close-up never holds a large mesh's whole draw.
    for sampler, _ in quadrature._samplers():
        fields: Any = sampler.sample(1, stream, True, None)[:4]
        _, weights, cells, reference = (each[0].detach().cpu() for each in fields)
        inside = within[cells.numpy()]
        found.append((weights.numpy()[inside], cells.numpy()[inside], reference[inside]))
    all_weights, all_cells, all_references = zip(*found, strict=True)
    return np.concatenate(all_weights), np.concatenate(all_cells), torch.cat(all_references)


def _radii(model: Model, nodes: np.ndarray, weights: np.ndarray, shown: np.ndarray, draws: int) -> np.ndarray:
    """(N,) such that the nodes fill a fixed share of their cells, and none is too large or too small to see."""
    dim, sizes = model.mesh.dim, np.abs(weights)
    if not sizes.any():
        return np.full(len(sizes), 0.003)
    cell = (sizes.sum() / draws / shown.sum()) ** (1 / dim) / model.scale if dim else 1
    view = min(max(float(np.ptp(np.r_[nodes, model.centres[shown]], axis=0).max()), cell), 1)
    spacing = sizes.mean() ** (1 / dim) / model.scale if dim else 1
    radii = (1, 0.3, 0.18, 0.125)[dim] * spacing * (sizes / sizes.mean()) ** (1 / max(dim, 2))
    largest = (0.016 if dim < 2 else 0.04) * view
    return np.maximum(radii * min(1, largest / radii.max()), 0.002 * view)
