"""How training went, for one run or for several side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..devices import cpu_default
from ..diagnostics import ErrorHistory, log_binned
from ..errors import MeshquadError, listing, whole_number
from ..files import PathLike
from ..ritz import Solution
from .charts import chart, colour
from .output import CHARTS, SIZE, Output
from .style import INK, one_line

_Series = list[tuple[np.ndarray, np.ndarray]]  # for each run, steps and values
_MOST_STEPS = 500  # that are drawn one by one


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
    kinds = {type(each) for each in given.values()} if isinstance(given, Mapping) else None
    if kinds not in ({ErrorHistory}, {Solution}):
        raise MeshquadError(
            'Expected a Solution, or a dict of Solution or of ErrorHistory by name, such as {"P2": history}.'
        )
    output = Output(screenshot, show, size, title, CHARTS)
    if kinds == {ErrorHistory}:
        return _errors(given, losses, least, last, output)
    if losses is not None:
        raise MeshquadError("losses= goes with a dict of ErrorHistory. A Solution has its own.")
    return chart(lambda panels: _draw_solutions(panels[0], given, least), (1, 2), "Training", output)


def _draw_solutions(panels: Any, solutions: Mapping[str, Solution], least: float | None) -> None:
    (left, right), longest = panels, max(solution.steps for solution in solutions.values())
    for number, solution in enumerate(solutions.values()):
        gaps = solution.history - (solution.energy if least is None else least)
        steps = np.arange(1, len(gaps) + 1)
        if len(gaps) > _MOST_STEPS:
            steps, gaps = log_binned(gaps, bins=80)
        left.plot(steps[gaps != 0], np.abs(gaps[gaps != 0]), color=colour(number), linewidth=2)
        known = solution._history.estimates | {solution.steps: solution.network_error}
        pairs = np.array([pair for pair in sorted(known.items()) if 0 < pair[1] < np.inf]).reshape(-1, 2)
        right.plot(*pairs.T, "o-", color=colour(number), linewidth=2)
    labels = f"|energy − {'final' if least is None else 'least'} energy|", "estimate of the network's relative error"
    for axes, label in zip(panels, labels, strict=True):
        axes.set(
            xlabel="step", ylabel=label, yscale="log" if any(len(line.get_xdata()) for line in axes.lines) else "linear"
        )
        axes.set(
            xscale="log" if longest > _MOST_STEPS else "linear", xlim=(int(longest > _MOST_STEPS), 1.05 * longest + 1)
        )
    if list(solutions) != [""]:
        left.legend(left.lines, [one_line(name, 20) for name in solutions], frameon=False, loc="lower left")


def _errors(
    histories: Mapping[str, ErrorHistory],
    losses: Mapping[str, Any] | None,
    least: float | None,
    last: int,
    output: Output,
) -> Any:
    if empty := [name for name, each in histories.items() if not each.steps]:
        raise MeshquadError(f'The history "{empty[0]}" is empty. Pass it to solve as callback= first.')
    if losses is not None and (not isinstance(losses, Mapping) or set(losses) != set(histories)):
        raise MeshquadError(f"losses must be a dict with the names of the histories: {listing(histories)}.")
    if least is not None and losses is None:
        raise MeshquadError("least= marks a level among the losses, so it needs losses=.")
    last, names = whole_number("last", last), [one_line(name, 20) for name in histories]
    runs = histories.values()
    columns = {"relative H¹ error (%)": [(np.array(run.steps), 100 * np.array(run.h1_error)) for run in runs]}
    if losses is None:
        columns["relative L² error (%)"] = [(np.array(run.steps), 100 * np.array(run.l2_error)) for run in runs]
    else:
        columns["loss"] = [(np.arange(1, np.size(losses[name]) + 1), np.asarray(losses[name])) for name in histories]

    def draw(panels: Any) -> None:
        for (above, below), (label, series) in zip(panels.T, columns.items(), strict=True):
            for axes in (above, below):
                axes.set(ylabel=label, yscale="linear" if label == "loss" else "log")
                if label == "loss" and least is not None:
                    axes.axhline(least, color=INK, linestyle="--", linewidth=1)
            # The loss's first fall would flatten all that follows.
            _curves(above, series, 0.01 if label == "loss" else 0)
            _boxes(below, series, names, last)
        panels[0, 0].legend(panels[0, 0].lines, names, frameon=False, loc="lower left")

    return chart(draw, (2, 2), "Training", output)


def _curves(axes: Any, series: _Series, skipped: float) -> None:
    for number, (steps, values) in enumerate(series):
        middles, means = log_binned(values, steps, bins=40)
        shown = middles >= skipped * steps[-1]
        axes.plot(middles[shown], means[shown], color=colour(number), linewidth=2)
    axes.set(xscale="log", xlabel="step")


def _boxes(axes: Any, series: _Series, names: list[str], last: int) -> None:
    ends = [values[steps > steps[-1] - last] for steps, values in series]
    boxes = axes.boxplot(ends, showfliers=False, patch_artist=True, medianprops={"color": INK})["boxes"]
    for number, box in enumerate(boxes):
        box.set_facecolor(colour(number))
    axes.set_xticks(range(1, len(names) + 1), names)
    axes.set_xlabel(f"over the last {min(last, max(steps[-1] for steps, _ in series)):,} steps")
