"""The archives that ANSYS Mechanical APDL writes with CDWRITE. Components and materials become groups."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...cells import ELEMENTS
from ..arrays import by_value, ceil_div, windows
from ..file_groups import NodeSet, add_cell_set, add_node_sets
from ..model import MeshBuilder, Unreadable
from .scanning.columns import Columns
from .scanning.numbering import Numbering
from .scanning.numbers import as_ints
from .scanning.records import record_starts
from .scanning.roster import Roster, cell_rows, unless_zero, within
from .scanning.source import Source

# The numbers in ANSYS's library of the elements of each cell type, such as 185 for SOLID185.
_LIBRARY = {
    "line": "1 3 4 8 10 16 18 20 23 24 31 32 33 34 44 51 54 59 61 68 116 160 161 167 180 188 208 288",
    "line3": "189 209 289 290",
    "triangle6": "2 35 146",
    "quad": "13 25 28 29 41 42 43 55 57 63 67 75 79 81 131 141 143 157 162 163 181 182 212 222 292",
    "quad8": "53 77 78 82 83 88 91 93 99 121 132 145 150 183 213 223 230 233 238 281 293",
    "tetra": "72 285",
    "tetra10": "87 92 98 119 123 127 148 168 187 217 221 227 232 237 240 291",
    "hexahedron": "5 30 45 46 62 64 65 69 70 73 80 96 97 142 164 185 190 195 215 225 278",
    "hexahedron20": "89 90 95 117 120 122 128 147 186 191 216 220 226 231 236 239 279",
}
_KINDS = {int(number): kind for kind, listed in _LIBRARY.items() for number in listed.split()}
# Springs, masses, joints, circuits, contacts, loads on surfaces, cohesive layers and reinforcement.
_NOT_CELLS = {7, 11, 12, 14, 21, 26, 27, 37, 39, 40, 48, 49, 52, 71, 94, 124, 125, 126, 165, 166, 184, 201, 214}
_NOT_CELLS |= {*range(151, 157), 159, *range(169, 180), *range(202, 206), 250, 251, 252, 263, 264, 265}
# The types whose shape is set by their first option.
_MESH200 = "line line3 line line3 triangle triangle6 quad quad8 tetra tetra10 hexahedron hexahedron20"
_BY_OPTION = {(200, option): kind for option, kind in enumerate(_MESH200.split())}
_BY_OPTION |= {(number, 1): "triangle6" for number in (183, 293)}

_BLOCK = re.compile(rb"(?im)^[ \t]*(N|E|ET|CM)BLOCK[ \t]*(?:,([^\n!]*))?.*\n\s*\(([^\n)]*)\).*")
_END_OF_BLOCK = re.compile(rb"\n(?:[ \t]*-1[ \t]*(?:\n|\Z)|[ \t]*[^\s\d-])")
_ET = re.compile(rb"(?im)^[ \t]*ET[ \t]*,[ \t]*(\w+)[ \t]*,[ \t]*[A-Z]*(\d+)(?:[ \t]*,[ \t]*(\d+))?")
_FIRST_OPTION = re.compile(rb"(?im)^[ \t]*KEYO\w*[ \t]*,[ \t]*(\d+)[ \t]*,[ \t]*1[ \t]*,[ \t]*(\d+)")
_ATTRIBUTE = re.compile(rb"(?im)(?:^|\$)[ \t]*(TYPE|MAT)[ \t]*,[ \t]*(\w+)")
_UNBLOCKED = re.compile(rb"(?im)^[ \t]*(?:EN[ \t]*,[ \t]*(?:R5|UNBL)[^,]*,[ \t]*NODE|EN?GEN\b)")
_SINGLE_ELEMENT = re.compile(rb"(?im)^[ \t]*EN?[ \t]*,[ \t]*\d+[ \t]*,[ \t]*\d+[ \t]*,[ \t]*\d")
_MOST_NODES = 20
_WAY_OUT = "Write it with CDWRITE in the blocked format"

Types = dict[str, tuple[int, int]]  # by the file's own number or parameter: that in the library, and the first option


class _Block(NamedTuple):
    """An NBLOCK, EBLOCK, ETBLOCK or CMBLOCK command, with the widths of its fields and its lines of numbers."""

    word: bytes
    arguments: list[str]
    widths: list[int]
    text: bytes
    attributes: dict[str, str]  # the TYPE and MAT that are current


class _Records(NamedTuple):
    """The elements of one EBLOCK."""

    ids: np.ndarray
    materials: np.ndarray
    nodes: np.ndarray  # (C, _MOST_NODES), with zeros for none
    by_type: dict[str, np.ndarray]


def read(source: Source, model: MeshBuilder) -> None:
    text = source.text
    blocks = list(_blocks(text))
    if _UNBLOCKED.search(text) or not {b"N", b"E"} <= {block.word for block in blocks}:
        raise Unreadable(f"its mesh is not all in NBLOCK and EBLOCK commands, or it is cut short. {_WAY_OUT}")
    if _SINGLE_ELEMENT.search(text):
        model.remarks.append(f"has elements in E or EN commands, which are left out. {_WAY_OUT}")
    listed = np.concatenate([_nodes(block) for block in blocks if block.word == b"N"])
    model.add_points(listed[:, 1:])
    nodes = Numbering(as_ints(listed[:, 0]), values=listed)
    types = _types(text, blocks)
    roster = Roster(model)
    for block in blocks:
        if block.word == b"E" and block.text:
            _add_elements(roster, nodes, types, block)
    roster.finish()
    roster.group_by_tag()
    _add_components(roster, nodes, blocks)


def _add_components(roster: Roster, nodes: Numbering, blocks: list[_Block]) -> None:
    # A component that is defined again is replaced.
    components = {block.arguments[0]: block for block in blocks if block.word == b"CM"}
    node_sets: list[NodeSet] = []
    for name, block in components.items():
        entity = block.arguments[1].upper()
        if entity.startswith("ELEM"):
            add_cell_set(roster.model, name, None, _members(block, roster.ids))
        elif entity == "NODE":
            node_sets.append((name, None, _members(block, nodes.ids)))
    add_node_sets(roster.model, node_sets)


def _blocks(text: bytes) -> Iterator[_Block]:
    attributes = {"TYPE": "1", "MAT": "1"}
    at = 0
    while match := _BLOCK.search(text, at):
        for command in _ATTRIBUTE.finditer(text, at, match.start()):
            attributes = attributes | {command[1].decode().upper(): command[2].decode().upper()}
        word = match[1].upper()
        end = _END_OF_BLOCK.search(text, match.end())
        if end is None and word != b"CM":
            raise Unreadable(f"its {word.decode()}BLOCK has no end, so it is cut short")
        arguments = [each.strip() for each in (match[2] or b"").decode().split(",")]
        # The next line is a Fortran format, such as (3i9,6e21.13e3).
        fields = re.findall(rb"(?i)(\d{0,2})[iefga](\d+)(?:\.\d+(?:e\d)?)?", match[3])
        widths = [int(width) for count, width in fields for _ in range(int(count or 1))]
        at = end.start() if end else len(text)
        body = re.sub(rb"\n\s*\n", b"\n", text[match.end() : at]).rstrip()[1:]
        yield _Block(word, [*arguments, "", ""], widths, body, attributes)


def _nodes(block: _Block) -> np.ndarray:
    """Read each node's number and coordinates, (N, 4). In the longer form two further numbers lie between them."""
    is_longer = len(block.widths) > 4 and len(set(block.widths[:3])) == 1
    first = 3 if is_longer else 1
    listed = Columns(block.text).read(block.widths[: first + 3], "nodes")
    listed = np.pad(listed, ((0, 0), (0, first + 3 - listed.shape[1])))
    return listed[listed[:, 0] != 0][:, [0, first, first + 1, first + 2]]


