"""XDMF's topologies, as VTK's cells. The node orders are the same."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from ....cells import ELEMENTS
from ...arrays import ranges
from ...convert.vtk_cells import NUMBERS, VtkCells
from ...model import Unreadable
from ..scanning.numbers import as_ints
from ..scanning.records import record_starts
from .items import XdmfFile, as_rows

# Each topology's code in a mixed list, and its cell type.
_TOPOLOGIES = {
    **{"triangle": (4, "triangle"), "quadrilateral": (5, "quad"), "tetrahedron": (6, "tetra")},
    **{"pyramid": (7, "pyramid"), "wedge": (8, "wedge"), "hexahedron": (9, "hexahedron"), "edge3": (34, "line3")},
    **{"quadrilateral9": (35, "quad9"), "triangle6": (36, "triangle6"), "quadrilateral8": (37, "quad8")},
    **{"tetrahedron10": (38, "tetra10"), "pyramid13": (39, "pyramid13"), "wedge15": (40, "wedge15")},
    **{"wedge18": (41, "wedge18"), "hexahedron20": (48, "hexahedron20"), "hexahedron27": (50, "hexahedron27")},
}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
# The topologies whose cells have any size: the code, which is also the least size, and VTK's type.
_ANY_SIZE = {"polyvertex": (1, 2), "polyline": (2, 4), "polygon": (3, 7)}
_LAST_OF_ANY_SIZE = 3


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate, by code, the count of nodes and VTK's type. The last entry answers for all higher codes."""
    size = max(code for code, _ in _TOPOLOGIES.values()) + 2
    widths = np.full(size, -2)  # so that a cell of an unknown type has no positive length
    types = np.zeros(size, int)
    for code, kind in _TOPOLOGIES.values():
        widths[code] = len(ELEMENTS[kind].nodes)
        types[code] = NUMBERS[kind]
    for code, number in _ANY_SIZE.values():
        types[code] = number
    return widths, types


_WIDTHS, _VTK_TYPES = _tables()


def read_cells(file: XdmfFile, topology: Element) -> VtkCells:
    """Read the cells of a Topology element."""
    title = topology.get("TopologyType", topology.get("Type", ""))
    word, digits = re.findall(r"([a-z]*)_?(.*)", title.lower())[0]
    name = _SHORT.get(word, word) + digits
    item = topology.find("DataItem")
    if name not in (*_TOPOLOGIES, *_ANY_SIZE, "mixed") or item is None or topology.get("Order"):
        raise Unreadable(f'its topology, "{title}", is not supported')
    listed = as_ints(file.array(item))
    base = int(topology.get("BaseOffset", 0))
    if name == "mixed":
        cells = _mixed(listed.ravel())
    elif name in _ANY_SIZE:
        code, number = _ANY_SIZE[name]
        usual = listed.shape[1] if listed.ndim == 2 else code
        width = int(topology.get("NodesPerElement", usual))
        cells = VtkCells.of_one_type(as_rows(listed, width, "cells"), number)
    else:
        code, kind = _TOPOLOGIES[name]
        cells = VtkCells.of_one_type(as_rows(listed, int(_WIDTHS[code]), "cells"), NUMBERS[kind])
    if int(topology.get("NumberOfElements", len(cells.sizes))) != len(cells.sizes):
        raise Unreadable(f"it declares {topology.get('NumberOfElements')} cells and has {len(cells.sizes)}")
    return cells._replace(connectivity=cells.connectivity - base)


def _mixed(values: np.ndarray) -> VtkCells:
    """Read a list in which each cell has its code, then its size if the code leaves that open, and then its nodes."""

    def heads_at(at: np.ndarray) -> np.ndarray:
        return np.where(values[at] <= _LAST_OF_ANY_SIZE, 2, 1)

    def sizes_at(at: np.ndarray) -> np.ndarray:
        stated = (values[at] >= 1) & (values[at] <= _LAST_OF_ANY_SIZE)
        return np.where(stated, values.take(at + 1, mode="clip"), _WIDTHS.take(values[at], mode="clip"))

    starts, _ = record_starts(len(values), lambda at: heads_at(at) + sizes_at(at), "cell")
    sizes = sizes_at(starts)
    return VtkCells(values[ranges(starts + heads_at(starts), sizes)], sizes, _VTK_TYPES[values[starts]])
