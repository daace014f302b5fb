"""How training went, for one run or for several side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..diagnostics import ErrorHistory, log_binned
from ..solvers import Solution
from ..solvers.solution import history_of
from ..support.devices import cpu_default
from ..support.errors import MeshquadError, listing, whole_number
from ..support.files import PathLike
from .charts import chart
from .output import CHARTS, SIZE, Output
from .style import INK, group_colour, one_line

_Series = list[tuple[np.ndarray, np.ndarray]]  # for each run, steps and values
_MOST_STEPS = 500  # that are drawn one by one
_FIRST_FALL = 0.01  # the share of the steps that a loss's curve leaves out, since it would flatten all that follows


@cpu_default
def plot_histories(
    histories: Mapping[str, ErrorHistory] | Mapping[str, Solution] | Solution,
    *,
    losses: Mapping[str, Any] | None = None,
    least: float | None = None,
    last: int = 1000,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
) -> Any:
    """Draw how training went, for one run or for several.

    Parameters
    ----------
    histories : Solution, or dict of Solution or of ErrorHistory by name
        For solutions, the chart has the energy and the network's error estimates. For error histories, it has the true
        H¹ and L² errors as log-binned curves, above box plots of their last steps.
    losses : dict, optional
        With error histories, each run's loss at every step, such as `solution.history`, under the same names. They are
        drawn in place of the L² error.
    least : float, optional
        The true least energy. A solution's energies are measured from it, in place of the final one. Among `losses`
        it is a dashed line.
    last : int
        How many steps the box plots cover.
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
    given: Any = {"": histories} if isinstance(histories, Solution) else histories
    kinds = set()
    if isinstance(given, Mapping):
        kinds = {type(each) for each in given.values()}
    if kinds not in ({ErrorHistory}, {Solution}):
        raise MeshquadError(
            'Expected a Solution, or a dict of Solution or of ErrorHistory by name, such as {"P2": history}.'
        )
    output = Output(screenshot, show, size, title, CHARTS)
    if kinds == {ErrorHistory}:
        return _plot_errors(given, losses, least, last, output)
    if losses is not None:
        raise MeshquadError("losses= goes with a dict of ErrorHistory. A Solution has its own.")
    return chart(lambda panels: _draw_solutions(panels[0], given, least), (1, 2), "Training", output)


def _draw_solutions(panels: Any, solutions: Mapping[str, Solution], least: float | None) -> None:
    left, right = panels
    for number, solution in enumerate(solutions.values()):
        _draw_energies(left, solution, least, group_colour(number))
        _draw_estimates(right, solution, group_colour(number))
    left.set_ylabel(f"|energy − {'final' if least is None else 'least'} energy|")
    right.set_ylabel("estimate of the network's relative error")
    longest = max(solution.steps for solution in solutions.values())
    for axes in panels:
        axes.set_xlabel("step")
        if any(len(line.get_xdata()) for line in axes.lines):
            axes.set_yscale("log")
        first_step = 0
        if longest > _MOST_STEPS:
            axes.set_xscale("log")
            first_step = 1
        axes.set_xlim(first_step, 1.05 * longest + 1)
    if list(solutions) != [""]:
        left.legend(left.lines, [one_line(name, 20) for name in solutions], frameon=False, loc="lower left")


def _draw_energies(axes: Any, solution: Solution, least: float | None, colour: str) -> None:
    if least is None:
        least = solution.energy
    gaps = solution.history - least
    steps = np.arange(1, len(gaps) + 1)
    if len(gaps) > _MOST_STEPS:
        steps, gaps = log_binned(gaps, bins=80)
    axes.plot(steps[gaps != 0], np.abs(gaps[gaps != 0]), color=colour, linewidth=2)


def _draw_estimates(axes: Any, solution: Solution, colour: str) -> None:
    estimates = history_of(solution).estimates | {solution.steps: solution.network_error}
    drawable = [(step, error) for step, error in sorted(estimates.items()) if 0 < error < np.inf]
    steps, errors = np.reshape(drawable, (-1, 2)).T
    axes.plot(steps, errors, "o-", color=colour, linewidth=2)


def _plot_errors(
    histories: Mapping[str, ErrorHistory],
    losses: Mapping[str, Any] | None,
    least: float | None,
    last: int,
    output: Output,
) -> Any:
    for name, history in histories.items():
        if not history.steps:
            raise MeshquadError(f'The history "{name}" is empty. Pass it to solve as callback= first.')
    if losses is not None and (not isinstance(losses, Mapping) or set(losses) != set(histories)):
        raise MeshquadError(f"losses must be a dict with the names of the histories: {listing(histories)}.")
    if least is not None and losses is None:
        raise MeshquadError("least= marks a level among the losses, so it needs losses=.")
    last = whole_number("last", last)
    names = [one_line(name, 20) for name in histories]
    h1_errors = [(np.array(run.steps), 100 * np.array(run.h1_error)) for run in histories.values()]
    l2_errors = [(np.array(run.steps), 100 * np.array(run.l2_error)) for run in histories.values()]

    def draw_errors(column: Any, label: str, series: _Series) -> None:
        for axes in column:
            axes.set(ylabel=label, yscale="log")
        _draw_curves(column[0], series, skipped=0)
        _draw_boxes(column[1], series, names, last)

    def draw_losses(column: Any, runs: list[np.ndarray]) -> None:
        series = [(np.arange(1, run.size + 1), run) for run in runs]
        for axes in column:
            axes.set_ylabel("loss")
            if least is not None:
                axes.axhline(least, color=INK, linestyle="--", linewidth=1)
        _draw_curves(column[0], series, skipped=_FIRST_FALL)
        _draw_boxes(column[1], series, names, last)

    def draw(panels: Any) -> None:
        left, right = panels.T
        draw_errors(left, "relative H¹ error (%)", h1_errors)
        if losses is None:
            draw_errors(right, "relative L² error (%)", l2_errors)
        else:
            draw_losses(right, [np.asarray(losses[name]) for name in histories])
        left[0].legend(left[0].lines, names, frameon=False, loc="lower left")

    return chart(draw, (2, 2), "Training", output)


def _draw_curves(axes: Any, series: _Series, skipped: float) -> None:
    """Draw each run log-binned, without the first share of its steps that is `skipped`."""
    for number, (steps, values) in enumerate(series):
        middles, means = log_binned(values, steps, bins=40)
        shown = middles >= skipped * steps[-1]
        axes.plot(middles[shown], means[shown], color=group_colour(number), linewidth=2)
    axes.set(xscale="log", xlabel="step")


def _draw_boxes(axes: Any, series: _Series, names: list[str], last: int) -> None:
    """Draw a box plot of each run's `last` steps."""
    ends = [values[steps > steps[-1] - last] for steps, values in series]
    boxes = axes.boxplot(ends, showfliers=False, patch_artist=True, medianprops={"color": INK})["boxes"]
    for number, box in enumerate(boxes):
        box.set_facecolor(group_colour(number))
    axes.set_xticks(range(1, len(names) + 1), names)
    longest = max(steps[-1] for steps, _ in series)
    axes.set_xlabel(f"over the last {min(last, longest):,} steps")
