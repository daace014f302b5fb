"""LS-DYNA's keyword decks. Parts and sets become groups."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...cells import ELEMENTS
from ...mesh import Group
from ..file_groups import add_cell_set, add_node_sets
from ..model import MeshBuilder, Unreadable
from .scanning.columns import Columns
from .scanning.degenerate import true_cells
from .scanning.numbering import Numbering
from .scanning.numbers import as_ints, sections
from .scanning.records import record_starts
from .scanning.roster import Roster, cell_rows, within
from .scanning.source import Source, as_name

_KEYWORD = re.compile(rb"(?m)^\*([A-Za-z]\w*)([^\n]*)\n?")
_MOVING = re.compile(r"INCLUDE_(?!PATH).*|NODE_TRANSFORM|PART_(MOVE|DUPLICATE).*")
_PART = re.compile(r"PART(_(INERTIA|REPOSITION|CONTACT|PRINT|ATTACHMENT_NODES|AVERAGED|COMPOSITE|TSHELL|LONG))*")
_FAMILIES = {"SOLID": 3, "TSHELL": 3, "SHELL": 2, "BEAM": 1}  # each numbers its elements on its own
# The further cards that each option gives an element.
_OPTIONS = {
    "SOLID": {"ORTHO": 2, "DOF": 1, "H20": 1, "TET4TOTET10": 0, "H8TOH20": 0, "H8TOH27": 0},
    "TSHELL": {"BETA": 1},
    "SHELL": {"THICKNESS": 1, "BETA": 1, "MCID": 1, "OFFSET": 1, "DOF": 1},
    "BEAM": dict.fromkeys(("THICKNESS", "SECTION", "SCALAR", "PID", "OFFSET", "ORIENTATION", "WARPAGE"), 1),
}
_FORMS = {"LONG=Y": "+", "LONG=K": "+", "I10=Y": "%"}
_LEAST_WIDTHS = {"+": 20, "%": 10}  # of a field, in each form
_MOST_NODES = 20
_FAMILY_SHIFT = 56  # bits, far above any element's own number
_FAR_STRAIGHTER = 0.25  # of the twist in the format's own order: gmsh's order must leave less
# gmsh puts a tetrahedron's tenth node on a second line, where the format has all ten.
_RUN_ON = re.compile(rb"(?m)^(\d+, \d+),((?: \d+,){9}) \n")


class _Keyword(NamedTuple):
    name: str
    form: str  # "+" for long fields, "%" for whole numbers of ten digits
    text: bytes

    def widths(self, *standard: int) -> list[int]:
        """Give the widths of fields in this keyword's form, from those in the standard one."""
        least = _LEAST_WIDTHS.get(self.form, 0)
        return [max(width, least) for width in standard]


def read(source: Source, model: MeshBuilder) -> None:
    keywords = list(_keywords(source, "", set()))
    listed = [Columns(each.text).read(each.widths(8, 16, 16, 16), "nodes") for each in keywords if each.name == "NODE"]
    if not listed:
        raise Unreadable("it has no *NODE. If the mesh is in another file, read the deck that includes both")
    points = np.concatenate(listed)
    points = points[points[:, 0] != 0]
    model.add_points(points[:, 1:])
    nodes = Numbering(as_ints(points[:, 0]), values=points)
    roster = Roster(model)
    for keyword in keywords:
        first, family, *options = f"{keyword.name}_".split("_")
        if first == "ELEMENT" and family in _FAMILIES:
            _add_elements(roster, nodes, keyword, family, set(options) - {""})
    roster.finish()
    roster.group_by_tag({(part, None): title for keyword in keywords for part, title in _parts(keyword) if title})
    _add_sets(roster, nodes, keywords)
    if not re.search(rb"(?im)^\*END\b", source.text):
        model.remarks.append("does not finish with *END. If it was cut short, cells are missing")


