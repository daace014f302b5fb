"""Checking that a polygon and its holes bound a region. gmsh would mesh something else, or never end."""

from typing import Any

import numpy as np

from ...mesh.blocks import as_array, chunks
from ...support.errors import MeshError

_LARGEST = 1e100  # coordinate, whose square is still far from overflowing
# As shares of the polygon's width:
_ROUNDING = 1e-12
_TOUCHING = 1e-10  # a corner that is nearer than this to another side touches it
_CHUNK_PAIRS = 1_000_000  # of sides, compared at a time


def checked_outline(corners: Any, label: str) -> np.ndarray:
    """Give the corners as an array (n, 2), without a last one that only repeats the first."""
    try:
        array = as_array(corners).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[1] != 2 or not (np.abs(array) < _LARGEST).all():
        raise MeshError(f"The corners of {label} must be pairs of finite numbers, as in [(0, 0), (1, 0), (0, 1)].")
    close = _ROUNDING * np.ptp(array, axis=0).max() if len(array) else 0
    if len(array) > 1 and np.abs(array[0] - array[-1]).max() <= close:
        array = array[:-1]
    if len(array) < 3:
        raise MeshError(f"There must be 3 corners or more in {label}, not {len(array)}.")
    repeats = np.flatnonzero(np.abs(np.diff(array, axis=0)).max(1) <= close)
    if len(repeats):
        raise MeshError(f"Corners {repeats[0]} and {repeats[0] + 1} of {label} are the same point. Keep one of them.")
    return array


def check_outlines(outlines: list[np.ndarray], labels: list[str]) -> None:
    """Refuse walls that meet, and holes that lie outside or in another. The first outline is the polygon's own."""
    sizes = np.array([len(outline) for outline in outlines])
    firsts = np.cumsum(sizes) - sizes
    owner = np.repeat(np.arange(len(sizes)), sizes)  # of each side
    following = np.arange(1, sizes.sum() + 1)
    following[firsts + sizes - 1] = firsts
    # The corners as complex numbers, at unit size.
    starts = (np.concatenate(outlines) - outlines[0][0]) @ [1, 1j] / np.ptp(outlines[0], axis=0).max()
    ends = starts[following]

    pair = _meeting_sides(starts, following)
    if pair is not None:
        one, other = (f"side {i - firsts[owner[i]]} of {labels[owner[i]]}" for i in pair)
        raise MeshError(
            f"Cannot mesh the polygon: {one} crosses or touches {other}. "
            "List the corners in order along each wall, and keep the holes apart from all walls."
        )
    for hole, first in enumerate(firsts[1:], 1):
        # Seen from a corner of the hole, a wall that goes round it turns by 2π, and any other by 0.
        turns = np.angle((ends - starts[first]) * (starts - starts[first]).conj())
        turns[owner == hole] = 0
        around = np.abs(np.bincount(owner, turns)) > np.pi
        if not around[0]:
            raise MeshError(f"Cannot mesh the polygon: {labels[hole]} lies outside it.")
        if around[1:].any():
            raise MeshError(f"Cannot mesh the polygon: {labels[hole]} lies inside {labels[1 + around[1:].argmax()]}.")


def _meeting_sides(starts: np.ndarray, following: np.ndarray) -> tuple[int, int] | None:
    """Find two sides that cross or touch. Side i runs from the corner `starts[i]` to the corner `following[i]`."""
    steps = starts[following] - starts
    for rows in chunks(len(starts), _CHUNK_PAIRS // len(starts)):
        # In a side's own frame, it runs from 0 to 1 along the real axis, and each other side from a to b.
        step = steps[rows, None]
        a = (starts - starts[rows, None]) / step
        b = a[:, following]
        touches = np.abs((a - a.real.clip(0, 1)) * step) < _TOUCHING
        sides = np.arange(len(starts))[rows]
        touches[sides - rows.start, sides] = touches[sides - rows.start, following[sides]] = False  # its own ends
        straddles = (a.imag * b.imag < 0) & (np.minimum(np.abs(a.imag), np.abs(b.imag)) * np.abs(step) > _ROUNDING)
        at = (a.real * b.imag - b.real * a.imag) / np.where(straddles, b.imag - a.imag, 1)
        hits = np.argwhere(touches | (straddles & (at > 0) & (at < 1)))
        if len(hits):
            return rows.start + hits[0, 0], hits[0, 1]
    return None
