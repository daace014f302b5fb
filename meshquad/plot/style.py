"""The colours, lettering and views that the pictures share."""

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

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
