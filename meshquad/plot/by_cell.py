"""Colouring each cell: by a label, or by a positive number on a logarithmic scale."""

import numpy as np

from ..mesh import core_of
from .captions import ColourBar
from .model import DisplayMesh
from .panel import Panel
from .style import COLOUR_MAP, EDGE, FILL, GROUP_COLOURS, counted


def coloured_cells(model: DisplayMesh, values: np.ndarray, label: str, decades: int) -> tuple[Panel, ColourBar | None]:
    """Draw values (C,) over at most so many `decades`. Cells with zero are grey."""
    from matplotlib import colormaps, colors

    high = float(values.max()) or 1.0
    least_positive = values[values > 0].min(initial=high)
    low = float(np.clip(least_positive, high / 10**decades, high / 10))
    shades = np.log(np.maximum(values, low) / low) / np.log(high / low)
    colours = np.where(values[:, None] > 0, colormaps[COLOUR_MAP](shades)[:, :3], colors.to_rgb(FILL))
    return _painted(model, colours), ColourBar(label, (low, high), log=True) if values.any() else None


def labelled_cells(model: DisplayMesh, labels: np.ndarray) -> Panel:
    """Draw whole numbers (C,), of which consecutive ones get different colours."""
    from matplotlib import colors

    return _painted(model, colors.to_rgba_array(GROUP_COLOURS)[labels % len(GROUP_COLOURS), :3])


def _painted(model: DisplayMesh, colours: np.ndarray) -> Panel:
    panel = Panel(model, model.view)
    if model.is_open:
        panel.add_lines(model.outline(), "ghost", EDGE, opacity=0.6)
    kept = model.kept
    if model.mesh.dim == 3:  # each facet of the skin takes the colour of its cell
        colours = colours[core_of(model.mesh).topology.sides.cell[model.exposed(kept)]]
    panel.add_cells(model.skin(kept), "mesh", np.rint(255 * colours).astype(np.uint8))
    return panel


def half_from(shares: np.ndarray) -> str:
    """Say how few cells hold half of the sum of their `shares` (C,)."""
    ranked = np.cumsum(np.sort(shares)[::-1])
    count = 1 + int(np.searchsorted(ranked, ranked[-1] / 2))
    return f"{count:,} of {counted(len(shares), 'cell')}"
