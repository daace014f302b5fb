"""Gambit's neutral files. Element groups and boundary conditions become groups."""

import re

import numpy as np

from ..arrays import by_value, windows
from ..convert.node_orders import GAMBIT, cell_type, reordered
from ..file_groups import NodeSet, add_cell_set, add_node_sets, add_side_set
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import as_ints, numbers
from .scanning.records import record_starts
from .scanning.roster import members_of
from .scanning.source import Source, as_name
from .scanning.streams import TextStream

_SHAPES = {1: "line", 2: "quad", 3: "triangle", 4: "hexahedron", 5: "wedge", 6: "tetra", 7: "pyramid"}
_FACES = {"hexahedron": "0154 1265 2376 3047 0123 4567", "wedge": "0143 1254 2035 012 345"}  # the others are meshquad's
_SECTION = re.compile(rb"\s*(CONTROL INFO|NODAL COORDINATES|ELEMENTS/CELLS|ELEMENT GROUP|BOUNDARY CONDITIONS).*\n")
_COUNTS = re.compile(rb"NUMNP.*\s+(\d+)\s+(\d+)\s+(\d+)\s+(\d+)\s+(\d+)")
_GROUP = re.compile(rb"\s*GROUP:\s*(\d+)\s*ELEMENTS:\s*(\d+).*NFLAGS:\s*(\d+).*\n(.*)")
# The name, and then whether it lists sides, how many entries, and how many values each has.
_CONDITION = re.compile(rb"(?:(.{31}\S)|\s*(\S.*?))[ \t]+([01])[ \t]+(\d+)(?:[ \t]+(\d+).*|[ \t]*)(?=\n)")


def read(source: Source, model: MeshBuilder) -> None:
    *parts, rest = re.sub(rb"(?m)^/.*\n?", b"", source.text).split(b"ENDOFSECTION")
    found: dict[bytes, list[bytes]] = {}
    for part in parts:
        if match := _SECTION.match(part):
            found.setdefault(match[1], []).append(part[match.end() :])
    counts = _COUNTS.search(source.head)
    if counts is None:
        raise Unreadable("it lacks Gambit's CONTROL INFO. Other programs' neutral files are not supported")
    if rest.strip() or not {b"NODAL COORDINATES", b"ELEMENTS/CELLS"} <= set(found):
        raise Unreadable("it lacks its nodes, its elements or its last ENDOFSECTION, so it is cut short")
    n_points, n_cells, n_groups, n_conditions, space = map(int, counts.groups())
    text = found[b"NODAL COORDINATES"][0]
    first_line = text.lstrip().partition(b"\n")[0]
    space = len(first_line.split()[1:]) or space  # some writers give z in the plane too
    stream = TextStream(text)
    ids, points = stream.records(n_points, ("i4", 1), ("f8", space), what="nodes")
    stream.check_end("nodes")
    model.add_points(points)
    nodes = Numbering(ids[:, 0])
    elements = _add_elements(model, nodes, as_ints(numbers(found[b"ELEMENTS/CELLS"][0])), n_cells)
    groups = found.get(b"ELEMENT GROUP", [])
    conditions = found.get(b"BOUNDARY CONDITIONS", [])
    if len(groups) < n_groups or len(conditions) < n_conditions:
        model.remarks.append("has fewer groups than it declares, so it may be cut short")
    for text in groups:
        _add_group(model, elements, text)
    node_sets = []
    for text in conditions:
        node_sets += _add_condition(model, nodes, elements, text)
    add_node_sets(model, node_sets)


def _add_elements(model: MeshBuilder, nodes: Numbering, values: np.ndarray, count: int) -> Numbering:
    """Add the cells, and give their numbering. Each has its number, its shape, its count of nodes, and those."""
    starts, end = record_starts(len(values), lambda at: 3 + values.take(at + 2, mode="clip"), "element", count)
    if end != len(values):
        raise Unreadable("it has more elements than it declares")
    for shape, same_shape in by_value(values[starts + 1]):
        for size, same_size in by_value(values[starts[same_shape] + 2]):
            at = starts[same_shape[same_size]]
            kind = cell_type(_SHAPES.get(shape, ""), size)
            if kind is None or (kind not in GAMBIT and kind not in _SHAPES.values()):
                model.unsupported(f"elements of type {shape} with {size} nodes")
            else:
                rows = nodes.rows(windows(values, at + 3, size), values[at])
                model.add(kind, reordered(kind, rows, GAMBIT), values[at])
    return Numbering(values[starts], "element")


def _add_group(model: MeshBuilder, elements: Numbering, text: bytes) -> None:
    match = _GROUP.match(text)
    if match is None:
        raise Unreadable("the heading of one of its element groups is damaged")
    number, count, n_flags = map(int, match.groups()[:3])
    name = as_name(match[4])
    values = numbers(text[match.end() :])  # the solver's flags, and then the elements
    if not 0 <= len(values) - count <= max(n_flags, 1):
        raise Unreadable(f'its group "{name}" does not have the {count} elements that it declares')
    ids = as_ints(values[len(values) - count :])
    members_of(elements, ids, name)  # only to check them
    add_cell_set(model, name or None, number, ids)


def _add_condition(model: MeshBuilder, nodes: Numbering, elements: Numbering, text: bytes) -> list[NodeSet]:
    """Add a set of sides, or return a set of nodes."""
    match = _CONDITION.match(text)
    if match is None:
        raise Unreadable("the heading of one of its boundary conditions is damaged")
    name = as_name(match[1] or match[2])
    on_sides = match[3] == b"1"
    width = 3 if on_sides else 1  # an element, its shape and its side, or else a node
    stream = TextStream(text[match.end() :])
    listed, _ = stream.records(int(match[4]), ("i4", width), ("f8", int(match[5] or 0)), what="entries")
    stream.check_end(f'entries in "{name}"')
    if not on_sides:
        return [(name, None, members_of(nodes, listed[:, 0], name))]
    ids, _, sides = listed.T
    members_of(elements, ids, name)  # only to check them
    if (sides < 1).any():
        raise Unreadable(f'its group "{name}" lists a side below 1')
    add_side_set(model, name, None, {side - 1: ids[which] for side, which in by_value(sides)}, _FACES)
    return []