def _keywords(source: Source, form: str, seen: set[Path]) -> Iterator[_Keyword]:
    """Yield the keywords of a file and of what it includes. *END ends only its own file."""
    seen.add(source.path.resolve())
    for match, text in sections(re.sub(rb"(?m)^\$.*\n?", b"", source.text), _KEYWORD):
        name = match[1].decode().upper()
        rest = match[2].decode().upper().replace(" ", "")
        if name == "END":
            return
        if _MOVING.fullmatch(name):
            raise Unreadable(f"it builds its mesh with *{name}, which is not supported. Save it as one plain deck")
        if name.startswith("KEYWORD"):
            form = next((mark for option, mark in _FORMS.items() if option in rest), form)
        elif name == "INCLUDE":
            lines = re.sub(rb" \+[ \t]*\n", b"", text).split(b"\n")  # a long name goes on after " +"
            for file in filter(None, map(as_name, lines)):
                other = source.beside(file)
                if other.path.resolve() not in seen:
                    yield from _keywords(other, form, seen)
        elif rest.startswith(("+", "-", "%")):
            yield _Keyword(name, rest[0], text)
        else:
            yield _Keyword(name, form, text)


def _add_elements(roster: Roster, nodes: Numbering, keyword: _Keyword, family: str, options: set[str]) -> None:
    if not options <= set(_OPTIONS[family]):
        roster.model.unsupported(f"elements under *{keyword.name}", _FAMILIES[family])
        return
    ids, parts, listed = _element_cards(keyword, family, options)
    if family == "SHELL" and "THICKNESS" in options and listed[:, 4:].any():
        raise Unreadable("it has shells with both mid-side nodes and thicknesses. Export it without the thicknesses")
    if family == "SHELL":
        _complete_triangles(listed)
    for kind, chosen in _kinds(family, listed).items():
        rows = cell_rows(nodes, kind, listed[chosen, : len(ELEMENTS[kind].nodes)], ids[chosen])
        if kind == "hexahedron":
            _untwist_wedges(rows, roster.model.points)
        roster.add_degenerate(kind, rows, _unique_ids(ids[chosen], family), parts[chosen])


