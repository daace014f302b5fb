"""Finding equal rows in integer arrays, at the speed of one sort."""

import numpy as np

_KEY_WIDTH = 4


def scramble(values: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each integer (Steele, Lea and Flood's SplitMix)."""
    z = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    return z ^ (z >> np.uint64(31))


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Labels (n,) from 0 up, equal just where the rows (n, k) are."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        hashes = scramble(hashes + column.astype(np.uint64))
    order = np.argsort(hashes)
    ordered = hashes[order]
    repeat = np.flatnonzero(ordered[1:] == ordered[:-1]) + 1
    if (rows[order[repeat]] != rows[order[repeat - 1]]).any():  # two different rows share a hash
        return np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    fresh = np.ones(len(rows), bool)
    fresh[repeat] = False
    labels = np.empty(len(rows), np.int64)
    labels[order] = np.cumsum(fresh) - 1
    return labels


def first_rows(labels: np.ndarray) -> np.ndarray:
    """For each label, the first row that has it."""
    first = np.full(labels.max(initial=-1) + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return first


def find_rows(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each wanted row, the first equal row of `among`, or -1."""
    near = np.flatnonzero(np.isin(among[:, -1], wanted[:, -1]))
    labels = row_labels(np.concatenate([among[near], wanted]))
    return np.append(near, -1)[np.minimum(first_rows(labels)[labels[len(near) :]], len(near))]


def vertex_sets(vertices: np.ndarray, width: int = _KEY_WIDTH) -> np.ndarray:
    """Each row as a set (n, width): sorted, with -1 in front for repeats and padding.

    A quadrilateral collapsed to a triangle then equals that triangle.
    """
    keys = np.full((len(vertices), width), -1, np.int64)
    tail = keys[:, width - vertices.shape[1] :]
    tail[:] = np.sort(vertices, axis=1)
    repeats = tail[:, 1:] == tail[:, :-1]
    if repeats.any():
        tail[:, :-1][repeats] = -1
        keys.sort(axis=1)
    return keys


def distinct_cells(cells: np.ndarray) -> np.ndarray | None:
    """The rows that list each set of nodes for the first time, or None if no row repeats another."""
    # Short hashes sort fastest. The few rows that share one by chance are then compared in full.
    table = scramble(np.arange(cells.max(initial=0) + 1)).astype(np.uint32)
    hashes = np.zeros(len(cells), np.uint32)
    for start in range(0, len(cells), 8192):
        for column in table.take(cells[start : start + 8192]).T:
            hashes[start : start + 8192] += column
    ordered = np.sort(hashes)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(shared) == 0:
        return None
    marked = np.zeros(1 << 18, bool)
    marked[shared >> 14] = True
    suspects = np.flatnonzero(marked.take(hashes >> 14))
    repeats = np.delete(suspects, first_rows(row_labels(np.sort(cells[suspects], axis=1))))
    return np.delete(np.arange(len(cells)), repeats) if len(repeats) else None
