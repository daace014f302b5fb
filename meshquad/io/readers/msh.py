"""gmsh's .msh, versions 2, 4.0 and 4.1, as text or binary."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...cells import ELEMENTS
from ...mesh import Group
from ...mesh.groups import merged
from ...support.errors import listing
from ..arrays import by_value, ranges, windows
from ..convert.node_orders import GMSH, reordered
from ..file_groups import add_tags
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import Table, as_ints, check_room, numbers
from .scanning.records import record_starts
from .scanning.source import Source, as_name
from .scanning.streams import ByteStream, NumberStream, TextStream

TYPES = {
    **dict(enumerate(["line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid", "line3"], 1)),
    **dict(enumerate(["triangle6", "quad9", "tetra10", "hexahedron27", "wedge18", "pyramid14", "vertex"], 9)),
    **{16: "quad8", 17: "hexahedron20", 18: "wedge15", 19: "pyramid13"},
    **{21: "triangle10", 26: "line4", 29: "tetra20", 36: "quad16", 39: "quad12"},
    **{92: "hexahedron64", 99: "hexahedron32", 90: "wedge40", 118: "pyramid30"},
    **{27: "line5", 23: "triangle15", 37: "quad25", 30: "tetra35"},
    **{93: "hexahedron125", 91: "wedge75", 119: "pyramid55"},
}
WIDEST_DATA = 81  # components of an array of data
_LONGEST_HEADING = 4096  # bytes of the strings, reals or integers before an array of data
# By the type's number, the count of nodes, or 0. The last entry answers for all higher numbers.
_WIDTHS = np.array([len(ELEMENTS[TYPES[number]].nodes) if number in TYPES else 0 for number in range(max(TYPES) + 2)])
_HEADER = re.compile(rb"(?i)\$MeshFormat\s+(\d+(?:\.\d+)?)[ \t]+([01])[ \t]+(\d+)[ \t\r]*\n")
_OPENING = re.compile(rb"(?m)^[ \t]*\$(\w*)[ \t\r]*(?:\n|\Z)")


def read(source: Source, model: MeshBuilder) -> None:
    header = _HEADER.search(source.head)
    if header is None:
        raise Unreadable("it does not start with $MeshFormat and a version")
    version = float(header[1])
    binary = header[2] == b"1"
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise Unreadable(f"its version, {version:g}, is not supported. Save it as 4.1 or 2.2")
    size_type = "u4" if header[3] == b"4" else "u8"
    file = _File(model, version, binary, size_type)
    for name, body in _sections(source.data if binary else source.text):
        file.section(name, body)
    file.finish()


def _sections(data: bytes) -> Iterator[tuple[str, memoryview]]:
    """Yield the name, in lower case, and the body of each section from $Name to $EndName."""
    at = 0
    while opening := _OPENING.search(data, at):
        name = opening[1].decode()
        closing = re.compile(rb"\$(?i:End" + opening[1] + rb")(?!\w)").search(data, opening.end())
        if closing is None:
            raise Unreadable(f"its ${name} section has no end, so the file is cut short or damaged")
        yield name.lower(), memoryview(data)[opening.end() : closing.start()]
        at = closing.end()


def _kind(number: int) -> str:
    if number not in TYPES:
        raise Unreadable(
            f"it has elements of gmsh type {number}, which are not supported. "
            "Mesh it with complete cells of order 1 to 4"
        )
    return TYPES[number]


class _Block(NamedTuple):
    """Elements of one type. Version 4 gives their entity, and version 2 a physical tag for each."""

    kind: str
    ids: np.ndarray
    nodes: np.ndarray  # (C, n) by the file's numbers
    entity: int | None = None
    tags: np.ndarray | None = None


class _Layout(NamedTuple):
    """Where the elements of version 2 lie among the numbers of their section. Their nodes follow their tags."""

    values: np.ndarray
    starts: np.ndarray  # of each element, where its own number is
    tags_at: np.ndarray
    n_tags: np.ndarray
    types: np.ndarray


class _File:
    """Collects the sections, which may come in any order, until `finish` gives them to the model."""

    def __init__(self, model: MeshBuilder, version: float, binary: bool, size_type: str) -> None:
        self.model = model
        self.version = version
        self.binary = binary
        self.size_type = size_type  # C's size_t on the machine that wrote it
        self.byte_order = "<"
        self.names: dict[tuple[int, int | None], str] = {}  # by a physical tag and its dimension
        self.physicals: dict[tuple[int, int], list[int]] = {}  # by an entity's dimension and tag
        self.ghosts: list[int] = []  # the entities that repeat another partition's cells
        self.node_ids = [np.zeros(0, np.int64)]
        self.blocks: list[_Block] = []
        self.views: list[tuple[str, memoryview]] = []  # gmsh's word for arrays of data

    def section(self, name: str, body: memoryview) -> None:
        if name == "meshformat" and self.binary:
            self.byte_order = ">" if b"\n\0\0\0\1" in bytes(body) else "<"
        elif name == "physicalnames":
            found = re.findall(rb"(?m)^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+(.*)", bytes(body))
            self.names |= {(abs(int(tag)), int(dim)): as_name(text) for dim, tag, text in found if as_name(text)}
        elif name in ("entities", "partitionedentities"):
            self._entities(self._stream(body), partitioned=name != "entities")
        elif name == "nodes" and self.version < 4:
            self._old_nodes(body)
        elif name == "nodes":
            self._nodes(self._stream(body))
        elif name == "parametricnodes":
            self._old_parametric_nodes(body)
        elif name == "elements" and self.version < 4:
            self._old_elements(body)
        elif name == "elements":
            self._elements(self._stream(body))
        elif name in ("nodedata", "elementdata"):
            self.views.append((name, body))

    def _stream(self, body: memoryview) -> NumberStream:
        return ByteStream(body, self.byte_order) if self.binary else TextStream(bytes(body))

    def _entities(self, stream: NumberStream, partitioned: bool) -> None:
        """Note the physical tags of each entity."""

        def counted_tags() -> list[int]:
            return stream.integers(stream.integer(self.size_type), "i4")

        if partitioned:
            _, n_ghosts = stream.integers(2, self.size_type)
            self.ghosts = stream.integers(2 * n_ghosts, "i4")[::2]  # each comes with its partition
        for dim, count in enumerate(stream.integers(4, self.size_type)):
            box_size = 3 if dim == 0 and self.version > 4 else 6
            for _ in range(count):
                if partitioned:
                    tag, parent_dim, _ = stream.integers(3, "i4")
                    counted_tags()  # its partitions
                else:
                    tag, parent_dim = stream.integer("i4"), dim
                stream.take(box_size, "f8")
                physicals = [abs(each) for each in counted_tags()]
                # The seam between two partitions is not in the groups of the region that it crosses.
                self.physicals[dim, tag] = physicals if parent_dim == dim else []
                if dim:
                    counted_tags()  # the entities that bound it
        stream.check_end("entities")

    def _nodes(self, stream: NumberStream) -> None:
        n_blocks, total = self._section_header(stream)
        for _ in range(n_blocks):
            dim, _, parametric, count = self._block_header(stream)
            width = 3 + dim if parametric else 3
            if self.version > 4:
                ids = stream.take(count, self.size_type, "nodes")
                (points,) = stream.records(count, ("f8", width))
            else:
                ids, points = stream.records(count, ("i4", 1), ("f8", width), what="nodes")
            self._add_nodes(ids, points)
            total -= count
        stream.check_end("nodes")
        if total:
            raise Unreadable("its blocks of nodes do not add up to the number that it declares")

    def _elements(self, stream: NumberStream) -> None:
        n_blocks, total = self._section_header(stream)
        dtype = self.size_type if self.version > 4 else "i4"
        for _ in range(n_blocks):
            _, entity, number, count = self._block_header(stream)
            kind = _kind(number)
            ids, nodes = stream.records(count, (dtype, 1), (dtype, int(_WIDTHS[number])), what="elements")
            self.blocks.append(_Block(kind, ids[:, 0], nodes, entity=entity))
            total -= count
        stream.check_end("elements")
        if total:
            raise Unreadable("its blocks of elements do not add up to the number that it declares")

    def _section_header(self, stream: NumberStream) -> list[int]:
        """Read how many blocks there are, and how many nodes or elements. Version 4.1 adds their range of numbers."""
        return stream.integers(4 if self.version > 4 else 2, self.size_type)[:2]

    def _block_header(self, stream: NumberStream) -> tuple[int, int, int, int]:
        """Read a block's dimension, entity, detail and size. The detail is a type of element, or 1 if parametric."""
        dim, entity, detail = stream.integers(3, "i4")
        if self.version <= 4:
            dim, entity = entity, dim
        if not 0 <= dim <= 3:
            raise Unreadable(f"it has a block of dimension {dim}")
        return dim, entity, detail, stream.integer(self.size_type)

    def _add_nodes(self, ids: np.ndarray, points: np.ndarray) -> None:
        self.node_ids.append(ids.ravel())
        self.model.add_points(points[:, :3])

    def _old_nodes(self, body: memoryview) -> None:
        count, rest = _counted(body)
        stream = self._stream(rest)
        self._add_nodes(*stream.records(count, ("i4", 1), ("f8", 3), what="nodes"))
        stream.check_end("nodes")

    def _old_parametric_nodes(self, body: memoryview) -> None:
        if self.binary:
            raise Unreadable("binary version 2 with parametric nodes is not supported. Save it as version 4.1")
        count, rest = _counted(body)
        rows = Table(bytes(rest)).columns(4, "node")
        check_room(count, len(rows), "nodes")
        self._add_nodes(as_ints(rows[:, 0]), rows[:, 1:])

    def _old_elements(self, body: memoryview) -> None:
        count, rest = _counted(body)
        layout = _binary_layout(rest, self.byte_order) if self.binary else _text_layout(bytes(rest))
        values, starts, tags_at, n_tags, types = layout
        if count != len(starts):
            raise Unreadable(f"it declares {count:,} elements and has {len(starts):,}")
        for number, rows in by_value(types):
            nodes = windows(values, tags_at[rows] + n_tags[rows], int(_WIDTHS[number])).astype(np.int64, copy=False)
            tags = np.where(n_tags[rows] > 0, np.abs(values[tags_at[rows]]), 0)  # the first is the physical one
            self.blocks.append(_Block(_kind(number), values[starts[rows]].astype(np.int64), nodes, tags=tags))

    def finish(self) -> None:
        model = self.model
        nodes = Numbering(np.concatenate(self.node_ids), values=model.points)
        members: dict[tuple[int, int], list[dict[str, np.ndarray]]] = {}  # by dimension and physical tag
        element_ids = []  # for each of the model's pieces
        for block in self.blocks:
            dim = ELEMENTS[block.kind].shape.dim
            physicals = None if block.entity is None else self.physicals.get((dim, block.entity))
            is_ghost = block.entity in self.ghosts and physicals is None
            if len(block.nodes) == 0 or is_ghost:
                continue
            rows = reordered(block.kind, nodes.rows(block.nodes, block.ids), GMSH)
            model.add(block.kind, rows, block.tags)
            element_ids.append(block.ids)
            for tag in set(physicals or ()) - {0}:
                members.setdefault((dim, tag), []).append({block.kind: rows})
        groups = [
            Group(self.names.get((tag, dim)), tag, dim, partial(merged, parts))
            for (dim, tag), parts in sorted(members.items())
        ]
        model.group_makers.append(lambda mesh, earlier: groups)
        add_tags(model, self.names)
        self._remark_on_missing_cells(set(members))
        for section, body in self.views:
            try:
                self._add_view(section, body, nodes.ids, element_ids)
            except (Unreadable, ValueError, IndexError):
                model.remarks.append("has data on its nodes or elements that cannot be read, and is left out")

    def _remark_on_missing_cells(self, filled: set[tuple[int, int]]) -> None:
        def has_cells(tag: int, dim: int | None) -> bool:
            tags = (piece.labels for piece in self.model.pieces if piece.dim == dim and piece.labels is not None)
            return (dim, tag) in filled or any(tag in each for each in tags)

        if empty := [name for key, name in self.names.items() if not has_cells(*key)]:
            hint = ". Mesh.SaveAll erases the groups in version 2, so save it as 4.1" if self.version < 4 else ""
            self.model.remarks.append(f"names groups that have no cells: {listing(empty)}{hint}")
        top = max((dim for dim, _ in self.physicals), default=0)
        if filled and top > self.model.dim and not any(dim == top for _, dim in self.names):
            what = ("", "curves", "surfaces", "volumes")[top]
            self.model.remarks.append(
                f"has cells of dimension {self.model.dim} only, though its geometry has {what}. gmsh saves only the "
                f"cells of physical groups: if you want the {what}, put them in one"
            )

    def _add_view(self, section: str, body: memoryview, node_ids: np.ndarray, element_ids: list[np.ndarray]) -> None:
        """Add one array of point or cell data, with NaN where it has no value. Of several times, the last stays."""
        strings, body = _counted_lines(body)
        _reals, body = _counted_lines(body)
        integers, body = _counted_lines(body)
        name = as_name(strings[0])
        width, count = int(integers[1]), int(integers[2])
        if not 0 < width <= WIDEST_DATA:
            raise ValueError(width)
        ids, values = self._stream(body).records(count, ("i4", 1), ("f8", width))
        values = np.append(values, np.full((1, width), np.nan), axis=0)  # row -1, for what is not listed
        if width == 1:
            values = values[:, 0]
        listed = Numbering(ids[:, 0])
        if section == "nodedata":
            self.model.point_data[name] = values[listed.find(node_ids)]
        elif not name.startswith("gmsh:"):
            for piece, own in zip(self.model.pieces, element_ids, strict=True):
                piece.data[name] = values[listed.find(own)]


