"""A mesh's cells as integer arrays: blocks of one type, the checks on them, and finding equal rows by one sort."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cells import ELEMENTS, Element
from ..support.errors import MeshError, listing, suggest, warn

KEY_WIDTH = 4  # the most vertices that a facet has

_ROWS_AT_ONCE = 8192  # so that the work stays in cache
_FILTER_BITS = 18  # the leading bits of a 32-bit hash, which index a table small enough for the cache

Cells = dict[str, np.ndarray]  # point numbers (C, n) by cell type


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


@dataclass(frozen=True, eq=False)
class Block:
    """The mesh's cells `start`, `start + 1`, ..., which all have one type."""

    element: Element
    cells: np.ndarray  # (C, n)
    start: int

    def __len__(self) -> int:
        return len(self.cells)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, cells=frozen(np.asarray(state["cells"])))

    @property
    def vertices(self) -> np.ndarray:
        """The point numbers (C, V) of the cells' corners."""
        return self.cells[:, : len(self.element.shape.vertices)]


def make_blocks(cells: Cells) -> tuple[Block, ...]:
    starts = np.cumsum([0, *map(len, cells.values())])
    return tuple(Block(ELEMENTS[name], frozen(rows), int(starts[i])) for i, (name, rows) in enumerate(cells.items()))


def by_block(blocks: Sequence[Block], cells: np.ndarray) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
    """Yield each block that holds some of `cells`, with where those stand in `cells`, and their rows in the block."""
    for block in blocks:
        where = np.flatnonzero((cells >= block.start) & (cells < block.start + len(block)))
        if len(where):
            yield block, where, cells[where] - block.start


def cells_at(blocks: Sequence[Block], numbers: np.ndarray) -> Cells:
    return {block.element.name: block.cells[rows] for block, _, rows in by_block(blocks, numbers)}


def without_repeats(cells: Cells) -> tuple[Cells, np.ndarray | None]:
    """List each cell once, and give the numbers of those kept if any were dropped."""
    first = {kind: distinct_cells(rows) for kind, rows in cells.items()}
    if all(rows is None for rows in first.values()):
        return cells, None
    kept = {kind: np.arange(len(cells[kind])) if rows is None else rows for kind, rows in first.items()}
    numbers = [block.start + kept[block.element.name] for block in make_blocks(cells)]
    return {kind: rows[kept[kind]] for kind, rows in cells.items()}, np.concatenate(numbers)


def chunks(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def frozen(array: np.ndarray) -> np.ndarray:
    """Make an array read-only. A mesh caches what it derives, so its arrays must not change."""
    array.flags.writeable = False
    return array


def as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def in_space(points: np.ndarray) -> np.ndarray:
    """Copy points (..., D), padded with zeros to (..., 3)."""
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]), points.dtype)], -1)


def checked_points(points: Any, name: str) -> np.ndarray:
    """Copy the user's points to float64 (P, 1 to 3), or raise an error."""
    try:
        array = as_array(points).astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise MeshError(f"{name}: the points must be an array of real numbers, with a row for each point.") from None
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise MeshError(f"{name}: the points must have shape (n, 1), (n, 2) or (n, 3), not {array.shape}.")
    return array


def checked_cells(cells: Mapping[str, Any], n_points: int, name: str) -> Cells:
    """Check the user's cells, and give the types that have any as int64 arrays that the caller cannot change."""
    if not isinstance(cells, Mapping):
        raise MeshError(f'{name}: the cells must be a dict by cell type, such as {{"triangle": array}}.')
    checked = {}
    for kind, rows in cells.items():
        if kind not in ELEMENTS:
            raise MeshError(
                f'{name}: cells of type "{kind}" are not supported.{suggest(kind, ELEMENTS)} '
                f"The types: {listing(ELEMENTS, 40)}."
            )
        width = len(ELEMENTS[kind].nodes)
        try:
            array = as_array(rows)
        except ValueError:
            raise MeshError(f"{name}: every {kind} cell must list {width} points.") from None
        if array.size == 0:
            continue
        if array.ndim != 2 or array.shape[1] != width:
            raise MeshError(f"{name}: {kind} cells must have shape (n, {width}), not {array.shape}.")
        if array.dtype.kind not in "iu" and not (array.dtype.kind == "f" and (array == array.round()).all()):
            raise MeshError(f"{name}: {kind} cells must list points by whole numbers.")
        if array.min() < 0 or array.max() >= n_points:
            row, column = np.argwhere((array < 0) | (array >= n_points))[0]
            raise MeshError(
                f"{name}: {kind} cell {row} lists point {array[row, column]}, which is out of range: "
                f"there are {n_points} points, numbered from 0."
            )
        # An array that owns its memory and is frozen has been handed over, and needs no copy.
        checked[kind] = array.astype(np.int64, order="C", copy=array.flags.writeable or not array.flags.owndata)
    return checked


def checked_data(data: Mapping[str, Any] | None, count: int, what: str, name: str) -> dict[str, np.ndarray]:
    arrays = {key: frozen(as_array(values).copy()) for key, values in (data or {}).items()}
    for key, array in arrays.items():
        if data and getattr(data[key], "requires_grad", False):
            warn(
                f'{name}: the {what} data "{key}" is copied, and gets no gradient. To learn a value for each cell, '
                'store their numbers as "cell", and use the function lambda x, *, cell: values[cell.long()].'
            )
        if array.shape[:1] != (count,):
            raise MeshError(f'{name}: the {what} data "{key}" has shape {array.shape}, but there are {count} {what}s.')
    return arrays


def used_points(cells: Cells, n_points: int) -> np.ndarray:
    """Say for each point whether some cell lists it."""
    used = np.zeros(n_points, bool)
    for rows in cells.values():
        used[rows.ravel()] = True
    return used


def dealt(count: int, turn: int, hands: int, run: int) -> np.ndarray:
    """Deal the numbers below `count` in short runs, so that each hand is a fair sample, and give hand `turn`."""
    rows = (np.arange(turn * run, count, hands * run)[:, None] + np.arange(run)).ravel()
    return rows[rows < count]
