"""Where a deck puts its nodes: their coordinates, local systems, and the places of instances."""

import re

import numpy as np

from ...model import Unreadable
from ..scanning.frames import Frame, frame_through, from_cylindrical, rotation
from ..scanning.numbers import Table, as_ints
from .deck import Keyword


def read_nodes(line: Keyword, plane: bool, remarks: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read the numbers (N,) and Cartesian coordinates (N, 3) under a *Node. `plane` says that no element has a z."""
    table = line.table()
    if b"." not in line.body:
        _check_commas(line.body, table, plane, remarks)
    points = table.padded(4)[:, 1:].astype(float)
    system = line.options.get("system", "R").upper()
    if system.startswith("C"):
        points = from_cylindrical(*points.T)
    elif not system.startswith("R"):
        raise Unreadable(f"it gives nodes with SYSTEM={system}. Export it in Cartesian coordinates")
    return as_ints(table.values[table.starts]), points


def _check_commas(text: bytes, table: Table, plane: bool, remarks: list[str]) -> None:
    """Look for signs of decimal commas. A comma parts fields, so 2,5 is read as two coordinates."""
    rows = table.padded(7)
    # Only a normal may follow the coordinates, and one that is written in whole numbers lies along an axis.
    has_normal = (table.sizes == 7) & (np.abs(rows[:, 4:]).sum(1) == 1)
    surplus = (table.sizes > 4) & ~has_normal
    if surplus.any():
        raise Unreadable(
            f"node {rows[surplus][0, 0]:.0f} has more than three coordinates, so it seems to have decimal commas. "
            "Write 2.5 for 2,5"
        )
    some_have_z = plane and rows[:, 3].any() and (table.sizes == 3).any()
    # A script puts a blank between fields, and none within a number.
    per_line, rest = divmod(len(re.findall(rb"[\d,][ \t]+(?=[-+\d])", text)), max(len(table), 1))
    two_kinds = per_line > 1 and rest == 0 and re.search(rb"\d,\d", text)
    if some_have_z or two_kinds:
        remarks.append("may have decimal commas in its nodes, but 2,5 is read as two numbers. If so, write 2.5")


def placement(table: Table) -> list[Frame]:
    """Read the motions that place an instance: a shift, and then a turn about a line through two points."""
    if len(table) > 2 or (len(table) == 2 and table.sizes[1] != 7) or (len(table) and table.sizes[0] > 3):
        raise Unreadable("an instance is not placed by a line of 3 numbers and a line of 7")
    rows = table.padded(7).astype(float)
    shifts = [Frame(row[:3]) for row in rows[:1]]
    return shifts + [rotation(row[:3], row[3:6], row[6]) for row in rows[1:] if row[6]]


def local_system(values: np.ndarray) -> Frame:
    """Make the frame of a *System, from its origin, a point on its x axis and one in its xy plane."""
    if len(values) not in (0, 3, 6, 9):
        raise Unreadable("a *System does not have one, two or three points")
    points = values.reshape(-1, 3).astype(float)
    if len(points) == 2:  # the z axis stays as it is
        along = (points[1] - points[0]) * [1, 1, 0]
        return frame_through(points[0], points[0] + along, points[0] + np.cross([0, 0, 1], along))
    if len(points) == 3:
        return frame_through(*points)
    return Frame(points.sum(0))  # one point is the origin, and none restores the global system
