"""Rules side by side on one cell. Matplotlib draws them alone, so they can go to a PDF and need no OpenGL."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..cells import Shape
from ..devices import cpu_default
from ..errors import MeshquadError, whole_number
from ..files import PathLike
from ..mesh.blocks import in_space
from ..rules import CellRule, Seed, Stream, canonical_name, rule_for
from ..rules.custom import shape_named
from ..rules.names import unbiased_rules
from .charts import chart
from .output import CHARTS, SIZE, Output
from .style import EDGE, FILL, INK, NEGATIVE, POSITIVE, counted, one_line, view_frame

_USUAL_DEGREES = (0, 1, 2, 3, 5, 7)
_VIEW = view_frame((0.7, -1, 0.4), (0, 0, 1))
_MOST_RULES, _MOST_DOTS = 12, 3000


@cpu_default
def plot_rules(
    cell: str = "triangle",
    rules: Sequence[str] | None = None,
    *,
    draws: int = 100,
    seed: Seed = None,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
) -> Any:
    """Draw one draw of each rule on a regular cell, over faint dots from `draws` others.

    A node's area is in proportion to |weight|, on one scale for all the rules.

    Parameters
    ----------
    cell : str
        "line", "triangle", "quad", "tetra", "hexahedron", "wedge" or "pyramid".
    rules : list of str or Rule, optional
        Up to 12 rules. By default, those of degrees 0 to 3, 5 and 7 that the cell has.
    draws : int
        How many other draws make the dots.
    seed : int, optional
        Makes the picture repeatable.
    title : str, optional
        Replaces the usual one. It is plain text, never markup.
    size : tuple of int
        The width and height in pixels. Text and lines scale with it.
    screenshot : path, optional
        An image (.png, .jpg, .tif or .bmp) or a drawing (.pdf or .svg) to write. Without it, the chart goes to a window
        or the notebook.
    show : bool
        If False, the figure is returned, to add to.

    Returns
    -------
    matplotlib.figure.Figure or None
        The figure, if `show` is False.
    """
    shape, stream, draws = shape_named(cell), Stream(seed), whole_number("draws", draws, least=0)
    if rules is None:
        rules = [rule.name for rule in unbiased_rules(shape) if rule.degree in _USUAL_DEGREES]
    names = [rules] if isinstance(rules, str) else rules
    if not isinstance(names, list | tuple) or not 0 < len(names) <= _MOST_RULES:
        raise MeshquadError(f'rules must be a list of up to {_MOST_RULES} names, such as ["P1", "P2"], not {rules!r}.')
    chosen = [(canonical_name(name), rule_for(name, shape)) for name in names]
    output = Output(screenshot, show, size, title, CHARTS)
    rows = len(chosen) if shape.dim == 1 else 1 + (len(chosen) > 3) + (len(chosen) > 8)
    grid = rows, math.ceil(len(chosen) / rows)
    samples = [[each.numpy() for each in rule.sample(1 + draws, stream)] for _, rule in chosen]
    largest = max(np.abs(shares[0]).max() for _, shares in samples)
    area = 3600 / (max(grid[1] / 1.6, rows, 1.5) if shape.dim > 1 else 2) ** 2 / max(largest, 0.3)

    def draw(panels: Any) -> None:
        for axes in panels.flat:
            axes.set_axis_off()
        for axes, (name, rule), (nodes, shares) in zip(panels.flat, chosen, samples, strict=False):
            degree = f"degree {rule.degree}" if rule.degree >= 0 else "no degree"
            facts = f"{degree}, {counted(rule.n_points, 'node')}{'' if rule.unbiased else ', not unbiased'}"
            axes.set_title(f"{one_line(name, 20)}: {facts}", size=14)
            _draw_cell(axes, shape)
            _draw_nodes(axes, rule, _seen(shape, nodes), area * shares[0])
        _add_legend(panels[0, 0].figure, bool(draws))

    noun = {"quad": "square", "tetra": "tetrahedron", "hexahedron": "cube"}.get(shape.name, shape.name)
    return chart(draw, grid, f"One draw of {'each' if len(chosen) > 1 else 'a'} rule on a {noun}", output)


def _seen(shape: Shape, reference: np.ndarray) -> np.ndarray:
    """(..., 3) across, up and towards the viewer, from points (..., d) of the reference cell."""
    points = in_space(reference @ shape.regular)
    return points @ _VIEW.T if shape.dim == 3 else points


def _draw_cell(axes: Any, shape: Shape) -> None:
    corners = _seen(shape, shape.vertices)
    faces = shape.facets if shape.dim == 3 else [tuple(range(len(corners)))]
    front = [face for face in faces if shape.dim < 3 or np.cross(*np.diff(corners[list(face[:3])], axis=0))[2] > 0]
    for face in front:
        axes.fill(*corners[list(face), :2].T, color=FILL, alpha=0.6, linewidth=0, zorder=0)
    for edge in shape.edges:
        visible = any(set(edge) <= set(face) for face in front)
        look = {"color": INK, "linewidth": 1.5} if visible else {"color": EDGE, "linewidth": 1, "linestyle": "--"}
        axes.plot(*corners[list(edge), :2].T, zorder=1, **look)
    axes.set_aspect("auto" if shape.dim == 1 else "equal")


def _draw_nodes(axes: Any, rule: CellRule, nodes: np.ndarray, areas: np.ndarray) -> None:
    """`nodes` (1 + draws, J, 3), and the first draw's signed `areas` (J,)."""
    dots = nodes[1:, ~rule.fixed].reshape(-1, 3)[:_MOST_DOTS]
    axes.scatter(*dots[:, :2].T, s=5, color=EDGE, alpha=0.35, linewidths=0, zorder=1)
    order = np.argsort(-np.abs(areas))  # so that no large node hides a small one
    for marker, chosen in (("o", order[~rule.fixed[order]]), ("s", order[rule.fixed[order]])):
        sizes = np.maximum(np.abs(areas[chosen]), 14) * (np.pi / 4 if marker == "s" else 1)
        colours = np.where(areas[chosen] < 0, NEGATIVE, POSITIVE)
        look = {"edgecolors": "white", "linewidths": 0.6, "zorder": 2 + (marker == "s"), "clip_on": False}
        axes.scatter(*nodes[0, chosen, :2].T, s=sizes, c=colours, marker=marker, **look)


def _add_legend(figure: Any, dots: bool) -> None:
    from matplotlib.lines import Line2D

    entries = [("positive weight", POSITIVE, "o", 11), ("negative weight", NEGATIVE, "o", 11)]
    entries += [
        ("fixed node", EDGE, "s", 10),
        *[("other draws", EDGE, ".", 5)] * dots,
        ("area ∝ |weight|", "none", "", 0),
    ]
    marks = [Line2D([], [], ls="", color=colour, marker=marker, ms=size) for _, colour, marker, size in entries]
    labels = [entry[0] for entry in entries]
    figure.legend(marks, labels, loc="outside lower center", ncols=len(marks), frameon=False, handletextpad=0.1)
