"""Netgen's .vol. Materials, boundary conditions, edges and points become groups, by number and by name."""

import re

import numpy as np

from ...cells import ELEMENTS
from ..arrays import by_value
from ..convert.node_orders import NETGEN, reordered
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import Table, as_ints, check_room, numbers, sections
from .scanning.roster import Roster, unless_zero
from .scanning.source import Source, as_name

_KEYWORD = re.compile(rb"(?m)^[ \t]*([a-z]\w+)(?=\s|\Z)")
_FACES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8"}
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
_SOLIDS |= {10: "tetra10", 13: "pyramid13", 15: "wedge15", 20: "hexahedron20"}
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # by codimension


def read(source: Source, model: MeshBuilder) -> None:
    text, ended, _ = source.text.partition(b"\nendmesh")
    bodies: dict[str, bytes] = {}
    for match, body in sections(re.sub(rb"(?m)^[ \t]*#.*", b"", text), _KEYWORD):
        bodies.setdefault(match[1].decode(), body)
    if "points" not in bodies:
        raise Unreadable("it has no points, so it is cut short or holds no mesh")
    dim = int(numbers(bodies.get("dimension", b"3"))[0])
    model.add_points(_records(bodies["points"], "points"))
    nodes = Numbering(np.arange(1, model.n_points + 1), "point")
    roster = Roster(model)
    curved = False
    for word, body in bodies.items():
        if word.startswith("surfaceelements"):
            curved |= _add_cells(roster, nodes, body, _FACES, tag_at=1, size_at=4)
        elif word == "volumeelements":
            curved |= _add_cells(roster, nodes, body, _SOLIDS, tag_at=0, size_at=1)
    for word, body in bodies.items():
        if word.startswith("edgesegments"):
            _add_segments(roster, nodes, word, body, dim, curved)
        elif word == "pointelements":
            listed = as_ints(_records(body, "point elements"))
            if len(listed):
                roster.add("vertex", nodes.rows(listed[:, :1], listed[:, 1]), tags=unless_zero(listed[:, 1]))
    roster.finish()
    for piece in model.pieces:
        piece.data["netgen:index"] = roster.tags[piece.labels].clip(min=0)
    names: dict[tuple[int, int | None], str] = {}
    for codimension, word in enumerate(_NAMES):
        for number, name in re.findall(rb"(?m)^[ \t]*(\d+)[ \t]+(\S.*)", bodies.get(word, b"")):
            names[int(number), dim - codimension] = as_name(name)
    roster.group_by_tag(names)
    if "curvedelements" in bodies:
        model.remarks.append("was curved with Curve(), and is read straight. To keep it curved, use SecondOrder()")
    if not ended:
        model.remarks.append('does not finish with "endmesh". If it was cut short, cells or names are missing')


def _records(body: bytes, what: str) -> np.ndarray:
    """Read the numbers after a count N, as N rows."""
    values = numbers(body)
    count = int(as_ints(values[:1])[0])
    if count == 0:
        return np.zeros((0, 3))
    if (len(values) - 1) % count or len(values) <= count:
        raise Unreadable(f"it does not have the {count:,} {what} that it declares, so it is cut short or damaged")
    return values[1:].reshape(count, -1)


def _add_cells(roster: Roster, nodes: Numbering, body: bytes, kinds: dict[int, str], tag_at: int, size_at: int) -> bool:
    """Add the faces or the solids, and tell whether any are curved. A cell's nodes follow their number."""
    table = Table(body)
    count = int(table.values[0])
    check_room(count, len(table) - 1, "elements")
    if len(table) - 1 > count:
        raise Unreadable("it has more elements than it declares")
    heads = as_ints(table.columns(size_at + 1, "element", slice(1, None)))
    curved = False
    for size, which in by_value(heads[:, size_at]):
        if size not in kinds:
            roster.model.unsupported(f"elements of {size} nodes")
            continue
        listed = as_ints(table.columns(size_at + 1 + size, "element", which + 1)[:, size_at + 1 :])
        rows = reordered(kinds[size], nodes.rows(listed, which + 1), NETGEN)
        roster.add(kinds[size], rows, tags=unless_zero(heads[which, tag_at]))
        curved |= ELEMENTS[kinds[size]].order > 1
    return curved


def _add_segments(roster: Roster, nodes: Numbering, word: str, body: bytes, dim: int, curved: bool) -> None:
    """Add the edge segments. The columns of their ends and tags depend on the version, which `word` shows."""
    listed = _records(body, "edge segments")
    if len(listed) == 0:
        return
    if word == "edgesegmentsgi3":
        ends, tags = as_ints(listed[:, :2]), as_ints(listed[:, 6]) + 1
    elif word == "edgesegmentsgi2" and dim == 3:
        ends, tags = as_ints(listed[:, 2:4]), as_ints(listed[:, 8])
    else:
        ends, tags = as_ints(listed[:, 2:4]), as_ints(listed[:, 0])
    rows = nodes.rows(ends, np.arange(1, len(ends) + 1))
    if curved:  # the file leaves out their mid-side nodes
        roster.add("line3", np.c_[rows, np.full(len(rows), -1)], tags=unless_zero(tags))
    else:
        roster.add("line", rows, tags=unless_zero(tags))
