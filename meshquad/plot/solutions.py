"""The picture of a solution."""

from functools import partial
from typing import Any

import numpy as np
import torch

from ..devices import cpu_default
from ..errors import MeshquadError, positive_number, whole_number
from ..files import PathLike
from ..mesh.blocks import in_space
from ..ritz import Solution
from .by_cell import coloured_cells, half_from
from .captions import ColourBar
from .charts import chart
from .fields import ERROR, SHARES, Component, Field, Source, fields_on
from .model import Cut, Model
from .output import CHARTS, SCENES, SIZE, Output
from .panel import Panel
from .scene import Scene, present
from .section import cut_open, located
from .style import COLOUR_MAP, EDGE, INK, NEGATIVE, POSITIVE, counted
from .tessellation import tessellate

_CONTOURS = 12
_DECADES = 3  # that the colours of the cells' errors span at most
_REACH = 0.08  # of the mesh's size, about how far a deformed picture moves its farthest point


@cpu_default
def plot_solution(
    solution: Solution,
    *,
    field: str = "u",
    component: Component = None,
    contours: bool | int | None = None,
    deformed: bool | float | None = None,
    cut: Cut = None,
    at: Any = None,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
) -> Any:
    """Draw one field of a solution in colour, or on an interval as a graph.

    Parameters
    ----------
    solution : Solution
        It is evaluated inside the cells, so a coarse mesh gives a smooth picture.
    field : str
        One of `solution.fields`, such as "u", "gradient" or "von_mises". Or "error", which colours each cell by its
        estimated error, or "shares", which draws the network's part of u beside the elements'.
    component : int or tuple of int, optional
        The entry of a vector or a tensor, counted from 0. By default its norm is drawn.
    contours : bool or int, optional
        Whether to draw level lines, or about how many. By default a scalar u has them.
    deformed : bool or float, optional
        Moves each point by that many times u, or with True just enough to see. By default an elastic body is deformed.
    cut : "x", "y", "z" or bool, optional
        Opens a solid across that axis, or with True across the thinnest. By default a solid is opened, but one that is
        deformed or shows its errors only if `at` is given.
    at : array_like (D,), optional
        The point that the cut passes through. By default the middle.
    title : str, optional
        Replaces the usual one. It is plain text, never markup.
    size : tuple of int
        The width and height in pixels. Text and lines scale with it.
    screenshot : path, optional
        An image to write (.png, .jpg, .tif or .bmp), or a page in which the picture turns (.html). Without it, the
        picture goes to a window or the notebook. A graph takes .pdf or .svg in place of .html.
    show : bool
        If False, the plotter is returned, open, to add to.

    Returns
    -------
    pyvista.Plotter, matplotlib.figure.Figure or None
        The plotter, or a graph's figure, if `show` is False.

    Examples
    --------
    The solution of -u″ = 1 that is zero at both ends peaks at 1/8.

    >>> import meshquad as mq
    >>> solution = mq.solve(mq.Poisson(mq.box(4), source=1, dirichlet=0), tol=1e-2, seed=0)
    >>> figure = mq.plot_solution(solution, show=False)
    >>> round(float(figure.axes[0].lines[0].get_ydata().max()), 3)
    0.125
    """
    if not hasattr(solution, "_fields"):
        raise MeshquadError(f"Expected a Solution, not {type(solution).__name__}. Get one from solve() or load().")
    model = Model(solution.mesh, cut, at)
    if field == ERROR:
        return _plot_errors(solution, model, cut, at, Output(screenshot, show, size, title))
    values = Field(solution, "u" if field == SHARES else field, component)
    contours = values.name == "u" and not values.shapes["u"] if contours is None else contours
    levels = _CONTOURS * contours if isinstance(contours, bool) else whole_number("contours", contours, least=0)
    deformed = "stress" in values.shapes and field != SHARES if deformed is None else deformed
    deformed = deformed if isinstance(deformed, bool) else positive_number("deformed", deformed)
    if deformed and values.shapes["u"] != (model.space,):
        raise MeshquadError(f"deformed= needs a displacement, and this u is not a vector of {model.space} components.")
    output = Output(screenshot, show, size, title, CHARTS if model.space == 1 else SCENES)
    title = {"u": "Solution", SHARES: "The network's share and the elements'"}.get(field, f"Solution: {field}")
    sources: dict[str, Source] = _shares(solution) if field == SHARES else {"": solution._fields}
    if model.space == 1:
        return chart(lambda panels: _draw_graph(panels[0, 0], sources, model, values), (1, 1), title, output)
    model.is_open = model.mesh.dim == 3 and (bool(cut) if cut is not None else at is not None or not deformed)

    def draw() -> Scene:
        drawn = [_FieldPanel(model, source, values, caption) for caption, source in sources.items()]
        for each in drawn:
            each.draw(levels, deformed)
        notes = [f"Showing the part behind {model.cut_name}"] if model.is_open else []
        if len(drawn) == 1:
            return Scene(title, [drawn[0].panel], drawn[0].notes + notes, ColourBar(values.label, drawn[0].limits))
        for each in drawn:
            each.panel.caption += f": {each.span}"
        notes.insert(0, f"They add up to the solution. The colours span each one's own range of {values.label}")
        return Scene(title, [each.panel for each in drawn], notes, ColourBar("of the range", (0, 1)))

    return present(model, output, draw)


def _shares(solution: Solution) -> dict[str, Source]:
    share = 1.0 if solution.elements is None else solution.elements["network_share"]
    return {
        f"network × {share:.2g}": partial(solution._fields, part="network"),
        "elements": partial(solution._fields, part="elements"),
    }


