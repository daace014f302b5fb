"""I-DEAS universal files, as Salome, gmsh and NX write them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import by_value, ceil_div, windows
from ..convert.node_orders import UNV, reordered
from ..file_groups import add_node_sets
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import as_ints, numbers
from .scanning.records import record_starts
from .scanning.roster import Roster, members_of
from .scanning.source import Source, as_name


class _Layout(NamedTuple):
    head: int  # the numbers in an element's first record, of which the last counts its nodes
    type_at: int
    beam: int  # the numbers in the further record of a beam


_DELIMITER = re.compile(rb"(?m)^[ \t]{0,5}-1[ \t]*$")
# By the number of the data set:
_NODES = (15, 781, 2411)
_ELEMENTS = {71: _Layout(7, 2, 0), 780: _Layout(8, 1, 5), 2412: _Layout(6, 1, 3)}
_MEMBER_WIDTHS = dict.fromkeys((752, 2417, 2429, 2430, 2432), 2) | dict.fromkeys((2435, 2452, 2467, 2477), 4)
# By the element's descriptor:
_LAST_BEAM, _LAST_FACE = 39, 99
_NOT_CELLS = range(120, 300)  # rigid elements, springs, dampers, gaps and masses
_KINDS = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8"},
    3: {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
    | {10: "tetra10", 13: "pyramid13", 15: "wedge15", 20: "hexahedron20"},
}
_NODE, _ELEMENT = 7, 8  # the kinds of a group's members
_PER_LINE = 8  # numbers, in a group's list of members


def read(source: Source, model: MeshBuilder) -> None:
    data_sets = list(_data_sets(source.text))
    values = numbers(b"\n".join(body for number, body in data_sets if number in _NODES))
    if len(values) == 0 or len(values) % 7:
        raise Unreadable("it needs a data set 2411 with four whole numbers and three coordinates for each node")
    listed = values.reshape(-1, 7)
    model.add_points(listed[:, 4:])
    nodes = Numbering(as_ints(listed[:, 0]), values=listed[:, 4:])
    roster = Roster(model)
    skipped = [np.zeros(0, np.int64)]
    for number, body in data_sets:
        if number in _ELEMENTS:
            skipped += _add_elements(roster, nodes, as_ints(numbers(body)), _ELEMENTS[number])
    roster.finish()
    node_sets = []
    for number, body in data_sets:
        if number not in _MEMBER_WIDTHS:
            continue
        for name, own, members in _groups(body, _MEMBER_WIDTHS[number]):
            kinds, ids = members[:, 0], members[:, 1]
            if (kinds == _ELEMENT).any():
                roster.group(name or None, own, np.setdiff1d(ids[kinds == _ELEMENT], np.concatenate(skipped)))
            else:
                node_sets.append((name or None, own, members_of(nodes, ids[kinds == _NODE], name)))
    add_node_sets(model, node_sets)


def _data_sets(text: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the body of each data set. A line of -1 opens it, and another closes it."""
    parts = _DELIMITER.split(text)
    if len(parts) % 2 == 0 or parts[-1].strip():
        raise Unreadable("its last data set does not end with -1, so it is cut short or not a universal file")
    for part in parts[1::2]:
        if heading := re.match(rb"\s*(\d+).*\n", part):
            yield int(heading[1]), part[heading.end() :]


def _add_elements(roster: Roster, nodes: Numbering, values: np.ndarray, layout: _Layout) -> list[np.ndarray]:
    """Add the cells, and return the numbers of the other elements."""

    def first_node(at: np.ndarray) -> np.ndarray:
        is_beam = values.take(at + layout.type_at, mode="clip") <= _LAST_BEAM
        return at + layout.head + np.where(is_beam, layout.beam, 0)

    def size(at: np.ndarray) -> np.ndarray:
        return values.take(at + layout.head - 1, mode="clip")

    starts, _ = record_starts(len(values), lambda at: first_node(at) + size(at) - at, "element")
    skipped = []
    for descriptor, same_type in by_value(values[starts + layout.type_at]):
        dim = _dim(descriptor)
        for count, same_size in by_value(size(starts[same_type])):
            at = starts[same_type[same_size]]
            kind = _KINDS[dim].get(count)
            if dim == 2 and count == 9 and descriptor % 10 == 5:  # Salome's; other faces of 9 nodes are cubic triangles
                kind = "quad9"
            if kind and descriptor not in _NOT_CELLS:
                rows = nodes.rows(windows(values, first_node(at), count), values[at])
                roster.add(kind, reordered(kind, rows, UNV), values[at])
                continue
            skipped.append(values[at])
            if descriptor not in _NOT_CELLS:
                roster.model.unsupported(f"elements of type {descriptor} with {count} nodes", dim)
    return skipped


def _dim(descriptor: int) -> int:
    if descriptor <= _LAST_BEAM:
        return 1
    if descriptor <= _LAST_FACE:
        return 2
    return 3


def _groups(body: bytes, width: int) -> Iterator[tuple[str, int, np.ndarray]]:
    """Yield each group's name, number and members (M, width)."""
    lines = body.rstrip().split(b"\n")
    at = 0
    while at + 1 < len(lines):
        head = as_ints(numbers(lines[at]))
        name = as_name(lines[at + 1])
        size = int(head[-1]) * width
        end = at + 2 + ceil_div(size, _PER_LINE)
        members = as_ints(numbers(b"\n".join(lines[at + 2 : end])))
        if len(members) != size:
            raise Unreadable(f'its group "{name}" does not have the {head[-1]} members that it declares')
        yield name, int(head[0]), members.reshape(-1, width)
        at = end