def _text_layout(text: bytes) -> _Layout:
    """Find the elements in version 2's text. Each has a line: its number, type, count of tags, tags and nodes."""
    table = Table(text)
    values = as_ints(table.values)
    types, n_tags = as_ints(table.columns(3, "element")[:, 1:]).T
    widths = _WIDTHS.take(types, mode="clip")
    wrong = np.flatnonzero((table.sizes != 3 + n_tags + widths) | (n_tags < 0) | (widths == 0))
    if len(wrong):
        kind = _kind(int(types[wrong[0]]))
        raise Unreadable(f"element {values[table.starts[wrong[0]]]} has the wrong number of nodes for a {kind}")
    return _Layout(values, table.starts, table.starts + 3, n_tags, types)


def _binary_layout(data: memoryview, byte_order: str) -> _Layout:
    """Find the elements in version 2's binary form.

    They come in runs. A run's header has their type, how many they are, and how many tags each has. Each element then
    has its number, its tags and its nodes.
    """
    values = np.frombuffer(data, byte_order + "i4", len(data) // 4)

    def length_at(at: np.ndarray) -> np.ndarray:
        number, count, tags = (values.take(at + i, mode="clip").astype(np.int64) for i in range(3))
        if len(at) == 1:  # a run is known to start here, so an unknown type deserves its own message
            _kind(int(number[0]))
        width = _WIDTHS.take(number, mode="clip")
        return np.where((width > 0) & (count >= 0) & (tags >= 0), 3 + count * (1 + tags + width), 0)

    runs, _ = record_starts(len(values), length_at, "element")
    counts = values[runs + 1].astype(np.int64)
    types = values[runs].repeat(counts)
    n_tags = values[runs + 2].repeat(counts)
    place_in_run = ranges(np.zeros_like(counts), counts)
    starts = (runs + 3).repeat(counts) + place_in_run * (1 + n_tags + _WIDTHS[types])
    return _Layout(values, starts, starts + 1, n_tags, types)


def _counted_lines(body: memoryview) -> tuple[list[bytes], memoryview]:
    """Split off the lines that the first line counts."""
    count, body = _counted(body)
    lines = bytes(body[:_LONGEST_HEADING]).split(b"\n", max(count, 0))[:count]
    return lines, body[sum(map(len, lines)) + len(lines) :]


def _counted(body: memoryview) -> tuple[int, memoryview]:
    """Split off the number on the first line."""
    line = re.match(rb"\s*(\S+)[ \t\r]*\n", body)
    if line is None:
        raise Unreadable("a section does not start with a count")
    return int(as_ints(numbers(line[1]))[0]), body[line.end() :]