def _types(text: bytes, blocks: list[_Block]) -> Types:
    """Collect the element types that ET, ETBLOCK and KEYOPT define."""
    types = {own.decode().upper(): (int(number), int(option or 0)) for own, number, option in _ET.findall(text)}
    for block in blocks:
        if block.word == b"ET":
            listed = as_ints(Columns(block.text).read(block.widths[:3], "element types"))
            types |= {str(own): (number, option) for own, number, option in listed.tolist()}
    for own, option in _FIRST_OPTION.findall(text):
        key = own.decode()
        if key in types:
            types[key] = types[key][0], int(option)
    return types


def _records(block: _Block) -> _Records:
    """Read an EBLOCK in any of its three forms, which differ in the `head` of numbers before an element's nodes."""
    form = block.arguments[1].upper()
    per_line = len(block.widths)
    lines = as_ints(Columns(block.text).read(block.widths, "elements"))
    if form == "SOLID":  # material, type, six others, the number of nodes, one other, and the element's number
        head = 11
        starts, _ = record_starts(len(lines), lambda at: ceil_div(head + lines[at, 8], per_line), "element")
        materials, types, counts, ids = lines[starts][:, [0, 1, 8, 10]].T
        by_type = {str(number): which for number, which in by_value(types)}
    elif form == "COMPACT":  # only the element's number
        head = 1
        size = int(block.arguments[0])
        starts = np.arange(0, len(lines), ceil_div(size, per_line))
        material = int(block.attributes["MAT"]) if block.attributes["MAT"].isdigit() else 0
        ids = lines[starts, 0]
        materials = np.full(len(starts), material)
        counts = np.full(len(starts), size - head)
        by_type = {block.attributes["TYPE"]: np.arange(len(starts))}
    else:  # the element's number, type, constants, material and coordinate system
        head = 5
        starts = np.arange(len(lines))
        ids = lines[:, 0]
        materials = lines[:, 3]
        counts = np.full(len(lines), per_line - head)
        by_type = {str(number): which for number, which in by_value(lines[:, 1])}
    values = np.append(lines, np.zeros(head + _MOST_NODES, np.int64))
    listed = windows(values, starts * per_line + head, _MOST_NODES)
    listed[np.arange(_MOST_NODES) >= counts[:, None]] = 0
    return _Records(ids, unless_zero(materials), listed, by_type)


