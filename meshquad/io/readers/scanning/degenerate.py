"""Bricks and quadrilaterals that repeat nodes, as decks write the shapes for which they have no element."""

from collections.abc import Iterator

import numpy as np

from ....cells import ELEMENTS
from ....cells.elements import element_like

# By shape: for each corner the first that it equals, the true shape, and its corners. The most collapsed come first.
_PATTERNS = {
    "quad": [("0122", "triangle", "012")],
    "hexahedron": [
        ("01233333", "tetra", "0123"),  # LS-DYNA's, which as a brick would have half its volume
        ("01224444", "tetra", "0124"),
        ("01234444", "pyramid", "01234"),
        ("01224566", "wedge", "012456"),
        ("01234466", "wedge", "041362"),
    ],
}


def true_cells(kind: str, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Sort cells (C, n), linear or with mid-side nodes, by their true shape.

    Yield each type, its cells, and their positions among those that were given.
    """
    element = ELEMENTS[kind]
    unsorted = np.ones(len(rows), bool)
    for pattern, shape, corners in _PATTERNS.get(element.shape.name, ()):
        fits = unsorted & (rows[:, : len(pattern)] == rows[:, list(map(int, pattern))]).all(1)
        if not fits.any():
            continue
        unsorted &= ~fits
        true = element_like(element, ELEMENTS[shape].shape)
        # Each edge of the true cell takes the mid-side node of the edge that joins the same two corners.
        edges = [{pattern[int(end)] for end in word} for word in element.extra.split()]
        middles = [edges.index({corners[int(end)] for end in word}) for word in true.extra.split()]
        columns = [*map(int, corners), *(len(pattern) + middle for middle in middles)]
        yield true.name, rows[fits][:, columns], np.flatnonzero(fits)
    if unsorted.any():
        yield kind, rows[unsorted], np.flatnonzero(unsorted)
