"""The graph of variance against points."""

from collections.abc import Mapping
from typing import Any

from ..diagnostics.comparison import RuleVariance
from ..support.devices import cpu_default
from ..support.errors import MeshquadError
from ..support.files import PathLike
from .charts import chart
from .output import CHARTS, SIZE, Output
from .style import group_colour, one_line


@cpu_default
def plot_comparison(
    comparison: Mapping[str, RuleVariance],
    *,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
) -> Any:
    """Draw the result of `compare_rules`, with each predicted slope dashed through the rule's last point.

    Parameters
    ----------
    comparison : dict
        What `compare_rules` gave. The entries of several results may be gathered under names of your own.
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
    if not isinstance(comparison, Mapping) or {type(each) for each in comparison.values()} != {RuleVariance}:
        raise MeshquadError(f"Expected the result of compare_rules, not {type(comparison).__name__}.")

    def draw(panels: Any) -> None:
        axes = panels[0, 0]
        axes.set(xscale="log", yscale="log", xlabel="points", ylabel="variance of one draw")
        for number, (name, rule) in enumerate(comparison.items()):
            _draw_rule(axes, name, rule, group_colour(number))
        axes.legend(frameon=False, loc="lower left")

    return chart(draw, (1, 1), "Variance against points", Output(screenshot, show, size, title, CHARTS))


def _draw_rule(axes: Any, name: str, rule: RuleVariance, colour: str) -> None:
    positive = rule.variance > 0
    points, variance = rule.points[positive], rule.variance[positive]
    if len(points) > 1:
        slope = f"slope {rule.fitted_slope:.2f}"
    elif len(points) == 1:
        slope = "no slope"
    else:
        slope = "no variance"
    label = f"{one_line(name, 20)}: {slope} (predicted {rule.predicted_slope:.2f})"
    axes.plot(points, variance, "o-", color=colour, label=label)
    if len(points):
        predicted = variance[-1] * (points / points[-1]) ** rule.predicted_slope
        # The line is kept out of the axes' limits, which it would stretch far beyond the data.
        limits = axes.dataLim.frozen()
        axes.plot(points, predicted, "--", color=colour, linewidth=1)
        axes.dataLim.set(limits)
