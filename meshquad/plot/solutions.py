"""The picture of a solution."""

from functools import partial
from typing import Any

import numpy as np
import torch

from ..solvers import Solution
from ..solvers.solution import evaluator_of
from ..support.devices import cpu_default
from ..support.errors import MeshquadError, positive_number
from ..support.files import PathLike
from ..support.memory import count_in_memory
from .by_cell import coloured_cells, half_from
from .captions import ColourBar
from .charts import chart
from .field_panel import FieldPanel
from .fields import ERROR, SHARES, Component, ScalarField, Source
from .model import Cut, DisplayMesh
from .output import CHARTS, SCENES, SIZE, Output
from .presenting import present
from .scene import Scene
from .style import NEGATIVE, POSITIVE
from .tessellation import tessellate

_DEFAULT_CONTOURS = 12
_DECADES = 3  # that the colours of the cells' errors span at most
_TITLES = {"u": "Solution", SHARES: "The network's share and the elements'"}
_LEAST_GAP = 1e-9  # of the mesh's size: between cells that are further apart, a graph has a break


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
    if not isinstance(solution, Solution):
        raise MeshquadError(f"Expected a Solution, not {type(solution).__name__}. Get one from solve() or load().")
    model = DisplayMesh(solution.mesh, cut, at)
    if field == ERROR:
        if model.may_open:
            model.is_open = at is not None
        return _plot_errors(solution, model, Output(screenshot, show, size, title))

    values = ScalarField(solution, "u" if field == SHARES else field, component)
    levels = _contour_count(contours, values)
    if deformed is None:
        deformed = "stress" in values.shapes and field != SHARES
    elif not isinstance(deformed, bool):
        deformed = positive_number("deformed", deformed)
    if deformed and values.shapes["u"] != (model.space,):
        raise MeshquadError(f"deformed= needs a displacement, and this u is not a vector of {model.space} components.")
    usual_title = _TITLES.get(field, f"Solution: {field}")
    sources: dict[str, Source] = {"": evaluator_of(solution).in_cells}
    if field == SHARES:
        sources = _shares(solution)

    if model.space == 1:
        output = Output(screenshot, show, size, title, CHARTS)
        return chart(lambda panels: _draw_graph(panels[0, 0], sources, model, values), (1, 1), usual_title, output)
    output = Output(screenshot, show, size, title, SCENES)
    if model.may_open:
        model.is_open = at is not None or not deformed
    return present(model, output, lambda: _scene(model, usual_title, sources, values, levels, deformed))


def _contour_count(contours: bool | int | None, field: ScalarField) -> int:
    if contours is None:
        contours = field.name == "u" and field.shapes["u"] == ()
    if contours is True:
        return _DEFAULT_CONTOURS
    if contours is False:
        return 0
    return count_in_memory("contours", contours, 8, least=0)


def _scene(
    model: DisplayMesh, title: str, sources: dict[str, Source], field: ScalarField, levels: int, deformed: bool | float
) -> Scene:
    """Draw a panel for each source: the solution itself, or its two shares."""
    drawn = [FieldPanel(model, source, field, caption) for caption, source in sources.items()]
    for each in drawn:
        each.draw(levels, deformed)
    if len(drawn) == 1:
        notes = drawn[0].notes
        key = ColourBar(field.label, drawn[0].limits)
    else:
        for each in drawn:
            each.panel.caption += f": {each.span}"
        notes = [f"They add up to the solution. The colours span each one's own range of {field.label}"]
        key = ColourBar("of the range", (0, 1))
    if model.is_open:
        notes.append(f"Showing the part behind {model.cut_name}")
    return Scene(title, [each.panel for each in drawn], notes, key)


def _shares(solution: Solution) -> dict[str, Source]:
    """Give the sources of the network's term of u and of the elements', by their captions."""
    share = 1.0 if solution.elements is None else solution.elements["network_share"]
    in_cells = evaluator_of(solution).in_cells
    return {
        f"network × {share:.2g}": partial(in_cells, part="network"),
        "elements": partial(in_cells, part="elements"),
    }


def _plot_errors(solution: Solution, model: DisplayMesh, output: Output) -> Any:
    errors = solution.cell_errors
    if errors is None:
        raise MeshquadError("This solution's file is from before errors were kept by cell. Solve again to see them.")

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


def _draw_graph(axes: Any, sources: dict[str, Source], model: DisplayMesh, field: ScalarField) -> None:
    """Draw a field on an interval from left to right, with a break where the mesh has a gap."""
    line = tessellate(model.geometry, model.skin(), fine=True)
    x = line.points[:, 0]
    ends = np.take_along_axis(line.corners, np.argsort(x[line.corners], 1), 1)
    order = ends[np.argsort(x[ends[:, 0]])].ravel()
    starts, previous_ends = x[order[2::2]], x[order[1:-1:2]]
    breaks = 2 + 2 * np.flatnonzero(starts - previous_ends > _LEAST_GAP)

    def along_line(values: np.ndarray) -> np.ndarray:
        return np.insert(values[order], breaks, np.nan)

    for (label, source), colour in zip(sources.items(), (POSITIVE, NEGATIVE), strict=False):
        y = field.of(source(line.cells, torch.tensor(line.reference)))
        axes.plot(
            along_line(model.origin[0] + model.scale * x), along_line(y), color=colour, linewidth=2.5, label=label
        )
    axes.set(xlabel="x", ylabel=field.label)
    if len(sources) > 1:
        axes.legend(frameon=False)
