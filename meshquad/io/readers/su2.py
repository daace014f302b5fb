"""SU2's native text format. Markers become groups, by name and by their number from 1."""

import re

import numpy as np

from ...cells import ELEMENTS
from ..arrays import by_value
from ..file_groups import add_tags
from ..model import MeshBuilder, Unreadable
from .scanning.numbers import Table, as_ints, check_room, sections, without_comments
from .scanning.source import Source, as_name

_TYPES = {1: "vertex", 3: "line", 5: "triangle", 9: "quad", 10: "tetra", 12: "hexahedron", 13: "wedge", 14: "pyramid"}
_KEYWORD = re.compile(rb"(?m)^[ \t]*([A-Za-z]\w*)[ \t]*=([^\n]*)")


def read(source: Source, model: MeshBuilder) -> None:
    counts: dict[str, int] = {}
    names: list[str] = []
    markers = 0
    for match, body in sections(without_comments(source.text, b"%"), _KEYWORD):
        key = match[1].decode().upper()
        if key == "MARKER_TAG":
            names.append(as_name(match[2]))
        if key not in ("NZONE", "NDIME", "NELEM", "NPOIN", "NMARK", "MARKER_ELEMS"):
            continue
        number = re.match(rb"\s*(\d+)", match[2])
        if number is None:
            raise Unreadable(f"its {key} is not a number")
        count = int(number[1])
        if (key in counts and key != "MARKER_ELEMS") or (key == "NZONE" and count > 1):
            raise Unreadable("it has several zones, which are separate meshes. Save each in a file of its own")
        counts[key] = count
        if key == "NELEM":
            _add_elements(model, _table(body, count, "elements"), tag=0)
        elif key == "MARKER_ELEMS":
            markers += 1
            _add_elements(model, _table(body, count, "elements"), tag=len(names))
        elif key == "NPOIN":
            table = _table(body, count, "points")
            if counts.get("NDIME") in (2, 3):
                model.add_points(table.columns(counts["NDIME"], "point"))
    if counts.get("NDIME") not in (2, 3) or not {"NELEM", "NPOIN"} <= set(counts):
        raise Unreadable("it needs NDIME, which is 2 or 3, and then NELEM and NPOIN")
    if not counts.get("NMARK", 0) == len(names) == markers:
        raise Unreadable(f"it declares {counts.get('NMARK', 0)} markers and has {markers}")
    add_tags(model, {(i, None): name for i, name in enumerate(names, 1) if name})


def _table(body: bytes, count: int, what: str) -> Table:
    """Read the lines under a keyword, which must be as many as it declares."""
    table = Table(body)
    check_room(count, len(table), what)
    if len(table) > count:
        raise Unreadable(f"it has more {what} than it declares")
    return table


def _add_elements(model: MeshBuilder, table: Table, tag: int) -> None:
    for number, lines in by_value(as_ints(table.values[table.starts])):
        if number not in _TYPES:
            raise Unreadable(f"it has elements of type {number}, which SU2 does not define")
        rows = table.columns(1 + len(ELEMENTS[_TYPES[number]].nodes), "element", lines)
        model.add(_TYPES[number], as_ints(rows[:, 1:]), np.full(len(rows), tag))
