"""Lists of different lengths, held in flat arrays."""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Count = TypeVar("Count", int, np.ndarray)


def ceil_div(total: Count, each: int) -> Count:
    """Count the lines, bytes or the like that hold `total` things at `each` apiece."""
    return -(-total // each)


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Join the ranges start, start + 1, ... of each start and size into one array."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def windows(values: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """Copy `width` values from each start on, as an array (starts, width)."""
    if len(starts) == 0:
        return np.zeros((0, width), values.dtype)
    return np.lib.stride_tricks.sliding_window_view(values, width)[starts]


def by_value(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct key with the positions that hold it, in order of first appearance."""
    if len(keys) == 0:
        return
    order = np.argsort(keys, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    for part in sorted(parts, key=lambda part: part[0]):
        yield int(keys[part[0]]), part


def equal_pairs(labels: np.ndarray) -> np.ndarray:
    """Give the two positions (n, 2) of each label that occurs just twice."""
    twice = np.flatnonzero(np.bincount(labels)[labels] == 2)
    return twice[np.argsort(labels[twice], kind="stable")].reshape(-1, 2)


def components(count: int, pairs: np.ndarray) -> np.ndarray:
    """Number the connected parts of the graph with these edges (E, 2), and give each vertex its part."""
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def lattice(counts: list[int]) -> tuple[str, np.ndarray]:
    """Give the type and the cells of a structured grid with these numbers of points. The first axis runs fastest."""
    index = np.arange(np.prod(counts)).reshape([count for count in counts[::-1] if count > 1])
    steps = [stride // index.itemsize for stride in index.strides[::-1]]
    corners = [0]  # as offsets from a cell's first
    for axis, step in enumerate(steps):
        moved = [corner + step for corner in corners]
        if axis == 1:  # a quadrilateral's corners go round it
            moved.reverse()
        corners += moved
    first = index[(slice(-1),) * index.ndim].reshape(-1, 1)
    return ("vertex", "line", "quad", "hexahedron")[index.ndim], first + np.array(corners)
