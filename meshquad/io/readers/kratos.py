"""Kratos's .mdpa. Sub model parts and properties become groups."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..convert.node_orders import AROUND, KRATOS, best_order, cell_type, reordered
from ..file_groups import add_node_sets
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import Table, as_ints, numbers, sections, without_comments
from .scanning.roster import UNTAGGED, Roster, members_of, unless_zero
from .scanning.source import Source, as_name

_HEADING = re.compile(rb"(?m)^[ \t]*(Begin|End)[ \t]+(\w+)([^\n]*)")
_FAMILIES = ("Elements", "Conditions", "Geometries")  # each numbers its members from 1
_MEMBERS = re.compile(r"(?:SubModelPart|Mesh)(Nodes|Elements|Conditions|Geometries)")
_DIMS_BY_NAME = {
    r"Line(?!ar)|Truss|Beam|Cable": 1,
    r"Triangle|Quadrilateral|Surface|Membrane|Plate|(?<!Solid)Shell": 2,
    r"Tetrahedra|Prism|Pyramid|Hexahedra": 3,
}
_SHAPES = {1: ["line"], 2: ["triangle", "quad"], 3: ["tetra", "pyramid", "wedge", "hexahedron"]}
_FLAT = 0.9  # the least cosine between the normals at a quadrilateral's corners

Part = tuple[str, ...]  # the names of a sub model part's parents, and its own
Block = tuple[str, str, Part, bytes]  # its keyword, the name after that, the part that it is in, and its text


def read(source: Source, model: MeshBuilder) -> None:
    blocks = list(_blocks(without_comments(source.text, b"//")))
    table = Table(b"\n".join(body for word, _, _, body in blocks if word == "Nodes"))
    if (table.sizes != 4).any():
        raise Unreadable("each of its nodes needs a line with its number and three coordinates")
    listed = table.columns(4, "node")
    model.add_points(listed[:, 1:])
    nodes = Numbering(as_ints(listed[:, 0]), values=listed)
    roster = Roster(model)
    for word, name, _, body in blocks:
        if word in _FAMILIES and body.strip():
            _add_cells(roster, nodes, word, name, Table(body))
    roster.finish()
    roster.group_by_tag()
    _add_parts(roster, nodes, blocks)


def _blocks(text: bytes) -> Iterator[Block]:
    opened: list[tuple[str, str]] = []
    for match, body in sections(text, _HEADING):
        word = match[2].decode()
        name = as_name(match[3])
        if match[1] == b"Begin":
            opened.append((word, name))
            part = tuple(own for kind, own in opened if kind in ("SubModelPart", "Mesh"))
            yield word, name, part, body
        elif not opened or opened.pop()[0] != word:
            raise Unreadable(f'its "End {word}" closes no such block, so it is damaged')
    if opened:
        raise Unreadable(f'it has no "End {opened[-1][0]}", so it is cut short')


def _add_cells(roster: Roster, nodes: Numbering, family: str, name: str, table: Table) -> None:
    start = 1 if family == "Geometries" else 2  # a geometry has no property
    width = int(table.sizes[0])
    if (table.sizes != width).any() or width <= start:
        raise Unreadable(f"its {name} elements do not each have a line with the same number of nodes")
    listed = as_ints(table.columns(width, "element"))
    rows = nodes.rows(listed[:, start:], listed[:, 0])
    points = roster.model.points
    dim = _dimension(family, name, rows, points)
    kinds = [cell_type(shape, rows.shape[1]) for shape in _SHAPES.get(dim, ["vertex"])]
    kind = next(filter(None, kinds), None)
    if kind is None:
        roster.model.unsupported(f"{name} elements", dim)
        return
    rows = reordered(kind, rows, KRATOS)
    if kind == "line3":  # older versions list the middle of a line second
        rows = best_order(kind, rows, points, [AROUND])
    tags = unless_zero(listed[:, 1]) if family == "Elements" else UNTAGGED
    roster.add(kind, rows, _unique_ids(listed[:, 0], family), tags)


def _dimension(family: str, name: str, rows: np.ndarray, points: np.ndarray) -> int:
    """Guess the cells' dimension. A name such as Element3D4N gives only that of the space, and the count of nodes."""
    count = rows.shape[1]
    if count <= 2:
        return count - 1
    for pattern, dim in _DIMS_BY_NAME.items():
        if re.search(pattern, name):
            return dim
    plane = "2D" in name or ("3D" not in name and np.ptp(points[:, 2]) == 0)
    if family == "Conditions":
        return 1 if plane else 2
    if plane or count in (3, 9) or (count == 4 and _are_quadrilaterals(points[rows])):
        return 2
    return 3


def _are_quadrilaterals(corners: np.ndarray) -> bool:
    """Tell quadrilaterals from tetrahedra (C, 4, 3), by whether the normals at opposite corners agree."""
    normals = np.cross(np.roll(corners, 1, axis=1) - corners, np.roll(corners, -1, axis=1) - corners)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return bool(np.median((normals * np.roll(normals, 2, axis=1)).sum(2).min(1)) > _FLAT)


def _unique_ids(ids: np.ndarray, family: str) -> np.ndarray:
    """Give numbers that no other family has."""
    return ids * len(_FAMILIES) + _FAMILIES.index(family)


def _add_parts(roster: Roster, nodes: Numbering, blocks: list[Block]) -> None:
    """Add a group for each part, with what those inside it hold. Its nodes count only if it has nothing else."""
    cells: dict[Part, list[np.ndarray]] = {}
    points: dict[Part, list[np.ndarray]] = {}
    for word, _, part, body in blocks:
        match = _MEMBERS.fullmatch(word)
        if match is None:
            continue
        ids = as_ints(numbers(body))
        if len(ids) == 0:
            continue
        for depth in range(1, len(part) + 1):
            holder = part[:depth]
            if match[1] == "Nodes":
                points.setdefault(holder, []).append(ids)
            else:
                cells.setdefault(holder, []).append(_unique_ids(ids, match[1]))
    uses = Counter(part[-1] for part in cells | points)
    names = {part: part[-1] if uses[part[-1]] == 1 else ".".join(part) for part in cells | points}
    for part, lists in cells.items():
        roster.group(names[part], None, np.concatenate(lists))
    alone = [part for part in points if part not in cells]
    sets = [(names[part], None, members_of(nodes, np.concatenate(points[part]), names[part])) for part in alone]
    add_node_sets(roster.model, sets)
