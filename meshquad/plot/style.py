"""The colours, lettering and views that the pictures share, and their titles, legends and colour bars.

Those captions are images to lay over a scene. Matplotlib sets them, because VTK reads "$" and "|" in a name as markup
and has few letters beyond ASCII.
"""

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import filtering

INK, MUTED = "#1f2933", "#66727f"  # text and outlines; notes
EDGE, FILL = "#7f8c9a", "#e9edf2"  # lines and areas that are in no group
POSITIVE, NEGATIVE = "#1f6fc4", "#e8590c"  # told apart with any kind of colour blindness
MARK, SUBCELL = "#c2185b", "#3fa65b"  # the frame of a close-up, and the borders of sub-cells
COLOUR_MAP = "viridis"
GROUP_COLOURS = (
    *("#3b82d0", "#f08c2e", "#3fa65b", "#d9484a", "#9570c9", "#22b5c4", "#e377c2", "#c2bd2c", "#96604f", "#27477d"),
    *("#a6c8ee", "#ffc98f", "#a1dc94", "#8f1d3f", "#cdb9e6", "#0d6b63", "#f7b6d2", "#6b6b14"),
)
DPI = 100  # Matplotlib's pixels to the inch, at a zoom of 1
TINY = 1e-300  # keeps a divisor from zero
_MISSING_LETTERS = "Glyph .* missing|Matplotlib currently does not support"

_LARGEST_MARKER = 70  # points; a larger one, as when a window is zoomed in, is left out
_POINTS_IN_PIXEL = 72 / DPI
_LONGEST_LINE = 12.4  # inches, which is the usual picture's width within its margins


@contextmanager
def lettering() -> Iterator[None]:
    """Use Matplotlib's own defaults, with text taken literally. The user's settings are back afterwards."""
    import matplotlib.style

    settings = {"text.parse_math": False, "text.color": INK, "font.size": 13, "axes.edgecolor": MUTED}
    with matplotlib.style.context(["default", settings]), filtering("ignore", _MISSING_LETTERS):
        yield


def one_line(text: object, most: int) -> str:
    """Blank the control characters in a user's text, and shorten it in the middle to `most` characters."""
    plain = "".join(" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in str(text))
    if len(plain) <= most:
        return plain
    head, tail = most // 2, (most - 1) // 2
    return f"{plain[:head]}…{plain[-tail:]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def group_colour(number: int) -> str:
    """Give the colour of a group or a curve. They repeat when all are used."""
    return GROUP_COLOURS[number % len(GROUP_COLOURS)]


def view_frame(towards: Sequence[float], up: Sequence[float]) -> np.ndarray:
    """Give the unit vectors across, up and towards the viewer, as the rows of a matrix."""
    across = np.cross(up, towards)
    frame = np.array([across, np.cross(towards, across), towards], float)
    return frame / np.linalg.norm(frame, axis=1, keepdims=True)


class View(NamedTuple):
    """The directions towards the camera, and up."""

    towards: tuple[float, ...]
    up: tuple[float, ...]

    @classmethod
    def upright(cls, towards: np.ndarray) -> "View":
        """Make a view with z up, or with y up if it is mostly along z."""
        if np.abs(towards).argmax() == 2:
            return cls(tuple(towards), (0, 1, 0))
        return cls(tuple(towards), (0, 0, 1))

    @property
    def frame(self) -> np.ndarray:
        return view_frame(self.towards, self.up)


class Entry(NamedTuple):
    """A line of a legend."""

    label: str
    colour: str = "none"
    marker: str = "o"  # Matplotlib's
    size: float = 12  # in points
    radius: float | None = None  # in the model's coordinates, for a marker that is to the picture's scale


class ColourBar(NamedTuple):
    label: str
    limits: tuple[float, float]
    log: bool = False


def heading(title: str, notes: Sequence[str], zoom: float) -> np.ndarray:
    with lettering():
        figure = blank_figure(_LONGEST_LINE, 1.4, zoom)
        figure.text(0.002, 0.75, one_line(title, 70), size=20)
        figure.text(0.002, 0.62, "\n".join(notes), color=MUTED, va="top", linespacing=1.4)
        return _cropped(figure)


def line(text: str, zoom: float, strong: bool = False) -> np.ndarray:
    with lettering():
        figure = blank_figure(_LONGEST_LINE, 0.4, zoom)
        if strong:
            figure.text(0.002, 0.3, text, color=INK, size=14)
        else:
            figure.text(0.002, 0.3, text, color=MUTED, size=12)
        return _cropped(figure)


def legend(entries: Sequence[Entry], zoom: float, pixel: float | None = None) -> np.ndarray:
    """Draw a legend. Markers are to the picture's scale if given a `pixel`'s width in the model's coordinates."""
    from matplotlib.lines import Line2D

    with lettering():
        figure = blank_figure(6, 7.5, zoom)
        marks, labels = [], []
        for entry in entries:
            size = _marker_size(entry, zoom, pixel)
            if size <= _LARGEST_MARKER:
                stroke = 4 if entry.marker == "_" else 0  # a dash is all edge
                marks.append(Line2D([], [], ls="", color=entry.colour, marker=entry.marker, ms=size, mew=stroke))
                labels.append(entry.label)
        radius = max(mark.get_markersize() for mark in marks) / 26  # of the largest, in units of the font's 13 points
        layout = {"handletextpad": 0.4, "labelspacing": max(0.5, radius - 0.3), "handlelength": max(2, 2 * radius)}
        box = figure.legend(marks, ["-"] * len(marks), loc="center left", frameon=False, **layout)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set_text(one_line(label, 30))  # set late, or Matplotlib drops names that start with "_"
        return _cropped(figure)


def _marker_size(entry: Entry, zoom: float, pixel: float | None) -> float:
    """Give a marker's diameter, in points."""
    if entry.radius is None or pixel is None:
        return entry.size
    return 2 * entry.radius / pixel * _POINTS_IN_PIXEL / zoom


def colour_bar(key: ColourBar, zoom: float) -> np.ndarray:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.ticker import NullFormatter

    with lettering():
        figure = blank_figure(4, 5.6, zoom)
        axes = figure.add_axes((0.4, 0.05, 0.06, 0.8))
        if key.log:  # whose usual labels are markup
            bar = figure.colorbar(ScalarMappable(LogNorm(*key.limits), COLOUR_MAP), cax=axes, format="%g")
        else:
            bar = figure.colorbar(ScalarMappable(Normalize(*key.limits), COLOUR_MAP), cax=axes)
        axes.yaxis.set_minor_formatter(NullFormatter())
        bar.outline.set_visible(False)
        axes.yaxis.set_offset_position("left")
        axes.tick_params(color=MUTED, labelcolor=INK)
        axes.text(0, 1.08, one_line(key.label, 20), size=15, transform=axes.transAxes)
        return _cropped(figure)


def blank_figure(width: float, height: float, zoom: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=DPI * zoom, facecolor="none")


def pixels_of(figure: Any) -> np.ndarray:
    """Render a figure to an image (height, width, 4), whatever backend Matplotlib is set to."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def _cropped(figure: Any) -> np.ndarray:
    """Render a figure, and cut off its clear margins."""
    pixels = pixels_of(figure)
    rows, columns = np.nonzero(pixels[..., 3])
    if not len(rows):
        return pixels[:1, :1]
    return pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
