"""Nastran bulk data. Each property becomes a group, as do the components and sets that comments name."""

import re

import numpy as np

from ....cells import ELEMENTS
from ....mesh.blocks import first_rows, row_labels
from ...convert.node_orders import AROUND, GMSH, NASTRAN, best_order, reordered
from ...file_groups import add_tags
from ...model import MeshBuilder, Unreadable
from ..scanning.numbering import Numbering
from ..scanning.numbers import with_plain_signs, without_comments
from ..scanning.source import Source
from .cards import Cards
from .comments import Elements, add_components, add_sets, property_names, with_headings
from .grids import add_grids

# The cards of each cell type. One with no mid-side nodes is of the first order.
_CARDS = {
    "line": "CROD CONROD CBAR CBEAM CTUBE",
    "line3": "CBEAM3",
    "triangle": "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3",
    "triangle6": "CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6",
    "quad": "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4",
    "quad8": "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8",
    "quad9": "CQUAD CQUADX CQUAD9",
    "tetra10": "CTETRA",
    "pyramid13": "CPYRAM CPYRA",
    "wedge15": "CPENTA",
    "hexahedron20": "CHEXA",
}
_KINDS = {card: kind for kind, cards in _CARDS.items() for card in cards.split()}
# Elements start with C. These others that do are springs, masses, contacts, loads and settings.
_NOT_CELLS = re.compile(
    r"C(ORD[12][RCS]|ORD3[GR]|ORD4R|ELAS|MASS|DAMP|BUSH|ONM|GAP|VISC|WELD|FAST|SEAM|AERO|HBDY|ONV|SET|SUP|LOAD|ONTACT|"
    r"MBEAM|YJOIN|YAX|YSYM|YSUP|REEP|AMPBLL|AABSF|ONNECT|ONTPRM|SSCHD|JOINT|BARAO|END|BEAR|ONCTL|OUP|NT|"
    r"SEC\d|LRNC|ELL|INTC|ONTRLT|ONTX|OHESIV|YCADD|YLIND|NGRNT|SPOT|SPR|WSEAM|MARK|MSMETH|DSMETH|ACONV)\w*"
)
_INCLUDE = re.compile(rb"""(?im)^[ \t]*include[ \t]*(?:'([^']+)'|"([^"]+)"|[ \t](\S+))[^\n]*""")
_BEGIN_BULK = re.compile(rb"BEGIN[ \t]+BULK.*")
_PROPERTIES = (
    "PROD PTUBE PBAR PBARL PBEAM PBEAML PBEAM3 PBCOMP PBRSECT PBMSECT PSHELL PSHEAR PCOMP PCOMPG PCOMPP PLPLANE PPLANE "
    "PAXI PSOLID PLSOLID PCOMPS PCOMPLS"
)
_DEFAULTS = {"CBAR": "BAROR", "CBEAM": "BEAMOR"}  # the cards that give a property to those that have none
_BLANK = -1


def read(source: Source, model: MeshBuilder) -> None:
    text = source.with_includes(_INCLUDE) if b"include" in source.text.lower() else source.text
    marked, headings = with_headings(text)
    cards = Cards(_bulk(marked, model))
    nodes = add_grids(cards, model)
    middles = _Middles(model)
    elements = Elements(*np.zeros((2, len(cards.names)), np.int64))
    _, first_of_each = np.unique(cards.names, return_index=True)
    for raw in cards.names[np.sort(first_of_each)]:
        name = raw.decode(errors="replace")
        if name in _KINDS:
            _add_elements(cards, name, nodes, middles, elements)
        elif name.startswith("=") or name in ("EGRID", "SPCG", "GRIDG", "CGEN"):
            raise Unreadable("it generates cards by replication. Export it with every card written out")
        elif name.startswith("C") and not _NOT_CELLS.fullmatch(name):
            model.unsupported(f"{name} cards", 1 if name == "CBEND" else 3)
        elif not re.fullmatch(r"[A-Z][A-Z0-9_]*", name):
            if cards.free[cards.names == raw].any() or name.startswith("GRID"):
                raise Unreadable(f'it has a line that starts with "{name}", which is neither a card nor a continuation')
            model.remarks.append(f'has a line that starts with "{name}", which is not a card, and is skipped')
    middles.finish()
    add_tags(model, {(number, None): name for number, name in property_names(text).items()}, elements.properties)
    add_components(model, text, cards, elements, headings)
    add_sets(model, text, cards, elements, nodes)


