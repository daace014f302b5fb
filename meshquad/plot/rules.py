"""Rules side by side on one cell. Matplotlib draws them alone, so they can go to a PDF and need no OpenGL."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from ..cells import Shape
from ..mesh.blocks import in_space
from ..rules import CellRule, Seed, Stream, canonical_name, rule_for
from ..rules.custom import shape_named
from ..rules.names import unbiased_rules
from ..support.errors import MeshquadError
from ..support.memory import count_in_memory
from .charts import chart
from .output import CHARTS, Output, OutputOptions, picture
from .style import EDGE, FILL, INK, NEGATIVE, POSITIVE, Entry, counted, one_line, view_frame

_USUAL_DEGREES = (0, 1, 2, 3, 5, 7)
_VIEW = view_frame((0.7, -1, 0.4), (0, 0, 1))
_MOST_RULES, _MOST_DOTS = 12, 3000
_LEAST_AREA = 14  # of a node's marker, in square points, which keeps it visible
_NOUNS = {"quad": "square", "tetra": "tetrahedron", "hexahedron": "cube"}


@picture
def plot_rules(
    cell: str = "triangle",
    rules: Sequence[str] | None = None,
    *,
    draws: int = 100,
    seed: Seed = None,
    **options: Unpack[OutputOptions],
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

    Returns
    -------
    matplotlib.figure.Figure or None
        The figure, if `show` is False.
    """
    shape = shape_named(cell)
    stream = Stream(seed)
    draws = count_in_memory("draws", draws, 16, least=0)
    if rules is None:
        rules = [rule.name for rule in unbiased_rules(shape) if rule.degree in _USUAL_DEGREES]
    names = [rules] if isinstance(rules, str) else rules
    if not isinstance(names, list | tuple) or not 0 < len(names) <= _MOST_RULES:
        raise MeshquadError(f'rules must be a list of up to {_MOST_RULES} names, such as ["P1", "P2"], not {rules!r}.')
    chosen = [(canonical_name(name), rule_for(name, shape)) for name in names]
    output = Output(CHARTS, **options)
    grid = _grid(shape, len(chosen))
    samples = [[each.numpy() for each in rule.sample(1 + draws, stream)] for _, rule in chosen]
    area = _marker_area(shape, grid, largest_share=max(np.abs(shares[0]).max() for _, shares in samples))

    def draw(panels: Any) -> None:
        for axes in panels.flat:
            axes.set_axis_off()
        for axes, (name, rule), (nodes, shares) in zip(panels.flat, chosen, samples, strict=False):
            axes.set_title(f"{one_line(name, 20)}: {_facts(rule)}", size=14)
            _draw_cell(axes, shape)
            _draw_nodes(axes, rule, _projected(shape, nodes), area * shares[0])
        _add_legend(panels[0, 0].figure, bool(draws))

    which = "each" if len(chosen) > 1 else "a"
    return chart(draw, grid, f"One draw of {which} rule on a {_NOUNS.get(shape.name, shape.name)}", output)


def _grid(shape: Shape, count: int) -> tuple[int, int]:
    """Choose the rows and columns for so many rules."""
    if shape.dim == 1:
        rows = count
    elif count <= 3:
        rows = 1
    elif count <= 8:
        rows = 2
    else:
        rows = 3
    return rows, math.ceil(count / rows)


def _marker_area(shape: Shape, grid: tuple[int, int], largest_share: float) -> float:
    """Give the area, in square points, for a node with all of the weight. It shrinks with the cells."""
    rows, columns = grid
    shrinking = 2 if shape.dim == 1 else max(columns / 1.6, rows, 1.5)  # the picture is 1.6 times as wide as high
    return 3600 / shrinking**2 / max(largest_share, 0.3)


def _facts(rule: CellRule) -> str:
    facts = [f"degree {rule.degree}" if rule.degree >= 0 else "no degree", counted(rule.n_points, "node")]
    if not rule.unbiased:
        facts.append("not unbiased")
    return ", ".join(facts)


def _projected(shape: Shape, reference: np.ndarray) -> np.ndarray:
    """Map points (..., d) of the reference cell to the regular one, as (..., 3) across, up and towards the viewer."""
    points = in_space(reference @ shape.regular)
    return points @ _VIEW.T if shape.dim == 3 else points


def _draw_cell(axes: Any, shape: Shape) -> None:
    corners = _projected(shape, shape.vertices)
    if shape.dim == 3:
        front = [face for face in shape.facets if _faces_viewer(corners[list(face)])]
    else:
        front = [tuple(range(len(corners)))]
    for face in front:
        axes.fill(*corners[list(face), :2].T, color=FILL, alpha=0.6, linewidth=0, zorder=0)
    for edge in shape.edges:
        x, y = corners[list(edge), :2].T
        if any(set(edge) <= set(face) for face in front):
            axes.plot(x, y, zorder=1, color=INK, linewidth=1.5)
        else:
            axes.plot(x, y, zorder=1, color=EDGE, linewidth=1, linestyle="--")
    if shape.dim > 1:
        axes.set_aspect("equal")


def _faces_viewer(corners: np.ndarray) -> bool:
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[1])
    return normal[2] > 0


def _draw_nodes(axes: Any, rule: CellRule, nodes: np.ndarray, areas: np.ndarray) -> None:
    """Draw the first of some draws' `nodes` (1 + draws, J, 3) with its signed `areas` (J,), and the others as dots."""
    dots = nodes[1:, ~rule.fixed].reshape(-1, 3)[:_MOST_DOTS]
    axes.scatter(*dots[:, :2].T, s=5, color=EDGE, alpha=0.35, linewidths=0, zorder=1)
    sizes = np.maximum(np.abs(areas), _LEAST_AREA)
    sizes[rule.fixed] *= np.pi / 4  # or a square would be larger than a disc of its weight
    colours = np.where(areas < 0, NEGATIVE, POSITIVE)
    order = np.argsort(-np.abs(areas))  # so that no large node hides a small one
    fixed = rule.fixed[order]
    look = {"edgecolors": "white", "linewidths": 0.6, "clip_on": False}
    for chosen, marker, layer in ((order[~fixed], "o", 2), (order[fixed], "s", 3)):
        axes.scatter(*nodes[0, chosen, :2].T, s=sizes[chosen], c=colours[chosen], marker=marker, zorder=layer, **look)


def _add_legend(figure: Any, dots: bool) -> None:
    from matplotlib.lines import Line2D

    entries = [
        Entry("positive weight", POSITIVE, "o", 11),
        Entry("negative weight", NEGATIVE, "o", 11),
        Entry("fixed node", EDGE, "s", 10),
    ]
    if dots:
        entries.append(Entry("other draws", EDGE, ".", 5))
    entries.append(Entry("area ∝ |weight|", "none", "", 0))
    marks = [Line2D([], [], ls="", color=each.colour, marker=each.marker, ms=each.size) for each in entries]
    labels = [each.label for each in entries]
    figure.legend(marks, labels, loc="outside lower center", ncols=len(marks), frameon=False, handletextpad=0.1)
