"""Graphs of one variable, drawn by Matplotlib alone."""

from typing import Any

import numpy as np

from .captions import pixels_of
from .output import Output
from .style import FILL, POSITIVE, lettering, one_line


def graph(x: np.ndarray, y: np.ndarray, labels: tuple[str, str], title: str, output: Output) -> Any:
    """Draw y against x, with a gap at each NaN. The figure is returned if the caller keeps it."""
    from matplotlib.figure import Figure

    dpi = 100 * output.zoom
    shape = {"figsize": (output.width / dpi, output.height / dpi), "dpi": dpi, "layout": "constrained"}
    if output.window:
        from matplotlib import pyplot
    with lettering():
        figure = pyplot.figure(**shape) if output.window else Figure(**shape)
        figure.get_layout_engine().set(w_pad=0.3, h_pad=0.3)
        axes = figure.add_subplot()
        axes.plot(x, y, color=POSITIVE, linewidth=2.5)
        axes.set_xlabel(labels[0], size=15)
        axes.set_ylabel(labels[1], size=15)
        axes.set_title(one_line(output.title(title), 70), loc="left", size=20, pad=24)
        axes.grid(color=FILL, linewidth=1)
        axes.spines[["top", "right"]].set_visible(False)
        if output.wants_pixels:
            output.deliver(pixels_of(figure))
    if output.window and not output.keep:
        pyplot.show()
    return figure if output.keep else None
