"""The labels of faces, as an image to lay over a panel. None covers another; a small face gets a line to its own."""

import numpy as np

from .captions import blank_figure, pixels_of
from .faces import Spots
from .style import DPI, INK, lettering

FONT = 9  # points
HEIGHT, LETTER, PADDING = 15.0, 8.0, 5.0  # pixels, at a zoom of 1
DISTANCES = (1.7, 2.4, 3.2, 4, 5, 6.5, 8)  # from the face, in heights of a label
DIRECTIONS = np.exp(2j * np.pi * (np.arange(12) * 5 % 12 + 2) / 12)  # twelve, each nearly opposite the last
ON_LABEL = 10  # covering another label is as bad as covering so many faces' spots


def placed(names: list[str], spots: Spots, required: np.ndarray | None, size: np.ndarray, zoom: float) -> np.ndarray:
    """Find the middle (K, 2) of each spot's label, in pixels. It is NaN if it has no room and may be left out."""
    label_sizes = [(LETTER * len(names[face]) + PADDING, HEIGHT) for face in spots.faces]
    halves = zoom / 2 * np.reshape(label_sizes, (-1, 2))
    needed = np.ones(len(halves), bool) if required is None else required[spots.faces]
    fits = spots.room >= 0.9 * halves[:, 1]
    around = (HEIGHT * zoom * np.outer(DISTANCES, DIRECTIONS)).ravel()
    around = np.c_[around.real, around.imag]
    middles = np.full((len(halves), 2), np.nan)
    # Those that are needed choose first, and among them those that fit, and then those with most room.
    for number in np.lexsort((-spots.room, ~fits, ~needed)):
        half = halves[number]
        moves = []
        if fits[number]:
            moves.append(np.zeros((1, 2)))
        if needed[number]:  # a long label stands further aside
            moves.append(around + np.sign(around) * (half - half[1]))
        if not moves:
            continue
        tried = (spots.places[number] + np.concatenate(moves)).clip(half, np.maximum(size - half, half))
        on_labels = (np.abs(tried[:, None] - middles) < half + halves + 1).all(2).sum(1)
        other_spots = np.delete(spots.places, number, 0)[np.delete(needed, number)]
        on_spots = (np.abs(tried[:, None] - other_spots) < half + 2).all(2).sum(1)
        faults = ON_LABEL * on_labels + on_spots
        if needed[number] or faults.min() == 0:
            middles[number] = tried[faults.argmin()]
    return middles


def label_image(
    names: list[str], spots: Spots, required: np.ndarray | None, size: np.ndarray, zoom: float
) -> np.ndarray:
    """Draw the labels for spots that are given in pixels, on a clear image of a `size`."""
    middles = placed(names, spots, required, size, zoom)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.88}
    with lettering():
        figure = blank_figure(size[0] / (DPI * zoom), size[1] / (DPI * zoom), zoom)
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, size[0]), ylim=(0, size[1]))
        axes.set_axis_off()
        for face, place, middle in zip(spots.faces, spots.places, middles, strict=True):
            if np.isnan(middle).any():
                continue
            if np.abs(middle - place).max() > HEIGHT * zoom / 2:
                axes.plot(
                    *np.c_[place, middle],
                    color=INK,
                    linewidth=0.8,
                    marker="o",
                    markevery=[0],
                    markersize=3.5,
                    mec="white",
                    mew=0.6,
                )
            axes.text(*middle, names[face], size=FONT, ha="center", va="center_baseline", bbox=box)
        return pixels_of(figure)
