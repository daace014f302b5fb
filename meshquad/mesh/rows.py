"""Finding equal rows in integer arrays, at the speed of one sort."""

import numpy as np

KEY_WIDTH = 4  # the most vertices that a facet has

_ROWS_AT_ONCE = 8192  # so that the work stays in cache
_FILTER_BITS = 18  # the leading bits of a 32-bit hash, which index a table small enough for the cache


def scramble(values: np.ndarray) -> np.ndarray:
    """Hash each integer to 64 bits (Steele, Lea and Flood's SplitMix)."""
    z = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    return z ^ (z >> np.uint64(31))


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Label the rows (n, k) from 0 up, alike just where they are equal."""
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
    """Find, for each label, the first row that has it."""
    first = np.full(labels.max(initial=-1) + 1, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    return first


def find_rows(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Find, for each wanted row, the first equal row of `among`, or -1."""
    near = np.flatnonzero(np.isin(among[:, -1], wanted[:, -1]))
    labels = row_labels(np.concatenate([among[near], wanted]))
    first = first_rows(labels)[labels[len(near) :]]  # beyond `near` if the row is only among the wanted
    return np.append(near, -1)[np.minimum(first, len(near))]


def vertex_sets(vertices: np.ndarray, width: int = KEY_WIDTH) -> np.ndarray:
    """Write each row as a set (n, width): sorted, with -1 in front for repeats and padding.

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
    """Find the rows that list each set of nodes for the first time, or None if no row repeats another."""
    # Short hashes sort fastest. The few rows that share one by chance are then compared in full.
    table = scramble(np.arange(cells.max(initial=0) + 1)).astype(np.uint32)
    hashes = np.zeros(len(cells), np.uint32)
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        for column in table.take(cells[part]).T:
            hashes[part] += column
    ordered = np.sort(hashes)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(shared) == 0:
        return None
    dropped_bits = 32 - _FILTER_BITS
    marked = np.zeros(1 << _FILTER_BITS, bool)
    marked[shared >> dropped_bits] = True
    suspects = np.flatnonzero(marked.take(hashes >> dropped_bits))
    repeats = np.delete(suspects, first_rows(row_labels(np.sort(cells[suspects], axis=1))))
    return np.delete(np.arange(len(cells)), repeats) if len(repeats) else None
