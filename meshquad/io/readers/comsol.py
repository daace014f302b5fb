"""COMSOL's .mphtxt. Geometric entities become groups by number, and selections by name."""

import re

import numpy as np

from ...cells import ELEMENTS
from ..convert.node_orders import COMSOL, reordered
from ..file_groups import add_cell_set
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import Table, check_room, sections, without_comments
from .scanning.roster import UNTAGGED, Roster
from .scanning.source import Source
from .scanning.streams import TextStream

_KINDS = {
    **{"vtx": "vertex", "edg": "line", "tri": "triangle", "quad": "quad", "tet": "tetra", "pyr": "pyramid"},
    **{"prism": "wedge", "hex": "hexahedron", "edg2": "line3", "tri2": "triangle6", "quad2": "quad9"},
    **{"tet2": "tetra10", "pyr2": "pyramid14", "prism2": "wedge18", "hex2": "hexahedron27"},
}
_OBJECT = re.compile(rb"(?m)^[ \t]*0[ \t]+0[ \t]+1\s+(?:#.*+\s+)*\d+[ \t]+([A-Z]\w+)")
_TYPE = re.compile(rb"(?m)^[ \t]*\d[ \t]+(?!nan|inf)([a-z]{3,}\d?)\b")
# The version, the label with its length, and the tag of the mesh.
_SELECTION = re.compile(rb"(?:\s*#.*+)*\s*\d+(?:\s*#.*+)*\s*(\d+) (.*)(?:\s*#.*+)*\s*\d+ .*")
_VERSIONS = (1, 2, 3, 4)
_WITHOUT_PARAMETERS = 4  # from this version on


def read(source: Source, model: MeshBuilder) -> None:
    objects = [(match[1], body) for match, body in sections(source.text, _OBJECT)]
    meshes = [i for i, (kind, _) in enumerate(objects) if kind == b"Mesh"]
    if not meshes:
        raise Unreadable("it holds no mesh. If it is a geometry, mesh it in COMSOL and export the mesh")
    if len(meshes) > 1:
        model.remarks.append("has several meshes. The first is read")
    declared = re.match(rb"\s*\d+\s+\d+\s+(\d+)", without_comments(source.head, b"#"))
    if declared and len(objects) < int(declared[1]):
        raise Unreadable(f"it declares {int(declared[1])} objects and has {len(objects)}, so it is cut short")
    roster = Roster(model)
    space = _add_mesh(roster, without_comments(objects[meshes[0]][1], b"#"))
    roster.finish()
    roster.group_by_tag()
    end = meshes[1] if len(meshes) > 1 else len(objects)
    for kind, body in objects[meshes[0] : end]:
        if kind == b"Selection":
            _add_selection(roster, body, space)


def _add_mesh(roster: Roster, text: bytes) -> int:
    """Add the points and cells, and return the dimension of the space."""
    stream = TextStream(_TYPE.split(text, maxsplit=1)[0])
    version = stream.integer("i4")
    if version not in _VERSIONS:
        raise Unreadable(f"its mesh has version {version}, which is not supported. Export it as Nastran")
    space, count, lowest = stream.integers(3, "i4")
    roster.model.add_points(stream.records(count, ("f8", space), what="points")[0])
    nodes = Numbering(lowest + np.arange(count), "point")
    blocks = list(sections(text, _TYPE))
    if stream.integer("i4") != len(blocks) or stream.has_more():
        raise Unreadable("it lacks points or element types that it declares, so it is cut short or damaged")
    for match, body in blocks:
        name = match[1].decode()
        stream = TextStream(body)
        size, count = stream.integers(2, "i4")
        if name not in _KINDS or size != len(ELEMENTS[_KINDS[name]].nodes):
            roster.model.unsupported(f"elements of type {name}")
            continue
        kind = _KINDS[name]
        rows = nodes.rows(stream.records(count, ("i4", size), what="elements")[0], np.arange(1, count + 1))
        if version < _WITHOUT_PARAMETERS:
            _skip_parameters(stream, Table(body))
        entities = stream.take(stream.integer("i4"), "i4", "entity numbers")
        if len(entities) not in (0, count):
            raise Unreadable(f"it does not give an entity for each of its {name} elements")
        tags = _as_shown(entities, ELEMENTS[kind].shape.dim, space) if len(entities) else UNTAGGED
        roster.add(kind, reordered(kind, rows, COMSOL), tags=tags)
    return space


def _skip_parameters(stream: TextStream, table: Table) -> None:
    """Move the stream past the elements' parameters, which have a line for each element."""
    _, count = stream.integers(2, "i4")
    line = int(np.searchsorted(table.starts, stream.at))
    check_room(count, len(table) - line - 1, "parameters")
    stream.at = int(table.starts[line + count])


def _as_shown(entities: np.ndarray, dim: int, space: int) -> np.ndarray:
    """Number entities as COMSOL shows them, from 1. It stores only those of domains so, and the others from 0."""
    return entities + 1 if dim < space else entities


def _add_selection(roster: Roster, text: bytes, space: int) -> None:
    if (match := _SELECTION.match(text)) is None:
        raise Unreadable("one of its selections is cut short or damaged")
    name = match[2].decode()[: int(match[1])].rstrip(" #")
    stream = TextStream(without_comments(text[match.end() :], b"#"))
    dim, count = stream.integers(2, "i4")
    entities = _as_shown(stream.take(count, "i4", "entities"), dim, space)
    add_cell_set(roster.model, name, None, np.flatnonzero((roster.dims == dim) & np.isin(roster.tags, entities)))