def _plot_errors(solution: Solution, model: Model, cut: Cut, at: Any, output: Output) -> Any:
    if (errors := solution.cell_errors) is None:
        raise MeshquadError("This solution's file is from before errors were kept by cell. Solve again to see them.")
    model.is_open = model.mesh.dim == 3 and (bool(cut) or (cut is None and at is not None))

    def draw() -> Scene:
        notes = [f"Relative, in the energy norm: {solution.error_estimate:.2g} in all"]
        if errors.any():
            worst = model.place(model.centres[errors.argmax()])
            notes[0] += f". Half of its square is in {half_from(errors**2)}, the worst at {worst}"
        if model.is_open:
            notes.append(f"Cut open at {model.cut_name}")
        panel, key = coloured_cells(model, errors, "error", _DECADES)
        return Scene("Estimated error in each cell", [panel], notes, key)

    return present(model, output, draw)


class _FieldPanel:
    """One field on the skin and on the section.

    Attributes
    ----------
    limits : tuple
        The ends of the colour bar.
    span : str
        The range of the values.
    """

    def __init__(self, model: Model, source: Source, field: Field, caption: str) -> None:
        self._model, self.panel = model, Panel(model, model.view, caption)
        if model.is_open:
            parts = dict(zip(("section", "solution"), cut_open(model), strict=True))
        else:
            parts = {"solution": located(tessellate(model.geometry, model.skin(), fine=True))}
        self._parts = {name: data for name, data in parts.items() if data.n_points}
        self._found = [fields_on(source, data) for data in self._parts.values()]
        for data, fields in zip(self._parts.values(), self._found, strict=True):
            data.point_data["values"] = field.of(fields)
        shown = np.concatenate([data["values"] for data in self._parts.values()])
        finite = shown[np.isfinite(shown)]
        if not len(finite):
            raise MeshquadError(f'The field "{field.name}" is nowhere finite: the training diverged. Solve again.')
        low, high = float(finite.min()), float(finite.max())
        low, high = (0.0 if abs(end) < 1e-12 * (high - low) else end + 0.0 for end in (low, high))
        self.limits, self.span = (low, high), f"from {low:.4g} to {high:.4g}"
        if high - low <= 1e-12 * abs(high):
            self.limits = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
        self.notes = [f"{field.label} {self.span}, on {counted(model.mesh.n_cells, 'cell')}"]
        if len(finite) < len(shown):
            self.notes[0] += ". Grey is not a number"

    def draw(self, levels: int, deformed: bool | float) -> None:
        model, (low, high) = self._model, self.limits
        if deformed:
            self._deform(deformed)
        for name, data in self._parts.items():
            data.point_data["shade"] = (data["values"] - low) / (high - low)  # from 0 to 1, for single precision
            light: dict[str, Any] = {"lighting": False} if name == "section" else {"ambient": 0.5, "diffuse": 0.55}
            self.panel.add(data, name, scalars="shade", clim=(0, 1), cmap=COLOUR_MAP, width=7, **light)
        if levels and model.mesh.dim > 1:
            self._add_contours(levels)
        if model.is_open or deformed:
            self.panel.add_lines(model.outline(), "ghost", EDGE, 1.4)
        elif model.mesh.dim > 1:
            self.panel.add_lines(model.outline(), "outline", INK, 1.6)

    def _deform(self, factor: bool | float) -> None:
        """With True for `factor`, a round one is chosen."""
        moves = [in_space(np.nan_to_num(fields["u"])) / self._model.scale for fields in self._found]
        if factor is True:
            farthest = max(np.linalg.norm(each, axis=1).max() for each in moves)
            factor = float(f"{_REACH / farthest:.0e}") if 0 < farthest < _REACH else 1.0
        for data, move in zip(self._parts.values(), moves, strict=True):
            data.points = data.points + factor * move
        self.notes.append(f"Deformed by {factor:g} × u. The grey outline is at rest")

    def _add_contours(self, count: int) -> None:
        """At round values. One at an end of the range would only trace the rounding along a wall."""
        from matplotlib.ticker import MaxNLocator

        low, high = self.limits
        levels = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        shades = (levels - low) / (high - low)
        shades = shades[(shades > 0.01) & (shades < 0.99)]
        varying = {name: data for name, data in self._parts.items() if np.ptp(np.nan_to_num(data["shade"])) > 0}
        for name, data in varying.items() if len(shades) else ():
            lines = data.contour(shades.tolist(), scalars="shade")
            self.panel.add(lines, f"{name} contours", color="white", opacity=0.7, width=1.3)
        if varying and len(shades):
            self.notes[0] += f". Contours every {levels[1] - levels[0]:.4g}"


def _draw_graph(axes: Any, sources: dict[str, Source], model: Model, field: Field) -> None:
    """From left to right, with a break where the mesh has a gap."""
    line = tessellate(model.geometry, model.skin(), fine=True)
    x = line.points[:, 0]
    ends = np.take_along_axis(line.corners, np.argsort(x[line.corners], 1), 1)
    order = ends[np.argsort(x[ends[:, 0]])].ravel()
    gaps = 2 + 2 * np.flatnonzero(x[order[2::2]] - x[order[1:-1:2]] > 1e-9)
    for (label, source), colour in zip(sources.items(), (POSITIVE, NEGATIVE), strict=False):
        y = field.of(source(line.cells, torch.tensor(line.reference)))
        curve = (np.insert(each[order], gaps, np.nan) for each in (model.origin[0] + model.scale * x, y))
        axes.plot(*curve, color=colour, linewidth=2.5, label=label)
    axes.set(xlabel="x", ylabel=field.label)
    if len(sources) > 1:
        axes.legend(frameon=False)
