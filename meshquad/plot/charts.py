"""A figure with a grid of Matplotlib axes, sent where the caller asked."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..support.files import replacing
from .captions import pixels_of
from .output import DRAWINGS, Output
from .style import DPI, FILL, lettering, one_line

# A logarithmic axis that spans less than such a factor gets ticks between the powers of ten: at 2 and 5, or at all.
_SHORT_X, _SHORT_Y, _VERY_SHORT = 30, 200, 5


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
