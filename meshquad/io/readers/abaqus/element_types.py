"""What the name of an Abaqus or CalculiX element says: its cell type, and how its sides are labelled."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from ...convert.node_orders import cell_type
from ...file_groups import FREE, WHOLE
from ...model import Unreadable
from .deck import Keyword

Sides = Mapping[str, int]  # by a surface's label, the side's number from 0, or WHOLE or FREE


def _numbered(word: str, labels: range) -> dict[str, int]:
    """Map labels such as S1, S2, ... to the sides 0, 1, ..."""
    return {f"{word}{number}": side for side, number in enumerate(labels)}


_BOTH_FACES = dict.fromkeys(["SPOS", "SNEG"], WHOLE)
_EDGES = _numbered("E", range(1, 5)) | {"EDGE": FREE}
SOLID = {"": FREE, "SNEG": 0, "SPOS": 1} | _numbered("S", range(1, 7))
PLANE = {"": FREE} | _BOTH_FACES | _EDGES | _numbered("S", range(1, 5)) | dict.fromkeys(["SN", "SP", "S5", "S6"], WHOLE)
# CalculiX thickens shells and beams into bricks, and labels their sides as those of the bricks.
SHELL = dict.fromkeys(["", "S1", "S2"], WHOLE) | _BOTH_FACES | _EDGES | _numbered("S", range(3, 7))
BEAM = dict.fromkeys(["", "S1", "S2", "S3", "S5"], WHOLE) | _BOTH_FACES | {"END1": 0, "END2": 1, "S6": 0, "S4": 1}

_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_VOLUMES = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge", 18: "wedge"}
_VOLUMES |= dict.fromkeys((8, 20, 27), "hexahedron")
_LINES = dict.fromkeys((2, 3, 4), "line")
_VARIANT = r"5?(?:[A-Z]+5?)?"
# The labels, the shapes by their number of nodes, and a pattern whose group is that number.
_FAMILIES = (
    (SOLID, _VOLUMES, r"(?:(?:C|DC|DCC|AC|EC|EMC|FC|Q|QC|QEC|COH|COD)3D|SC|CSS)(\d+)[A-Z]*"),
    (SOLID, _VOLUMES, r"GK3D(6|8|18)N?|F3D(6|8)R?"),
    (PLANE, _SURFACES, r"(?:CPS|CPEG?|CG?AX|(?:C|DC|DCC|AC|EMC|COH|COD|WARP)(?:2D|AX))(\d)" + _VARIANT),
    (PLANE, _SURFACES, r"GK(?:PS|PE|AX)(4)N?"),
    (SHELL, _SURFACES, r"(?:(?:M|SFM|R)3D|DS|STRI|S)(\d)" + _VARIANT + r"|F3D(3)"),
    (BEAM, _LINES, r"(?:(?:T|RB)[23]D|(?:DC|DCC|AC)1D|[RF](?:2D|AX))(\d)[A-Z]*"),
)
# The group is the order, and order 3 is the cubic beam, which has two nodes.
_BEAMS = r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|MG?AX|SFMG?AX)([123])[A-Z]*|FRAME[23]D"
# D is a link in one of CalculiX's fluid networks.
_NOT_CELLS = (
    r"D|MASS|ROTARYI|HEATCAP|(?:SPRING|DASHPOT|CONN|D?GAP|JOINT|DCOUP|ITS|ITT|ISL|IRS|DRAG|PSI|P[CD]3D|FLINK)\w*"
)


class ElementType(NamedTuple):
    kind: str  # the cell type, or "" for what has no extent: masses, springs, connectors
    sides: Sides


def element_type(name: str) -> ElementType | None:
    """Look up an element's name. Give None if the type is not supported."""
    name = "".join(name.upper().split())
    if re.fullmatch(_NOT_CELLS, name):
        return ElementType("", {})
    if match := re.fullmatch(_BEAMS, name):
        return ElementType("line3" if match[1] == "2" else "line", BEAM)
    for sides, shapes, pattern in _FAMILIES:
        if match := re.fullmatch(pattern, name):
            count = 18 if name.startswith("C3D15V") else int(match[match.lastindex or 1])
            kind = cell_type(shapes.get(count, ""), count)
            return ElementType(kind, sides) if kind else None
    return None


def meaning_of_f3d4(lines: list[Keyword]) -> ElementType:
    """Tell from the rest of the deck whether F3D4 is CalculiX's tetrahedron or Abaqus's facet."""
    words = {line.name for line in lines}
    words |= {line.options.get("type", "").upper() for line in lines if line.name == "element"}
    if words & {"cfd", "fluidconstants", "F3D6", "F3D8", "F3D8R"}:
        return ElementType("tetra", SOLID)
    if words & {"fluidproperty", "part", "F3D3"}:
        return ElementType("quad", SHELL)
    raise Unreadable(
        "its F3D4 elements are tetrahedra in CalculiX but facets in Abaqus, and nothing shows which is meant. "
        "Change their type to C3D4 or to M3D4"
    )