def _add_elements(roster: Roster, nodes: Numbering, types: Types, block: _Block) -> None:
    ids, materials, all_listed, by_type = _records(block)
    for own, which in by_type.items():
        if own not in types and block.arguments[1]:
            raise Unreadable(f"element {ids[which[0]]} has type {own}, which no ET command defines")
        # Workbench defines the types of its contacts by parameters, and lists them in the form that has no name.
        if own not in types or types[own][0] in _NOT_CELLS:
            continue
        kind = _BY_OPTION.get(types[own], _KINDS.get(types[own][0]))
        if kind is None:
            roster.model.unsupported(f"elements of type {types[own][0]}")
            continue
        listed = all_listed[which, : len(ELEMENTS[kind].nodes)]
        roster.add_degenerate(kind, cell_rows(nodes, kind, listed, ids[which]), ids[which], materials[which])


def _members(block: _Block, ids: np.ndarray) -> np.ndarray:
    """Find the positions of the numbers that a component lists. A negative entry ends a range."""
    entries = as_ints(Columns(block.text).read(block.widths, "components")).ravel()
    entries = entries[entries != 0]
    if block.arguments[2].isdigit() and len(entries) < int(block.arguments[2]):
        raise Unreadable(f'its component "{block.arguments[0]}" is cut short')
    firsts = np.where(entries < 0, np.abs(np.roll(entries, 1)), entries)
    return np.flatnonzero(within(ids, firsts, np.abs(entries)))