def _bulk(text: bytes, model: MeshBuilder) -> bytes:
    """Cut out the bulk data, in upper case and without comments."""
    text = with_plain_signs(without_comments(text, b"$")).upper()
    if b"#" in text or b"//" in text:  # OptiStruct's comments
        text = re.sub(rb"(?m)^(?:#|//).*", b"", text)
    if re.search(rb"BEGIN[ \t]+(?:BULK[ \t]+)?(?:SUPER|AUXMODEL|MODULE|AFPM)", text):
        raise Unreadable("it has superelements or modules, which are not supported. Export one flat model")
    begin = _BEGIN_BULK.search(text)
    end = re.search(rb"(?m)^[ \t]*ENDDATA", text)
    if begin and not end:
        model.remarks.append('does not finish with "ENDDATA". If it was cut short, cells are missing')
    if end and re.search(rb"(?m)^(?:GRID|CTETRA|CHEXA|CPENTA|CQUAD|CTRIA)", text[end.end() :]):
        model.remarks.append('has cards after "ENDDATA", which are left out, as Nastran leaves them')
    start = begin.end() if begin else 0
    stop = end.start() if end else len(text)
    return _BEGIN_BULK.sub(b"", text[start:stop])  # an included file may have its own


def _add_elements(cards: Cards, name: str, nodes: Numbering, middles: "_Middles", elements: Elements) -> None:
    """Add the cells of one kind of card. Their labels are the positions of their cards."""
    chosen = cards.called(name)
    kind = _KINDS[name]
    element = ELEMENTS[kind]
    start = 1 if name == "CONROD" else 2  # of the nodes, after the element's number and its property
    fields = cards.integers(chosen, range(start + len(element.nodes)))
    ids, listed = fields[:, 0], fields[:, start:]
    elements.ids[chosen] = ids
    if name not in ("CONROD", "CTRIAX6"):
        elements.properties[chosen] = _properties(cards, name, chosen, ids)
    listed = reordered(kind, listed, AROUND if name == "CTRIAX6" else NASTRAN)
    corners = len(element.shape.vertices)
    absent = (listed == 0) & (np.arange(listed.shape[1]) >= corners)
    straight = absent[:, corners:].all(1)
    cut = np.flatnonzero(cards.unfinished[chosen] & absent[:, -1] & ~straight)
    if len(cut):
        raise Unreadable(f"element {ids[cut[0]]} lacks its continuation line")
    rows = nodes.rows(listed, ids, absent)
    middles.model.add(element.shape.name, rows[straight, :corners], chosen[straight])
    curved = ~straight
    if kind == "quad9":
        no_centre = absent[:, 8] & curved
        middles.add("quad8", rows[no_centre, :8], chosen[no_centre])
        curved &= ~no_centre
    rows = rows[curved]
    if kind == "pyramid13":  # gmsh exports these in its own order
        rows = best_order(kind, rows, middles.model.points, [GMSH])
    middles.add(kind, rows, chosen[curved])


def _properties(cards: Cards, name: str, chosen: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Read the elements' properties. A blank one is the default, or else the one with the element's number, if any."""
    given = cards.integers(chosen, [1], _BLANK)[:, 0]
    blank = given == _BLANK
    if not blank.any():
        return given
    default = 0
    if name in _DEFAULTS:
        default = cards.integers(cards.called(_DEFAULTS[name]), [1]).sum()
    defined = cards.integers(cards.called(*_PROPERTIES.split()), [0])
    own_number = np.where(np.isin(ids, defined), ids, 0)
    return np.where(blank, default or own_number, given)


class _Middles:
    """Holds curved cells until all are read, and then puts a node in the middle of each edge that has none.

    Any mid-side node may be left out, which makes that edge straight.
    """

    def __init__(self, model: MeshBuilder) -> None:
        self.model = model
        self.blocks: list[tuple[str, np.ndarray, np.ndarray]] = []

    def add(self, kind: str, rows: np.ndarray, labels: np.ndarray) -> None:
        if len(rows):
            self.blocks.append((kind, rows, labels))

    def finish(self) -> None:
        ends = [np.zeros((0, 2), np.int64)]
        for kind, rows, _ in self.blocks:
            cells, columns = np.nonzero(rows < 0)
            edges = np.array([list(map(int, word)) for word in ELEMENTS[kind].extra.split()])
            corners = len(ELEMENTS[kind].shape.vertices)
            ends.append(np.sort(rows[cells[:, None], edges[columns - corners]], axis=1))
        pairs = np.concatenate(ends)
        edge_numbers = row_labels(pairs)
        first_new = self.model.add_points(self.model.points[pairs[first_rows(edge_numbers)]].mean(1))
        added = first_new + edge_numbers
        for (kind, rows, labels), own in zip(self.blocks, ends[1:], strict=True):
            rows[rows < 0] = added[: len(own)]
            added = added[len(own) :]
            self.model.add(kind, rows, labels)
