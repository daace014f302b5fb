"""Charts on a grid of Matplotlib axes: variance against points, and how one or several trainings went."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ..diagnostics import ErrorHistory, log_binned
from ..diagnostics.comparison import RuleVariance
from ..solvers import Solution
from ..support.errors import MeshquadError, listing, whole_number
from ..support.files import replacing
from .output import CHARTS, DRAWINGS, Output, OutputOptions, picture
from .style import DPI, FILL, INK, group_colour, lettering, one_line, pixels_of

# A logarithmic axis that spans less than such a factor gets ticks between the powers of ten: at 2 and 5, or at all.
_SHORT_X, _SHORT_Y, _VERY_SHORT = 30, 200, 5

_Series = list[tuple[np.ndarray, np.ndarray]]  # for each run, steps and values
_MOST_STEPS = 500  # that are drawn one by one
_FIRST_FALL = 0.01  # the share of the steps that a loss's curve leaves out, since it would flatten all that follows


def chart(draw: Callable[[Any], None], grid: tuple[int, int], title: str, output: Output) -> Any:
    """Call `draw` on an array (rows, columns) of axes. The figure is returned if the caller keeps it."""
    from matplotlib import figure as figures

    make = figures.Figure
    if output.window:
        from matplotlib import pyplot

        make = pyplot.figure
    with lettering():
        figure = make(dpi=DPI * output.zoom, layout="constrained")
        figure.set_size_inches(output.width / figure.dpi, output.height / figure.dpi)
        figure.suptitle(one_line(output.title(title), 80), size=17)
        figure.get_layout_engine().set(w_pad=0.12, h_pad=0.12)
        panels = figure.subplots(*grid, squeeze=False)
        draw(panels)
        for axes in panels.flat:
            _tidy(axes)
        if output.path is not None and Path(output.path).suffix.lower() in DRAWINGS:
            with replacing(output.path) as scratch:
                figure.savefig(scratch)
        elif output.wants_pixels:
            output.deliver(pixels_of(figure))
    if output.keep:
        return figure
    if output.window:
        pyplot.show()
    return None


def _tidy(axes: Any) -> None:
    axes.grid(color=FILL)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    for axis, short in ((axes.xaxis, _SHORT_X), (axes.yaxis, _SHORT_Y)):
        if axis.get_scale() == "log":
            _label_log_axis(axis, short)


def _label_log_axis(axis: Any, short: float) -> None:
    """Label it with plain numbers. Text is taken literally, so the usual labels would show their markup."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < _VERY_SHORT * low:
        axis.set_major_locator(ticker.LogLocator(subs=range(1, 10)))
    elif high < short * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


@picture
def plot_comparison(
    comparison: Mapping[str, RuleVariance],
    **options: Unpack[OutputOptions],
) -> Any:
    """Draw the result of `compare_rules`, with each predicted slope dashed through the rule's last point.

    Parameters
    ----------
    comparison : dict
        What `compare_rules` gave. The entries of several results may be gathered under names of your own.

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

    return chart(draw, (1, 1), "Variance against points", Output(CHARTS, **options))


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


@picture
def plot_histories(
    histories: Mapping[str, ErrorHistory] | Mapping[str, Solution] | Solution,
    *,
    losses: Mapping[str, Any] | None = None,
    least: float | None = None,
    last: int = 1000,
    **options: Unpack[OutputOptions],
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
    output = Output(CHARTS, **options)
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
    estimates = solution._history.estimates | {solution.steps: solution.network_error}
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
