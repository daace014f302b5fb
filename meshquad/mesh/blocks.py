"""The cells of one type, and the checks on the arrays that a mesh is made from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cells import ELEMENTS, Element
from ..support.errors import MeshError, listing, suggest, warn
from .rows import distinct_cells

Cells = dict[str, np.ndarray]  # point numbers (C, n) by cell type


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