def _element_cards(keyword: _Keyword, family: str, options: set[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read each element's number, its part, and its nodes (C, _MOST_NODES) with zeros for none."""
    text = keyword.text
    if keyword.name == "ELEMENT_SOLID" and b", \n" in text:
        text = _RUN_ON.sub(rb"\1\n\2", text)
    cards = Columns(text)
    widths = keyword.widths(*[8] * 10)
    used = cards.filled(widths, 0)
    nodes_apart = ~cards.filled(widths, 2) & (family == "SOLID")  # on a card of their own
    usual = 1 + sum(_OPTIONS[family][option] for option in options)
    lengths = np.where(nodes_apart, usual + 1, usual)
    starts, _ = record_starts(len(cards), lambda at: np.where(used[at], lengths[at], 1), "element")
    starts = starts[used[starts]]

    n_fields = 4 if family == "BEAM" else 10  # a beam's further fields are not its ends
    fields = as_ints(cards.read(widths[:n_fields], "elements", starts))
    listed = np.zeros((len(fields), _MOST_NODES), np.int64)
    listed[:, : n_fields - 2] = fields[:, 2:]
    later = nodes_apart[starts]
    listed[later, :10] = as_ints(cards.read(widths, "elements", starts[later] + 1))
    if "H20" in options:
        listed[later, 10:] = as_ints(cards.read(widths, "elements", starts[later] + 2))
    return fields[:, 0], fields[:, 1], listed


def _complete_triangles(shells: np.ndarray) -> None:
    """Write each triangle, in place, as the usual quadrilateral that repeats its third corner."""
    shells[:, 3] = np.where(shells[:, 3] == 0, shells[:, 2], shells[:, 3])
    packed = (shells[:, 2] == shells[:, 3]) & (shells[:, 7] == 0)
    shells[packed, 7] = shells[packed, 6]


def _kinds(family: str, listed: np.ndarray) -> dict[str, np.ndarray]:
    """Say, for each cell type, which of the cells (C, _MOST_NODES) have it."""
    if family == "BEAM":
        return {"line": listed[:, 1] != 0}
    beyond_four = listed[:, 4:].max(1) > 0
    if family == "SHELL":
        return {"quad": ~beyond_four, "quad8": beyond_four}
    twenty = listed[:, 10:].any(1)
    ten = listed[:, 8:].any(1) & ~twenty & (listed[:, 8] != listed[:, 7])
    return {"tetra": ~beyond_four, "hexahedron": beyond_four & ~ten & ~twenty, "tetra10": ten, "hexahedron20": twenty}


def _untwist_wedges(bricks: np.ndarray, points: np.ndarray) -> None:
    """Reorder, in place, wedges that start with a triangle, as gmsh's do, and not with a quadrilateral face.

    The order shows in the shape: in the right one, the three edges between the triangles are nearly alike.
    """
    wedges = (bricks[:, 4] == bricks[:, 5]) & (bricks[:, 6] == bricks[:, 7]) & (bricks[:, 5] != bricks[:, 6])
    corners = points[bricks[wedges]]

    def twist(bottom: list[int], top: list[int]) -> float:
        return float((corners[:, top] - corners[:, bottom]).var(axis=1).sum())

    if twist([0, 1, 2], [3, 4, 6]) < _FAR_STRAIGHTER * twist([0, 1, 4], [3, 2, 6]):
        bricks[wedges] = bricks[wedges][:, [0, 1, 2, 2, 3, 4, 6, 6]]


def _unique_ids(ids: np.ndarray, family: str) -> np.ndarray:
    """Give numbers that no other family has, and that keep their order."""
    return ids + (list(_FAMILIES).index(family) << _FAMILY_SHIFT)


def _parts(keyword: _Keyword) -> Iterator[tuple[int, str]]:
    """Yield the number and title of each part that a keyword defines."""
    if not _PART.fullmatch(keyword.name):
        return
    lines = keyword.text.split(b"\n")
    if keyword.name != "PART":  # only a plain *PART is known to have two cards for each
        lines = lines[:2]
    for title, card in zip(lines[::2], lines[1::2], strict=False):
        number = _first_field(keyword, card).strip()
        if number.isdigit():
            yield int(number), as_name(title)


def _first_field(keyword: _Keyword, card: bytes) -> bytes:
    return card[: keyword.widths(10)[0]].partition(b",")[0]


def _add_sets(roster: Roster, nodes: Numbering, keywords: list[_Keyword]) -> None:
    model = roster.model
    node_sets = []
    for keyword in keywords:
        first, family, *options = f"{keyword.name}_".split("_")
        if first != "SET" or family not in (*_FAMILIES, "NODE", "PART", "SEGMENT"):
            continue
        title = b""
        text = keyword.text
        if "TITLE" in options:
            title, _, text = text.partition(b"\n")
        head, _, text = text.partition(b"\n")
        widths = keyword.widths(*[10] * 8)
        name = as_name(title) or f"{family.lower()} set {as_name(_first_field(keyword, head))}"
        if not set(options) <= {"", "LIST", "TITLE", "GENERATE", "COLLECT"} or b"&" in text:
            model.remarks.append(f'defines "{name}" by rules or parameters in *{keyword.name}, so it is not a group')
            continue
        if family == "SEGMENT":
            _add_segments(model, nodes, name, as_ints(Columns(text).read(widths[:4], "segments")))
            continue
        firsts = lasts = as_ints(Columns(text).read(widths, "sets")).ravel()
        if "GENERATE" in options:
            firsts, lasts = firsts[::2], firsts[1::2]
        if family == "NODE":
            node_sets.append((name, None, np.flatnonzero(within(nodes.ids, firsts, lasts))))
        elif family == "PART":
            add_cell_set(model, name, None, np.flatnonzero(within(roster.tags, firsts, lasts)))
        else:
            chosen = within(roster.ids, _unique_ids(firsts, family), _unique_ids(lasts, family))
            add_cell_set(model, name, None, np.flatnonzero(chosen))
    add_node_sets(model, node_sets)


def _add_segments(model: MeshBuilder, nodes: Numbering, name: str, listed: np.ndarray) -> None:
    """Add a group of faces, or in the plane of edges. They are not cells of the mesh."""
    listed = listed[listed[:, 0] != 0]
    listed[:, 2] = np.where(listed[:, 2] == 0, listed[:, 1], listed[:, 2])
    listed[:, 3] = np.where(listed[:, 3] == 0, listed[:, 2], listed[:, 3])
    rows = nodes.rows(listed, np.arange(1, len(listed) + 1))
    if (rows[:, 1] == rows[:, 2]).all():
        dim = 1
        cells = {"line": rows[:, :2]}
    else:
        dim = 2
        cells = {kind: own for kind, own, _ in true_cells("quad", rows)}
    if len(rows):
        model.group_makers.append(lambda mesh, earlier: [Group(name, None, dim, cells.copy)])
