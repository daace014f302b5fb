"""A figure with a grid of Matplotlib axes, sent where the caller asked."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..files import replacing
from .captions import pixels_of
from .output import DRAWINGS, Output
from .style import FILL, GROUP_COLOURS, lettering, one_line


def chart(draw: Callable[[Any], None], grid: tuple[int, int], title: str, output: Output) -> Any:
    """Call `draw` on an array (rows, columns) of axes. The figure is returned if the caller keeps it."""
    from matplotlib import figure as figures

    make = figures.Figure
    if output.window:
        from matplotlib import pyplot

        make = pyplot.figure
    with lettering():
        figure = make(dpi=100 * output.zoom, layout="constrained")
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
    return pyplot.show() if output.window else None


def colour(number: int) -> str:
    return GROUP_COLOURS[number % len(GROUP_COLOURS)]


def _tidy(axes: Any) -> None:
    from matplotlib import ticker

    axes.grid(color=FILL)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    # Text is taken literally, so the usual labels of a logarithmic axis would show their markup.
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            if high < (200 if axis is axes.yaxis else 30) * low:
                axis.set_major_locator(ticker.LogLocator(subs=range(1, 10) if high < 5 * low else (1, 2, 5)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
