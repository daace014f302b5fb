"""Exodus's side sets. What a side's number means depends on the type of its element."""

from typing import NamedTuple

import numpy as np

from ....mesh.blocks import row_labels
from ...arrays import by_value
from ...file_groups import WHOLE, add_side_set
from ...model import MeshBuilder, Unreadable

_FACES = {
    "tetra": "013 123 023 012",
    "pyramid": "014 124 234 034 0123",
    "wedge": "0134 1245 0235 012 345",
    "hexahedron": "0145 1256 2367 0347 0123 4567",
}


class ElementBlock(NamedTuple):
    element: str  # the type's name, in upper case
    nodes: np.ndarray  # (C, n), or for polygons their corners in one run
    sizes: np.ndarray | None  # (C,) of polygons

    @property
    def n_cells(self) -> int:
        return len(self.nodes if self.sizes is None else self.sizes)


class SideSet(NamedTuple):
    name: str | None
    number: int
    cells: np.ndarray  # counted through all blocks, from 0
    sides: np.ndarray  # from 0


def add_side_sets(model: MeshBuilder, blocks: list[ElementBlock], sets: list[SideSet], n_axes: int) -> None:
    """Add a group for each side set. The model labels its cells by their places in the blocks."""
    starts = np.cumsum([0, *(block.n_cells for block in blocks)])
    # The first two sides of these are the element itself, seen from either side.
    two_faced = np.array(["SHELL" in block.element or block.element.startswith("BEA") for block in blocks], bool)
    triangles = np.array([block.element.startswith("TRI") for block in blocks], bool) & ~two_faced
    if n_axes == 3 and triangles.any() and _are_shells(model, blocks, triangles, starts, sets):
        two_faced |= triangles
    free_label = int(starts[-1])
    for each in sets:
        labels, sides = each.cells.copy(), each.sides.copy()
        for index, rows in by_value(np.searchsorted(starts, each.cells, "right") - 1):
            block = blocks[index]
            if block.sizes is not None:  # a polygon may have been cut up, so its edges become cells of their own
                edges = _polygon_edges(block.nodes, block.sizes, labels[rows] - starts[index], sides[rows])
                labels[rows] = free_label + np.arange(len(rows))
                sides[rows] = WHOLE
                model.add("line", edges, labels[rows])
                free_label += len(rows)
            elif two_faced[index]:
                sides[rows] = np.maximum(sides[rows] - 2, WHOLE)
        add_side_set(model, each.name, each.number, {side: labels[rows] for side, rows in by_value(sides)}, _FACES)


def _polygon_edges(corners: np.ndarray, sizes: np.ndarray, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Give the ends (S, 2) of polygons' sides. Each runs from the corner of its number to the next."""
    if (sides >= sizes[cells]).any():
        raise Unreadable("a side set lists a side that its polygon does not have")
    firsts = (np.cumsum(sizes) - sizes)[cells]
    return np.c_[corners[firsts + sides], corners[firsts + (sides + 1) % sizes[cells]]]


def _are_shells(
    model: MeshBuilder, blocks: list[ElementBlock], chosen: np.ndarray, starts: np.ndarray, sets: list[SideSet]
) -> bool:
    """Guess whether triangles with three coordinates are shells, as the standard has it.

    Some writers number their sides as in the plane. The signs of that are a set that would mix faces with edges, and
    sets that would follow the mesh's rim.
    """
    is_chosen = np.repeat(chosen, np.diff(starts))
    picks = []  # of each set that has any of the triangles, those and their sides
    for each in sets:
        on_triangles = is_chosen[each.cells]
        if on_triangles.any():
            picks.append((each.cells[on_triangles], each.sides[on_triangles]))
    used = {int(side) for _, sides in picks for side in np.unique(sides)}
    if not used or max(used) > 2:
        return True
    corners = np.concatenate([block.nodes[:, :3] for block, own in zip(blocks, chosen, strict=True) if own])
    edges = row_labels(np.sort(np.stack([corners, np.roll(corners, -1, 1)], 2)).reshape(-1, 2))
    on_rim = (np.bincount(edges)[edges] == 1).reshape(-1, 3)
    rows = np.cumsum(is_chosen) - 1
    follow_rim = np.mean([on_rim[rows[cells], sides].all() for cells, sides in picks]) > 0.5
    mixed = any(sides.min() < 2 <= sides.max() for _, sides in picks)
    flat = not np.ptp(model.points[:, 2])
    if follow_rim and (mixed or (flat and len(used) == 3)):
        return False
    if not (follow_rim or mixed or flat):
        return True
    shells = not (mixed or (flat and follow_rim))
    meaning = "their two faces" if shells else "their first two edges"
    model.remarks.append(f"does not say whether its triangles are shells. Sides 1 and 2 are taken for {meaning}")
    return shells
