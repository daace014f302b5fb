"""Lists of different lengths, held in flat arrays."""

from collections.abc import Iterator

import numpy as np


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """start, start + 1, ... for each start and size, in one run."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def windows(values: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """(S, width) a copy of the values from each start on."""
    if len(starts) == 0:
        return np.zeros((0, width), values.dtype)
    return np.lib.stride_tricks.sliding_window_view(values, width)[starts]


def by_value(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct key with the positions that hold it, in order of first appearance."""
    if len(keys) == 0:
        return
    order = np.argsort(keys, kind="stable")
    for part in sorted(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1), key=lambda part: part[0]):
        yield int(keys[part[0]]), part


def lattice(counts: list[int]) -> tuple[str, np.ndarray]:
    """The cells of a structured grid with these numbers of points along its axes, the first axis running fastest."""
    index = np.arange(np.prod(counts)).reshape([count for count in counts[::-1] if count > 1])
    steps = [stride // index.itemsize for stride in index.strides[::-1]]
    corners = [0]
    for axis, step in enumerate(steps):
        corners += [corner + step for corner in (corners[::-1] if axis == 1 else corners)]
    first = index[(slice(-1),) * index.ndim].reshape(-1, 1)
    return ("vertex", "line", "quad", "hexahedron")[index.ndim], first + np.array(corners)
